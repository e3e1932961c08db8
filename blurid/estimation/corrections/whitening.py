"""One filter for both images, which leaves the kernel as it is and makes the residuals white.

Haze, uneven light and unlike bands differ at low frequencies, where a scene has most of its power,
and would shape the kernel from there. The filter is the error of predicting each residual from
those above it and to its left, so white residuals get none: feasible generalised least squares.
"""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from blurid.convolution.filters import Filter, causal, neighbourhoods, predictor
from blurid.estimation.corrections.stripes import Stripes

_REACH = 2
_WORTH_WHILE = 0.02  # The share of the residuals' variance that a filter must take off.
_WHITE_SHARE = 0.02  # Added to the spectrum, so that no frequency is raised without bound.
ROUNDING = 1e-7
"""A residual variance under this share of the image's counts as none."""


@dataclass(frozen=True)
class Whitening(Filter):
    removed: float = 0.0
    """The share of the residuals' variance that it takes off."""

    @staticmethod
    def learn(residuals: Tensor, weights: Tensor, stripes: Stripes) -> "Whitening | None":
        """The filter for residuals of these `weights`, if they or any `stripes` call for one."""
        if not (found := neighbourhoods(residuals, weights, _REACH)):
            return Whitening.for_detail(stripes) if any(stripes) else None
        (table, count), identity = found, np.eye(len(found[0]))
        table += ROUNDING * identity
        blind_to = stripes.patterns((_REACH + 1, 2 * _REACH + 1))[:, : len(table)]
        taps = predictor(table, blind_to)
        taps = predictor(table + _WHITE_SHARE * (taps @ table @ taps) * identity, blind_to)
        removed = max(float(1 - taps @ table @ taps / table[-1, -1]), 0.0)
        if not any(stripes) and removed < _WORTH_WHILE + 3 * len(table) / count:
            return None
        return Whitening(**vars(causal(taps, _REACH)), removed=removed)

    @staticmethod
    def for_detail(stripes: Stripes) -> "Whitening":
        """A plain high-pass that passes nothing of `stripes` either."""
        blind_to = np.vstack([np.ones(25), stripes.patterns((5, 5))])
        return Whitening(predictor(np.eye(25), blind_to, 12).reshape(5, 5).tolist(), (2, 2))


DETAIL = Whitening.for_detail(Stripes())
"""For looking at a pair before anything is known of it."""
