"""Telling stars from galaxies, pairs and tracks: stars all have one shape, and it is the smallest.

Astronomers call that cluster the stellar locus.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.stats import chi2

from blurid.result.quality import Array
from blurid.single_image.stars.sources import Sources

_TOLERANCE = 0.04  # Within which the shapes of an image's stars usually agree.
_LEAST_SCATTER = 0.015  # A Gaussian fits a star by this much differently at each place in a pixel.
_LEAST_SUPPORT = 1 / 3  # Of the largest cluster's, for a narrower one to be preferred.
_LIMIT = float(chi2.isf(1e-3, 3))


class Locus(NamedTuple):
    members: NDArray[np.bool_]
    covariance: Array
    """Of a star's Gaussian."""
    scatter: float
    """Of the stars' widths beyond noise, as a share."""


def shapes(covariances: Array) -> Array:
    """The logarithm of each Gaussian's σ, and half of each component of its elongation."""
    values, axes = np.linalg.eigh(covariances)
    (a, b), (_, c) = np.moveaxis(axes * np.log(values)[..., None, :] @ axes.mT, (-2, -1), (0, 1))
    return np.stack([(a + c) / 4, (c - a) / 4, -b / 2], -1)


def locus_of(sources: Sources) -> Locus:
    points = shapes(sources.covariances)
    # Twice the Cramér-Rao bound under the sky's noise, for the source's own photons.
    variances = 4 / sources.snrs**2
    spreads = _TOLERANCE**2 + variances + variances[:, None]
    gaps = ((points - points[:, None]) ** 2).sum(-1) / spreads
    support = (np.exp(-gaps / 2) * (_TOLERANCE**2 / spreads) ** 1.5).sum(1)
    # Each supports itself, which proves nothing unless none has company.
    company = support - (own := (_TOLERANCE**2 / spreads.diagonal()) ** 1.5)
    support = company if company.max() > 0.2 else own
    likely = np.flatnonzero(support >= _LEAST_SUPPORT * support.max())
    centre, scatter = points[likely[points[likely, 0].argmin()]], _TOLERANCE
    for _ in range(5):
        squares = ((points - centre) ** 2).sum(1)
        members = squares < _LIMIT * (variances + scatter**2)
        weights = members / (variances + scatter**2)
        centre = np.array([_median(each, weights) for each in points.T])
        excess = _median(((points - centre) ** 2).sum(1) / chi2.median(3) - variances, weights)
        scatter = max(excess, _LEAST_SCATTER**2) ** 0.5
    covariance = np.tensordot(weights / weights.sum(), sources.covariances, 1)
    beyond_noise = weights @ ((points[:, 0] - centre[0]) ** 2 - variances) / weights.sum()
    return Locus(members, covariance, float(max(beyond_noise, 0) ** 0.5))


def _median(values: Array, weights: Array) -> float:
    order = values.argsort()
    return float(values[order[weights[order].cumsum().searchsorted(weights.sum() / 2)]])
