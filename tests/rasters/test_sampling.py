"""Pixels that are not what they seem: mosaics, repeats, and exports in degrees."""

import numpy as np
import pytest
from affine import Affine
from rasterio.warp import Resampling, reproject, transform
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


def mosaic(planes, pattern):
    result = np.empty(planes["G"].shape)
    for site, colour in enumerate(pattern):
        at = np.s_[site // 2 :: 2, site % 2 :: 2]
        result[at] = 200 + GAINS[colour] * planes[colour][at]
    return result


def colourful():
    """Red and blue are half green's detail and half their own."""
    others = {c: (SHARP + 3000 * scene(SHARP.shape, ord(c), 1.5)) / 1.5 for c in "RB"}
    return others | {"G": SHARP}


@pytest.mark.parametrize("pattern", ["RGGB", "BGGR", "GRBG", "GBRG"])
def test_a_grey_scene_comes_out_of_any_mosaic_as_it_went_in(pattern):
    raster, codes = own(mosaic(dict.fromkeys("RGB", BLURRED), pattern))
    assert codes == ["colour-mosaic"]
    assert (read(raster)[0][0] - 200 - BLURRED).std() < 0.005 * BLURRED.std()


@pytest.mark.parametrize("pattern", ["RGGB", "GBRG"])
def test_the_colours_of_a_scene_are_not_taken_for_detail(pattern):
    sharp = colourful()
    blurred = {c: convolve(plane, KERNEL, noise=2, seed=ord(c)) for c, plane in sharp.items()}
    fit = estimated(mosaic(sharp, pattern), mosaic(blurred, pattern), size=9)
    assert error(fit.kernel, KERNEL) < 0.1
    right = estimated(SHARP, BLURRED, size=9).bands[0]
    assert fit.bands[0].fwhm == pytest.approx(right.fwhm, rel=0.04)


def test_deblur_keeps_the_files_own_grid_and_colours():
    sharp = colourful()
    blurred = {c: convolve(plane, KERNEL, noise=2, seed=ord(c)) for c, plane in sharp.items()}
    mosaics = mosaic(sharp, "BGGR"), mosaic(blurred, "BGGR")
    for right, given in (mosaics, [repeated(each, (2, 2), (1, 0)) for each in (SHARP, BLURRED)]):
        assert (blurid.deblur(given, KERNEL) - right).std() < 0.85 * (given - right).std()


def test_a_mosaic_is_the_same_through_any_window_and_keeps_its_holes():
    frame = mosaic({c: np.tile(p, (3, 1)) for c, p in colourful().items()}, "GRBG")[:-1, :-1]
    frame[500:505, 31] = np.nan
    raster, _ = own(frame)
    values, valid = read(raster)
    assert not valid[0, 500:505, 31].any() and valid.sum() > valid.size - 20
    seamless = raster._colours[0].green(np.nan_to_num(frame))[508:516, 80:160]
    assert values[0, 508:516, 80:160] == pytest.approx(seamless, abs=0.01)
    window = Window(491, 21, 30, 41)
    assert np.array_equal(
        raster.stored(read(raster, window)[0], window).values[0], frame[window.slices()], True
    )


def test_a_change_of_green_reaches_each_colour_by_its_gain():
    raster, _ = own(frame := mosaic(dict.fromkeys("RGB", BLURRED), "RGGB"))
    window = Window(3, 4, 50, 60)
    stored = raster.stored(read(raster, window)[0] + 100, window).values[0]
    gains = np.tile([[1, 0.65], [0.45, 1]], (25, 30))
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
    "flat": np.ones(SHARP.shape),
    "tiny": BLURRED[:5, :3],
}


@pytest.mark.parametrize("name", PLAIN)
def test_other_images_are_left_alone(name):
    assert own(PLAIN[name])[1] == []


def repeated(image, factors, cut=(0, 0)):
    return image.repeat(factors[0], -2).repeat(factors[1], -1)[..., cut[0] :, cut[1] :]


@pytest.mark.parametrize(
    ("factors", "cut"), [((2, 2), (0, 1)), ((3, 3), (2, 1)), ((1, 2), (0, 0)), ((30, 30), (7, 29))]
)
def test_repeats_are_undone_at_any_factor_and_phase(tmp_path, factors, cut):
    native = BLURRED[None, :40, :50].astype("u2")
    export = repeated(native, factors, cut)
    place = grid(10, east=10 * cut[1], south=10 * cut[0])
    raster, codes = own(gdal_write(tmp_path / "a.tif", export, **place))
    assert codes == ["repeated-pixels"] and (read(raster)[0] == native).all()
    assert raster.georeference.transform == (10 * factors[1], 0, 5e5, 0, -10 * factors[0], 4e6)
    window = Window(5, 7, 20, 31)
    stored = raster.stored(read(raster, raster.under(window))[0] + 1, window)
    assert (stored.values == export[:, *window.slices()] + 1).all()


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
    assert own(BLURRED[:, (np.arange(288) / 1.5).astype(int)])[1] == ["nearest-neighbour"]
    stack = np.stack([SHARP, repeated(BLURRED[::2, ::2], (2, 2))])
    assert own(stack)[1] == ["mixed-pixel-sizes"]
    assert estimated(stack, stack, sharp_band=1, band=2, size=9).layout.ratio == 2


LONGER = {
    "Quad Bayer": np.kron([[0, 1], [1, 2]], np.ones((2, 2), int)),
    "X-Trans": [
        list(map(int, row)) for row in ["110112", "112110", "201021", "112110", "110112", "021201"]
    ],
}


@pytest.mark.parametrize("name", LONGER)
def test_a_mosaic_of_longer_period_is_named(name):
    gains = np.tile(np.take([0.45, 1, 0.65], LONGER[name]), (60, 60))
    assert own((BLURRED * gains[:192, :192])[1:, 2:])[1] == ["unknown-mosaic"]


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
