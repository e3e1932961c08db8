"""Choosing a filter where the image neither contradicts its kernel nor settles it.

A kernel with heavy tails makes a spectrum fall as a power of frequency, as a scene does. Its width
and the noise are then poorly known, and a likely filter can do great harm. So filters are compared
by their Bayes risk: the expected error, over all the widths that the image allows.
"""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from blurid.restoration.check.finding import Finding
from blurid.restoration.check.scoring import Scorer, Trial
from blurid.restoration.periodogram import Survey, passed_under_taper
from blurid.restoration.spectrum import BandModel

_WIDTHS = 0.87 ** np.arange(6)
_SPREAD = 0.4  # Of the logarithm of a wrong kernel's width.
_RULED_OUT = 7.0  # In the likelihood's logarithm.
# What a change must save. The survey's own model fits real scenes closer than the check's does.
_FACTOR, _SLACK = 1.1, 0.06


def least_risk(
    scorer: Scorer, given: Trial, survey: Survey, too_wide: float
) -> tuple[Finding, BandModel]:
    """The width and the model to restore with. `too_wide` is the chance of that, beforehand."""
    trials = [given]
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
    if risks[:2].min() > _FACTOR * risks.min() + _SLACK:
        return choices[int(risks.argmin())]
    return choices[int(errors[0, 0] > _FACTOR * errors[0, 1] + _SLACK)]


def _model(scorer: Scorer, trial: Trial, survey: Survey) -> BandModel:
    """A spectrum cannot tell stars from white noise, but the empty sky between them can."""
    model, _ = scorer.model(trial)
    if any(model.colour):
        return model
    return replace(model, noise=min(model.noise, max(survey.most_noise, survey.model.noise)))
