"""The weight of each pixel: the inverse of its variance, times a robust function of its residual.

The variance has a part that is even, or follows a given map; a part that follows the level, as
photons do; and the model's own error, which follows the reference's detail.
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from blurid.optim.robust import fit_variance, hampel
from blurid.result.quality import Array

_LIMIT = float(chi2.isf(1e-4, 1))  # The standardised square that noise passes once in 10,000.
_LEAST_MISFIT = 1e-3  # Of the detail. No real optics are the same from place to place to this.
_LEAST_NOISE = 1e-5  # Of the largest detail, which keeps the equations of a drawn image solvable.
_FULL_BIN = 50  # With more pixels, a bin tests the form of the model and no longer its noise.


class Drawing(NamedTuple):
    """The pixels of references beside their model. All are flat."""

    residuals: Array
    levels: Array
    """The model."""
    detail: Array
    """What an error of the model would be in proportion to."""
    variances: Array
    """As given, or 1. It is infinite for a pixel that is not to be used."""


class Noise(NamedTuple):
    variances: Array
    weights: Array
    misfit: float
    """The model's own error, as a share of the detail."""


def noise_of(drawing: Drawing, last: Noise | None) -> Noise:
    """Fitted to the residuals, with the outliers of the `last` fit held at their limit."""
    usable = np.isfinite(drawing.variances)
    residuals, levels, detail, given = (each[usable] for each in drawing)
    rises, detail, given = levels - levels.min(), abs(detail), given / np.median(given)
    terms = np.stack([given, rises, detail**2], 1)
    squares = residuals**2
    if last:
        bound = _LIMIT * last.variances[usable]
    else:
        bound = _LIMIT * given * np.quantile(squares, 0.68) + detail**2
    # Bins of a factor of 2 in detail, in the dark half and in the bright.
    bins = -np.log2((detail / detail.max()).clip(1e-5)).astype(int) * 2 + (rises > rises.max() / 2)
    counts = np.bincount(bins)
    means = [np.bincount(bins, each) for each in (np.minimum(squares, bound), *terms.T)]
    means, *columns = np.array(means)[:, counts > 0] / (counts := counts[counts > 0])
    floor = (_LEAST_NOISE * detail.max()) ** 2
    parts = fit_variance(means + floor, np.transpose(columns), counts.clip(max=_FULL_BIN))
    parts = np.maximum(parts, [max(floor, means.min() / 2), 0, _LEAST_MISFIT**2])

    variances = np.full(len(usable), np.inf)
    variances[usable] = terms @ parts
    weights = hampel(drawing.residuals**2 / variances, _LIMIT) / variances
    return Noise(variances, weights, float(np.sqrt(parts[2])))
