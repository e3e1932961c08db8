"""Fitting one band on a sample, and learning from its residuals how to condition every block."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from blurid.estimation.corrections.conditioning import Conditioned, Conditioner
from blurid.estimation.corrections.influence import Ceiling
from blurid.estimation.corrections.residuals import Bins, Residuals, full_bins
from blurid.estimation.corrections.screening import Screen
from blurid.estimation.corrections.stripes import Stripes
from blurid.estimation.corrections.whitening import Whitening
from blurid.estimation.equations import Equations
from blurid.estimation.plan.levels import by_levels, fits_better
from blurid.estimation.plan.sample_fit import SampleFit, least_equations
from blurid.estimation.plan.voting import Ballot, Party
from blurid.estimation.settings import Settings
from blurid.runtime.arrays import typical

_FLAT = 1e-12  # In an unrelated pair, a shared fill is all that agrees.
_MOST_REFITS = 6
_SETTLED = 0.03  # The share of the residual that a last refit may take off, with few new bins.


class Learnt(NamedTuple):
    """A fit of the `conditioned` sample, and the conditioner with that kernel."""

    fit: SampleFit
    conditioner: Conditioner
    conditioned: Conditioned
    rival: float = 0.0
    """The share of the telling area that follows another kernel."""


def fit_robustly(
    equations: Equations, settings: Settings, start: Conditioner | None = None
) -> Learnt:
    """Alternate between fitting the conditioned equations and learning from their residuals.

    A pair on which least squares leaves even, white residuals gets no further than that.
    """
    if start is not None:
        return _iterate(equations, settings, start, start.condition(equations).weights)
    first = SampleFit(equations)
    plain = Conditioner(h=first.h.tolist(), intercept=first.intercept)
    residuals = plain.residuals(equations)
    weights = np.ones_like(residuals.counts)
    as_it_is = Conditioned(equations, equations, weights, residuals)
    if not (settings.screen or settings.whiten) or equations.count < least_equations(equations):
        return Learnt(first, plain, as_it_is)

    def anew(stripes: Stripes) -> Learnt:
        begun = replace(plain, stripes=stripes)
        if settings.screen:
            learnt = _by_vote(equations, settings, begun)
        else:
            learnt = _iterate(equations, settings, begun, weights)
        kept = residuals.counts[learnt.conditioned.weights > 0].sum()
        varied = min(learnt.fit.problem.variances) > _FLAT
        enough = varied and kept >= least_equations(equations) / 2
        return learnt if enough else Learnt(first, plain, as_it_is)

    conditioner = _learn(plain, residuals, weights, settings)
    learnt = Learnt(first, conditioner, conditioner.judge(residuals))
    if conditioner.whitening or learnt.conditioned.weights.min() < 1:
        learnt = anew(Stripes())
    if settings.whiten and any(suspected := Stripes.suspected(residuals)):
        destriped = anew(suspected)
        if any(stripes := suspected.confirmed(destriped.conditioned.residuals)):
            return destriped if stripes == suspected else anew(stripes)
    return learnt


def _by_vote(equations: Equations, settings: Settings, plain: Conditioner) -> Learnt:
    def follow(party: Party, settings: Settings = settings) -> Learnt:
        start = _levelled(replace(plain, h=party.h.tolist()), equations, party.weights)
        return _iterate(equations, settings, start, party.weights)

    ballot = Ballot(equations, torch.tensor(plain.h), plain.stripes)
    learnt = follow(ballot.winner())
    if not (any(plain.stripes) or ballot.supports(learnt.fit.h)):
        # Whitening would take the levels away before they have shown all of the clouds.
        other = follow(by_levels(ballot), replace(settings, whiten=False))
        other = follow(Party(other.fit.h, other.conditioned.weights))
        learnt = learnt if fits_better(ballot, learnt.fit.h, other.fit.h) else other
    share, usurper = ballot.contest(learnt.fit.h)
    return (follow(usurper) if usurper else learnt)._replace(rival=share)


def _iterate(
    equations: Equations, settings: Settings, conditioner: Conditioner, weights: Bins
) -> Learnt:
    for _ in range(_MOST_REFITS):
        residuals = conditioner.residuals(equations)
        conditioner = _learn(conditioner, residuals, weights, settings)
        conditioned = conditioner.judge(residuals)
        if not conditioned.equations.outline.count:  # Nothing is left to fit, so nothing is learnt.
            return fit_robustly(equations, replace(settings, screen=False, whiten=False))
        joined = np.average((conditioned.weights > 0) & (weights == 0), weights=residuals.counts)
        fitted, weights = SampleFit(conditioned.equations), conditioned.weights
        settled = max(fitted.gain_over(torch.tensor(conditioner.h)), joined / 2) < _SETTLED
        conditioner = _levelled(replace(conditioner, h=fitted.h.tolist()), equations, weights)
        if settled:
            break
    return Learnt(fitted, conditioner, conditioned)


def _learn(
    conditioner: Conditioner, residuals: Residuals, weights: Bins, settings: Settings
) -> Conditioner:
    """What the residuals of its kernel call for, judged from the bins that have `weights`."""
    if settings.whiten:
        whitening = Whitening.learn(residuals, weights, conditioner.stripes)
        conditioner = replace(conditioner, whitening=whitening)
    if not settings.screen or not (trusted := full_bins(residuals.counts) & (weights > 0)).any():
        return conditioner
    ceiling = Ceiling.learn(conditioner.whitened(residuals, residuals.equations), trusted)
    return replace(conditioner, screen=Screen.learn(residuals, trusted), ceiling=ceiling)


def _levelled(conditioner: Conditioner, equations: Equations, weights: Bins) -> Conditioner:
    """With the intercept that suits most bins: a whitened fit hardly sees it."""
    residuals = replace(conditioner, intercept=0.0).residuals(equations)
    predicted, seen = residuals.means()
    return replace(
        conditioner, intercept=typical(seen - predicted, residuals.counts * (weights > 0))
    )
