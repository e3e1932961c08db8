import json

import numpy as np
import pytest
import rasterio
import tifffile
from estimation.pairs import BLURRED, KERNEL, SHARP, estimate
from support import ROOT, error

import blurid
from blurid import InputError


@pytest.fixture(scope="module")
def fit():
    return blurid.estimate(SHARP, BLURRED, size=9)


@pytest.mark.parametrize(
    ("bands", "options", "shape"),
    [
        (1, {"size": (7, 3)}, (7, 3)),
        (1, {"size": (5, 1)}, (5, 1)),
        (3, {"size": (4, 3)}, (3, 4, 3)),
        (1, {"size": 3, "grid": "2x3"}, (2, 3, 3, 3)),
        (2, {"size": 3, "grid": "1x2"}, (1, 2, 2, 3, 3)),
    ],
)
def test_a_fit_comes_back_whole_and_any_reader_sees_the_taps(tmp_path, bands, options, shape):
    fit = estimate(SHARP, np.stack([BLURRED] * bands), lam=0, **options)
    fit.save(tmp_path / "k.tif")
    fit.save(tmp_path / "k.npy")
    loaded = blurid.load(tmp_path / "k.tif")
    assert loaded.to_dict() == fit.to_dict() == json.loads(json.dumps(fit.to_dict()))
    for taps in (loaded.kernel, tifffile.imread(tmp_path / "k.tif"), np.load(tmp_path / "k.npy")):
        assert taps.shape == shape
        assert error(taps, fit.kernel) == 0


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_gdal_reads_it(tmp_path, fit):
    fit.save(tmp_path / "k.tif")
    with rasterio.open(tmp_path / "k.tif") as file:
        assert error(file.read(1), fit.kernel) == 0


def test_version_1_still_opens():
    fit = blurid.load(ROOT / "tests" / "formats" / "kernel-v1.tif")
    assert fit.kernel.shape == (1, 2, 9, 9)
    assert error(fit.kernel_at(100, 100), KERNEL) < 0.02
    assert fit.bands[0].cells[0][1].gain == pytest.approx(2, abs=0.01)


def test_an_existing_file_is_kept_unless_asked(tmp_path, fit):
    (path := tmp_path / "k.tif").write_text("precious")
    with pytest.raises(InputError, match="overwrite"):
        fit.save(path)
    assert path.read_text() == "precious"
    fit.save(path, overwrite=True)
    assert error(blurid.load(path).kernel, fit.kernel) == 0


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data: data[:-100], "damaged or truncated"),
        (lambda data: data.replace(b'"version": 3', b'"version": 7'), "format 7.*upgrade"),
        (lambda data: b"text", "no blurid record"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, fit, spoil, cause):
    fit.save(path := tmp_path / "k.tif")
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(InputError, match=cause):
        blurid.load(path)
