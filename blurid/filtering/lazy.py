"""A filter's result as a Dask array, whose tasks can run in any process."""

import io
import math
import pickle
import uuid
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import cloudpickle  # It comes with Dask.
import dask
import dask.array as da
import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from blurid.filtering.finishing import Finishing
from blurid.rasters.base import Patch, Raster, View, Window
from blurid.rasters.cache import Cached
from blurid.rasters.formats.arrays import ArrayRaster, is_instance
from blurid.runtime.devices import keep_freed_memory
from blurid.runtime.threads import own_settings, using_threads

_SIDE, _LONGEST_SIDE = 2048, 4096  # Of a chunk, unless the image's own chunks say otherwise.


def lazily(finishing: Finishing) -> Any:
    """(bands, rows, columns). A chunk is whole tiles, so its pixels are those of one process.

    An array is part of the graph, and each task gets the piece that it needs. A file is opened by
    every task, so the workers must be able to read it.
    """
    raster, leaf = finishing.raster, _array_under(finishing.raster)
    margin, tile = finishing.work.margin, finishing.work.side
    wanted = leaf.chunk if leaf and leaf.chunk else (_SIDE, _SIDE)
    sides = [
        _chunks(length, tile * math.ceil(max(min(side, _LONGEST_SIDE), margin) / tile), margin)
        for length, side in zip(raster.shape, wanted, strict=True)
    ]
    pieces = []
    if leaf:
        whole = _planes(leaf).rechunk((-1, *sides))
        depths = {axis: margin * (len(sides[axis - 1]) > 1) for axis in (1, 2)}
        pieces.append(da.overlap.overlap(whole, depths, "none", allow_rechunk=False))
    _Pickler(packed := io.BytesIO(), leaf).dump(finishing)
    name, empty = f"blurid-{uuid.uuid4().hex}", np.empty((0, 0, 0), finishing.dtype)
    return da.map_blocks(
        _chunk,
        dask.delayed(_Task(packed.getvalue(), sides, margin), name=f"plan-{name}", traverse=False),
        *pieces,
        name=name,
        chunks=((raster.bands,), *sides),
        dtype=finishing.dtype,
        meta=np.ma.masked_array(empty) if finishing.masked else empty,
    )


def _chunks(length: int, side: int, least: int) -> tuple[int, ...]:
    """A last chunk that is shorter than `least` joins the one before."""
    count = max(1, (length - least) // side + 1)
    return (side,) * (count - 1) + (length - side * (count - 1),)


def _array_under(raster: Raster) -> ArrayRaster | None:
    shape = raster.shape
    while isinstance(raster, View):
        raster = raster.source
    return raster if type(raster) is ArrayRaster and raster.shape == shape else None


def _planes(raster: ArrayRaster) -> Any:
    """Its array in Dask, as (bands, rows, columns)."""
    array = raster.array
    if is_instance(array, "xarray", "Variable"):
        array = (array if array.chunks else array.chunk("auto")).data
    if isinstance(array, Tensor):
        array = (array.float() if raster.dtype == np.float32 else array).numpy(force=True)
    if not isinstance(array, da.Array):
        array = da.from_array(array, name=False, asarray=False)
    return da.moveaxis(array, raster.layout[1:], (-2, -1)).reshape(raster.bands, *raster.shape)


class _Piece(View):
    """Stands for an array, of which a task has only the part at `place`."""

    def __init__(self, facts: Raster, place: Window, pixels: NDArray[Any]) -> None:
        super().__init__(facts)
        self.source, self._place = ArrayRaster(pixels, facts.name, "first"), place

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        top, left = window.top - self._place.top, window.left - self._place.left
        return self.source.read(window._replace(top=top, left=left), bands)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Leaves out the array and its cache, and keeps what is known of it."""

    def __init__(self, file: io.BytesIO, leaf: ArrayRaster | None) -> None:
        super().__init__(file)
        self._leaf = leaf

    def persistent_id(self, held: object) -> Any:
        if not isinstance(held, Raster):
            return None
        if (held.source if isinstance(held, Cached) else held) is not self._leaf:
            return None
        facts = View(held)
        del facts.source
        return facts


class _Task:
    """What all chunks share. Each unpickles its own filter, with its own files and caches."""

    def __init__(self, packed: bytes, sides: list[tuple[int, ...]], margin: int) -> None:
        self._packed, self._sides, self._margin = packed, sides, margin

    def run(self, index: Sequence[int], pixels: NDArray[Any] | None) -> NDArray[Any]:
        top, left = ([0, *accumulate(s)][n] for s, n in zip(self._sides, index, strict=True))
        window = Window(top, left, self._sides[0][index[0]], self._sides[1][index[1]])
        unpickler = _Unpickler(io.BytesIO(self._packed))
        if pixels is not None:
            corner = (max(start - self._margin, 0) for start in (top, left))
            unpickler.piece = Window(*corner, *pixels.shape[1:]), pixels
        finishing: Finishing = unpickler.load()
        keep_freed_memory()
        with own_settings(), using_threads(1), finishing.raster:
            return finishing.gathered(map(finishing, finishing.windows(window)), window)


class _Unpickler(pickle.Unpickler):
    piece: tuple[Window, NDArray[Any]]

    def persistent_load(self, facts: Raster) -> Raster:
        return _Piece(facts, *self.piece)


def _chunk(task: _Task, pixels: Any = None, block_id: Sequence[int] = ()) -> NDArray[Any]:
    return task.run(block_id[1:], pixels)
