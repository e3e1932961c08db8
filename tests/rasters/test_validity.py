"""Which pixels count: nodata, saturation, alpha, masks, sparse tiles and collars."""

import numpy as np
import pytest
import rasterio
import tifffile
from rasters.files import SHAPE, check, gdal_open, gdal_write, holes, pixels, read
from scipy.ndimage import gaussian_filter
from support import scene

from blurid.rasters import collar
from blurid.rasters.image import open_bands
from blurid.rasters.opening import open_raster
from blurid.rasters.options import ImageOptions
from blurid.runtime.errors import BluridWarning, InputError

LOWEST = float(np.finfo("f4").min)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "image.tif"


def tagged(path, values, nodata):
    tifffile.imwrite(path, values[0], extratags=[(42113, "s", 0, nodata)])
    return path


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8"])
def test_nan_and_infinity_are_not_valid(dtype):
    values = pixels(dtype, 3)
    values[:, ~holes()] = [[np.nan], [np.inf], [-np.inf]]
    check(values, values, holes())


def test_a_clean_window_has_no_map_of_validity():
    raster = open_raster(pixels("f4"), nodata=-1, saturation=1e6)
    assert raster.read(raster.extent, [0]).valid is None


@pytest.mark.parametrize(
    ("dtype", "stored", "tag"),
    [
        ("f4", -3.4e38, "-3.4e38"),
        ("f4", LOWEST, "-3.4028234663852886e+38"),
        ("f4", LOWEST, "-3.402823e+38"),
        ("f4", LOWEST, "-3.4028235e+38"),
        ("f4", -9999.9, "-9999.9"),
        ("f4", -9999.9, "-9999,9"),
        ("u2", 65535, "65535"),
        ("i2", -32768, "-32768"),
    ],
)
def test_nodata_is_matched_in_the_stored_type(path, dtype, stored, tag):
    values = pixels(dtype) // 2
    values[0, ~holes()] = stored
    check(tagged(path, values, tag), values, holes())


@pytest.mark.parametrize("tag", ["-9999", "nan", "inf", "70000", "1.5", "none", ""])
def test_nodata_that_the_type_cannot_hold_is_ignored(path, tag):
    values = pixels()
    values[0, 30, :4] = [65536 - 9999, 0, 70000 - 65536, 1]
    assert check(tagged(path, values, tag), values).nodata is None


def test_given_nodata_and_saturation_add_to_the_tag(path):
    values = pixels("u1")
    valid = (values != 5) & (values != 9) & (values < 250)
    check(tagged(path, values, "5"), values, valid, nodata=9, saturation=250)
    check(open_raster(path), values, valid, nodata=9, saturation=250)


@pytest.mark.parametrize("dtype", ["u1", "f2"])
def test_saturation_beyond_the_type_drops_nothing(dtype):
    check(pixels(dtype), pixels(dtype), saturation=1_000_000)


def test_saturation_must_be_a_number():
    with pytest.raises(InputError, match="saturation must be a number"):
        open_raster(pixels(), saturation=np.nan)


@pytest.mark.parametrize("bands", [1, 3])
@pytest.mark.parametrize("options", [{}, {"compress": "lzw", "interleave": "band"}])
def test_alpha_is_validity(path, bands, options):
    values = pixels("u2", bands + 1)
    values[-1] *= holes()
    photometric = "rgb" if bands == 3 else "minisblack"
    gdal_write(path, values, alpha="yes", photometric=photometric, **options)
    check(path, values[:-1], holes())


def test_a_fourth_band_that_is_not_alpha_is_data(path):
    check(gdal_write(path, pixels("u1", 4), photometric="rgb", alpha="no"), pixels("u1", 4))


@pytest.mark.parametrize("internal", [True, False])
@pytest.mark.parametrize("options", [{}, {"tiled": True}, {"compress": "lerc"}])
def test_masks_are_validity(path, internal, options):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal):
        gdal_write(path, pixels(bands=2), mask=holes(), **options)
    assert path.with_suffix(".tif.msk").exists() != internal
    check(path, pixels(bands=2), holes())


def test_a_mask_file_of_another_size_is_refused(path):
    tifffile.imwrite(path, pixels()[0])
    tifffile.imwrite(f"{path}.msk", np.ones((5, 5), "u1"))
    with pytest.raises(InputError, match=r"image\.tif\.msk is not of the same size"):
        open_raster(path)


def test_nan_inside_lerc_is_not_valid(path):
    values = np.where(holes(), pixels("f4"), np.nan)
    check(gdal_write(path, values, compress="lerc"), values, holes())


@pytest.mark.parametrize("compress", ["none", "deflate"])
@pytest.mark.parametrize("tiled", [True, False])
@pytest.mark.parametrize("interleave", ["pixel", "band"])
def test_sparse_segments_are_not_valid(path, compress, tiled, interleave):
    values, valid = pixels(bands=2), np.zeros(SHAPE, bool)
    area = (16, 48), (32, 64) if tiled else (0, SHAPE[1])
    inside = tuple(slice(*ends) for ends in area)
    valid[inside] = True
    options = {"compress": compress, "interleave": interleave, "sparse_ok": True}
    layout = {"tiled": tiled, "blockysize": 16, "blockxsize": 16}
    with gdal_open(path, "w", "GTiff", 90, 70, 2, dtype="uint16", **layout, **options) as file:
        file.write(values[:, *inside], window=area)
    check(path, values, valid)


def collared():
    """A tilted scene with a black lake, in a frame of zeros; and where the scene is."""
    y, x = np.ogrid[-150:150, -160:160]
    inside = (abs(0.97 * y + 0.22 * x) < 120) & (abs(0.97 * x - 0.22 * y) < 130)
    values = ((500 + 3000 * scene(inside.shape)) * inside).astype("u2")
    values[140:160, 100:130] = 0
    return values[None], inside


@pytest.mark.parametrize("scan_pixels", [64 * 64, 1 << 20])
@pytest.mark.parametrize(
    "layout", [{}, {"tile": (32, 32)}, {"compression": "zlib", "rowsperstrip": 300}]
)
def test_a_collar_is_left_out_and_a_black_lake_is_kept(path, monkeypatch, scan_pixels, layout):
    monkeypatch.setattr(collar, "_SCAN_PIXELS", scan_pixels)
    values, inside = collared()
    tifffile.imwrite(path, values[0], **layout)
    with pytest.warns(BluridWarning, match=r"image\.tif has a collar.*--nodata"):
        check(path, values, inside)


def test_each_band_has_its_own_collar():
    values, inside = collared()
    bands = np.concatenate([values, values[..., ::-1], values + 1])
    with pytest.warns(BluridWarning, match="collar"):
        check(bands, bands, np.array([inside, inside[:, ::-1], np.ones_like(inside)]))


def test_a_margin_along_one_side_is_a_collar():
    values = (1 + scene((100, 400)))[None]
    values[..., :290] = 0
    with pytest.warns(BluridWarning, match="collar"):
        check(values, values, values != 0)


def test_nodata_overrides_the_search_for_a_collar():
    values, _ = collared()
    check(values, values, values != 0, nodata=0)
    check(values, values, nodata=np.nan)


@pytest.mark.parametrize("kind", ["stars", "shadows", "square", "blurred square", "black"])
def test_a_black_background_is_not_a_collar(kind):
    square = np.pad(np.full((140, 140), 200.0), 30)
    image = {
        "stars": gaussian_filter(np.pad(1e3 * (pixels(shape=(160, 160))[0] < 200), 20), 1),
        "shadows": np.pad(np.maximum(scene((190, 190), slope=2) - 0.4, 0), (0, 10), "linear_ramp"),
        "square": square,
        "blurred square": gaussian_filter(square, 2),
        "black": np.zeros((200, 200)),
    }[kind]
    assert not image[-8:, -1].any()
    check(image, image[None])


@pytest.mark.parametrize(("name", "driver"), [("a.tif", "GTiff"), ("a.png", "PNG")])
def test_alpha_can_be_had_as_a_band(tmp_path, name, driver):
    path = gdal_write(tmp_path / name, values := pixels("u1", 4), driver)
    for as_band, bands in ((False, 3), (True, 4)):
        raster, _ = open_bands(path, None, ImageOptions(), "", alpha_as_band=as_band)
        assert raster.annotations.alpha == 3 and (read(raster)[0] == values[:bands]).all()
