"""Finding values at which an image is filled in or clipped, though nothing marks them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from blurid.rasters.base import Patch, Raster
from blurid.rasters.views import Screened

_LEAST_PIXELS = 8
_HEAPED = 4  # Times as many pixels as have the next value.
_CHANCE = 1e-3


class Plateaus(NamedTuple):
    """The stored values at which one image is filled in, and clipped, without a tag."""

    fill: float | None = None
    clip: float | None = None

    @staticmethod
    def of(patches: Sequence[Patch]) -> "Plateaus":
        """The least and the greatest value of `patches`, each if pixels heap up there."""
        if not (pixels := [values for patch in patches if (values := _valid(patch)).size]):
            return Plateaus()
        low, high = min(each.min() for each in pixels), max(each.max() for each in pixels)
        return Plateaus(_heaped(pixels, low, np.min), _heaped(pixels, high, np.max))

    def stand_apart(self, patches: Sequence[Patch]) -> bool:
        """Whether one lies far from all other values. A blur would have left some in between."""
        if not (values := [value for value in self if value is not None]):
            return False
        pixels = np.concatenate([_valid(patch).ravel() for patch in patches])
        rest = pixels[~np.isin(pixels, values)].astype(float)
        if not (span := np.ptp(rest) if rest.size else 0):
            return False
        return any(abs(value - np.clip(value, rest.min(), rest.max())) > span for value in values)

    def without(self, raster: Raster) -> Raster:
        return raster if self == Plateaus() else Screened(raster, *self)


def _valid(patch: Patch) -> NDArray[Any]:
    return patch.values if patch.valid is None else patch.values[patch.valid]


def _heaped(pixels: list[NDArray[Any]], value: Any, nearest: Any) -> float | None:
    def count(value: Any) -> int:
        return sum(int(np.count_nonzero(values == value)) for values in pixels)

    if (heap := count(value)) < 2:
        return None
    if not (others := [nearest(rest) for each in pixels if (rest := each[each != value]).size]):
        return None
    beside = count(other := nearest(others))
    # Where values lie far apart, as in the cores of stars, even a few do not tie by chance.
    step = 1 if float(value).is_integer() else float(np.spacing(np.float32(abs(value))))
    lone = beside == 1 and min(step / abs(float(value) - float(other)), 1) ** (heap - 1) < _CHANCE
    return float(value) if lone or (heap >= _LEAST_PIXELS and heap > _HEAPED * beside) else None
