"""`lazy=True` gives the pixels of one process, on any of Dask's schedulers."""

import numpy as np
import pytest
import xarray
from filtering.cases import codes, write_geotiff
from numpy.testing import assert_array_equal
from support import convolve, gaussian, scene

from blurid import InputError, deblur
from blurid.filtering import lazy
from blurid.filtering.tiles import TILE_SIDES

da = pytest.importorskip("dask.array")

KERNEL = gaussian((7, 8))
BANDS = np.array([100 + 900 * convolve(scene((270, 150), n), KERNEL, 0.01) for n in (0, 1)], "f4")
BANDS[0, 120:140, 50:70] = np.nan


@pytest.fixture(autouse=True)
def _small_tiles(monkeypatch):
    monkeypatch.setitem(TILE_SIDES, "cpu", 64)
    monkeypatch.setattr(lazy, "_SIDE", 64)


def labelled():
    last = da.from_array(np.moveaxis(BANDS, 0, -1)[None], (1, 50, 60, 1))
    coordinates = {"band": ["red", "nir"], "x": 10.0 * np.arange(150)}
    return xarray.DataArray(last, coordinates, ("time", "y", "x", "band"), attrs={"units": "DN"})


SOURCES = {
    "array": lambda: BANDS[0],
    "masked": lambda: np.ma.masked_invalid(BANDS),
    "dask": lambda: da.from_array(BANDS, (1, 33, 47)),
    "mosaic": lambda: da.from_array(BANDS[1] * np.tile([[0.4, 1], [1, 0.6]], (135, 75)), 64),
}


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_any_array_gives_the_pixels_of_one_process(source):
    with codes():
        result, expected = (deblur(source(), KERNEL, lazy=each) for each in (True, False))
    assert isinstance(result, da.Array) and result.npartitions > 1
    computed = result.compute(scheduler="threads")
    assert (type(computed), result.dtype) == (type(expected), expected.dtype)
    assert_array_equal(np.ma.filled(computed, -1), np.ma.filled(expected, -1))


def test_a_chunk_computes_only_the_chunks_around_it_and_each_once():
    seen = []

    def watched(block, block_id=None):
        seen.append(block_id)
        return block

    image = da.from_array(np.tile(BANDS[1], (2, 1)), (64, 150))
    result = deblur(image.map_blocks(watched, meta=image._meta), KERNEL, method="wiener", lazy=True)
    seen.clear()
    result[:10].compute(scheduler="synchronous")
    assert sorted(seen) == [(0, 0), (1, 0)]


def test_a_cluster_of_processes_gives_the_same_pixels(tmp_path):
    distributed = pytest.importorskip("distributed")
    path = write_geotiff(tmp_path / "in.tif", BANDS)
    sources = [(path, {}), (labelled(), {"band": "nir", "penalty": "cauchy"})]
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster):
        results = [deblur(each, KERNEL, lazy=True, **more) for each, more in sources]
        assert isinstance(results[0], da.Array) and isinstance(results[1].data, da.Array)
        from_file, from_labels = (result.compute() for result in results)
    assert_array_equal(from_file, deblur(path, KERNEL))
    xarray.testing.assert_identical(from_labels, deblur(labelled(), KERNEL, **sources[1][1]))


@pytest.mark.parametrize("option", ["output", "report"])
def test_a_lazy_result_is_not_written(option, tmp_path):
    with pytest.raises(InputError, match="leave out either"):
        deblur(BANDS, KERNEL, lazy=True, **{option: tmp_path / "out.tif"})
