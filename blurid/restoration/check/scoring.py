"""The one likelihood by which every change to a kernel is scored.

It is Whittle's, of a spectrum with four parts: the scene under the kernel, the scene under some
other blur of that size, the noise, and whatever the kernel's own pair left unexplained. Unlike the
scene of `BandModel`, this one is held to the shapes that real scenes have, so it cannot make up for
a kernel that is too wide. Each octave counts equally, since that is how real scenes depart
from a smooth spectrum.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from blurid.restoration.check.finding import Finding
from blurid.restoration.gaps import Mask
from blurid.restoration.likelihood import AXES
from blurid.restoration.periodogram import Survey, passed_under_taper
from blurid.restoration.regridding import centroids
from blurid.restoration.spectrum import FAINTEST_NOISE, BandModel, Curve, mean_colour
from blurid.restoration.whittle import Array, Likelihood, Prior, blurred_scene

CELLS = 60
"""The independent samples that a real scene's spectrum is worth, for each factor of e."""

SLIGHT = 0.02
"""A share of the power that is not worth telling from the rest."""

_ANY = math.inf
# Too little noise does far more harm than too much. So far and weak a pull tilts the prior by σ⁴,
# which takes a noise that the image leaves open to the most that it allows.
_LOUD = 2e3
_PRIOR = Prior.of(
    (0.0, 1e-3, -_ANY, _ANY),  # The scene's height,
    (-1.5, 0.2**-2, -_ANY, 0.0),  # its slope,
    (-0.06, 0.08**-2, -_ANY, _ANY),  # its bend,
    (-0.9, 0.7**-2, -_ANY, 0.0),  # and its droop, as they vary among 20 real scenes.
    (_LOUD, 1e-3, -_ANY, _ANY),  # The noise's power,
    *[(0.0, 2.0, -_ANY, 0.0)] * 3,  # and its colour.
    *[(0.0, 6.0, -_ANY, _ANY)] * 4,  # How the scene's power depends on direction.
    *[(0.0, 1e-4, -_ANY, 0.0)] * 2,  # A smooth blur of the scene itself, round or flat on top,
    *[(0.0, 2.0, -_ANY, _ANY)] * 2,  # and how oval it is.
    (-3.0, 0.05, -_ANY, 6.0),  # The logit of the stray share.
    (0.0, 1.0, 0.0, _ANY),  # The logarithm of a factor on a pair's residuals.
)
_NOISE, _COLOUR, _DIRECTION = 4, slice(5, 8), slice(8, 12)
_SOFTNESS, _STRAY, _RESIDUALS = slice(12, 16), 16, 17
_SLOPE, _SHAPE, _OVAL = 1, slice(1, 4), slice(14, 16)
# Scenes with a flatter spectrum: the odds against each, its usual shape, and the spread of that.
# The odds include what the spread costs or saves.
_FLATTER = (
    (2.7, (-0.6, 0.05, -0.8), (0.5, 0.08, 1.5)),  # Print, or wires against the sky.
    (2.0, (0.0, 0.0, 0.0), (0.02, 0.005, 0.05)),  # Stars.
)
_FLAT = 0.15  # How far a slope must exceed the usual one for the next of them to be tried.
_SAMPLED = 500  # Frequencies that are used for each factor of e.
_LOWEST = 0.05  # In cycles per pixel. Below it the samples are no denser.
_CORRELATED = 4  # Under the taper, this many neighbouring frequencies are one sample.
_UNSURE = 0.2  # The variance of the smoothed periodogram, over that of the scene about its model.
_NEAR = 0.15  # The spread of the logarithm of another blur's size about the kernel's.


class Trial(NamedTuple):
    cost: float
    """Minus the logarithm of the likelihood and of the prior."""
    finding: Finding
    guess: Array
    passed: Array
    """The share of power that its blur lets through, on the survey's grid."""


class Scorer:
    """Fits the spectrum of one band under one kernel after another.

    Args:
        residuals: The spectrum that the kernel's pair left unexplained, on the survey's grid.
    """

    def __init__(self, survey: Survey, residuals: Array) -> None:
        self._survey, self._residuals = survey, residuals
        self.power = survey.power + FAINTEST_NOISE**2
        self.has_residuals = bool((residuals / self.power).mean() > SLIGHT)
        self._chosen, shares, chances = _sample(survey.shape)
        # The scene's departure from the model, and the periodogram's own scatter, add.
        weights = 1 / (1 / (CELLS * shares) + _CORRELATED / len(survey.spectra)) / chances
        plain = blurred_scene(survey.power, survey.power, survey.shape)
        terms, angles = np.zeros((4, len(_PRIOR.usual), survey.power.size)), polar(survey.shape)[1]
        terms[:2, : _COLOUR.stop] = plain.terms
        waves = [wave(turns * angles.ravel()) for turns in (2, 4) for wave in (np.cos, np.sin)]
        rise = plain.terms[1, _COLOUR.start]
        terms[0, _DIRECTION] = waves
        terms[0, _SOFTNESS] = rise, rise**2, rise * waves[0], rise * waves[1]
        terms[2], terms[2, _STRAY], terms[3, _RESIDUALS] = terms[0], 1, 1
        self._likelihood = plain._replace(terms=terms).at(self._chosen)._replace(weights=weights)
        self._terms = terms[:2]

    def given(self) -> Trial:
        """The best fit under the kernel as it is."""
        start, model = _PRIOR.usual.copy(), self._survey.model
        start[_NOISE] = math.log(model.noise**2 / mean_colour(model.colour))
        start[_COLOUR] = model.colour
        passed = passed_under_taper(self._survey.taps, self._survey.shape)
        return self.trial(Finding(), self._under(passed, stray=False).levelled(start))

    def unknown(self, given: Trial) -> Trial:
        """The best fit under no kernel, but any smooth blur. It starts from the kernel's size."""
        taps, guess = self._survey.taps.mean(0).clip(min=0), given.guess.copy()
        taps /= taps.sum()
        offsets = np.indices(taps.shape).T - np.floor_divide(taps.shape, 2) - centroids(taps)
        guess[_SOFTNESS.start] = -2 * (np.square(offsets).sum(-1).T * taps).sum()
        prior = self._prior(soft=True)
        prior.pull[_OVAL] = 1e-2
        guess, cost = _climb(self._under(np.ones_like(given.passed), stray=False), guess, prior)
        passed = np.exp(guess[_SOFTNESS] @ self._terms[0, _SOFTNESS]).clip(max=1)
        guess[_SOFTNESS] = 0
        return Trial(cost, Finding(stray=1), guess, passed.reshape(given.passed.shape))

    def instead(self, passed: Array, guess: Array) -> Trial:
        """The best fit under some other blur, which lets this share of the power through."""
        guess, cost = _climb(self._under(passed, stray=False), guess, self._prior(soft=False))
        return Trial(cost, Finding(stray=1), guess, passed)

    def trial(
        self, finding: Finding, guess: Array, *, stray: bool = False, soft: bool = False
    ) -> Trial:
        """The best fit under a changed kernel, from `guess`.

        Args:
            stray: Let a share of the scene have gone through some other blur.
            soft: Let the scene be blurred already, so that only the kernel's fine structure tells.
        """
        guess, usual = guess.copy(), _PRIOR.usual[_STRAY]
        guess[_STRAY] = max(guess[_STRAY], usual) if stray else usual
        passed = passed_under_taper(finding.reshaped(self._survey.taps), self._survey.shape)
        guess, cost = _climb(self._under(passed, stray=stray), guess, self._prior(soft=soft))
        share = 1 / (1 + math.exp(-guess[_STRAY])) if stray else 0.0
        return Trial(cost, finding._replace(stray=share), guess, passed)

    def model(self, trial: Trial) -> BandModel:
        """The band's model by a trial that was not soft, with the noise that it found."""
        guess, survey = trial.guess, self._survey
        height, slope, bend, droop = guess[:_NOISE].tolist()
        curve = Curve(height - math.log(1 - trial.finding.stray), slope, bend, droop)
        gentle, steep, last = guess[_COLOUR].tolist()
        variance = mean_colour((gentle, steep, last)) * math.exp(guess[_NOISE])
        least = 0 if survey.noise else survey.least_noise
        noise = max(math.sqrt(variance + FAINTEST_NOISE**2), least)
        return replace(survey.model, curve=curve, noise=noise, colour=(gentle, steep, last))

    def scene(self, trial: Trial) -> Array:
        """The sharp scene's power, raised or lowered by as much as the periodogram is."""
        scene, noise, residuals = self._parts(trial)
        return np.asarray(scene * self.power / (scene * trial.passed + noise + residuals))

    def aliases(self, trial: Trial) -> Array:
        """The power of the pair's residuals, over the scene's.

        These outweigh the scene where most is to be gained, so the scene's own ridges and troughs
        matter. The periodogram corrects the smooth scene as far as it shows them above the rest.
        """
        if not self._residuals.any():
            return self._residuals
        scene, noise, residuals = self._parts(trial)
        signal = scene * trial.passed
        total = signal + noise + residuals
        excess = gaussian_filter(self.power / total, 1, mode=("wrap", "mirror")) - 1
        factor = 1 + excess * signal * total / (signal**2 + _UNSURE * total**2)
        return np.asarray(residuals / (scene * factor.clip(min=0.1)))

    def likeliest_ripple(self, trial: Trial, ripples: Callable[[Array], Array]) -> int:
        """Which of some factors on a trial's signal fits best. They are functions of frequency."""
        fit, chosen = self._likelihood, self._chosen
        scene, noise, residuals = (part[chosen] for part in self._parts(trial))
        signals = scene * trial.passed[chosen] * ripples(polar(self._survey.shape)[0][chosen])
        totals = signals + noise + residuals
        return int(((np.log(totals) + fit.seen / totals) @ fit.weights).argmin())

    def _parts(self, trial: Trial) -> tuple[Array, Array, Array]:
        """The power of the sharp scene, the noise and the residuals, at every frequency."""
        scene, noise = np.exp(trial.guess @ self._terms).reshape(2, *self.power.shape)
        return scene, noise + FAINTEST_NOISE**2, self._residuals * math.exp(trial.guess[_RESIDUALS])

    def _prior(self, *, soft: bool) -> Prior:
        prior, survey = Prior(*(each.copy() for each in _PRIOR)), self._survey
        if not soft:
            prior.least[_SOFTNESS] = prior.most[_SOFTNESS] = 0
        if not any(survey.model.colour):
            prior.least[_COLOUR] = 0
            # A spectrum cannot tell stars from white noise, but the empty sky between them can.
            prior.most[_NOISE] = 2 * math.log(max(survey.most_noise, survey.model.noise))
        return prior

    def _under(self, passed: Array, *, stray: bool) -> Likelihood:
        shape, chosen = self._survey.shape, self._chosen
        other = any_shape(passed, shape)[chosen] if stray else 0
        factors = np.broadcast_arrays(passed[chosen], 1, other, self._residuals[chosen])
        return self._likelihood._replace(factors=np.stack(factors))


def _climb(likelihood: Likelihood, guess: Array, prior: Prior) -> tuple[Array, float]:
    """The best fit as a usual scene, or as a flatter one if that is likelier."""
    guess, cost = likelihood.climb(guess, prior)
    for odds, usual, spread in _FLATTER:
        if guess[_SLOPE] < prior.usual[_SLOPE] + _FLAT:
            break
        prior.usual[_SHAPE], prior.pull[_SHAPE] = usual, np.power(spread, -2)
        flatter, its_cost = likelihood.climb(guess, prior)
        if its_cost + odds > cost:
            break
        guess, cost = flatter, its_cost + odds
    return guess, cost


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
def _sample(shape: tuple[int, int]) -> tuple[Mask, Array, Array]:
    """Some frequencies: each one's share of a factor of e, and its chance to be chosen.

    The axes may hold stripes, and are left out.
    """
    sizes, _ = polar(shape)
    down, across = np.indices(sizes.shape)
    density = 1 / (sizes**2 + _LOWEST**2) / (math.pi * math.prod(shape))
    chance = np.minimum(_SAMPLED * density, 1)
    chosen = np.random.default_rng(0).random(sizes.shape) < chance
    chosen &= (across >= AXES) & (np.minimum(down, shape[0] - down) >= AXES)
    return chosen, density[chosen], chance[chosen]
