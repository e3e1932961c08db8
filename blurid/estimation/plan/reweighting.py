"""Iteratively reweighted least squares on a sample, from the best of a few starts."""

import logging
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from blurid.estimation.corrections.model import HALF, Model, Noise, Weighing
from blurid.estimation.corrections.stripes import Stripes
from blurid.estimation.corrections.whitening import Whitening
from blurid.estimation.equations import BIN, Equations, pixels_of
from blurid.estimation.plan.fitting import SampleFit
from blurid.estimation.plan.noise import with_noise
from blurid.estimation.plan.starts import Start, Starts
from blurid.estimation.settings import Settings
from blurid.estimation.weighted import flattening_for
from blurid.runtime.arrays import typical

_LOG = logging.getLogger(__name__)

_MOST_ROUNDS = 8
_SETTLED = 0.03  # The share of the misfit, and of the bins, that a last round may change.
_EQUATIONS_A_TAP = 8  # With fewer, a fit follows the noise and cannot judge bins.
_HELD = 0.97  # The share of the kernel's energy within two thirds of its reach.


class Learnt(NamedTuple):
    """A `fit` of the sample, the `model` with its kernel, and the weights that it was made with."""

    equations: Equations
    fit: SampleFit
    model: Model
    weighing: Weighing
    stripes: Stripes = Stripes()
    rival: float = 0.0
    """The share of the telling area that follows another kernel."""


def fit_robustly(equations: Equations, settings: Settings, before: Learnt | None = None) -> Learnt:
    """A pair on which least squares leaves even, white residuals gets no further than that.

    `before` is a fit of nearly the same equations, with its kernel in their window.
    """
    if before is not None:
        model, stripes = before.model, before.stripes
        kept = model.weigh(equations).robust
        if before.rival:
            equations = equations.only(pixels_of(kept > 0, equations.y))
        return _reweighted(equations, settings, model, kept, stripes)._replace(rival=before.rival)
    model = Model(h=torch.zeros(equations.size).tolist(), flattening=flattening_for(equations))
    weighing = model.weigh(equations)
    fit = SampleFit(weighing.weighted)
    model = replace(model, h=fit.h.tolist())
    plain = Learnt(equations, fit, model, weighing)
    least = max(_EQUATIONS_A_TAP * fit.h.numel(), 16 * BIN**2)
    if equations.variance is None and (
        fit.count < least or not (settings.screen or settings.whiten)
    ):
        return plain._replace(model=_centred(model, equations, weighing.robust))

    def anew(stripes: Stripes) -> Learnt:
        if not settings.screen:
            return _reweighted(equations, settings, model, weighing.robust, stripes)
        starts = Starts(equations, Start("least squares", fit.h, weighing.robust), stripes, least)

        def follow(start: Start, among: Equations) -> Learnt:
            _LOG.info("reweighting from %s", start.name)
            begun = replace(model, h=start.h.tolist(), hot=starts.hot)
            return _reweighted(among, settings, begun, starts.best_bins(start), stripes)

        learnt = follow(starts.best(), equations)
        share, rival, losers = starts.contest(learnt.fit.h, learnt.weighing.robust)
        if rival:  # The model of the noise would grow, round by round, until it let them back in.
            learnt = follow(rival, equations.only(~pixels_of(losers, equations.y)))
        learnt = learnt._replace(rival=share)
        return learnt if (equations.counts * learnt.weighing.robust).sum() >= least / 2 else plain

    first, found = _learn(model, equations, settings, weighing.robust, Stripes())
    clean = first.even and not first.whitening and found.robust.min() == 1
    learnt = Learnt(equations, fit, first, found) if clean else anew(Stripes())
    if settings.whiten and any(suspected := Stripes.suspected(equations)):
        # A contest between two kernels is not held again behind a filter that hides so much.
        won = learnt._replace(stripes=suspected)
        destriped = fit_robustly(equations, settings, won) if learnt.rival else anew(suspected)
        if any(stripes := suspected.confirmed(equations, destriped.weighing.residuals.plain)):
            return destriped if stripes == suspected else anew(stripes)
    return learnt


def _reweighted(
    equations: Equations, settings: Settings, model: Model, kept: Tensor, stripes: Stripes
) -> Learnt:
    for number in range(1, _MOST_ROUNDS + 1):
        model, weighing = _learn(model, equations, settings, kept, stripes)
        fit, before, kept = SampleFit(weighing.weighted, model.kernel), kept, weighing.robust
        changed, dropped = (
            float((equations.counts * each).sum() / equations.counts.sum())
            for each in ((kept - before).abs(), 1 - kept)
        )
        model = replace(model, h=fit.h.tolist())
        _LOG.info(
            "round %d: %.1f%% left out, misfit down by %.1f%%, %s weights, %s",
            *(
                number,
                100 * dropped,
                100 * fit.gain / (1 + fit.gain),
                "even" if model.even else "uneven",
            ),
            "whitened" if model.whitening else "not whitened",
        )
        if max(fit.gain, changed) < _SETTLED:
            break
    model = _centred(model, equations, kept)
    return Learnt(
        equations, fit, model, weighing._replace(residuals=model.residuals(equations)), stripes
    )


def _learn(
    model: Model, equations: Equations, settings: Settings, kept: Tensor, stripes: Stripes
) -> tuple[Model, Weighing]:
    """What the residuals of its kernel call for, judged from the bins that were `kept` so far."""
    bare = replace(
        _centred(model, equations, kept), whitening=None, limit=None, reach=_reach(model, equations)
    )
    residuals = bare.residuals(equations)
    if settings.whiten:
        weights = bare.weigh(equations, residuals).weighted.weights * pixels_of(kept, equations.y)
        bare = replace(bare, whitening=Whitening.learn(residuals.plain, weights, stripes))
        residuals = bare.residuals(equations) if bare.whitening else residuals
    model = replace(bare, unit=1.0)
    if settings.screen:
        model = with_noise(model, equations, residuals, kept, settings)
    elif equations.variance is not None:
        model = replace(model, noise=Noise(floor=0.0, mapped=1.0))
    weighing = model.weigh(equations, residuals)
    if not model.even and (weights := weighing.weighted.weights).any():
        model = replace(model, unit=float(weights.double().sum() / weights.double().square().sum()))
        weights *= model.unit
    return model, weighing


def _centred(model: Model, equations: Equations, kept: Tensor) -> Model:
    """With the intercept that suits most bins: a whitened fit hardly sees it."""
    means = equations.mean(equations.residuals(model.kernel))
    return replace(model, intercept=typical(means.numpy(), (equations.counts * kept).numpy()))


def _reach(model: Model, equations: Equations) -> int:
    down, across = ((torch.arange(n) - (n - 1) / 2).abs() for n in equations.size)
    radii = down[:, None].maximum(across).numpy()
    radius = min(1.5 * typical(radii, model.kernel.square().numpy(), _HELD), radii.max())
    return max(round(radius / (equations.stride * HALF)), 1)
