"""Bands by number or by name, and rasters made of some bands of others."""

import re
from collections.abc import Sequence

import numpy as np

from blurid.rasters.base import Patch, Raster, View, Window
from blurid.runtime.errors import InputError, listing

Wanted = Sequence[int | str]
"""Numbers from 1, or names."""

_COLOURS = ("red", "green", "blue")


def find_name(name: str, names: Sequence[str]) -> int | None:
    """Where `name` is in `names`. Case and leading zeros do not count, so b8 finds B08."""
    if name in names:
        return names.index(name)
    wanted, *known = (re.sub(r"(?<!\d)0+(?=\d)", "", n.casefold()) for n in (name, *names))
    return known.index(wanted) if wanted in known else None


def choose(raster: Raster, wanted: Wanted | None) -> tuple[int, ...]:
    """The indexes of the bands that are wanted, or of all."""
    if wanted is None:
        return tuple(range(raster.bands))
    names = raster.band_names or (_COLOURS if raster.rgb else ())
    chosen = []
    for band in wanted:
        index = band - 1 if isinstance(band, int) else find_name(band, names)
        if index is None or index >= raster.bands:
            known = f": {listing([n for n in names if n], 24)}" if any(names) else ", with no names"
            raise InputError(f"{raster.name} has no band {band}; it has {raster.bands}{known}")
        chosen.append(index)
    return tuple(chosen)


class Selected(View):
    """Some bands of a raster, in any order."""

    def __init__(self, source: Raster, bands: Sequence[int]) -> None:
        super().__init__(source)
        self._kept, self.bands = tuple(bands), len(bands)
        self.scales = tuple(source.scales[band] for band in bands)
        self.offsets = tuple(source.offsets[band] for band in bands)
        self.band_names = source.band_names and tuple(source.band_names[band] for band in bands)
        self.band_numbers = tuple(map(source.number, bands))
        self.rgb = source.rgb and self._kept[:3] == (0, 1, 2)

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        return self.source.read(window, [self._kept[band] for band in bands])


class Stacked(View):
    """Rasters of one band each, on one grid, as the bands of one."""

    def __init__(self, sources: Sequence[Raster]) -> None:
        super().__init__(first := sources[0])
        for other in sources[1:]:
            if (other.shape, other.georeference) != (first.shape, first.georeference):
                raise InputError(f"{first.name} and {other.name} are not on one grid")
        self._sources, self.bands, self.rgb = sources, len(sources), False
        self.masked = any(each.masked or each.nodata != first.nodata for each in sources)
        self.lossy = any(source.lossy for source in sources)
        self.dtype = np.result_type(*(source.dtype for source in sources))
        self.scales = tuple(source.scales[0] for source in sources)
        self.offsets = tuple(source.offsets[0] for source in sources)

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        patches = [self._sources[band].read(window, [0]) for band in bands]
        if len(patches) == 1 and patches[0].values.dtype == self.dtype:
            return patches[0]
        values = np.concatenate([patch.values for patch in patches], dtype=self.dtype)
        if all(patch.valid is None for patch in patches):
            return Patch(values, None)
        every = np.ones((1, *window[2:]), bool)
        return Patch(values, np.concatenate([every if v is None else v for _, v in patches]))

    def reserve(self, rows: int, columns: int) -> None:
        for source in self._sources:
            source.reserve(rows, columns)

    def close(self) -> None:
        for source in self._sources:
            source.close()
