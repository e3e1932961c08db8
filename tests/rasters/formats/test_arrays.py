"""Arrays, tensors and other things that can be sliced."""

import dask.array
import numpy as np
import pytest
import torch
from rasters.files import check, holes, pixels, read

from blurid.rasters.base import Window
from blurid.rasters.opening import open_raster
from blurid.runtime.errors import InputError


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


def unaligned(values):
    return np.frombuffer(b"\0" + values.tobytes(), values.dtype, offset=1).reshape(values.shape)


@pytest.mark.parametrize(
    "disguise",
    [
        np.array,
        np.asfortranarray,
        read_only,
        unaligned,
        lambda values: values.astype(">f4"),
        lambda values: np.flip(np.flip(values).copy()),
        lambda values: values.repeat(3, -1)[..., ::3],
        torch.tensor,
        lambda values: torch.tensor(values, requires_grad=True) * 1,
        lambda values: torch.tensor(values).mT.contiguous().mT,
    ],
)
@pytest.mark.parametrize("bands", [1, 3])
def test_any_memory_layout_reads_alike_and_is_unchanged(disguise, bands):
    values = np.where(holes(), pixels("f4", bands), -1)
    array = disguise(values.squeeze())
    raster = check(array, values, holes(), nodata=-1)
    assert array.tolist() == values.squeeze().tolist()
    assert torch.from_numpy(read(raster)[0]).tolist() == values.tolist()


def test_a_reversed_single_row_suits_torch():
    values = pixels()[0]
    got = open_raster(values[::-1]).read(Window(0, 0, 1, 90), [0]).values
    assert torch.from_numpy(got).tolist() == [[values[-1].tolist()]]


@pytest.mark.parametrize(
    ("kind", "dtype"), [(torch.bfloat16, "f4"), (torch.float16, "f2"), (torch.uint16, "u2")]
)
def test_tensor_types(kind, dtype):
    check(torch.tensor(pixels("u1")).to(kind), pixels("u1").astype(dtype))


def test_long_doubles_become_doubles():
    check(pixels("f8").astype(np.longdouble), pixels("f8"))


def test_a_masked_array_keeps_its_mask():
    valid = holes((3, 70, 90))
    check(np.ma.array(pixels(bands=3), mask=~valid), pixels(bands=3), valid)


def test_memmap(tmp_path):
    pixels(bands=2).tofile(tmp_path / "raw")
    mapped = np.memmap(tmp_path / "raw", "u2", "r", shape=(2, 70, 90))
    check(mapped, pixels(bands=2))
    check(mapped[1, 5:], pixels(bands=2)[1:, 5:])


def test_zarr(tmp_path):
    zarr = pytest.importorskip("zarr")
    array = zarr.create_array(tmp_path / "a", shape=(3, 70, 90), chunks=(1, 32, 48), dtype="u2")
    array[:] = pixels(bands=3)
    check(array, pixels(bands=3))


def test_dask_keeps_its_mask():
    dask = pytest.importorskip("dask.array")
    masked = np.ma.array(pixels()[0], mask=~holes())
    check(dask.from_array(masked, chunks=(32, 48), asarray=False), pixels(), holes())


@pytest.mark.parametrize("dims", [("band", "y", "x"), ("y", "x", "band")])
@pytest.mark.parametrize("lazy", [False, True])
def test_xarray_names_its_axis_of_bands(dims, lazy):
    xarray = pytest.importorskip("xarray")
    array = xarray.DataArray(pixels(bands=6), dims=("band", "y", "x")).transpose(*dims)
    check(array.chunk({"y": 32}) if lazy else array, pixels(bands=6))


def test_a_sliceable_is_never_read_whole():
    class Endless:
        shape = (10**6, 10**6)

        def __getitem__(self, index):
            rows, columns = np.ogrid[index]
            assert rows.size * columns.size <= 100 * 100
            return 1 + 2 * rows + columns

    values, valid = read(open_raster(Endless()), Window(900_000, 5, 100, 100))
    assert valid.all()
    assert values[0, 3, 4] == 1 + 2 * 900_003 + 9


def test_a_window_wholly_outside_is_not_valid():
    values, valid = read(open_raster(pixels()), Window(-30, 200, 5, 6))
    assert values.shape == valid.shape == (1, 5, 6)
    assert not valid.any()


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.ones(9), r"must be \(rows, columns\)"),
        (np.ones((1, 1, 9, 9)), r"must be \(rows, columns\)"),
        (np.ones((0, 9)), "is empty"),
        (np.ones((9, 9, 9)), "--band-axis first or last"),
        (np.ones((9, 9), complex), "is complex"),
        (np.full((9, 9), "a"), "must hold real numbers"),
        ([[1, 2], [3, 4]], "must be a path or an array, got list"),
    ],
)
def test_what_is_no_image_is_refused(array, cause):
    with pytest.raises(InputError, match=f"^the sharp image .*{cause}"):
        open_raster(array, name="the sharp image")


def test_a_large_dask_chunk_is_computed_once():
    computed = []

    def compute():
        computed.append(True)
        return np.ones((2100, 2100), "u1")

    raster = open_raster(dask.array.from_delayed(dask.delayed(compute)(), (2100, 2100), "u1"))
    before = len(computed)
    assert all(read(raster, Window(n, n, 50, 50))[0].all() for n in range(0, 2000, 200))
    assert len(computed) <= min(before + 1, 2)
