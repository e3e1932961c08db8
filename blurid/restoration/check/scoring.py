"""The one likelihood by which every change to a kernel is scored.

It is Whittle's, of a spectrum with four parts: the scene under the kernel, the scene under some
other blur of that size, the noise, and whatever the kernel's own pair left unexplained. Unlike the
scene of `BandModel`, this one may not bend upwards, so it cannot make up for a kernel that is too
wide. Each octave counts equally, since that is how real scenes depart from a smooth spectrum.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from blurid.restoration.check.finding import Finding
from blurid.restoration.gaps import Mask
from blurid.restoration.likelihood import AXES
from blurid.restoration.periodogram import Survey, passed_under_taper
from blurid.restoration.regridding import centroids
from blurid.restoration.spectrum import FAINTEST_NOISE, BandModel, Curve, mean_colour
from blurid.restoration.whittle import Array, Likelihood, Prior, blurred_scene

CELLS = 60
"""The independent samples that a real scene's spectrum is worth, for each factor of e."""

_ANY = math.inf
# Too little noise does far more harm than too much. So far and weak a pull tilts the prior by σ⁴,
# which takes a noise that the image leaves open to the most that it allows.
_LOUD = 2e3
_PRIOR = Prior.of(
    (0.0, 1e-3, -_ANY, _ANY),  # The scene's height,
    (-1.2, 10.0, -_ANY, 0.0),  # its slope,
    (0.0, 100.0, -_ANY, 0.0),  # its bend,
    (0.0, 0.3, -_ANY, 0.0),  # and its droop.
    (_LOUD, 1e-3, -_ANY, _ANY),  # The noise's power,
    *[(0.0, 2.0, -_ANY, 0.0)] * 3,  # and its colour.
    *[(0.0, 6.0, -_ANY, _ANY)] * 4,  # How the scene's power depends on direction.
    *[(0.0, 1e-4, -_ANY, 0.0)] * 2,  # A smooth blur of the scene itself, round or flat on top,
    *[(0.0, 1e-2, -_ANY, _ANY)] * 2,  # and how oval it is.
    (-3.0, 0.05, -_ANY, 6.0),  # The logit of the stray share.
    (0.0, 1.0, 0.0, _ANY),  # The logarithm of a factor on a pair's residuals.
)
_SLOPE, _NOISE, _COLOUR, _DIRECTION = 1, 4, slice(5, 8), slice(8, 12)
_SOFTNESS, _STRAY, _RESIDUALS = slice(12, 16), 16, 17
_STAR_FIELDS = 0.1  # Of all scenes. Their spectrum has no slope.
_SAMPLED = 500  # Frequencies that are used for each factor of e.
_LOWEST = 0.05  # In cycles per pixel. Below it the samples are no denser.
_CORRELATED = 4  # Under the taper, this many neighbouring frequencies are one sample.
_NEAR = 0.15  # The spread of the logarithm of another blur's size about the kernel's.


class Trial(NamedTuple):
    cost: float
    """Minus the logarithm of the likelihood and of the prior."""
    finding: Finding
    guess: Array

    @property
    def starry(self) -> bool:
        """Whether the scene's spectrum is about as flat as that of points."""
        return bool(self.guess[_SLOPE] > _PRIOR.usual[_SLOPE] / 4)


class Scorer:
    """Fits the spectrum of one band under one kernel after another.

    Args:
        residuals: The spectrum that the kernel's pair left unexplained, on the survey's grid.
    """

    def __init__(self, survey: Survey, residuals: Array) -> None:
        self._survey, self._residuals = survey, residuals
        self._chosen, shares, chances, angles = _sample(survey.shape)
        # The scene's departure from the model, and the periodogram's own scatter, add.
        weights = 1 / (1 / (CELLS * shares) + _CORRELATED / len(survey.spectra)) / chances
        plain = blurred_scene(survey.power, survey.power, survey.shape).at(self._chosen)
        terms = np.zeros((4, len(_PRIOR.usual), len(weights)))
        terms[:2, : _COLOUR.stop] = plain.terms
        waves = [wave(turns * angles) for turns in (2, 4) for wave in (np.cos, np.sin)]
        rise = plain.terms[1, _COLOUR.start]
        terms[0, _DIRECTION] = waves
        terms[0, _SOFTNESS] = rise, rise**2, rise * waves[0], rise * waves[1]
        terms[2], terms[2, _STRAY], terms[3, _RESIDUALS] = terms[0], 1, 1
        self._likelihood = plain._replace(weights=weights, terms=terms)

    def given(self) -> Trial:
        """The best fit under the kernel as it is."""
        start, model = _PRIOR.usual.copy(), self._survey.model
        start[_NOISE] = math.log(model.noise**2 / mean_colour(model.colour))
        start[_COLOUR] = model.colour
        return self.trial(Finding(), self._under(self._survey.taps, stray=False).levelled(start))

    def unknown(self, given: Trial) -> Trial:
        """The best fit under no kernel, but any smooth blur. It starts from the kernel's size."""
        taps, guess = self._survey.taps.mean(0).clip(min=0), given.guess.copy()
        taps /= taps.sum()
        offsets = np.indices(taps.shape).T - np.floor_divide(taps.shape, 2) - centroids(taps)
        guess[_SOFTNESS.start] = -2 * (np.square(offsets).sum(-1).T * taps).sum()
        return self.trial(Finding(widths=(1e-3, 1e-3)), guess, soft=True)

    def trial(
        self, finding: Finding, guess: Array, *, stray: bool = False, soft: bool = False
    ) -> Trial:
        """The best fit under a changed kernel, from `guess`.

        Args:
            stray: Let a share of the scene have gone through some other blur.
            soft: Let the scene be blurred already, so that only the kernel's fine structure tells.
        """
        usual, pull, least, most = (each.copy() for each in _PRIOR)
        guess = guess.copy()
        guess[_STRAY] = max(guess[_STRAY], usual[_STRAY]) if stray else usual[_STRAY]
        if not soft:
            least[_SOFTNESS] = most[_SOFTNESS] = 0
        if not any(self._survey.model.colour):
            least[_COLOUR] = 0
        likelihood = self._under(finding.reshaped(self._survey.taps), stray=stray)
        guess, cost = likelihood.climb(guess, Prior(usual, pull, least, most))
        if guess[_SLOPE] > usual[_SLOPE] / 2:
            usual[_SLOPE] = 0
            starry, its_cost = likelihood.climb(guess, Prior(usual, pull, least, most))
            if (its_cost := its_cost - math.log(_STAR_FIELDS)) < cost:
                guess, cost = starry, its_cost
        share = 1 / (1 + math.exp(-guess[_STRAY])) if stray else 0.0
        return Trial(cost, finding._replace(stray=share), guess)

    def model(self, trial: Trial) -> tuple[BandModel, Array]:
        """The band's model by a trial that was not soft, and the residuals at their scale."""
        guess, survey = trial.guess, self._survey
        height, slope, bend, droop = guess[:_NOISE].tolist()
        curve = Curve(height - math.log(1 - trial.finding.stray), slope, bend, droop)
        gentle, steep, last = guess[_COLOUR].tolist()
        variance = mean_colour((gentle, steep, last)) * math.exp(guess[_NOISE])
        noise = survey.noise or max(math.sqrt(variance + FAINTEST_NOISE**2), survey.least_noise)
        model = replace(survey.model, curve=curve, noise=noise, colour=(gentle, steep, last))
        return model, self._residuals * math.exp(guess[_RESIDUALS])

    def _under(self, taps: Array, *, stray: bool) -> Likelihood:
        shape, chosen = self._survey.shape, self._chosen
        passed = passed_under_taper(taps, shape)
        other = any_shape(passed, shape)[chosen] if stray else 0
        factors = np.broadcast_arrays(passed[chosen], 1, other, self._residuals[chosen])
        return self._likelihood._replace(factors=np.stack(factors))


def any_shape(passed: Array, shape: tuple[int, int]) -> Array:
    """What a kernel passes on average over all its rotations, and over sizes near its own."""
    rings, mean = _rings(shape)
    averaged: Array = (mean @ np.bincount(rings.ravel(), passed.ravel()))[rings]
    return averaged


def polar(shape: tuple[int, int]) -> tuple[Array, Array]:
    """The size, and the angle from the horizontal, of each frequency of a half spectrum."""
    down, across = np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1])
    return np.hypot(down, across), np.arctan2(down, across)


@lru_cache(8)
def _rings(shape: tuple[int, int]) -> tuple[NDArray[np.intp], Array]:
    """Each frequency's ring, and the matrix from the rings' sums to smooth means."""
    rings = np.rint(polar(shape)[0] * max(shape)).astype(np.intp)
    counts = np.bincount(rings.ravel())
    radii = np.log(np.arange(len(counts)) + 0.5)
    near = np.exp(-np.square((radii[:, None] - radii) / _NEAR) / 2) * (counts > 0)
    return rings, near / near.sum(1, keepdims=True) / counts.clip(min=1)


@lru_cache(8)
def _sample(shape: tuple[int, int]) -> tuple[Mask, Array, Array, Array]:
    """Some frequencies: each one's share of a factor of e, its chance to be chosen, and its angle.

    The axes may hold stripes, and are left out.
    """
    sizes, angles = polar(shape)
    down, across = np.indices(sizes.shape)
    density = 1 / (sizes**2 + _LOWEST**2) / (math.pi * math.prod(shape))
    chance = np.minimum(_SAMPLED * density, 1)
    chosen = np.random.default_rng(0).random(sizes.shape) < chance
    chosen &= (across >= AXES) & (np.minimum(down, shape[0] - down) >= AXES)
    return chosen, density[chosen], chance[chosen], angles[chosen]
