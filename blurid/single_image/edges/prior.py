"""What a sensor's kernel is likely to be, and the weights that the edges give by Bayes' rule.

A sensor is near one of a catalogue: a Gaussian, perhaps over the pixel's square, or the diffraction
of a round aperture over that square, and each perhaps sharpened by a small filter. It departs from
that by terms of unknown size. Every entry and every size is weighed by how well it explains the
edges. So a noisy edge leans on the catalogue, and clear edges can show any shape.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from blurid.result.quality import Array
from blurid.single_image.edges.shape import HARMONIC, ORDER, SCALE, SINE, Shape, spectra

_ZOOMS = np.geomspace(0.3, 2.2, 56)  # Of an entry's Gaussian, over the shape's.
_CUTOFF = 3.0  # In radians per σ, of the aperture that is about as wide as a Gaussian.
_BOOSTS = np.geomspace(1.12, 5, 16) - 1  # What sharpening adds to the finest detail.
_UNSHARP_SIGMAS = (0.7, 1.0, 1.5)
_FILTER_SHARES = (1 / 6, 1 / 6, 1 / 6, 1 / 2)  # Of those unsharp masks, and of the Laplacian.
_SHORTLIST = 256
_SIZES = (0.004, 0.015, 0.06, 0.25, 1.0)  # That a family of terms may have.
_DECAY = 0.85  # From one order to the next.
_ELONGATION = 0.2  # Along the axes, where a sensor has it. A third of that along the diagonals.
_ROUND = HARMONIC == 0
_WIDTH = (SCALE == 1) & (ORDER == 2)


class Posterior(NamedTuple):
    weights: Array
    covariance: Array


class Prior(NamedTuple):
    """The odds are logarithms."""

    entries: Array
    """The weights of the terms for each entry of the catalogue."""
    entry_odds: Array
    factors: Array
    """For each set of sizes, a square root of the departures' covariance."""
    size_odds: Array

    @staticmethod
    def of(shape: Shape, angles: Array, radius: int) -> "Prior":
        """For the terms of `shape`, as patches of this radius show them from these angles."""
        turned = shape.seen_from(angles)[1]
        seen = (SCALE == 1) | (SCALE * shape.widest < radius / 2)
        base = seen * _DECAY**ORDER / np.sqrt(1 + HARMONIC / 2)
        base[(SCALE > 1) & ~_ROUND] /= 2
        base[SCALE > 2] /= 4
        family = np.where(_ROUND, SCALE > 1, 2)  # Round and narrow, round and wide, not round.
        sizes = np.array(list(product(_SIZES, _SIZES[1:], _SIZES[1:-1])))
        spreads = sizes[:, family] * base
        spreads[:, _WIDTH & _ROUND] = np.hypot(sizes[:, :1], 0.03)
        spreads[:, _WIDTH & ~_ROUND] = _ELONGATION / (1 + 2 * SINE[_WIDTH & ~_ROUND])
        # Elongation is counted from the directions that are seen, so one edge leaves it open.
        basis = np.eye(len(base))
        basis[0, _WIDTH & ~_ROUND] = -np.cos(2 * turned).mean(), -np.sin(2 * turned).mean()
        return Prior(*_catalogue(shape), basis * spreads[:, None], -np.log(sizes[:, 2]))

    def given(self, gram: Array, cross: Array) -> Posterior:
        """After a log-likelihood of cross · w - w · gram · w / 2 for the weights w."""
        factors = self.factors
        systems = factors.swapaxes(1, 2) @ gram @ factors + np.eye(len(gram))
        covariances = factors @ np.linalg.solve(systems, factors.swapaxes(1, 2))
        forces = cross - self.entries @ gram
        odds = ((cross + forces) * self.entries).sum(1) / 2 + self.entry_odds
        # Only the entries that do best with departures of a middling size are tried with all.
        middling = covariances[len(covariances) // 2]
        best = np.argsort(odds + (forces @ middling * forces).sum(1) / 2)[-_SHORTLIST:]

        departures = forces[best] @ covariances
        gains = (departures * forces[best]).sum(-1) - np.linalg.slogdet(systems)[1][:, None]
        chances = softmax(gains / 2 + odds[best] + self.size_odds[:, None])
        likely = chances > 1e-7
        means, shares = (self.entries[best] + departures)[likely], chances[likely]
        weights = shares @ means / shares.sum()
        between = (means - weights).T * shares @ (means - weights)
        return Posterior(weights, between + np.tensordot(chances.sum(1), covariances, 1))


def _catalogue(shape: Shape) -> tuple[Array, Array]:
    """Its entries as weights of the shape's terms, and their odds. Half are not sharpened."""
    rates, core, projection = _lattice()
    frequencies = rates @ np.linalg.inv(shape.root) / (2 * np.pi)
    lenses = core ** (_ZOOMS[:, None] ** 2)
    passed = (_ZOOMS[:, None] * np.hypot(*rates.T) / _CUTOFF).clip(max=1)
    apertures = 2 / np.pi * (np.arccos(passed) - passed * np.sqrt(1 - passed**2))
    pixel = np.sinc(frequencies).prod(1)
    plain = np.concatenate([lenses, lenses * pixel, apertures * pixel])
    details = [1 - np.exp(-2 * ((np.pi * s * frequencies) ** 2).sum(1)) for s in _UNSHARP_SIGMAS]
    details.append((np.sin(np.pi * frequencies) ** 2).sum(1))  # The Laplacian of five pixels.

    blunt = (plain - core) @ projection
    added = np.array([plain * detail @ projection for detail in details])
    sharpened = (blunt + np.multiply.outer(_BOOSTS, added)).reshape(-1, len(ORDER))
    shares = np.r_[1, np.tile(_FILTER_SHARES, len(_BOOSTS)) / len(_BOOSTS)]
    # Variances add, so the odds are even in the variance.
    odds = np.log(np.outer(shares, np.tile(_ZOOMS**2, 3))).ravel()
    return np.concatenate([blunt, sharpened]), odds


@cache
def _lattice() -> tuple[Array, Array, Array]:
    """Points of the spectrum, the Gaussian there, and least squares from there to even terms."""
    radii, angles = np.linspace(0.1, 7, 70), np.arange(8) * np.pi / 8
    rates = np.multiply.outer(radii, [np.cos(angles), np.sin(angles)]).swapaxes(1, 2).reshape(-1, 2)
    core, terms = spectra(rates)
    terms = terms.real
    ridge = 1e-5 * len(angles) * np.eye(len(ORDER))
    return rates, core, np.linalg.solve(terms.T @ terms + ridge, terms.T).T
