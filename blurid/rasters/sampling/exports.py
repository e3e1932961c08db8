"""Finding out whether an image was exported by nearest neighbour, and from which pixels."""

import math
from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from blurid.rasters.base import Georeference, Raster, Window
from blurid.rasters.sampling.lattices import (
    Array,
    Lattice,
    Lattices,
    Pairs,
    doubt,
    explains,
    fit_axis,
    fit_squares,
)
from blurid.rasters.sampling.recovered import in_degrees, is_drawn, probes

_PROBE = 96
_FEWEST_LEVELS = 16  # A drawing of flat shapes has fewer, and its pixels are its own.
_FEWEST_BORDERS = 6  # So many lines fall on one lattice by chance at most 1 time in 32.
_STEEP = 4  # In levels. Between two such steps, no step is as likely as one of a level.


class Repeats(NamedTuple):
    lattices: Lattices = Lattice(), Lattice()
    plane: Georeference | None = None
    """The map whose rows and columns they count in. None for the file's own pixels."""
    doubts: tuple[float, float] = 0, 0
    """How far from its place the export may have put a border, in own pixels."""
    ragged: bool = False
    """Whether pixels repeat on no lattice that was found."""

    def __bool__(self) -> bool:
        return self.lattices != (Lattice(), Lattice())


class _Runs(IntEnum):
    NONE = 0
    SOME = 1
    """Enough to look for a lattice."""
    SURE = 2
    """Enough to warn, if none is found."""


class _Probe(NamedTuple):
    window: Window
    ranks: Array
    valid: NDArray[np.bool_]

    def steps(self, axis: int) -> Array:
        """By how many levels neighbours along `axis` differ, with that axis last. -1 at a hole."""
        ranks, valid = (np.moveaxis(each, axis, -1) for each in (self.ranks, self.valid))
        return np.where(valid[:, 1:] & valid[:, :-1], abs(np.diff(ranks)), -1)


def find_repeats(raster: Raster, band: int, like: Repeats | None = None) -> Repeats | None:
    """How the pixels of one band repeat. None if it shows too little to tell.

    It is `like` another band on the same grid, if that is as good.
    """
    whole, sample = _whole(raster, band)
    if not sample:
        return None
    found = Repeats(whole)
    runs = max(_runs(sample[-1].steps(n)) if whole[n].step == 1 else _Runs.NONE for n in (0, 1))
    # Among few levels, runs show nothing. But an export in degrees is suspect in any case.
    if runs or (not found and in_degrees(raster) and (sample[-1].steps(1) == 0).any()):
        if is_drawn(raster, band):
            return None
        sample = [_ranked(*each) for each in _spread(raster, band)]
        fits = (_fitted(raster, sample, plane, whole) for plane in _planes(raster))
        found = next(filter(None, fits), Repeats(ragged=runs == _Runs.SURE))
    if like and like != found:
        own, other = ([each.step for each in repeats.lattices] for repeats in (found, like))
        alike = not found or np.allclose(own, other, rtol=1e-3)
        if alike and explains(like.lattices, _paired(raster, sample, like.plane)):
            return like
    return found


def centres(raster: Raster, window: Window, plane: Georeference | None) -> Sequence[Array]:
    """The row and the column in `plane` of the middle of each pixel."""
    if plane is None or raster.georeference is None:
        rows, columns = np.ogrid[window.slices()]
        return rows + 0.5, columns + 0.5
    from blurid.rasters import grids  # It imports rasterio.

    return grids.centres(window, raster.georeference, plane)


def _ranked(window: Window, values: Array, valid: NDArray[np.bool_]) -> _Probe:
    _, ranks, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = ranks.reshape(values.shape)
    # The commonest value may be a fill, which has its own outline.
    return _Probe(window, ranks, valid & (ranks != counts.argmax()))


def _whole(raster: Raster, band: int) -> tuple[Lattices, list[_Probe]]:
    """The whole steps, and the windows that were read. Most images show at once that it is 1."""
    borders: tuple[set[int], set[int]] = set(), set()
    sample = []
    for probe in (_ranked(*each) for each in probes(raster, band, _PROBE)):
        for axis, found in enumerate(borders):
            lines = np.flatnonzero((probe.steps(axis) > 0).any(0))
            found.update((probe.window[axis] + 1 + lines).tolist())
        if min(probe.ranks.max() + 1, probe.valid.sum()) >= _FEWEST_LEVELS:
            sample.append(probe)
            if all(_spacing(found) == 1 for found in borders):
                break
    # Holes in a regular pattern also keep the borders to a lattice, but leave no equal neighbours.
    down, across = (
        _lattice(found) if any(_mostly_level(each.steps(axis)) for each in sample) else Lattice()
        for axis, found in enumerate(borders)
    )
    return (down, across), sample


def _mostly_level(steps: Array) -> bool:
    return bool((steps == 0).sum() > (steps > 0).sum() / 2)


def _spacing(borders: set[int]) -> int:
    first = min(borders, default=0)
    return math.gcd(*(border - first for border in borders))


def _lattice(borders: set[int]) -> Lattice:
    step = _spacing(borders)
    if len(borders) < _FEWEST_BORDERS or np.median(np.diff(sorted(borders))) > step:
        return Lattice()
    return Lattice(step, -(-min(borders) % step))


def _runs(steps: Array) -> _Runs:
    """Whether steep steps are parted by runs of equal pixels, more evenly than by chance."""
    whole_lines = ((steps <= 0).all(0) & ((steps == 0).mean(0) > 0.5)).sum()
    steps = steps.ravel()
    places = np.flatnonzero(steps)
    steep = steps[places] > _STEEP
    runs = np.diff(places)[steep[:-1] & steep[1:]]
    by_chance = ((steps[:-2] > _STEEP) & (steps[1:-1] == 1) & (steps[2:] > _STEEP)).sum()
    counts = np.bincount(runs, minlength=3)
    shorter = int((counts[1:] + counts[:-1]).argmax())  # A resampler's runs have two lengths.
    even = (runs == shorter) | (runs == shorter + 1)
    if (seen := (even & (runs > 1)).sum()) <= by_chance + 4 * math.sqrt(by_chance + 1):
        return _Runs.SOME if whole_lines else _Runs.NONE
    return (
        _Runs.SURE if seen > 4 * by_chance + steps.size / 50 and even.mean() > 0.95 else _Runs.SOME
    )


def _spread(raster: Raster, band: int) -> Iterator[tuple[Window, Array, NDArray[np.bool_]]]:
    """At distances that grow by steps, so that no whole cycle can be lost between two."""
    shrink, side = 1, _PROBE if min(raster.shape) >= 3 * _PROBE else 3 * _PROBE
    while shrink == 1 or max(raster.shape) > 3 * side * shrink:
        yield from probes(raster, band, side, shrink=shrink)
        shrink *= 4


def _planes(raster: Raster) -> list[Georeference | None]:
    """The file's own pixels, and the zones of UTM that its scene may have come in."""
    if raster.georeference is None or raster.georeference.crs is None:
        return [None]
    from blurid.rasters import grids  # It imports rasterio.

    zones = grids.utm_planes(raster.extent, raster.georeference)
    # In degrees, rows may have been dropped, which only a map's square pixels bring to light.
    return [*zones, None] if in_degrees(raster) else [None, *zones]


def _paired(raster: Raster, sample: list[_Probe], plane: Georeference | None) -> list[Pairs]:
    parts: tuple[list[Any], list[Any]] = [], []
    for probe in sample:
        places = np.array(np.broadcast_arrays(*centres(raster, probe.window, plane)))
        for axis, part in enumerate(parts):
            steps, along = probe.steps(axis), np.moveaxis(places, axis + 1, -1)
            part.append(
                [each[..., steps >= 0] for each in (steps, along[..., :-1], along[..., 1:])]
            )
    return [Pairs(*map(np.hstack, zip(*part, strict=True))) for part in parts]


def _fitted(
    raster: Raster, sample: list[_Probe], plane: Georeference | None, whole: Lattices
) -> Repeats | None:
    """On a map the pixels are square. In the file, each axis has a step of its own."""
    pairs = _paired(raster, sample, plane)
    if not all(len(each.steps) and np.isfinite(each.first).all() for each in pairs):
        return None
    if plane is None:
        down, across = (
            fit_axis(pairs, axis) if each.step == 1 else each for axis, each in enumerate(whole)
        )
        return Repeats((down, across))
    found = fit_squares(pairs)
    return Repeats(found, plane, (doubt(pairs, found, 0), doubt(pairs, found, 1)))
