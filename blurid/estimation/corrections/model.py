"""The model of one band's residuals, which gives every pixel its weight.

    weight = 1 / variance  x  (the reference's share of signal)²  x  Hampel's weight

The last two, and all of the variance but a given map, are the same throughout a bin.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from blurid.convolution.filters import Filter
from blurid.estimation.corrections.whitening import Whitening
from blurid.estimation.equations import BIN, Equations, pixels_of, pool
from blurid.estimation.weighted import FLATTENING, Weighted
from blurid.optim.robust import hampel
from blurid.runtime.arrays import magnified
from blurid.runtime.devices import upload

_NOISE_MARGIN = 10.0  # Where the reference's power is this many times its noise, the share is 1/2.
_SLIGHT = 0.002  # Of the contrast. A star that fits this well is no outlier, whatever the noise.
_UNSURE_GAIN = 0.05  # Of the contrast too. A whitened fit may miss that much of a star's mean.
HALF = BIN // 2


@dataclass(frozen=True)
class Noise:
    """The variance of a whitened residual, in the images' `Units`.

    It is `floor` + `mapped` x the given variance + `per_level` x the level above `darkest`
    + `per_texture` x the texture. The last is the model's own error where the signal is strong.
    """

    floor: float = 1.0
    mapped: float = 0.0
    per_level: float = 0.0
    darkest: float = 0.0
    per_texture: float = 0.0

    def of(self, level: Tensor, texture: Tensor) -> Tensor:
        """In each bin, without the map."""
        return self.floor + abs(self.per_level) * level + self.per_texture * texture


class Residuals(NamedTuple):
    """Of some equations, and zero where there is none."""

    plain: Tensor
    white: Tensor
    usable: Tensor | None
    """Where there is a whitened one, unless everywhere."""
    precision: Tensor | None
    """One over the given variance of that, if there is a map."""

    def bins(self, equations: Equations) -> tuple[Tensor, Tensor | float]:
        """In each bin: the mean of precision x residual², and that of the precision.

        A few pixels can stray by chance, so a bin that is mostly empty counts for less.
        """
        counts = equations.counts if self.usable is equations.usable else self.counts
        means = pool(self.squares) / counts.clamp(min=BIN**2 / 2)
        return means, 1.0 if self.precision is None else pool(self.precision) / counts.clamp(min=1)

    def masked(self, images: Tensor) -> Tensor:
        return images if self.usable is None else images * self.usable

    @property
    def squares(self) -> Tensor:
        squares = self.white.square()
        return squares if self.precision is None else squares.mul_(self.precision)

    @property
    def counts(self) -> Tensor:
        return pool(
            torch.ones_like(self.white) if self.usable is None else self.usable.to(self.white)
        )


class Weighing(NamedTuple):
    weighted: Weighted
    residuals: Residuals
    robust: Tensor
    """Hampel's weight of each bin."""


@dataclass(frozen=True, kw_only=True)
class Model:
    """A first kernel `h` and `intercept`, which predict a band, and what their residuals show."""

    h: list[list[float]]
    intercept: float = 0.0
    whitening: Whitening | None = None
    flattening: Filter = FLATTENING
    noise: Noise | None = None
    """None if the weights would gain too little from it."""
    sharp_floor: float = 0.0
    """The variance of the reference where it shows only noise, if that misleads."""
    unit: float = 1.0
    """A factor on the weights, such that their sum is the effective number of equations."""
    limit: Noise | None = None
    """The mean square that a bin of good residuals hardly ever has. None keeps every bin."""
    offset_limit: float | None = None
    """The same for the square of a bin's mean, which whitening would hide."""
    reach: int = 1
    """How many half bins away a sharp pixel still counts."""
    hot: bool = False
    """Whether hot pixels abound. One beyond the last equation has no residual to betray it."""

    @staticmethod
    def of(record: dict[str, Any]) -> "Model":
        kinds = {"whitening": Whitening, "flattening": Filter, "noise": Noise, "limit": Noise}
        parts = {name: record[name] and kind(**record[name]) for name, kind in kinds.items()}
        return Model(**record | parts)

    @property
    def kernel(self) -> Tensor:
        return torch.tensor(self.h, dtype=torch.float64)

    @property
    def even(self) -> bool:
        """Whether all pixels but outliers have a weight of 1."""
        return self.noise is None and not self.sharp_floor

    @property
    def weighted(self) -> bool:
        return self.whitening is not None or not self.even

    @property
    def margin(self) -> int:
        """How many blurred pixels away those of a block have their weights decided."""
        spreads = (self.limit is not None) + (self.limit is not None or not self.even)
        return BIN * (spreads * ((self.reach + 1) // 2) + (self.whitening is not None))

    def residuals(self, equations: Equations) -> Residuals:
        plain = equations.residuals(upload(self.kernel, equations.y.device), self.intercept)
        white, usable, variance = plain, equations.usable, equations.variance
        if self.whitening:
            usable = self.whitening.reaches(equations.mask)
            white = self.whitening.apply(plain).mul_(usable)
            variance = None if variance is None else self.whitening.squared().apply(variance)
        if variance is None:
            return Residuals(plain, white, usable, None)
        precision = variance.reciprocal()
        return Residuals(
            plain, white, usable, precision if usable is None else precision.where(usable, 0)
        )

    def weigh(self, equations: Equations, residuals: Residuals | None = None) -> Weighing:
        residuals = residuals or self.residuals(equations)
        robust, spoilt = self._robust(equations, residuals)
        bins, noise = robust * self.unit, self.noise
        if self.sharp_floor:
            texture = self.around(equations.texture)
            bins *= (texture / (texture + _NOISE_MARGIN * self.sharp_floor)).square_()
        if noise and (given := residuals.precision) is not None:
            rest = pixels_of(self._variance(noise, equations), equations.y)
            weights = (
                pixels_of(bins, equations.y)
                * given
                / (noise.mapped + rest * given).clamp_(min=1e-30)
            )
        else:
            weights = pixels_of(
                bins / self._variance(noise, equations) if noise else bins, equations.y
            )
            weights = residuals.masked(weights)
        if (
            spoilt is not None
            and max(equations.size) // 2 > (self.reach + 0.5) * HALF * equations.stride
        ):
            # Beyond the kernel's reach an outlier spoils nothing, but would have a vast leverage.
            equations = equations.without_sharp(spoilt, HALF)
            residuals = self.residuals(equations)
        return Weighing(
            Weighted(equations, weights, self.whitening, self.flattening), residuals, robust
        )

    def contrast(self, equations: Equations, residuals: Residuals) -> Tensor:
        """The variance of the whitened blurred image in each bin."""
        y = equations.y
        return equations.spread(residuals.masked(self.whitening.apply(y)) if self.whitening else y)

    def around(self, bins: Tensor) -> Tensor:
        """The greatest value within the kernel's reach."""
        reach = (self.reach + 1) // 2
        side = 2 * reach + 1
        lines = max_pool2d(bins, (side, 1), 1, (reach, 0))
        return max_pool2d(lines, (1, side), 1, (0, reach))

    def surroundings(
        self, equations: Equations, sign: float, darkest: float
    ) -> tuple[Tensor, Tensor]:
        """The level above `darkest` and the texture, as `Noise` takes them."""
        above = (math.copysign(1, sign) * (equations.level - darkest)).clamp_(min=0)
        return self.around(above * (equations.counts > 0)), self.around(equations.detail)

    def _variance(self, noise: Noise, equations: Equations) -> Tensor:
        return noise.of(*self.surroundings(equations, noise.per_level, noise.darkest))

    def _offsets(self, equations: Equations, residuals: Residuals) -> Tensor:
        """The greatest square of a bin's mean within reach, over its limit."""
        if self.offset_limit is None:
            return equations.y.new_zeros(())
        allowed = self.offset_limit + _UNSURE_GAIN * equations.spread(equations.y)
        return self.around(equations.mean(residuals.plain).square_() / allowed)

    def _robust(self, equations: Equations, residuals: Residuals) -> tuple[Tensor, Tensor | None]:
        """The weight of each bin, and the quarters of bins that leave none within reach."""
        if (limit := self.limit) is None:
            return torch.ones_like(equations.counts), None
        squares, precision = residuals.bins(equations)
        offsets = self._offsets(equations, residuals)
        calm = squares.is_cpu and (squares <= limit.mapped + limit.floor * precision).all()
        if calm and not self.hot and offsets.max() <= 1:
            return torch.ones_like(squares), None  # A GPU is not asked, and comes to the same.
        allowed = self._variance(limit, equations) + _SLIGHT * self.contrast(equations, residuals)
        limits = (limit.mapped + allowed * precision).clamp_(min=1e-30)
        # The outlier may be a sharp pixel, which spoils each equation whose window holds it.
        quarters = pool(residuals.squares, HALF) / BIN**2
        quarters /= magnified(limits, 2)[:, : quarters.shape[1], : quarters.shape[2]]
        beyond = pad(quarters, (self.reach, self.reach + 1) * 2, value=math.inf if self.hot else 0)
        nearby = max_pool2d(beyond, 2 * self.reach + 2, 2)
        weights = hampel((squares / limits).maximum(nearby).maximum(offsets), 1.0)
        spoilt = hampel(quarters, 1.0) == 0
        return weights, None if spoilt.is_cpu and not spoilt.any() else spoilt
