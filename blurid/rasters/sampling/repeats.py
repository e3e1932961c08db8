"""Images that were enlarged by nearest neighbour, so that each of their own pixels is repeated."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from blurid.rasters.base import Annotations, Georeference, Patch, Raster, Window
from blurid.rasters.sampling.recovered import Regridded, probes

_PROBE = 96
_FEWEST_LEVELS = 16  # A drawing of flat shapes has fewer, and its pixels are its own.
_FEWEST_BORDERS = 6  # So many lines fall on one lattice by chance at most 1 time in 32.
_STEEP = 4  # In levels. Between two such steps, no step is as likely as one of a level.


class Lattice(NamedTuple):
    """Along one axis, an own pixel starts at `start` and at every `step` from there."""

    step: int = 1
    start: int = 0
    """0, or less if the image begins part of the way into an own pixel."""

    def own(self, pixels: Any) -> Any:
        return (pixels - self.start) // self.step


class Repeats(NamedTuple):
    lattices: tuple[Lattice, Lattice]
    ragged: bool
    """Whether pixels repeat on no lattice, as at a fractional factor or after a turn."""


def find_repeats(raster: Raster, band: int) -> Repeats | None:
    """How the pixels of one band repeat. None if it shows too little to tell."""
    borders: tuple[set[int], set[int]] = set(), set()
    shown = False
    for window, values, valid in probes(raster, band, _PROBE):
        levels, ranks, counts = np.unique(values, return_inverse=True, return_counts=True)
        ranks = ranks.reshape(values.shape)
        valid = valid & (ranks != counts.argmax())  # It may be a fill, which has its own outline.
        steps = [_steps(ranks, valid, axis) for axis in (0, 1)]
        for axis, found in enumerate(borders):
            found.update((window[axis] + 1 + np.flatnonzero(steps[axis].any(0))).tolist())
        if min(len(levels), valid.sum()) < _FEWEST_LEVELS:
            continue
        shown = True
        if all(_spacing(found) == 1 for found in borders):
            return Repeats((Lattice(), Lattice()), any(map(_has_runs, steps)))
    return Repeats((_lattice(borders[0]), _lattice(borders[1])), False) if shown else None


def _steps(ranks: NDArray[Any], valid: NDArray[np.bool_], axis: int) -> NDArray[Any]:
    """By how many levels neighbours along `axis` differ, with that axis last. 0 beside a hole."""
    ranks, valid = (np.moveaxis(each, axis, -1) for each in (ranks, valid))
    return np.asarray(abs(np.diff(ranks)) * (valid[:, 1:] & valid[:, :-1]))


def _spacing(borders: set[int]) -> int:
    first = min(borders, default=0)
    return math.gcd(*(border - first for border in borders))


def _lattice(borders: set[int]) -> Lattice:
    step = _spacing(borders)
    if len(borders) < _FEWEST_BORDERS or np.median(np.diff(sorted(borders))) > step:
        return Lattice()
    return Lattice(step, -(-min(borders) % step))


def _has_runs(steps: NDArray[Any]) -> bool:
    """Whether steep steps are parted by runs of equal pixels, more evenly than by chance."""
    steps = steps.ravel()
    places = np.flatnonzero(steps)
    steep = steps[places] > _STEEP
    runs = np.diff(places)[steep[:-1] & steep[1:]]
    by_chance = ((steps[:-2] > _STEEP) & (steps[1:-1] == 1) & (steps[2:] > _STEEP)).sum()
    counts = np.bincount(runs, minlength=3)
    shorter = int((counts[1:] + counts[:-1]).argmax())  # A resampler's runs have two lengths.
    even = (runs == shorter) | (runs == shorter + 1)
    return bool((even & (runs > 1)).sum() > 4 * by_chance + steps.size / 50 and even.mean() > 0.95)


class Unrepeated(Regridded):
    """One of each block of equal pixels, in its place on the ground."""

    def __init__(self, source: Raster, lattices: tuple[Lattice, Lattice]) -> None:
        super().__init__(source)
        self.lattices = down, across = lattices
        self.shape = self.under(source.extent)[2:]
        self.chunk = source.chunk and (
            math.ceil(source.chunk[0] / down.step),
            math.ceil(source.chunk[1] / across.step),
        )
        self.georeference = source.georeference and self.grid(source.georeference)
        self.annotations = Annotations()  # They count in the source's pixels.

    def grid(self, stored: Georeference) -> Georeference:
        a, b, c, d, e, f = stored.transform
        (rows, top), (columns, left) = self.lattices
        x, y = c + a * left + b * top, f + d * left + e * top
        return Georeference((a * columns, b * rows, x, d * columns, e * rows, y), stored.crs)

    def under(self, window: Window) -> Window:
        (top, bottom), (left, right) = (
            (lattice.own(window[axis]), lattice.own(window[axis] + window[axis + 2] - 1) + 1)
            for axis, lattice in enumerate(self.lattices)
        )
        return Window(top, left, bottom - top, right - left)

    def stored(self, values: NDArray[Any], window: Window) -> Patch:
        rows, columns = (
            lattice.own(window[axis] + np.arange(window[axis + 2]))
            for axis, lattice in enumerate(self.lattices)
        )
        rows, columns, bands = rows - rows[0], columns - columns[0], range(self.bands)
        values, given = _picked(values, rows, columns), self.source.read(window, bands)
        # A hole may take part of a block, and the rest of that block stays as it is.
        if (known := self.read(self.under(window), bands).valid) is not None:
            values = np.where(_picked(known, rows, columns), values, given.values)
        return Patch(values, given.valid)

    def variance(self, of_source: Raster) -> Raster:
        return Unrepeated(of_source, self.lattices)

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        rows, columns = (
            (start + step * (window[axis] + np.arange(window[axis + 2]))).clip(0)
            for axis, (step, start) in enumerate(self.lattices)
        )
        top, left = int(rows[0]), int(columns[0])
        area = Window(top, left, int(rows[-1]) + 1 - top, int(columns[-1]) + 1 - left)
        values, valid = self.source.read(area, bands)
        lines = rows - top, columns - left
        patch = Patch(_picked(values, *lines), None)
        return patch if valid is None else patch.only(_picked(valid, *lines))

    def reserve(self, rows: int, columns: int) -> None:
        super().reserve(rows * self.lattices[0].step, columns * self.lattices[1].step)


def _picked(array: NDArray[Any], rows: NDArray[Any], columns: NDArray[Any]) -> NDArray[Any]:
    return array.take(rows, 1).take(columns, 2)
