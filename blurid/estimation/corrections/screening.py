"""Finding the areas that do not follow the model: clouds, shadows, and changes on the ground.

The residual is judged in the bins of a `Residuals`. A tile in which every bin has the right mean
passes without a closer look.
"""

import math
from dataclasses import dataclass

import numpy as np

from blurid.convolution.outline import Mask, whole_footprints
from blurid.estimation.corrections.residuals import BIN, LEAST_FLOOR, Bins, Residuals, pixels_of
from blurid.rasters.loader import Footprint
from blurid.runtime.arrays import Either, either, library, padded, quantile, surely

_LEAST_FACTOR = 3.0  # White noise puts a bin this far above its mean once in 10¹⁴.
_MOST_FACTOR = 50.0
_FRINGE = 2
_TEXTURE_SHARE = 0.2  # Of a bin's own variance: room for a blur that varies across the scene.
_LEVEL_SHARE = 0.4  # Of a bin's residual. A wrong blur alone puts less than this in its mean.
_WILD = 16.0  # Times a bin's texture: more than any difference in blur leaves.
_SPIKE = 0.35  # Of the squared residuals of a bin.
_TELLING_LEVEL = 1 / 6  # Of the floor. White noise puts a bin's mean past this once in 10⁷.


@dataclass(frozen=True)
class Screen:
    """The residual that a bin may have: `floor` + `slope` times its texture."""

    floor: float = math.inf
    slope: float = 0.0

    @classmethod
    def learn(cls, residuals: Residuals, trusted: Mask) -> "Screen":
        """The limit that the `trusted` bins hardly ever cross, however noisy or busy they are."""
        residual, texture = residuals.residual[trusted], residuals.texture[trusted]
        middle, high = np.quantile(texture, [0.5, 0.75])
        floor = max(float(np.median(residual[texture <= middle])), LEAST_FLOOR)
        excess = (residual - floor) / np.maximum(texture, LEAST_FLOOR)
        slope = max(float(np.median(excess[texture >= high])), 0.0)
        # The scatter is judged from the better half, which no cloud reaches.
        ratios = np.maximum(residual, LEAST_FLOOR) / (floor + slope * texture)
        lower, typical = np.quantile(ratios, [0.16, 0.5])
        factor = min(max(_LEAST_FACTOR, float(typical / lower) ** 4), _MOST_FACTOR)
        return cls(factor * floor, factor * slope)

    def passes(self, residuals: Residuals) -> Either:
        """Whether a quick look finds nothing."""
        return self.floor == math.inf or residuals.is_level(_TELLING_LEVEL * self.floor)

    def drops(self, residuals: Residuals) -> Mask:
        """The bins that fail, and those next to them that are only half as bad."""
        if self.floor == math.inf or surely(residuals.residual <= self.floor):
            none: Mask = residuals.counts < 0
            return none
        limit = self.floor + self.slope * residuals.texture
        failing = residuals.residual > limit + _TEXTURE_SHARE * residuals.texture
        # Where only the detail is wrong, the blur differs there, and that is no reason to drop it.
        predicted, seen = residuals.means()
        off_level = (predicted - seen) ** 2 > _LEVEL_SHARE * residuals.residual
        dropped: Mask = failing & (off_level | _wild(residuals, limit, ~off_level))
        suspect = residuals.residual > limit / 2
        for _ in range(_FRINGE):
            dropped |= suspect & grown(dropped)
        # An edge that only the sharp image has sways the kernel from anywhere in its window.
        foreign: Mask = failing & (
            residuals.texture > 2 * residuals.variance + self.floor / _LEAST_FACTOR
        )
        foreign &= dropped | (residuals.texture > _WILD * residuals.variance + self.floor)
        dropped |= grown(foreign, reach(residuals.footprint))
        return dropped | near_spikes(residuals, failing)


def near_spikes(residuals: Residuals, among: Mask) -> Mask:
    """The bins whose windows hold a pixel that makes much of one bin's residual alone.

    A hot pixel pulls the kernel's outer taps to zero from there, and leaves no residual.
    """
    if surely(~among):
        return among
    least = library(among).where(among, _SPIKE * residuals.squares, math.inf)
    spikes = either(residuals.errors.square()) > pixels_of(least, residuals.errors.shape)
    down, across = (side // (2 * residuals.footprint.stride) for side in residuals.footprint.size)
    clear = padded(~spikes, (down, down + BIN), (across, across + BIN), True)
    whole: Mask = whole_footprints(clear, (2 * down + BIN, 2 * across + BIN), BIN)
    return ~whole[..., : among.shape[-2], : among.shape[-1]]


def _wild(residuals: Residuals, limit: Bins, among: Mask) -> Mask:
    """The bins whose residual is far beyond what the blur of this tile leaves in a busy bin."""
    texture = residuals.texture
    among = among & (texture > 0)
    busy = among & (texture >= quantile(texture, among, 0.75))
    usual = quantile((residuals.residual - limit) / texture.clip(min=1e-30), busy, 0.75)
    share = library(texture).nan_to_num(_MOST_FACTOR * usual, nan=_WILD).clip(max=_WILD)
    wild: Mask = residuals.residual > share * texture
    return wild


def reach(footprint: Footprint) -> int:
    """How many bins away a sharp pixel still counts."""
    return max(round(max(footprint.size) / (2 * footprint.stride * BIN)), 1)


def grown(bins: Mask, steps: int = 1) -> Mask:
    for _ in range(steps):
        around = padded(bins, (1, 1), (1, 1))
        down = around[..., :-2, :] | around[..., 1:-1, :] | around[..., 2:, :]
        bins = down[..., :-2] | down[..., 1:-1] | down[..., 2:]
    return bins
