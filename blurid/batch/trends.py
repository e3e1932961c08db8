"""A figure's trend over time, and the scenes that stand out from it.

It is a random-effects meta-regression: a scene's variance is its own, plus one that all share for
what the scenes themselves add (Paule and Mandel, 1982). The errors are then scaled to the scatter
that is seen (Knapp and Hartung, 2003), since a bias that all scenes have moves no trend.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, stdtrit

Array = NDArray[np.float64]

_FALSE_ALARM = 0.01  # The chance that any sound scene of a series is marked.
_FEWEST_TO_JUDGE = 5
_MOST_PAIRED = 500  # Theil and Sen's line takes every pair of scenes.
_ROUNDS = 10


@dataclass(frozen=True)
class Trend:
    level: float
    """At time 0."""
    slope: float
    error: float | None
    """Of the slope: the half-width of its 68% interval. None if the scenes can show no slope."""
    outliers: NDArray[np.bool_]


def fit_trend(times: Array, values: Array, errors: Array) -> Trend:
    """Outliers have no say in it. With fewer than three scenes, or one time, it is level."""
    count, kept = len(values), np.ones(len(values), bool)
    variances = errors**2 + (1e-9 * (abs(values).max() or 1)) ** 2
    if count >= _FEWEST_TO_JUDGE:
        residuals = _robust_residuals(times, values)
        kept = abs(residuals) <= np.maximum(3 * 1.48 * np.median(abs(residuals)), errors)
        for _ in range(_ROUNDS):
            line = _Line(times, values, variances, kept)
            limit = stdtrit(line.freedom, 1 - _FALSE_ALARM / (2 * count))
            sound = abs(line.residuals) <= np.maximum(limit * line.spreads, np.sqrt(variances))
            if (sound == kept).all():
                break
            kept = sound
    line = _Line(times, values, variances, kept)
    if not line.sloped:
        return Trend(float(line.terms[0]), 0.0, None, ~kept)
    error = float(np.sqrt(line.covariance[1, 1]) * stdtrit(line.freedom, ndtr(1)))
    slope = float(line.terms[1])
    return Trend(float(line.terms[0]) - slope * float(times.mean()), slope, error, ~kept)


def _robust_residuals(times: Array, values: Array) -> Array:
    """From Theil and Sen's line."""
    some = np.argsort(times)[:: -(-len(times) // _MOST_PAIRED)]
    spans, rises = (np.subtract.outer(each[some], each[some]) for each in (times, values))
    slope = np.median(rises[spans > 0] / spans[spans > 0]) if spans.any() else 0
    return np.asarray(values - slope * times - np.median(values - slope * times))


class _Line:
    """Through the `kept` scenes. `spreads` are what the residuals of all may be expected to be."""

    def __init__(self, times: Array, values: Array, variances: Array, kept: NDArray[Any]) -> None:
        self.sloped = bool(kept.sum() > 2 and np.ptp(times[kept]) > 0)
        design = np.vander(times - times.mean(), 1 + self.sloped, increasing=True)
        self.freedom = max(int(kept.sum()) - design.shape[1], 1)

        def misfit(shared: float) -> float:
            weights = kept / (variances + shared)
            self.covariance = np.linalg.inv(design.T * weights @ design)
            self.terms = self.covariance @ (design.T * weights @ values)
            self.residuals = values - design @ self.terms
            return float(weights @ self.residuals**2 / self.freedom)

        low, high = 0.0, float(np.ptp(values[kept]) ** 2) if misfit(0) > 1 else 0.0
        while high - low > 1e-3 * high:
            middle = (low + high) / 2
            low, high = (middle, high) if misfit(middle) > 1 else (low, middle)
        scale = misfit(high)
        self.covariance *= scale
        of_line = (design @ self.covariance * design).sum(1)
        own = scale * (variances + high)
        self.spreads = np.sqrt(np.maximum(own + np.where(kept, -of_line, of_line), 0))
