import numpy as np
import pytest
from astropy.io import fits

from blurid import InputError
from blurid.rasters.opening import open_raster
from blurid.rasters.variance import open_variance
from blurid.runtime.diagnostics import noting

IMAGE = np.arange(1.0, 21).reshape(4, 5)
VARIANCE = IMAGE[::-1] / 3
STORED = {"ERR": VARIANCE**0.5, "VAR": VARIANCE, "WHT": 1 / VARIANCE, "IVAR": 1 / VARIANCE}


def read(given, image):
    with noting() as notes, open_raster(image) as raster:
        found = open_variance(given, raster)
    return found and found.read(found.extent, [0]), [note.code for note in notes]


def write(path, *extensions):
    units = [fits.ImageHDU(values, name=name) for name, values in extensions]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(path)
    return path


@pytest.mark.parametrize("name", STORED)
def test_a_files_own_extension_is_used_and_announced_unless_it_is_named(tmp_path, name):
    path = write(tmp_path / "a.fits", ("SCI", IMAGE), ("DQ", IMAGE), (name, STORED[name]))
    for given, codes in ((None, ["variance-from-file"]), (f"{path}[{name}]", [])):
        patch, said = read(given, path)
        assert (patch.values[0], said) == (pytest.approx(VARIANCE), codes)
    assert read("none", path) == (None, [])


def test_each_chip_has_its_own(tmp_path):
    chips = ("SCI", IMAGE), ("VAR", VARIANCE), ("SCI", IMAGE), ("VAR", 2 * VARIANCE)
    path = write(tmp_path / "a.fits", *chips)
    assert read(None, f"{path}[3]")[0].values[0] == pytest.approx(2 * VARIANCE)


def test_an_extension_of_zeros_is_passed_over(tmp_path):
    assert read(None, write(tmp_path / "a.fits", ("SCI", IMAGE), ("ERR", 0 * IMAGE))) == (None, [])


@pytest.mark.parametrize("mark", [0, np.nan, np.inf])
def test_a_pixel_with_no_variance_is_not_valid(mark):
    assert (read(np.where(IMAGE == 7, mark, VARIANCE), IMAGE)[0].valid == (IMAGE != 7)).all()


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (VARIANCE.T, r"\(5 x 4\).* must have the size of the image \(4 x 5\)"),
        (np.where(IMAGE == 7, -1, VARIANCE), "negative at row 1, column 1"),
        (2.0, "must be a map"),
    ],
)
def test_a_bad_one_is_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        read(given, IMAGE)
