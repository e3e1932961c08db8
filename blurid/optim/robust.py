"""The weights of iteratively reweighted least squares: a robust function, and a model of noise."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Values = TypeVar("Values", bound=Any)
"""An array or a tensor."""

_ROUNDS = 8


def hampel(squares: Values, limit: Any) -> Values:
    """The weights of residuals with these standardised `squares`, in Hampel's three parts.

    They are 1 up to `limit`, which noise should seldom pass. Then the weighted square stays at
    the limit, as far as twice that, and from there it falls to nothing at four times the limit.
    """
    weights: Values = (2 - squares / limit / 2).clip(0, 1) / (squares / limit).clip(min=1)
    return weights


def fit_variance(
    squares: NDArray[Any], terms: NDArray[Any], weights: NDArray[Any]
) -> NDArray[np.float64]:
    """Coefficients c ≥ 0 by which `terms` (samples, M) @ c is the typical one of `squares`.

    With the terms 1 and the level, that is the Poisson-Gaussian model. The fit is in relative
    error, and an outlier counts no more than any other sample, so it follows the median.
    """
    from scipy.optimize import nnls

    units = np.maximum(weights @ abs(terms) / weights.sum(), 1e-300)
    terms, squares = terms / units, np.maximum(squares, 1e-30)
    expected, found = np.full(len(squares), np.median(squares)), np.zeros(len(units))
    for _ in range(_ROUNDS):
        misses = np.log(squares / expected)
        # Huber's function of the log ratio, with a corner about as wide as a bin's own scatter.
        scaled = (
            terms * (root := np.sqrt(weights / np.maximum(abs(misses), 0.25)) / expected)[:, None]
        )
        target = root * expected * (1 + misses.clip(min=-0.9))
        factor = np.linalg.cholesky(scaled.T @ scaled + 1e-12 * np.diag((scaled**2).sum(0) + 1e-30))
        found = nnls(factor.T, np.linalg.solve(factor, scaled.T @ target))[0]
        expected = np.maximum(terms @ found, expected / 10)
    return np.asarray(found / units)
