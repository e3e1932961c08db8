"""A raw colour mosaic, read as its green image at every pixel of the sensor."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from blurid.rasters.base import Patch, Raster, View, Window
from blurid.rasters.cache import Cached
from blurid.rasters.sampling.carriers import Pattern
from blurid.rasters.sampling.demosaicing import REACH, Colours, filled, tiled
from blurid.rasters.sampling.recovered import Recovered, probes

_PROBE = 256
_CELL = (528, 528)  # A whole number of any pattern's periods.


def colours_of(raster: Raster, band: int, pattern: Pattern, **known: bool) -> Colours | None:
    sites = np.arange(pattern.colours.size).reshape(pattern.colours.shape)
    sample = probes(raster, band, _PROBE, pattern.period)
    planes = [(filled(values, valid, sites), valid) for _, values, valid in sample]
    return Colours.of(planes, pattern, **known)


class Demosaiced(Recovered):
    """In the units of the green pixels. A band with no `colours` is as it is."""

    def __init__(self, source: Raster, colours: Mapping[int, Colours]) -> None:
        super().__init__(source)
        self._colours, self._green = colours, Cached(_Green(source, colours), _CELL)
        self.dtype, self.chunk = self._green.dtype, self._green.chunk
        self.nodata, self.masked = None, self._green.masked
        self.colourful = any(each.filters for each in colours.values())

    def stored(self, values: NDArray[Any], window: Window) -> Patch:
        """Every colour changes as green does, so the differences between them stay as they are."""
        green, known = self.read(window, bands := range(self.bands))
        given = self.source.read(window, bands)
        with np.errstate(invalid="ignore"):  # Missing pixels may hold anything.
            change = (values - green) / _gains(self._colours, window, bands)
            change = change if known is None else np.where(known, change, 0)
            return Patch(given.values + change, given.valid)

    def variance(self, of_source: Raster) -> Raster:
        return _Variance(of_source, self._colours)

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        return self._green.read(window, bands)

    def reserve(self, rows: int, columns: int) -> None:
        self._green.reserve(rows, columns)

    def close(self) -> None:
        self._green.close()


class _Green(View):
    """For windows that start where a period of the pattern does."""

    def __init__(self, source: Raster, colours: Mapping[int, Colours]) -> None:
        super().__init__(source)
        self._colours, self.dtype = colours, np.result_type(source.dtype, np.float32)
        self.nodata, self.masked = None, source.masked or source.nodata is not None

    def reserve(self, rows: int, columns: int) -> None:
        super().reserve(rows + 2 * REACH, columns + 2 * REACH)

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        area = Window(*(n - REACH for n in window[:2]), *(n + 2 * REACH for n in window[2:]))
        inside = area.overlap(self.extent)
        margins = [
            (s.start, n - s.stop) for s, n in zip(inside.slices(area), area[2:], strict=True)
        ]
        values, valid = self.source.read(inside, bands)
        usable = np.ones(values.shape, bool) if valid is None else valid.copy()
        result = values[:, *window.slices(inside)].astype(self.dtype)
        for n, band in enumerate(bands):
            if colours := self._colours.get(band):
                # Beyond the border is a reflection, wherever that has the right colour.
                sites = tiled(colours.pattern.colours, area[2:])
                mirrored = values[n], usable[n], sites[inside.slices(area)]
                pixels, known, seen = (np.pad(each, margins, "reflect") for each in mirrored)
                mosaic = filled(pixels, known & (seen == sites), colours.pattern.colours)
                result[n] = colours.green(mosaic)[window.slices(area)]
                if colours.filters and valid is not None:
                    usable[n] = ndimage.binary_erosion(valid[n], border_value=True)
        return Patch(result, None).only(usable[:, *window.slices(inside)])


class _Variance(View):
    def __init__(self, source: Raster, colours: Mapping[int, Colours]) -> None:
        super().__init__(source)
        self._colours = colours

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        values, valid = self.source.read(window, bands)
        return Patch((values * _gains(self._colours, window, bands) ** 2).astype(self.dtype), valid)


def _gains(colours: Mapping[int, Colours], window: Window, bands: Sequence[int]) -> NDArray[Any]:
    sites = [colours[band].gains if band in colours else np.ones((1, 1)) for band in bands]
    moved = (np.roll(each, (-window.top, -window.left), (0, 1)) for each in sites)
    return np.array([tiled(each, window[2:]) for each in moved])
