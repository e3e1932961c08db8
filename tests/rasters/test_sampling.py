"""Pixels that are not what they seem: mosaics, repeats, and exports in degrees."""

import numpy as np
import pytest
from affine import Affine
from PIL import Image
from rasterio.crs import CRS
from rasterio.warp import Resampling, calculate_default_transform, reproject, transform
from rasters.files import UTM, fits_write, gdal_write, grid, read
from scipy import ndimage
from support import convolve, error, gaussian, scene

import blurid
from blurid.estimation.inputs import open_inputs
from blurid.estimation.settings import Settings
from blurid.rasters.base import Window
from blurid.rasters.opening import open_raster
from blurid.rasters.sampling import on_own_pixels, own_pixels
from blurid.runtime.diagnostics import noting

pytestmark = pytest.mark.filterwarnings("ignore::blurid.BluridWarning")

KERNEL = gaussian((9, 9), (1.1, 0.8), (0.2, -0.2))
SHARP = 1000 + 3000 * scene((192, 192), slope=1.2)
BLURRED = convolve(SHARP, KERNEL, noise=2)
GAINS = {"R": 0.45, "G": 1.0, "B": 0.65}


def own(source):
    with noting() as notes:
        raster = own_pixels(open_raster(source))
    return raster, [note.code for note in notes]


def estimated(*pair, **options):
    with noting():
        return blurid.estimate(*pair, **options)


PATTERNS = {
    "Bayer": ["RG", "GB"],
    "Quad Bayer": ["RRGG", "RRGG", "GGBB", "GGBB"],
    "Nonacell": ["RRRGGG"] * 3 + ["GGGBBB"] * 3,
    "X-Trans": ["GGRGGB", "GGBGGR", "BRGRBG", "GGBGGR", "GGRGGB", "RBGBRG"],
}


def sites(name, phase, shape):
    period = np.array([list(row) for row in PATTERNS[name]])
    return period[tuple((np.indices(shape) + np.reshape(phase, (2, 1, 1))) % len(period))]


def mosaic(planes, name="Bayer", phase=(0, 0)):
    colours = sites(name, phase, planes["G"].shape)
    return 200 + sum((colours == c) * GAINS[c] * plane for c, plane in planes.items())


def colourful():
    """Red and blue are half green's detail and half their own."""
    others = {c: (SHARP + 3000 * scene(SHARP.shape, ord(c), 1.5)) / 1.5 for c in "RB"}
    return others | {"G": SHARP}


def blurred_colours():
    return {c: convolve(plane, KERNEL, noise=2, seed=ord(c)) for c, plane in colourful().items()}


@pytest.mark.parametrize("phase", [(0, 0), (0, 1), (1, 2), (3, 5)])
@pytest.mark.parametrize("name", PATTERNS)
def test_a_grey_scene_comes_out_of_any_mosaic_as_it_went_in(name, phase):
    with noting() as notes:
        raster = own_pixels(open_raster(mosaic(dict.fromkeys("RGB", BLURRED), name, phase)))
    assert [note.code for note in notes] == ["colour-mosaic"] and f"({name})" in notes[0].message
    most = {"Quad Bayer": 0.01, "Nonacell": 0.04}.get(name, 0.005)  # Their colours lie apart.
    assert (read(raster)[0][0] - 200 - BLURRED).std() < most * BLURRED.std()


@pytest.mark.parametrize(
    ("name", "phase"),
    [("Bayer", (0, 0)), ("Bayer", (1, 0)), ("Quad Bayer", (1, 2)), ("X-Trans", (4, 3))],
)
def test_the_colours_of_a_scene_are_not_taken_for_detail(name, phase):
    fit = estimated(
        *(mosaic(each, name, phase) for each in (colourful(), blurred_colours())), size=9
    )
    assert error(fit.kernel, KERNEL) < (0.2 if name == "X-Trans" else 0.1)
    right = estimated(SHARP, BLURRED, size=9).bands[0]
    assert fit.bands[0].fwhm == pytest.approx(right.fwhm, rel=0.04)


@pytest.mark.parametrize("kind", ["Bayer", "X-Trans", (2, 2), (1.5, 2.3)], ids=str)
def test_deblur_keeps_the_files_own_grid_and_colours(kind):
    if kind in PATTERNS:
        right, given = (mosaic(each, kind, (1, 1)) for each in (colourful(), blurred_colours()))
    else:
        right, given = (repeated(each, kind, (1, 0)) for each in (SHARP, BLURRED))
    assert (blurid.deblur(given, KERNEL) - right).std() < 0.85 * (given - right).std()


@pytest.mark.parametrize("name", ["Bayer", "X-Trans"])
def test_a_mosaic_is_the_same_through_any_window_and_keeps_its_holes(name):
    frame = mosaic({c: np.tile(p, (3, 1)) for c, p in colourful().items()}, name, (0, 1))[:-1, :-1]
    frame[500:505, 31] = np.nan
    raster, _ = own(frame)
    values, valid = read(raster)
    assert not valid[0, 500:505, 31].any() and valid.sum() > valid.size - 20
    seamless = raster._colours[0].green(np.nan_to_num(frame))[522:530, 90:140]
    assert values[0, 522:530, 90:140] == pytest.approx(seamless, abs=0.01)
    window = Window(491, 21, 50, 41)
    assert np.array_equal(
        raster.stored(read(raster, window)[0], window).values[0], frame[window.slices()], True
    )


@pytest.mark.parametrize("name", ["Bayer", "X-Trans"])
def test_a_change_of_green_reaches_each_colour_by_its_gain(name):
    raster, _ = own(frame := mosaic(dict.fromkeys("RGB", BLURRED), name))
    window = Window(3, 4, 50, 60)
    stored = raster.stored(read(raster, window)[0] + 100, window).values[0]
    gains = np.vectorize(GAINS.get)(sites(name, window[:2], window[2:]))
    assert stored - frame[window.slices()] == pytest.approx(100 * gains, rel=0.01)
    variance = on_own_pixels(open_raster(np.ones(frame.shape, "f4")), raster)
    assert read(variance, window)[0][0] == pytest.approx(gains**-2, rel=0.02)


def test_the_tag_of_a_fits_file_is_enough(tmp_path):
    path = fits_write(tmp_path / "a.fits", BLURRED.astype("f4"), BAYERPAT="'RGGB'")
    assert own(path)[1] == ["colour-mosaic"]


ROWS, COLUMNS = np.indices(SHARP.shape)
PLAIN = {
    "blurred": BLURRED,
    "few levels": (BLURRED / 100).astype("u1"),
    "clipped": BLURRED.clip(2300, 2700).round(),
    "stripes": BLURRED * (1 + 0.1 * (COLUMNS % 2)),
    "chessboard": 100.0 * ((ROWS // 8 + COLUMNS // 8) % 2),
    "fine chessboard": 100.0 * ((ROWS // 3 + COLUMNS // 3) % 2) + BLURRED / 100,
    "lattice of points": BLURRED + 5000 * (ROWS % 8 + COLUMNS % 8 == 0),
    "gaps": np.where((ROWS + COLUMNS // 9) % 24 < 2, 7, BLURRED),
    "chequered holes": np.where((ROWS // 2 + COLUMNS // 2) % 2, np.nan, BLURRED),
    "every third column": np.where(COLUMNS % 3, BLURRED, np.nan),
    "soft chessboard": ndimage.gaussian_filter(100.0 * ((ROWS // 40 + COLUMNS // 40) % 2), 1),
    "waves": (
        1000 * np.sin(np.pi * (ROWS + 0.5) / 12) * np.sin(np.pi * (COLUMNS + 0.5) / 16)
    ).round(),
    "soft grid": ndimage.gaussian_filter(9 + 400.0 * ((ROWS % 8 < 2) | (COLUMNS % 8 < 2)), 1),
    "slanted squares": ndimage.gaussian_filter(
        20 + 200.0 * (((ROWS + COLUMNS / 10) // 50 + (COLUMNS - ROWS / 10) // 50) % 2), 0.6
    ).round(),
    "flat": np.ones(SHARP.shape),
    "tiny": BLURRED[:5, :3],
}


@pytest.mark.parametrize("name", PLAIN)
def test_other_images_are_left_alone(name):
    assert own(PLAIN[name])[1] == []


def repeated(image, factors, cut=(0, 0)):
    """As a resampler does it: each pixel has the value that lies under its middle."""
    rows, columns = (
        ((np.arange(first, round(length * factor)) + 0.5) / factor).astype(int).clip(0, length - 1)
        for length, factor, first in zip(image.shape[-2:], factors, cut, strict=True)
    )
    return image[..., rows[:, None], columns]


@pytest.mark.parametrize(
    ("factors", "cut"),
    [
        ((2, 2), (0, 1)),
        ((3, 3), (2, 1)),
        ((1, 2), (0, 0)),
        ((30, 30), (7, 29)),
        ((1.5, 1.5), (0, 0)),
        ((2, 2.5), (1, 1)),
        ((1.2, 22 / 3), (0, 5)),
    ],
)
def test_repeats_are_undone_at_any_factor_and_phase(tmp_path, factors, cut):
    native = BLURRED[None, :40, :48].astype("u2")
    export = repeated(native, factors, cut)
    place = grid(10, east=10 * cut[1], south=10 * cut[0])
    raster, codes = own(gdal_write(tmp_path / "a.tif", export, **place))
    assert codes == ["repeated-pixels"] and (read(raster)[0] == native).all()
    right = 10 * factors[1], 0, 5e5, 0, -10 * factors[0], 4e6
    assert raster.georeference.transform == pytest.approx(right, abs=1e-6)
    window = Window(5, 7, 20, 31)
    stored = raster.stored(read(raster, raster.under(window))[0] + 1, window)
    assert (stored.values == export[:, *window.slices()] + 1).all()


def test_a_factor_that_is_no_simple_fraction_holds_across_a_long_image():
    native = np.tile(BLURRED[:60], 16)
    raster, _ = own(repeated(native, (np.e / 2, np.pi / 2)))
    assert (read(raster)[0][0, :60, :3072] == native).all()


def test_a_repeated_array_pairs_with_its_mask_and_its_variance():
    coarse = BLURRED.reshape(64, 3, 64, 3).mean((1, 3))
    usable, variance = coarse < 3000, 1 + coarse / 1000
    blurred, mask, noise = (repeated(each, (3, 3), (1, 2)) for each in (coarse, usable, variance))
    with noting(), open_inputs(SHARP[1:, 2:], blurred, mask, Settings(), noise) as (pair, images):
        assert (pair.ratio, pair.origin, pair.warped) == (3, (-1, -2), False)
        assert (read(images.mask)[1][0] == usable)[1:, 1:].all()
        assert read(images.variance)[0][0] == pytest.approx(variance)


def test_a_reference_of_blocks_stays_on_the_blurred_images_grid():
    blocks = repeated(SHARP[:48, :48], (4, 4))
    fit = estimated(blocks, convolve(blocks, KERNEL), size=9)
    assert fit.layout.ratio == 1 and "coarse-reference" in [d.code for d in fit.diagnostics]


def test_what_cannot_be_undone_is_named():
    turned = ndimage.affine_transform(BLURRED, [[0.6, 0.02], [-0.02, 0.6]], 10, order=0)
    assert own(turned)[1] == ["nearest-neighbour"]
    others = np.tile(
        [[1, 1, 0.4, 0.4], [1, 0.5, 0.4, 0.7], [0.6, 0.6, 1, 1], [0.6, 0.3, 1, 1]], (48, 48)
    )
    assert own(BLURRED * others)[1] == ["unknown-mosaic"]
    stack = np.stack([SHARP, repeated(BLURRED[::2, ::2], (2, 2))])
    assert own(stack)[1] == ["mixed-pixel-sizes"]
    assert estimated(stack, stack, sharp_band=1, band=2, size=9).layout.ratio == 2


METRES = {"crs": UTM, "transform": Affine(10, 0, 430_000, 0, -10, 6_650_000)}
(WEST,), (NORTH,) = transform(UTM, "EPSG:4326", [430_000], [6_650_000])
DEGREES = {"crs": "EPSG:4326", "transform": Affine(9e-5, 0, WEST, 0, -9e-5, NORTH)}


def in_degrees(image, resampling):
    export = np.full((1, 190, 380), np.nan)
    ends = {f"src_{k}": v for k, v in METRES.items()} | {f"dst_{k}": v for k, v in DEGREES.items()}
    reproject(image[None], export, resampling=resampling, dst_nodata=np.nan, **ends)
    return export


@pytest.mark.parametrize("resampling", [Resampling.bilinear, Resampling.cubic])
def test_a_pair_in_degrees_is_known_by_its_sharp_image(tmp_path, resampling):
    images = {"s.tif": SHARP, "b.tif": ndimage.gaussian_filter(SHARP, (1.3, 0.9))}
    pair = (
        gdal_write(tmp_path / n, in_degrees(a, resampling), **DEGREES) for n, a in images.items()
    )
    widths = estimated(*pair, size=11).bands[0].fwhm_metres
    assert widths == pytest.approx([23.55 * 1.3, 23.55 * 0.9], rel=0.05)


def by_nearest(path, image, east, north, crs="EPSG:4326", step=8.983e-5):
    """As Earth Engine exports it, or with no `step` as gdalwarp does."""
    bounds = east, north - 10 * image.shape[0], east + 10 * image.shape[1], north
    place, *sides = calculate_default_transform(
        UTM, crs, *image.shape[::-1], *bounds, resolution=step
    )
    export, own = np.full((1, *sides[::-1]), np.nan), Affine(10, 0, east, 0, -10, north)
    reproject(image[None], export, own, None, None, UTM, None, place, crs, dst_nodata=np.nan)
    return gdal_write(path, export, crs=crs, transform=place)


EXPORTS = {
    "far north": (430_000, 6_650_000),
    "tropics": (330_000, 2_200_000),
    "the next zone's ground": (790_000, 5_000_000),
    "Mercator": (630_000, 5_000_000, "EPSG:3857", 10),
    "gdalwarp": (435_730, 4_179_460, "EPSG:4326", None),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_a_reprojection_by_nearest_neighbour_is_undone(tmp_path, name):
    east, north = (place := EXPORTS[name])[:2]
    raster, codes = own(by_nearest(tmp_path / "b.tif", BLURRED, *place))
    assert codes == ["repeated-pixels"] and CRS.from_wkt(raster.georeference.crs) == UTM
    width, _, x, _, height, y = raster.georeference.transform
    corner = np.array([y - north, east - x]) / 10
    assert (width, height) == (10, -10) and corner == pytest.approx(corner.round(), abs=0.06)
    values, valid = read(raster, Window(*corner.round().astype(int) + 4, 184, 184))
    assert valid.all() and (values[0] == BLURRED[4:-4, 4:-4]).mean() > 0.8
    assert (values[0] - BLURRED[4:-4, 4:-4]).std() < 0.02 * BLURRED.std()


@pytest.mark.parametrize("name", ["far north", "gdalwarp"])
def test_a_pair_in_degrees_by_nearest_neighbour_keeps_its_widths(tmp_path, name):
    images = {"s.tif": SHARP, "b.tif": BLURRED}
    sharp, blurred = (by_nearest(tmp_path / n, a, *EXPORTS[name]) for n, a in images.items())
    right = 10 * np.array(estimated(SHARP, BLURRED, size=9).bands[0].fwhm)
    ones = np.ones(open_raster(blurred).shape)
    for options in ({}, {"ratio": 1, "mask": ones, "variance": 4 * ones}):
        fit = estimated(sharp, blurred, size=9, **options)
        assert fit.bands[0].fwhm_metres == pytest.approx(right, rel=0.04)
    given, truth = (read(open_raster(path))[0][0] for path in (blurred, sharp))
    assert np.nanstd(blurid.deblur(blurred, KERNEL) - truth) < 0.85 * np.nanstd(given - truth)


def test_rare_repeats_are_found_among_few_levels(tmp_path):
    levels = (BLURRED / 25).round()
    for image in (
        by_nearest(tmp_path / "a.tif", levels, *EXPORTS["tropics"]),
        repeated(levels, (1.052, 1.13)),
    ):
        assert own(image)[1] == ["repeated-pixels"]


def test_many_dropped_lines_are_named_unless_the_reference_has_them(tmp_path):
    blurred = by_nearest(tmp_path / "b.tif", BLURRED, 430_000, 6_650_000, step=None)
    assert own(blurred)[1] == ["repeated-pixels", "dropped-lines"]
    fit = estimated(gdal_write(tmp_path / "s.tif", SHARP[None], **METRES), blurred, size=9)
    assert [each.code for each in fit.diagnostics] == ["repeated-pixels"]
    assert fit.bands[0].fwhm == pytest.approx(estimated(SHARP, BLURRED, size=9).bands[0].fwhm, 0.01)


def test_an_export_in_degrees_gives_its_widths_in_metres(tmp_path):
    export = in_degrees(BLURRED, Resampling.lanczos)
    sharp = gdal_write(tmp_path / "s.tif", SHARP[None], **METRES)
    right = estimated(sharp, gdal_write(tmp_path / "b.tif", BLURRED[None], **METRES), size=9)
    fit = estimated(sharp, gdal_write(tmp_path / "d.tif", export, **DEGREES))
    assert fit.layout.pixel_size == pytest.approx([10, 10], rel=0.01)
    assert fit.bands[0].fwhm_metres == pytest.approx(right.bands[0].fwhm_metres, rel=0.05)
    assert not any("swapped" in text for text in fit.warnings)

    raster, codes = own(tmp_path / "d.tif")
    window = Window(80, 101, 30, 150)
    stored = raster.stored(2 * read(raster, raster.under(window))[0], window).values
    assert codes == ["narrow-pixels"]
    assert stored == pytest.approx(2 * export[:, *window.slices()], rel=0.01)
    for image in (SHARP, BLURRED):  # Their narrow pixels are their own.
        assert own(gdal_write(tmp_path / "n.tif", image[None], **DEGREES))[1] == []


def test_a_real_export_at_half_its_pixel_size(real_data):
    raster, codes = own(real_data / "spacenet/ms1.tif")
    assert codes == ["repeated-pixels"]
    assert raster.georeference.transform[0] == pytest.approx(2, rel=0.01)
    assert own(real_data / "spacenet/pan1.tif")[1] == []


def test_the_two_greens_of_a_real_photograph_stay_level(real_data):
    picture = np.asarray(Image.open(real_data / "photo_pairs/NikonD5500_001H.PNG"), float)
    sharp = dict(zip("RGB", np.moveaxis(picture[200:584, 300:684], 2, 0), strict=True))
    raster, _ = own(mosaic({c: convolve(p, KERNEL, noise=0.3) for c, p in sharp.items()}))
    greens = raster._colours[0].pattern.colours % 2 == 1
    assert raster.colourful and raster._colours[0].gains[greens] == pytest.approx(1, abs=0.002)
