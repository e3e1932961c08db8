"""Images that were exported in degrees, so that they have more columns than their sensor gave.

The finest detail along their rows is then the resampler's, which a kernel would be fitted to.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blurid.rasters.base import Annotations, Georeference, Patch, Raster, Window
from blurid.rasters.sampling.carriers import frequencies, spectrum
from blurid.rasters.sampling.exports import find_repeats
from blurid.rasters.sampling.recovered import Regridded, in_degrees, probes

_PROBE = 96
_LEAST_FACTOR = 1.15  # Nearer the equator, too few frequencies are empty to tell or to matter.
_EMPTY = 0.4  # Beyond Nyquist every resampler leaves less of the power than this.
_LOBES = 3


def surplus(raster: Raster, band: int, reference: tuple[Raster, int] | None = None) -> float | None:
    """The columns to a square pixel, if they are too many for the band or for its sharp one."""
    if not in_degrees(raster) or (size := _pixel_size(raster)) is None:
        return None
    if (factor := size[0] / size[1]) < _LEAST_FACTOR:
        return None
    if reference and (stored := _pixel_size(reference[0])):
        finest = stored[0] if surplus(*reference) else min(stored)
        if finest > _LEAST_FACTOR * size[1]:
            return factor
    if (repeats := find_repeats(raster, band)) is not None and repeats.ragged:
        return factor
    if (power := spectrum(plane[1:] for plane in probes(raster, band, _PROBE))) is None:
        return None
    # Unlike a blur, a resampler also takes the noise away, which is what fills the highest rows.
    down, across = map(abs, frequencies())
    beyond, within, high = across > 0.55 / factor, across < 0.3 / factor, down > 0.35
    no_noise = power[beyond & high].mean() < _EMPTY * power[within & high].mean()
    return factor if no_noise and power[beyond].mean() < _EMPTY * power[beyond.T].mean() else None


def _pixel_size(raster: Raster) -> tuple[float, float] | None:
    from blurid.rasters.grids import pixel_size  # It imports rasterio.

    return pixel_size(raster.extent, raster.georeference) if raster.georeference else None


class Squared(Regridded):
    """Interpolated at every `factor` columns, with no smoothing: there is nothing to alias."""

    def __init__(self, source: Raster, factor: float, lobes: int = _LOBES) -> None:
        super().__init__(source)
        self.factor, self._lobes = factor, lobes
        self.shape = source.shape[0], max(int(source.shape[1] / factor), 1)
        self.dtype = np.result_type(source.dtype, np.float32)
        self.chunk = source.chunk and (source.chunk[0], math.ceil(source.chunk[1] / factor))
        self.georeference = source.georeference and self.grid(source.georeference)
        self.nodata, self.masked = None, source.masked or source.nodata is not None
        self.annotations = Annotations()

    def grid(self, stored: Georeference) -> Georeference:
        a, b, c, d, e, f = stored.transform
        return Georeference((a * self.factor, b, c, d * self.factor, e, f), stored.crs)

    def under(self, window: Window) -> Window:
        return _spanned(window, _taps(window, 1 / self.factor, self.shape[1], _LOBES)[0])

    def stored(self, values: NDArray[Any], window: Window) -> Patch:
        """The source's own pixels, plus the change."""
        before, known = self.read(area := self.under(window), bands := range(self.bands))
        change = values - before if known is None else np.where(known, values - before, 0)
        columns, weights = _taps(window, 1 / self.factor, self.shape[1], _LOBES)
        given = self.source.read(window, bands)
        return Patch(given.values + _mixed(change, columns - area.left, weights), given.valid)

    def variance(self, of_source: Raster) -> Raster:
        return Squared(of_source, self.factor, lobes=1)  # With no negative weights.

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        columns, weights = _taps(window, self.factor, self.source.shape[1], self._lobes)
        values, valid = self.source.read(area := _spanned(window, columns), bands)
        values = values if valid is None else np.where(valid, values, 0)
        patch = Patch(_mixed(values, columns - area.left, weights).astype(self.dtype), None)
        return patch if valid is None else patch.only(valid[..., columns - area.left].all(-2))

    def reserve(self, rows: int, columns: int) -> None:
        super().reserve(rows, math.ceil(columns * self.factor) + 2 * _LOBES)


def _taps(window: Window, step: float, width: int, lobes: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """For columns that are `step` apart in an image of this `width`: its columns, and Lanczos's
    weights for them. Both are (taps, columns)."""
    places = (window.left + 0.5 + np.arange(window.columns)) * step - 0.5
    columns = np.floor(places).astype(int) + np.arange(1 - lobes, lobes + 1)[:, None]
    weights = np.sinc(columns - places) * np.sinc((columns - places) / lobes)
    return columns.clip(0, width - 1), weights / weights.sum(0)


def _spanned(window: Window, columns: NDArray[Any]) -> Window:
    return window._replace(left=int(columns.min()), columns=int(np.ptp(columns)) + 1)


def _mixed(values: NDArray[Any], columns: NDArray[Any], weights: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(sum(values.take(c, -1) * w for c, w in zip(columns, weights, strict=True)))
