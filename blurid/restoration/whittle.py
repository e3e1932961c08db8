"""Whittle's likelihood of a periodogram, for a smooth scene under a blur, plus noise.

P. Whittle, "Estimation and information in stationary time series", Arkiv för Matematik 2, 1953.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from blurid.restoration.gaps import Mask
from blurid.restoration.spectrum import FAINTEST_NOISE, KNEE, Rises

Array = NDArray[np.float64]

_MOST_STEPS = 60
_LEAST_GAIN = 3e-3  # In the likelihood's logarithm.


class Prior(NamedTuple):
    """For each unknown: its usual value, the inverse of its variance, and its bounds."""

    usual: Array
    pull: Array
    least: Array
    most: Array

    @staticmethod
    def of(*rows: tuple[float, float, float, float]) -> "Prior":
        return Prior(*np.transpose(rows))


class Likelihood(NamedTuple):
    """Some frequencies of a periodogram, each of which is the sum of a few parts.

    A part's power is its `factor` times the exponential of a linear function of the unknowns.
    """

    seen: Array
    weights: Array
    """How many independent measurements each frequency counts for."""
    known: Array
    """The power that no unknown changes."""
    factors: Array
    """(parts, frequencies)."""
    terms: Array
    """(parts, unknowns, frequencies)."""

    def at(self, chosen: Mask) -> "Likelihood":
        return Likelihood(*(part.compress(chosen.ravel(), -1) for part in self))

    def powers(self, guess: Array) -> tuple[Array, Array]:
        """Each part's, and the whole image's."""
        parts = self.factors * np.exp(guess @ self.terms)
        return parts, parts.sum(0) + self.known

    def levelled(self, guess: Array) -> Array:
        """`guess`, with the first unknown raised until the first part has all the power."""
        rise = math.log(self.seen.sum() / max(self.powers(guess)[0][0].sum(), 1e-12))
        return np.concatenate([guess[:1] + rise, guess[1:]])

    def cost(self, guess: Array, prior: Prior) -> float:
        """Minus the logarithm of the likelihood, and of the prior."""
        _, total = self.powers(guess)
        misfit = self.weights @ (np.log(total) + self.seen / total)
        return float(misfit + prior.pull @ (guess - prior.usual) ** 2 / 2)

    def climb(self, guess: Array, prior: Prior) -> tuple[Array, float]:
        """The likeliest unknowns and their cost, by Fisher scoring with steps halved as needed."""
        usual, pull, least, most = prior
        cost = self.cost(guess := guess.clip(least, most), prior)
        for _ in range(_MOST_STEPS):
            parts, total = self.powers(guess)
            slopes = np.einsum("pf,puf->uf", parts / total, self.terms)
            weighted = slopes * self.weights
            gradient = weighted @ (1 - self.seen / total) + pull * (guess - usual)
            curvature = weighted @ slopes.T + np.diag(pull + 0.1)
            step = _bounded_step(curvature, -gradient, guess > least, guess < most)
            step /= max(1.0, abs(step).max() / 2)
            while (trial := self.cost(moved := (guess + step).clip(least, most), prior)) > cost:
                if abs(step := step / 2).max() < 1e-4:
                    return guess, cost
            guess, gain, cost = moved, cost - trial, trial
            if gain < _LEAST_GAIN:
                break
        return guess, cost


def blurred_scene(power: Array, passed: Array, shape: tuple[int, int]) -> Likelihood:
    """Two parts on the half spectrum of a grid: the blurred scene, and the noise.

    The unknowns are a `Curve`, the logarithm of the noise's power, and its three colours.
    """
    along = Rises.along(shape, torch.from_numpy(power))
    gentle, steep, last = (torch.add(*pair).numpy().ravel() for pair in zip(*along, strict=True))
    ones, octave = np.ones(power.size), np.log(4 * gentle + KNEE)
    terms = np.zeros((2, 8, power.size))
    terms[0, :4], terms[1, 4:] = (ones, octave, octave**2, steep), (ones, gentle, steep, last)
    faintest = FAINTEST_NOISE**2 * ones
    factors = np.stack([passed.ravel(), ones])
    return Likelihood(power.ravel() + faintest, ones, faintest, factors, terms)


def _bounded_step(curvature: Array, pull: Array, may_fall: Mask, may_rise: Mask) -> Array:
    """Newton's step for the unknowns that it would not push through the bound that they lie on."""
    free = np.where(pull > 0, may_rise, may_fall)
    while True:
        step = np.zeros_like(pull)
        step[free] = np.linalg.solve(curvature[np.ix_(free, free)], pull[free])
        if not (blocked := free & ~np.where(step > 0, may_rise, may_fall)).any():
            return step
        free &= ~blocked
