"""Fitting the lattice of own pixels from which an image was resampled by nearest neighbour.

Neighbours differ only where a border of that lattice runs between them. So the differences are
periodic, along the file's own axes or along those of the map from which it was reprojected.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_FEWEST_PAIRS = 96  # Within own pixels.
_AGREED = 0.8  # GDAL misplaces borders by up to an eighth of a pixel, so not all pairs agree.
_BINS = 16  # To a pixel, and to the width of a periodogram's peak.
_TURNS = 500  # The starts that are tried.
_SURPRISE = 3  # In nats: that of two own pixels which are equal by chance.
_DRIFT = 0.05  # In own pixels across the sample: how near a step must be to a round one.


class Lattice(NamedTuple):
    """Along one axis, an own pixel starts at `start` and at every `step` from there."""

    step: float = 1
    start: float = 0

    def own(self, places: Any) -> Array:
        return np.asarray(np.floor((places - self.start) / self.step + 1e-9), int)


Lattices = tuple[Lattice, Lattice]


class Pairs(NamedTuple):
    """Valid neighbours along one axis of the file."""

    steps: Array
    first: Array
    second: Array
    """Where each lies in a plane, as (2, pairs)."""


def fit_axis(pairs: list[Pairs], axis: int) -> Lattice:
    """Along one of the file's own axes. Its step is 1 if there is none."""
    options = (_on_corners(_phased(pairs, axis, step)) for step in _steps(pairs, axis))
    return next((each for each in options if explains((each, each), [pairs[axis]])), Lattice())


def fit_squares(pairs: list[Pairs]) -> Lattices:
    """On a map, where pixels are square. Their steps are 1 if there are none."""
    most = int(np.argmax([(each.steps == 0).mean() for each in pairs]))
    for step in _steps(pairs, most):
        first = _phased(pairs, most, step)
        second = _phased(pairs, 1 - most, step, first)
        if explains(found := (second, first) if most else (first, second), pairs):
            return found
    return Lattice(), Lattice()


def explains(lattices: Lattices, pairs: list[Pairs]) -> bool:
    """Whether the neighbours within one own pixel are nearly all equal, and most others not."""
    steps, first, second = map(np.hstack, zip(*pairs, strict=True))
    within = _within(first, second, lattices)
    if not _FEWEST_PAIRS <= within.sum() < len(within):
        return False
    inside, across = (steps[within] > 0).mean(), (steps[~within] > 0).mean()
    return bool(across > 0.5 and inside < (1 - _AGREED) * across)


def _steps(pairs: list[Pairs], axis: int) -> Iterator[float]:
    """The highest peaks of a periodogram, the likeliest first. One may be another's alias."""
    steps, first, second = pairs[axis]
    pixel = abs(np.median(second[axis] - first[axis]))
    if not (pixel and 0 < (share := (steps > 0).mean()) < 1):
        return
    places = (first[axis] + second[axis]) / (2 * pixel)
    bins = np.rint(_BINS * (places - places.min())).astype(int)
    length = _BINS << int(bins.max()).bit_length()
    power = abs(np.fft.rfft(np.bincount(bins, (steps > 0) - share), length))
    cycles = np.fft.rfftfreq(length, 1 / _BINS)
    peaks = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
    peaks = peaks[(cycles[peaks] > 0.9 * share) & (cycles[peaks] < 1)]
    peaks = peaks[np.argsort(-power[peaks] * np.sin(np.pi * cycles[peaks]))]
    # A harmonic lies beyond twice the share. So does the step itself, if many pixels are level.
    low_enough = cycles[peaks] < 1.9 * share
    for peak in (*peaks[low_enough][:2], *peaks[~low_enough][:2]):
        low, top, high = power[peak - 1 : peak + 2]
        step = pixel / (cycles[peak] + cycles[1] * (high - low) / (2 * (2 * top - low - high)))
        rounded = (float(Fraction(step).limit_denominator(most)) for most in range(1, 21))
        slack = _DRIFT * step**2 / (pixel * np.ptp(places))
        yield next((each for each in rounded if abs(each - step) < slack), float(step))


def _phased(pairs: list[Pairs], axis: int, step: float, other: Lattice | None = None) -> Lattice:
    """At the likeliest start, on two kinds of evidence.

    The more borders lie between neighbours, the more they differ, which shows where lines were
    dropped. And if the `other` axis has no border between them, this one has just if they differ.
    """
    line, noise = 0j, 1e-300
    for steps, first, second in pairs:
        sizes, apart = np.log1p(steps), abs(second[axis] - first[axis]) / step
        terms = (sizes - sizes.mean()) * np.sin(np.pi * apart)
        line += terms @ np.exp(1j * np.pi * (first[axis] + second[axis]) / step)
        noise += terms @ terms
    turn = np.angle(line) / (2 * np.pi)
    steps, first, second = map(np.hstack, zip(*pairs, strict=True)) if other else pairs[axis]
    low, high = np.sort([first[axis], second[axis]], 0) / step - turn
    telling = high - low < 1
    if other:
        telling &= other.own(first[1 - axis]) == other.own(second[1 - axis])
    votes = np.where(steps[telling] > 0, 1, -1)
    ends = ((at[telling] % 1 * _TURNS).astype(int) for at in (low, high))
    opened, closed = (np.bincount(at % _TURNS, votes, _TURNS) for at in ends)
    waves = abs(line) ** 2 / noise * np.cos(2 * np.pi * (np.arange(_TURNS) + 1) / _TURNS)
    best = 1 + np.argmax(_SURPRISE * np.cumsum(opened - closed) + waves)
    return Lattice(step, float(step * ((turn + best / _TURNS + 0.5) % 1 - 0.5)))


def doubt(pairs: list[Pairs], lattices: Lattices, axis: int) -> float:
    """How deep within an own pixel neighbours are still seen to differ."""
    steps, first, second = map(np.hstack, zip(*pairs, strict=True))
    wrong = _within(first, second, lattices) & (steps > 0)
    origins, sides = np.array([each[::-1] for each in lattices]).T[..., None]
    places = (np.array([first[:, wrong], second[:, wrong]]) - origins) / sides
    depths = abs(places - places.round()).min(0)
    depths = depths[axis, depths.argmin(0) == axis]
    return float(min(1.5 * np.quantile(depths, 0.9), 1 / 8)) if len(depths) else 0


def _within(first: Array, second: Array, lattices: Lattices) -> Array:
    same = [each.own(first[n]) == each.own(second[n]) for n, each in enumerate(lattices)]
    return np.asarray(same[0] & same[1])


def _on_corners(lattice: Lattice) -> Lattice:
    """At a round step the start has some play, within which the two grids share corners."""
    parts = Fraction(lattice.step).limit_denominator(20).denominator
    if not math.isclose(lattice.step * parts, round(lattice.step * parts)):
        return lattice
    return Lattice(lattice.step, math.floor(lattice.start * parts + 0.75) / parts)
