"""Arrays, tensors and anything else that can be sliced, as rasters."""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from blurid.rasters.base import Patch, Raster, Window
from blurid.runtime.errors import InputError

_MOST_CHANNELS = 4  # An axis no longer than this holds colours, not rows or columns.


class Axes(NamedTuple):
    """Which axis of an array is which. Any other has length 1."""

    bands: int | None
    rows: int
    columns: int


_FIRST, _LAST = Axes(0, 1, 2), Axes(2, 0, 1)


class ArrayRaster(Raster):
    """An array, which is only ever sliced. `axes` may just say where the bands are, or be None."""

    def __init__(self, array: Any, name: str, axes: Axes | str | None = None) -> None:
        if not (hasattr(array, "shape") and hasattr(array, "__getitem__")):
            raise InputError(f"{name} must be a path or an array, got {type(array).__name__}")
        shape = tuple(int(length) for length in array.shape)
        if not isinstance(axes, Axes):
            axes = band_axis_of(shape, name, axes, habit=_FIRST if _is_tensor(array) else None)
        if 0 in shape:
            raise InputError(f"{name} is empty: its shape is {shape}")
        self.array = array.detach() if _is_tensor(array) else array
        self.layout, self._rank, self.bands_last = axes, len(shape), axes == _LAST
        self.name, self.shape = name, (shape[axes.rows], shape[axes.columns])
        self.bands = 1 if axes.bands is None else shape[axes.bands]
        self.scales, self.offsets = (1.0,) * self.bands, (0.0,) * self.bands
        self.chunk = _chunk_of(array, axes)
        sample = self._slice(Window(0, 0, 1, 1), [0])
        self.dtype = readable_type(name, sample.dtype)
        self.masked = np.ma.getmask(sample) is not np.ma.nomask

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        pixels = self._slice(window, bands)
        # Torch takes no negative strides, nor memory that it may not write to.
        values = np.require(pixels, self.dtype, ["C", "A", "W", "E"])
        patch = Patch(values.copy() if min(values.strides) < 0 else values, None)
        return patch.only(~np.ma.getmaskarray(pixels)) if np.ma.is_masked(pixels) else patch

    def _slice(self, window: Window, bands: Sequence[int]) -> NDArray[Any]:
        # Slices are the only index that every kind of array takes.
        if list(bands) == list(range(bands[0], bands[-1] + 1)):
            cuts = dict(
                zip(self.layout, (slice(bands[0], bands[-1] + 1), *window.slices()), strict=True)
            )
            piece = _to_numpy(self.array[tuple(cuts.get(n, slice(1)) for n in range(self._rank))])
            ordered = np.moveaxis(piece, self.layout[1:], (-2, -1))
            return ordered.reshape(len(bands), window.rows, window.columns)
        planes = [self._slice(window, [band]) for band in bands]
        joined = np.concatenate([np.asarray(plane) for plane in planes])
        if not any(np.ma.isMaskedArray(plane) for plane in planes):
            return joined
        return np.ma.MaskedArray(joined, np.concatenate([np.ma.getmaskarray(p) for p in planes]))


def readable_type(name: str, dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The type in which pixels stored as `dtype` are handed on: one that torch takes."""
    if dtype.kind == "c":
        raise InputError(f"{name} is complex; give its magnitude or its real part")
    if dtype.kind not in "buif":
        raise InputError(f"{name} must hold real numbers, got {dtype}")
    return np.dtype(f"{dtype.kind}{min(dtype.itemsize, 8)}")


def band_axis_of(
    shape: tuple[int, ...], name: str, stated: str | None, habit: Axes | None = None
) -> Axes:
    """The bands lie along the end that is clearly the shorter, unless that is `stated`."""
    if len(shape) == 2:
        return Axes(None, 0, 1)
    if len(shape) != 3:
        raise InputError(
            f"{name} must be (rows, columns), with bands before or after them, got {shape}"
        )
    if stated:
        return _FIRST if stated == "first" else _LAST
    first, middle, last = shape
    if first <= 1 or first <= _MOST_CHANNELS < last:
        return _FIRST
    if last <= _MOST_CHANNELS < first or (not habit and 2 * last <= min(first, middle)):
        return _LAST
    if first < min(middle, last) or first != middle == last:
        return _FIRST
    if habit:
        return habit
    raise InputError(
        f"{name} has shape {shape}, so its bands could be the first axis or the last; "
        "pass --band-axis first or last (in Python, band_axis=)"
    )


def is_instance(value: object, module: str, name: str) -> bool:
    """Whether `value` is of a class in `module`. Whoever holds one has imported that."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _is_tensor(array: object) -> bool:
    return is_instance(array, "torch", "Tensor")


def _to_numpy(piece: Any) -> NDArray[Any]:
    if _is_tensor(piece):
        if piece.is_floating_point() and piece.itemsize < 4 and str(piece.dtype) != "torch.float16":
            piece = piece.float()  # NumPy has no bfloat16 or float8.
        piece = piece.numpy(force=True)
    elif hasattr(piece, "compute"):
        piece = piece.compute()  # Converting a Dask array directly would lose its mask.
    return piece if np.ma.isMaskedArray(piece) else np.asarray(piece)


def _chunk_of(array: Any, axes: Axes) -> tuple[int, int] | None:
    """Zarr and HDF5 give one length for each axis; Dask and xarray list every chunk's."""
    chunks = getattr(array, "chunks", None)
    if not isinstance(chunks, tuple):
        return None
    rows, columns = (int(np.max(chunks[axis])) for axis in (axes.rows, axes.columns))
    return rows, columns
