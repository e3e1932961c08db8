"""From one band of a tile to the equations that are measured: screened, whitened and weighted."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from blurid.estimation.corrections.influence import Ceiling
from blurid.estimation.corrections.residuals import Bins, Residuals, pixels_of
from blurid.estimation.corrections.screening import Screen, near_spikes
from blurid.estimation.corrections.stripes import Stripes
from blurid.estimation.corrections.whitening import Whitening
from blurid.estimation.equations import Equations
from blurid.runtime.arrays import library, surely


class Conditioned(NamedTuple):
    equations: Equations
    plain: Equations
    """With the same weights, and not whitened."""
    weights: Bins
    residuals: Residuals
    """Of the images as they came."""


@dataclass(frozen=True, kw_only=True)
class Conditioner:
    """A first kernel `h` and `intercept`, which predict a band, and what that calls for."""

    h: list[list[float]]
    intercept: float
    screen: Screen = field(default_factory=Screen)
    whitening: Whitening | None = None
    ceiling: Ceiling | None = None
    stripes: Stripes = field(default_factory=Stripes)

    @property
    def kernel(self) -> Tensor:
        return torch.from_numpy(np.array(self.h, np.float32))

    def residuals(self, equations: Equations) -> Residuals:
        return Residuals(equations, self.kernel, self.intercept)

    def whitened(self, residuals: Residuals, equations: Equations) -> Residuals:
        """The `residuals` after whitening, on those of their `equations` that are left."""
        return self.whitening.of(residuals, equations) if self.whitening else residuals

    def condition(self, equations: Equations, *, varying: bool = False) -> Conditioned:
        """If the blur may be `varying` across the scene, the tile is judged by its own majority."""
        return self.judge(self.residuals(equations), varying=varying)

    def judge(self, residuals: Residuals, *, varying: bool = False) -> Conditioned:
        """`condition`, for a caller that has this kernel's `residuals` already."""
        xp = library(residuals.counts)
        equations, weights = residuals.equations, xp.ones_like(residuals.counts)
        passing = self.whitening is None and self.screen.passes(residuals)
        if surely(passing):
            return Conditioned(equations, equations, weights, residuals)
        judged = (weights > 0) ^ passing  # On a GPU, some tiles of a batch may pass.
        if not surely(~(dropped := self.screen.drops(residuals) & judged)):
            equations = equations.only(pixels_of(~dropped, equations.shape))
        white = self.whitened(residuals, equations)
        if self.ceiling is not None:
            bounded = (self.ceiling.relaxed(white) if varying else self.ceiling).weights(white)
            bounded *= ~near_spikes(white, bounded == 0)
            # What was dropped is gone already, and a plain mask is quicker.
            weights = xp.where(judged & ~dropped, bounded, weights)
        plain = weighted(equations, weights)
        measured = replace(white.equations, weights=plain.weights) if self.whitening else plain
        return Conditioned(measured, plain, weights * ~dropped, residuals)


def weighted(equations: Equations, weights: Bins) -> Equations:
    if surely(weights == 1):
        return equations
    return replace(equations, weights=pixels_of(weights, equations.shape))
