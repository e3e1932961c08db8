"""From stored samples to a picture: validity, masks, palettes and orientation."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from blurid.rasters.base import Georeference, Patch, Raster, View, Window
from blurid.runtime.arrays import finite

if TYPE_CHECKING:
    import torch


class Stored(NamedTuple):
    """The samples of a file, and the colours that they stand for if they are not brightness."""

    raster: Raster
    palette: NDArray[Any] | None = None
    """Shaped (colours, entries)."""


class Screened(View):
    """A raster in which nodata, saturated, NaN and infinite pixels are not valid."""

    def __init__(self, source: Raster, nodata: float | None, saturation: float | None) -> None:
        super().__init__(source)
        held = [
            value
            for value in (source.nodata, nodata)
            if value is not None and can_hold(self.dtype, value)
        ]
        self.nodata = held[0] if held else None
        self.masked = source.masked or saturation is not None
        self._markers = {mark.item() for value in held for mark in _markers(self.dtype, value)}
        self._saturation = saturation

    def fetch(self, window: Window, bands: Sequence[int], device: "torch.device") -> Patch:
        return self._screened(self.source.fetch(window, bands, device))

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        return self._screened(self.source.read(window, bands))

    def _screened(self, patch: Patch) -> Patch:
        if self.dtype.kind == "f":
            patch = patch.only(finite(patch.values))
        for marker in self._markers:
            patch = patch.only(patch.values != marker)
        if self._saturation is not None:
            with np.errstate(over="ignore"):  # A level beyond the type's range is infinite.
                patch = patch.only(patch.values < self._saturation)
        return patch


def can_hold(dtype: np.dtype[Any], value: float) -> bool:
    """Whether pixels of `dtype` can have `value`, give or take the rounding of a float."""
    if dtype.kind == "f":
        return not math.isfinite(value) or abs(value) <= float(np.finfo(dtype).max) * (1 + 1e-4)
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return low <= value <= high and value == int(value)


def largest(dtype: np.dtype[Any]) -> int | None:
    """The value at which an integer type saturates."""
    return int(np.iinfo(dtype).max) if dtype.kind in "iu" else None


def _markers(dtype: np.dtype[Any], nodata: float) -> list[Any]:
    """The finite values of `dtype` that `nodata` stands for."""
    if dtype.kind != "f":
        return [dtype.type(nodata)]
    if not math.isfinite(nodata):
        return []
    # The type's extreme is a common nodata value, and is commonly written with too few digits.
    extreme = math.copysign(float(np.finfo(dtype).max), nodata)
    if dtype.itemsize >= 4 and nodata / extreme > 0.999:
        return [dtype.type(min(nodata, extreme, key=abs)), dtype.type(extreme)]
    return [dtype.type(min(nodata, extreme, key=abs))]


class WithAlpha(View):
    """A raster of which one band is not image data, but zero where the others are not valid."""

    def __init__(self, source: Raster, alpha: int) -> None:
        super().__init__(source)
        self._alpha = alpha
        self._kept = [band for band in range(source.bands) if band != alpha]
        self.bands, self.masked = len(self._kept), True
        self.scales = tuple(source.scales[band] for band in self._kept)
        self.offsets = tuple(source.offsets[band] for band in self._kept)
        self.band_names = source.band_names and tuple(source.band_names[b] for b in self._kept)

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        values, valid = self.source.read(window, [*(self._kept[b] for b in bands), self._alpha])
        return Patch(values[:-1], None if valid is None else valid[:-1]).only(values[-1] != 0)


class WithMask(View):
    """A raster that is valid where another is not zero. That has one band, or one for each."""

    def __init__(self, source: Raster, mask: Raster) -> None:
        super().__init__(source)
        self._mask, self.masked = mask, True

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        mask = self._mask.read(window, bands if self._mask.bands == self.bands else [0])
        return self.source.read(window, bands).only(mask.values != 0)

    def reserve(self, rows: int, columns: int) -> None:
        super().reserve(rows, columns)
        self._mask.reserve(rows, columns)

    def close(self) -> None:
        super().close()
        self._mask.close()


class Coloured(View):
    """The colours that a palette gives to a raster's samples: one band if all are grey."""

    def __init__(self, source: Raster, palette: NDArray[Any]) -> None:
        super().__init__(source)
        self._palette = palette[:1] if (palette == palette[0]).all() else palette
        self.bands, self.dtype = len(self._palette), palette.dtype
        self.scales, self.offsets = (1.0,) * self.bands, (0.0,) * self.bands
        self.nodata, self.masked = None, source.masked or source.nodata is not None
        self.rgb, self.band_names = self.bands == 3, ()

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        entries, valid = self.source.read(window, [0])
        patch = Patch(self._palette[list(bands)].take(entries[0], axis=1, mode="clip"), None)
        return patch if valid is None else patch.only(valid)


class Upright(View):
    """A raster turned as an orientation tag of TIFF or EXIF, from 1 to 8, says."""

    def __init__(self, source: Raster, orientation: int) -> None:
        super().__init__(source)
        self._transposed = orientation >= 5
        self._flip_rows = orientation in (3, 4, 6, 7)
        self._flip_columns = orientation in (2, 3, 7, 8)
        if self._transposed:
            self.shape = source.shape[::-1]
            self.chunk = source.chunk[::-1] if source.chunk else None
        if source.georeference:
            self.georeference = self.grid(source.georeference)

    def grid(self, stored: Georeference) -> Georeference:
        """Where the turned pixels lie, if the source's lie on `stored`."""
        a, b, c, d, e, f = stored.transform
        rows, columns = self.source.shape
        if self._flip_rows:
            b, c, e, f = -b, c + b * rows, -e, f + e * rows
        if self._flip_columns:
            a, c, d, f = -a, c + a * columns, -d, f + d * columns
        terms = (b, a, c, e, d, f) if self._transposed else (a, b, c, d, e, f)
        return Georeference(terms, stored.crs)

    @staticmethod
    def orientation(*, flip_rows: bool, flip_columns: bool, transposed: bool) -> int:
        """The tag for flipping the stored rows and columns, and then transposing them."""
        return ((1, 2, 4, 3), (5, 8, 6, 7))[transposed][2 * flip_rows + flip_columns]

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        top, left, rows, columns = window
        if self._transposed:
            top, left, rows, columns = left, top, columns, rows
        if self._flip_rows:
            top = self.source.shape[0] - top - rows
        if self._flip_columns:
            left = self.source.shape[1] - left - columns
        values, valid = self.source.read(Window(top, left, rows, columns), bands)
        return Patch(self._turn(values), None if valid is None else self._turn(valid))

    def _turn(self, array: NDArray[Any]) -> NDArray[Any]:
        array = array[:, :: -1 if self._flip_rows else 1, :: -1 if self._flip_columns else 1]
        return (array.swapaxes(1, 2) if self._transposed else array).copy()

    def reserve(self, rows: int, columns: int) -> None:
        super().reserve(*((columns, rows) if self._transposed else (rows, columns)))
