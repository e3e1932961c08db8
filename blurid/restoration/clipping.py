"""Pixels that hold no measurement, though nothing marks them: clipped lights and blank holes."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from blurid.rasters.base import Patch
from blurid.rasters.plateaus import Plateaus
from blurid.restoration.gaps import Mask


class Limits(NamedTuple):
    """What a sample of a band shows of its extreme values, in stored units."""

    low: float = -math.inf
    high: float = math.inf
    """A tile that reaches either may have a plateau which the sample missed."""
    clip: float | None = None
    """A pixel at or above this says only that the light was at least as bright."""
    blanks: tuple[float, ...] = ()
    """Values that lie too far from all others for a blur to have led to them."""

    @staticmethod
    def of(patches: Sequence[Patch], saturation: float | None) -> "Limits":
        """From a sample. A `saturation` that is given ends the search for the level of clipping."""
        ranges = [_range(*patch) for patch in patches]
        low, high = min(low for low, _ in ranges), max(high for _, high in ranges)
        found = Limits(low, high)._with(patches)
        return found if saturation is None else found._replace(high=math.inf, clip=saturation)

    def find(self, values: NDArray[Any], valid: Mask | None) -> tuple[Mask | None, Mask | None]:
        """The blank pixels of a tile and its clipped ones, each if there are any."""
        low, high = _range(values, valid)
        known = self._with([Patch(values, valid)]) if low < self.low or high > self.high else self
        usable: Any = True if valid is None else valid
        blank = clipped = None
        if any(low <= value <= high for value in known.blanks):
            blank = np.isin(values, known.blanks) & usable
            usable = usable & ~blank
        if known.clip is not None and high >= known.clip:
            clipped = (values >= known.clip) & usable
        return blank, clipped if clipped is not None and clipped.any() else None

    def unusable(self, values: NDArray[Any], valid: Mask | None) -> Mask | None:
        """The pixels of either kind."""
        found = [mask for mask in self.find(values, valid) if mask is not None]
        return np.logical_or.reduce(found) if found else None

    def _with(self, patches: Sequence[Patch]) -> "Limits":
        """With the plateaus of these patches that lie at the ends of the range, or beyond."""
        fill, clip = Plateaus.of(patches)
        blanks, level = self.blanks, self.clip
        if fill is not None and fill <= self.low and Plateaus(fill).stand_apart(patches):
            blanks += (fill,)
        if clip is not None and clip >= self.high:
            if Plateaus(clip=clip).stand_apart(patches):
                blanks += (clip,)
            elif level is None:
                level = clip
        return self._replace(clip=level, blanks=blanks)


def _range(values: NDArray[Any], valid: Mask | None) -> tuple[float, float]:
    pixels = values if valid is None else values[valid]
    return (float(pixels.min()), float(pixels.max())) if pixels.size else (math.inf, -math.inf)
