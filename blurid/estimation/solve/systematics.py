"""What all folds share, and so cannot show: the sharp image's noise, and what was not undone."""

import math
from dataclasses import astuple, dataclass, replace

import numpy as np
import torch

from blurid.convolution.interpolation import curvature, derivative
from blurid.result.corrections import Corrections
from blurid.result.quality import Array

_WARP_ERROR = 0.08  # In sharp pixels. It stands for what a field and its interpolation miss unseen.


@dataclass(frozen=True)
class Remainder:
    """What the sample still showed of a departure from the model."""

    unlike: float = 0.0
    """The share of the detail that is neither blur nor noise."""
    down: float = 0.0
    across: float = 0.0
    """The variances of the shift, in sharp pixels."""
    mix_gain: float = 1.0
    """By what factor a mix of the sharp bands would lower the residual."""
    curve: float = 0.0
    """The correlation of the residuals with those that a photograph's curve would leave."""
    bent_stripes: float = 0.0
    """1 if the sharp image had stripes before it was warped."""
    rival: float = 0.0
    """The share of the telling area that follows another kernel."""
    trend_down: float = 0.0
    trend_across: float = 0.0
    """The RMS change of the kernel's variance across the scene, in square sharp pixels."""
    parallax_down: float = 0.0
    parallax_across: float = 0.0
    """How far the bright areas lie from the dark ones, in sharp pixels."""
    seams: float = 0.0
    """By how much the seams of a mosaic raise the MTF."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Systematics:
    """Of one band, in the units of its moments."""

    record: Corrections | None = None
    remainder: Remainder = Remainder()
    whitened: float = 0.0
    """The share of the equations that were, which is 0 or 1 for one scene."""
    weighted: float = 0.0
    """The share that had a filter or uneven weights, whose sums do not show the noise."""
    warped: bool = False
    noise: Array | None = None
    """The covariance of the sharp image's noise and its standard error, (2, lags, lags)."""
    shifts: Array | None = None
    """The mean displacement in each cell of a grid and then in the scene, (cells + 1, 2)."""
    anchor: list[list[float]] | None = None
    """The kernel at which the sums of one scene are exact, unless they are everywhere."""
    stand_in_error: float = 0.0
    residual_spectrum: list[list[float]] | None = None

    def merged(self, other: "Systematics", share: float, x_factor: float) -> "Systematics":
        """With a scene that has `share` of the equations, its sharp pixels scaled by `x_factor`."""
        parts = (self.noise, 1 - share), (other.noise, share * x_factor**2)
        noises = [weight * noise for noise, weight in parts if noise is not None]
        pairs = zip(astuple(self.remainder), astuple(other.remainder), strict=True)
        return replace(
            self,
            remainder=Remainder(*(mine + share * (theirs - mine) for mine, theirs in pairs)),
            whitened=self.whitened + share * (other.whitened - self.whitened),
            weighted=self.weighted + share * (other.weighted - self.weighted),
            anchor=None,
            warped=self.warped or other.warped,
            noise=np.sum(noises, 0) if noises else None,
        )

    def moves(self, h: Array, ratio: int, missing: float, *, whole: bool) -> list[Array]:
        """Changes of `h` that are each as likely as one standard error.

        `missing` is the share of the gain that may lie beyond the window.
        """
        taps, left = torch.from_numpy(h), self.remainder
        bends = [curvature(taps, axis).numpy() for axis in (0, 1)]
        down, across = np.add((left.down, left.across), self.warped * _WARP_ERROR**2)
        moves = [(down * bends[0] + across * bends[1]) / 2]
        if whole:  # Its figures stand for places whose own differ by so much.
            moves += [left.trend_down * bends[0] / 2, left.trend_across * bends[1] / 2]
        slopes = (derivative(taps, axis).numpy() for axis in (0, 1))
        moves.append(left.parallax_down * next(slopes) + left.parallax_across * next(slopes))
        # Detail that only one image has may be missing from the kernel's response, or added to it.
        moves.append(math.hypot(left.unlike, left.seams) * (h - _smoothed(h, ratio / 2)))
        moves.append(missing * (h.mean() - h))
        return [move for move in moves if move.any()]


def _smoothed(h: Array, sigma: float) -> Array:
    rows, columns = (
        np.exp(-np.square(np.subtract.outer(*[np.arange(side)] * 2) / sigma) / 2)
        for side in h.shape
    )
    return np.asarray((rows / rows.sum(0)) @ h @ (columns / columns.sum(0)).T)
