"""An image that was resampled by nearest neighbour, read as the pixels that it repeats."""

from collections.abc import Sequence

import numpy as np

from blurid.rasters.base import Annotations, Georeference, Patch, Raster, View, Window
from blurid.rasters.sampling.exports import Repeats, centres
from blurid.rasters.sampling.kriging import REACH, Kriging, Scene
from blurid.rasters.sampling.lattices import Array, Lattice
from blurid.rasters.sampling.recovered import Regridded, probes

_PROBE = 192


def unrepeated(raster: Raster, repeats: Repeats, *, fill: bool = True) -> "Unrepeated":
    return Reprojected(raster, repeats, fill=fill) if repeats.plane else Unrepeated(raster, repeats)


class Unrepeated(Regridded):
    """One of each block of equal pixels, in its place on the ground."""

    def __init__(self, source: Raster, repeats: Repeats) -> None:
        super().__init__(source)
        self.repeats, self._lattices = repeats, repeats.lattices
        covered = self.under(source.extent)
        down, across = (
            Lattice(step, start + step * first)
            for (step, start), first in zip(repeats.lattices, covered[:2], strict=True)
        )
        self._lattices, self.shape = (down, across), covered[2:]
        self.georeference = source.georeference and self.grid(source.georeference)
        self.annotations = Annotations()  # They count in the source's pixels.
        self.chunk = source.chunk and self.under(Window(0, 0, *source.chunk))[2:]

    def grid(self, stored: Georeference) -> Georeference:
        a, b, c, d, e, f = stored.transform
        (rows, top), (columns, left) = self._lattices
        x, y = c + a * left + b * top, f + d * left + e * top
        return Georeference((a * columns, b * rows, x, d * columns, e * rows, y), stored.crs)

    def under(self, window: Window) -> Window:
        return _spanned(*self._owners(window))

    def stored(self, values: Array, window: Window) -> Patch:
        area, bands, owners = self.under(window), range(self.bands), self._owners(window)
        values, given = _picked(values, area, *owners), self.source.read(window, bands)
        # A hole may take part of a block, and the rest of that block stays as it is.
        if (known := self.read(area, bands).valid) is not None:
            values = np.where(_picked(known, area, *owners), values, given.values)
        return Patch(values, given.valid)

    def variance(self, of_source: Raster) -> Raster:
        return Unrepeated(of_source, self.repeats)

    def reserve(self, rows: int, columns: int) -> None:
        super().reserve(*_spanned(*self._copies(Window(0, 0, rows, columns)))[2:])

    def _owners(self, window: Window) -> list[Array]:
        """The own row and column of each pixel of the source."""
        places = centres(self.source, window, self.repeats.plane)
        return [lattice.own(at) for lattice, at in zip(self._lattices, places, strict=True)]

    def _copies(self, window: Window) -> list[Array]:
        """The source's row and column under the middle of each own pixel."""
        pairs = zip(self._lattices, centres(self, window, None), strict=True)
        return [np.floor(start + step * at).astype(int) for (step, start), at in pairs]

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        pairs = zip(self._copies(window), self.source.shape, strict=True)
        return self._taken([at.clip(0, length - 1) for at, length in pairs], bands)

    def _taken(self, copies: list[Array], bands: Sequence[int]) -> Patch:
        values, valid = self.source.read(area := _spanned(*copies), bands)
        patch = Patch(_picked(values, area, *copies), None)
        return patch if valid is None else patch.only(_picked(valid, area, *copies))


class Reprojected(Unrepeated):
    """One whose own pixels lie on another map.

    Those that the export dropped, or may have, are interpolated. Without `fill` they are not valid.
    """

    def __init__(self, source: Raster, repeats: Repeats, *, fill: bool = True) -> None:
        super().__init__(source, repeats)
        self.dtype = np.result_type(source.dtype, np.float32)
        self.nodata, self.masked, self._fill = None, True, fill
        self._krigings: dict[int, Kriging | None] = {}

    def grid(self, stored: Georeference) -> Georeference:
        """On any grid but the file's, this is only right at the middle."""
        from blurid.rasters import grids  # It imports rasterio.

        assert self.repeats.plane and self.source.georeference
        own = super().grid(self.repeats.plane)
        if stored == self.source.georeference:
            return own
        return grids.tangent(self.extent, own, self.source.georeference, stored)

    def under(self, window: Window) -> Window:
        top, left, rows, columns = window
        sides = [Window(top + n, left, 1, columns) for n in (0, rows - 1)]
        sides += [Window(top, left + n, rows, 1) for n in (0, columns - 1)]
        owners = zip(*map(self._owners, sides), strict=True)
        return _spanned(*(np.concatenate(each, None) for each in owners))

    def variance(self, of_source: Raster) -> Raster:
        placed = View(of_source)
        placed.georeference = self.source.georeference
        return Reprojected(placed, self.repeats, fill=False)

    def dropped(self) -> float:
        """The share of the own pixels that have no copy, near the middle."""
        window = Window(self.shape[0] // 2, self.shape[1] // 2, _PROBE, _PROBE)
        return float((self._offsets(window, self._copies(window)) > 0.5).any(0).mean())

    def _offsets(self, window: Window, copies: list[Array]) -> Array:
        """How far each copy lies from the middle of its own pixel, in own rows and columns."""
        places = centres(self.source, area := _spanned(*copies), self.repeats.plane)
        axes = zip(places, self._lattices, centres(self, window, None), strict=True)
        return abs(
            np.array(
                [
                    (_picked(at, area, *copies) - start) / step - mid
                    for at, (step, start), mid in axes
                ]
            )
        )

    def _copies(self, window: Window) -> list[Array]:
        return [np.floor(at).astype(int) for at in centres(self, window, self.source.georeference)]

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        area = Window(*(n - REACH for n in window[:2]), *(n + 2 * REACH for n in window[2:]))
        values, doubtful = self._copied(area, bands)
        for plane, band in zip(values, bands, strict=True):
            if not self._fill:
                plane[doubtful] = np.nan
            elif kriging := self._kriging(band):
                kriging.fill(plane, np.isfinite(plane) & ~doubtful, np.isfinite(plane) & doubtful)
        values = values[:, *window.slices(area)]
        return Patch(values, None).only(np.isfinite(values))

    def _copied(self, window: Window, bands: Sequence[int]) -> tuple[Array, Array]:
        """The nearest pixels, or NaN; and which of them may be a neighbour's copy."""
        values, valid = self._taken(copies := self._copies(window), bands)
        sure = 0.5 - np.reshape(self.repeats.doubts, (2, 1, 1))
        doubtful = (self._offsets(window, copies) > sure).any(0)
        values = values.astype(self.dtype)
        return values if valid is None else np.where(valid, values, np.nan), doubtful

    def _kriging(self, band: int) -> Kriging | None:
        if band not in self._krigings:
            areas = (self.under(window) for window, *_ in probes(self.source, band, _PROBE))
            sample = (self._copied(area, [band]) for area in areas)
            scene = Scene.of((plane, np.isfinite(plane), ~doubts) for (plane,), doubts in sample)
            self._krigings[band] = scene and Kriging(scene)
        return self._krigings[band]


def _spanned(rows: Array, columns: Array) -> Window:
    top, left = int(rows.min()), int(columns.min())
    return Window(top, left, int(rows.max()) + 1 - top, int(columns.max()) + 1 - left)


def _picked(array: Array, area: Window, rows: Array, columns: Array) -> Array:
    """From the pixels of `area`. Whole rows and columns are far quicker to take."""
    rows, columns = rows - area.top, columns - area.left
    if rows.shape[1] == columns.shape[0] == 1:
        return np.asarray(array.take(rows[:, 0], -2).take(columns[0], -1))
    return np.asarray(array.reshape(*array.shape[:-2], -1).take(rows * area.columns + columns, -1))
