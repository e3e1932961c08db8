"""Choosing a filter where the image neither contradicts its kernel nor settles it.

A kernel with heavy tails makes a spectrum fall as a power of frequency, as a scene does. Its width
and the noise are then poorly known, and a likely filter can do great harm. So filters are compared
by their Bayes risk: the expected error, over all the widths that the image allows. Where even
the best filter may well do harm, the user is told.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from blurid.restoration.check.finding import Finding
from blurid.restoration.check.scoring import Scorer, Trial
from blurid.restoration.check.search import Outcome
from blurid.restoration.periodogram import Survey, passed_under_taper
from blurid.restoration.spectrum import BandModel
from blurid.restoration.whittle import Array

_WIDTHS = 0.87 ** np.arange(6)
_SPREAD = 0.4  # Of the logarithm of a wrong kernel's width.
_RULED_OUT = 7.0  # In the likelihood's logarithm.
# What a change must save. The survey's own model fits real scenes closer than the check's does.
_FACTOR, _SLACK = 1.1, 0.06
_TEMPERING = 0.3  # What a smooth blur's better fit counts for, since a soft scene gives one too.
_TOLERATED = 0.025  # Of the expected harm above 1. About 2% of right kernels exceed it.


class Choice(NamedTuple):
    finding: Finding
    model: BandModel
    harmful_width: float | None = None
    """If the risk is too high to go unsaid: the likeliest true width at which harm is done."""


def least_risk(scorer: Scorer, outcome: Outcome, survey: Survey, too_wide: float) -> Choice:
    """The width and the model to restore with. `too_wide` is the chance of that, beforehand."""
    trials = [given := outcome.best]
    # No scene is sharper than stars, so a kernel that leaves their spectrum flat is not too wide.
    for width in _WIDTHS[1:].tolist() if too_wide and not given.starry else []:
        trials.append(scorer.trial(Finding(widths=(width, width)), trials[-1].guess))
        if trials[-1].cost > given.cost + _RULED_OUT:
            break
    prior = np.exp(-np.square(np.log(_WIDTHS) / _SPREAD) / 2)
    prior[0], prior[1:] = 1 - too_wide, too_wide * prior[1:] / prior[1:].sum()
    chances = softmax(np.log(prior[: len(trials)]) - [trial.cost for trial in trials])

    choices = [(Finding(), survey.model), *((t.finding, _model(scorer, t, survey)) for t in trials)]
    shape = survey.shape
    mtfs = np.sqrt([passed_under_taper(each.reshaped(survey.taps), shape) for each, _ in choices])
    scenes, noises = np.stack([model.powers(shape) for _, model in choices], 1)
    gains = mtfs * scenes / (mtfs**2 * scenes + noises)
    # (what may be true, filters): the squared error after restoring, over that before.
    errors = np.array(
        [
            (scene * (1 - gains * mtf) ** 2 + noise * gains**2).sum((1, 2))
            / (scene * (1 - mtf) ** 2 + noise).sum()
            for mtf, scene, noise in zip(mtfs[1:], scenes[1:], noises[1:], strict=True)
        ]
    )
    risks = chances @ errors
    chosen = int(errors[0, 0] > _FACTOR * errors[0, 1] + _SLACK)
    if risks[:2].min() > _FACTOR * risks.min() + _SLACK:
        chosen = int(risks.argmin())
    return Choice(*choices[chosen], _harmful_width(chances, errors[:, chosen], outcome.misfit))


def _harmful_width(chances: Array, errors: Array, misfit: float) -> float | None:
    """From each width's chance, and the squared error after over that before if it is true."""
    weights = np.r_[chances[0] * math.exp(-_TEMPERING * max(misfit, 0)), chances[1:]]
    harms = (np.sqrt(errors[1:]) - 1).clip(min=0)
    if weights[1:] @ harms <= _TOLERATED * weights.sum():
        return None
    return float(_WIDTHS[1 + (chances[1:] * (harms > 0)).argmax()])


def _model(scorer: Scorer, trial: Trial, survey: Survey) -> BandModel:
    """A spectrum cannot tell stars from white noise, but the empty sky between them can."""
    model, _ = scorer.model(trial)
    if any(model.colour):
        return model
    return replace(model, noise=min(model.noise, max(survey.most_noise, survey.model.noise)))
