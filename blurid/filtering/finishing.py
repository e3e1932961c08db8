"""From a filter's tiles to the result's values: its curve, its units, its type and its gaps."""

import math
from collections.abc import Iterable
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from blurid.rasters.base import Patch, Raster, Window
from blurid.rasters.gamma import Linear
from blurid.rasters.views import can_hold
from blurid.rasters.writing import converted, filled

Tiles = Iterable[tuple[Window, Patch]]


class Work(Protocol):
    """What makes a result a tile at a time."""

    @property
    def side(self) -> int: ...

    @property
    def margin(self) -> int:
        """How far beyond a tile it may read."""

    def tile(self, window: Window) -> Patch:
        """The result in floating point, on the host."""


class Finishing:
    """Makes each finished tile of `work`, which filters `source`.

    Args:
        dtype: The result's, if it is not the image's.
        bare: Whether the result has no tags to carry a scale and an offset, so gets true values.
        masked: Whether a gathered result is a masked array.
    """

    def __init__(
        self, work: Work, source: Raster, dtype: np.dtype[Any] | None, *, bare: bool, masked: bool
    ) -> None:
        self.work, self._source, self.masked = work, source, masked
        self.raster = raster = source.source if isinstance(source, Linear) else source
        self._unscale = bare and (set(raster.scales), set(raster.offsets)) != ({1}, {0})
        kept = raster.dtype if raster.dtype.kind != "b" and not self._unscale else np.float32
        self.dtype = np.dtype(kept if dtype is None else dtype).newbyteorder("=")
        self.nodata = None if self._unscale else _nodata(raster, self.dtype)

    def windows(self, area: Window) -> list[Window]:
        """The tiles of an area, row by row."""
        return [cell.overlap(area) for cell in area.cells((self.work.side,) * 2)]

    def __call__(self, window: Window) -> tuple[Window, Patch]:
        values, valid = self.work.tile(window)
        if isinstance(self._source, Linear):
            values = self._source.encode(values)
        if self._unscale:
            scales, offsets = np.array([self.raster.scales, self.raster.offsets])[..., None, None]
            values = values * scales + offsets
        return window, Patch(converted(values, self.dtype), valid)

    def gathered(self, tiles: Tiles, area: Window) -> NDArray[Any]:
        """The tiles of an area in one array, (bands, rows, columns)."""
        shape = (self.raster.bands, *area[2:])
        result = np.empty(shape, self.dtype)
        if self.raster.bands_last:  # So that it is contiguous once the bands are last again.
            result = np.moveaxis(result.reshape(*shape[1:], shape[0]), -1, 0)
        hidden = np.zeros(shape, bool) if self.masked else None
        for window, patch in tiles:
            result[:, *window.slices(area)] = filled(patch, self.dtype, self.nodata)
            if hidden is not None and patch.valid is not None:
                hidden[:, *window.slices(area)] = ~patch.valid
        return result if hidden is None else np.ma.masked_array(result, hidden)


def _nodata(raster: Raster, dtype: np.dtype[Any]) -> float | None:
    """The image's nodata value, if the result's type can hold it."""
    value = raster.nodata
    if value is None or dtype == raster.dtype:
        return value
    if dtype.kind == "f":
        return value if abs(value) <= float(np.finfo(dtype).max) else math.nan
    return value if can_hold(dtype, value) else None
