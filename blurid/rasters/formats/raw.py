"""Files whose pixels lie on disk as they do in memory: `.npy`, plain FITS and plain TIFF."""

import math
import mmap
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from blurid.rasters.base import Raster
from blurid.rasters.formats.arrays import ArrayRaster, readable_type
from blurid.rasters.resources import PerProcess, require_size
from blurid.runtime.errors import reading

_MAPPED_BYTES = 16 << 20
_KEPT_BYTES = 72 << 20


@dataclass(frozen=True)
class StoredArray:
    """An array in a file. Slicing it copies, in native byte order.

    Pages of a memory map count as the process's memory until they are unmapped. So each map
    serves one copy of a few megabytes, which is also three times faster than a read per row.
    Only a small file stays mapped, which is three times faster again.
    """

    path: Path
    name: str
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    order: Literal["C", "F"] = "C"
    _kept: PerProcess[list[NDArray[Any]]] = field(default_factory=partial(PerProcess, list))

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        shape = np.broadcast_to(0, self.shape)[index].shape
        copy = np.empty(shape, self.dtype.newbyteorder("="))
        with reading(self.name):
            # Reading past the end of a map is a crash, and the file may have shrunk.
            require_size(self.name, self.path.stat().st_size, self.end)
            for part in self._parts(shape):
                copy[part] = self._map()[index][part]
        return copy

    def unmap(self) -> None:
        self._kept.drop()

    @property
    def end(self) -> int:
        """The offset of the byte after the array."""
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    def _parts(self, shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
        """A slice of this `shape`, cut into parts that each span little of the file."""
        slowest = slice(None, None, 1 if self.order == "C" else -1)
        stride, cuts = self.end - self.offset, []
        for stored, length in zip(self.shape[slowest], shape[slowest], strict=True):
            stride //= stored
            step = max(_MAPPED_BYTES // stride, 1)
            cuts.append([slice(start, start + step) for start in range(0, length, step)])
        return product(*cuts[slowest])

    def _map(self) -> NDArray[Any]:
        if kept := self._kept.get():
            return kept[0]
        with self.path.open("rb", buffering=0) as file:
            pages = mmap.mmap(file.fileno(), self.end, access=mmap.ACCESS_READ)
        array = np.ndarray(self.shape, self.dtype, pages, self.offset, order=self.order)
        if self.end <= _KEPT_BYTES:
            kept.append(array)
        return array


class StoredRaster(ArrayRaster):
    """A `StoredArray` as an image."""

    def close(self) -> None:
        self.array.unmap()


def open_npy(path: Path, name: str, band_axis: str | None) -> Raster:
    """The array in a NumPy file."""
    with path.open("rb") as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, fortran, dtype = np.lib.format.read_array_header_2_0(file)
        array = StoredArray(path, name, file.tell(), shape, dtype, "F" if fortran else "C")
    readable_type(name, dtype)  # Before an array of Python objects could be mapped.
    return StoredRaster(array, name, band_axis)
