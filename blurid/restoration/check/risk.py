"""Choosing a filter by Bayes's rule, over all the blurs that the image allows.

A kernel with heavy tails makes a spectrum fall as a power of frequency, as a scene does. Its width
and its shape are then poorly known, and the likeliest filter can do great harm. So the kernel,
narrower ones and its rivals each get a chance, and each predicts the error of every filter.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import expit, softmax

from blurid.filtering.kernels import transfer
from blurid.restoration.check.finding import Finding
from blurid.restoration.check.rivals import any_smooth, defocus
from blurid.restoration.check.scoring import Scorer, Trial
from blurid.restoration.check.search import Outcome
from blurid.restoration.periodogram import Survey
from blurid.restoration.spectrum import BandModel
from blurid.restoration.whittle import Array

_NARROWER = 0.87 ** np.arange(1, 6)
_CRISPER = 0.6  # An exponent on the power, for a blur with the kernel's ripples but more detail.
_RULED_OUT = 7.0  # In the likelihood's logarithm.
# The odds against a soft scene or a crisper blur, and against each rival.
_ODDS_SOFT, _ODDS_RIVAL = math.log(100), math.log(3000)
# What the check's model must save. The survey's own fits real scenes closer.
_FACTOR, _SLACK = 1.1, 0.06
_HARMFUL, _SCATTER = 1.05, 0.1  # The second is of a predicted harm's logarithm about the true one.
_TOLERATED = 0.12  # The chance of harm that goes unsaid.


class Choice(NamedTuple):
    finding: Finding
    trial: Trial
    model: BandModel
    chance_of_harm: float = 0.0
    """Had the search's kernel been used. It is 0 if too low to tell of, or if a rival has won."""


def least_risk(
    scorer: Scorer, outcome: Outcome, survey: Survey, doubt: float, *, measured: bool
) -> Choice:
    """A kernel that the search left alone stays as it is, unless harm is likely enough to tell of.

    Args:
        doubt: As for `Finding.odds`.
        measured: Whether a sound pair vouches for the kernel's width.
    """
    found = outcome.best.finding
    trials = [outcome.best] if measured and found == Finding() else _narrower(scorer, outcome.best)
    crisper = scorer.instead(outcome.best.passed**_CRISPER, outcome.best.guess)
    kernels = [outcome.soft, *trials, crisper]
    rivals = [any_smooth(outcome.smooth), defocus(scorer, outcome.smooth, survey.shape)]
    odds = [found.odds(doubt) + _ODDS_SOFT, *(trial.finding.odds(doubt) for trial in trials)]
    odds += [odds[0], *[_ODDS_RIVAL / doubt] * len(rivals)]
    costs = [trial.cost for trial in kernels] + [rival.trial.cost for rival in rivals]
    chances = softmax(-np.add(odds, costs))

    choices = [Choice(found, outcome.best, survey.model)]
    choices += [Choice(trial.finding, trial, scorer.model(trial)) for trial in trials]
    gains = np.stack([_gain(scorer, choice, survey.shape) for choice in choices])
    if survey.noise:  # What a given noise does is not the kernel's fault.
        gains[0] = gains[1]
    taps = torch.from_numpy(found.applied(survey.taps).mean(0))
    in_phase = transfer(taps, survey.shape).angle().cos().numpy()
    # (what may be true, filters)
    errors = np.stack(
        [_errors(scorer, gains, trial, np.sqrt(trial.passed)) for trial in kernels]
        + [_errors(scorer, gains, *rival, in_phase) for rival in rivals]
    )

    chosen = int(scorer.has_residuals or errors[1, 0] > _FACTOR * errors[1, 1] + _SLACK)
    harmed = expit(np.log(np.sqrt(errors[2:, chosen]) / _HARMFUL) / _SCATTER)
    if (chance := float(chances[2:] @ harmed)) < _TOLERATED and found == Finding():
        return choices[chosen]
    risks = chances @ np.log(errors[:, 1:])
    best, stray = choices[1 + int(risks.argmin())], found.stray
    if max(stray, chances[len(kernels) :].sum()) > 0.5:
        return best._replace(finding=best.finding._replace(stray=1.0))
    stray = 1.0 if risks.min() > 0 else stray
    return best._replace(finding=best.finding._replace(stray=stray), chance_of_harm=chance)


def _narrower(scorer: Scorer, best: Trial) -> list[Trial]:
    """`best`, and its kernel at smaller widths until the image rules them out."""
    trials = [best]
    for factor in [] if best.finding.stray else _NARROWER:
        down, across = (factor * np.array(best.finding.widths)).tolist()
        trials.append(scorer.trial(best.finding._replace(widths=(down, across)), trials[-1].guess))
        if trials[-1].cost > best.cost + _RULED_OUT:
            break
    return trials


def _gain(scorer: Scorer, choice: Choice, shape: tuple[int, int]) -> Array:
    """The size of the Wiener filter's response."""
    (scene, noise), passed = choice.model.powers(shape), choice.trial.passed
    return np.asarray(np.sqrt(passed) / (passed + noise / scene + scorer.aliases(choice.trial)))


def _errors(
    scorer: Scorer, gains: Array, true: Trial, transfer: Array, in_phase: Array | float = 1.0
) -> Array:
    """For each filter, the squared error after restoring over that before.

    Args:
        in_phase: The cosine of the angle between the true transfer and the one that is undone.
    """
    scene, power = scorer.scene(true), scorer.power
    after = scene.sum() + (gains * (gains * power - 2 * scene * transfer * in_phase)).sum((1, 2))
    return np.asarray(after / (scene * (1 - 2 * transfer) + power).sum())
