"""What a mask's values mean."""

import numpy as np
import pytest
import xarray
from rasters.deliveries import BLURRED, KERNEL, SHARP
from rasters.files import gdal_write, holes, read
from support import error

import blurid
from blurid import BluridWarning, InputError
from blurid.rasters.masks import decode

SCL = {n: n in (2, 4, 5, 6, 7, 11) for n in range(12)}
# The common values in the USGS's guide: clear, water and snow; then fill, dilated cloud, cloud,
# cloud shadow and cirrus.
QA_PIXEL = dict.fromkeys((21824, 21952, 30048), True)
QA_PIXEL |= dict.fromkeys((1, 21826, 22280, 23888, 54596), False)
FMASK = dict.fromkeys((0, 64, 96, 80, 192), True) | dict.fromkeys((66, 68, 72, 255), False)
TABLES = [
    ("T18SVG_20160112_SCL_20m.tif", "scl", SCL),
    ("LC08_L1TP_014034_QA_PIXEL.TIF", "qa-pixel", QA_PIXEL),
    ("HLS.S30.T18SVG.2016012T155612.v2.0.Fmask.tif", "fmask", FMASK),
    ("MSK_CLDPRB_20m.tif", "probability", {0: True, 20: True, 21: False, 100: False}),
    ("MSK_QUALIT_B04.tif", "qualit", {0: True, 1: False}),
    ("LC08_L1TP_014034_QA_RADSAT.TIF", "qa-radsat", {0: True, 1: False}),
]


def usable(source, kind=None):
    with decode(source, kind) as mask:
        return read(mask)[1].ravel().tolist()


@pytest.mark.parametrize(("name", "kind", "table"), TABLES)
def test_a_providers_mask_is_known_by_its_name_or_its_kind(tmp_path, name, kind, table):
    values, expected = np.array([[list(table)]], "u2"), list(table.values())
    assert usable(values, kind) == usable(values.astype("f4"), kind) == expected
    labelled = xarray.DataArray(values[0], dims=("y", "x"), name=name.rpartition(".")[0])
    for source in (gdal_write(tmp_path / name, values), labelled):
        with pytest.warns(BluridWarning, match=f"is read as .* --mask-kind {kind}"):
            assert usable(source) == expected


def test_a_name_does_not_mislead(tmp_path):
    values = np.array([[[0, 1]]], "u1")
    with pytest.warns(BluridWarning, match="holds only yes and no"):
        assert usable(gdal_write(tmp_path / "clear_by_QA_PIXEL.tif", values)) == [False, True]
    assert usable(xarray.DataArray(values > 0, name="SCL")) == [False, True]
    (tmp_path / "SCL").mkdir()
    assert usable(gdal_write(tmp_path / "SCL" / "muscle.tif", 9 * values)) == [False, True]


@pytest.mark.parametrize("nodata", [None, 0, 255])
def test_in_a_map_of_clouds_zero_is_usable(tmp_path, nodata):
    path = gdal_write(tmp_path / "a.tif", np.array([[[0, 1, 255]]], "u1"), nodata=nodata)
    assert usable(path, "exclude") == [True, False, False]


def test_the_fit_tells_what_was_left_out():
    cloud = ~holes(SHARP.shape)
    spoilt = np.where(cloud, 9000, BLURRED)
    fit = blurid.estimate(SHARP, spoilt, mask=cloud, mask_kind="EXCLUDE", size=5, lam=0)
    assert error(fit.kernel, KERNEL) < 1e-6
    assert fit.layout.mask["left_out"] == pytest.approx(cloud.mean())
    with pytest.warns(BluridWarning, match="the mask leaves out nothing.*--mask-kind"):
        blurid.estimate(SHARP, BLURRED, mask=4 + cloud, size=5, lam=0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"mask_kind": "scl"}, "no mask is given"), ({"mask_kind": "fmsk"}, "did you mean 'fmask'")],
)
def test_a_kind_that_cannot_apply_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        blurid.estimate(SHARP, BLURRED, **options)
