"""Choosing a prior from the moments, by cross-validation over the folds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from blurid.estimation.limits import DENSE_TAPS, table_bytes
from blurid.estimation.settings import Settings
from blurid.estimation.solve.priors import Prior, guess_prior, penalty_of, signs_of
from blurid.estimation.solve.problem import Problem
from blurid.estimation.solve.risk import Risk
from blurid.optim.convergence import converge
from blurid.runtime.devices import batch_bytes
from blurid.runtime.threads import map_ahead

T = TypeVar("T")

_FEW_TAPS = 16 * 16  # Up to here the algebra takes less time than its calls, so no short cut pays.
_STRIDE = 2.5  # The factor between the values of λ that are tried.
_SIGNIFICANT, _MARGIN = 5.0, 3  # Standard errors of a tap, and taps beyond the last such one.
_RUNGS, _MOST_LADDERS, _VAST_ROUNDS = 3, 3, 5
_WORTH_WHILE = 0.5  # The least gain in score for which the search goes on.
_TEMPERATURE = 8.0  # A score that is higher by this much has 1/e of the weight.


class Candidate(NamedTuple):
    score: float
    prior: Prior
    h: Tensor


class _Trial(NamedTuple):
    """All that decides a candidate, whether it is solved alone or in a batch."""

    prior: Prior
    start: Tensor
    most_rounds: int = 20
    warm: bool = False


class Search:
    """Chooses what `settings` leave open of the prior for one problem.

    A CPU solves each trial when its turn comes. A GPU solves in one batch all those whose turn may
    come next, and so arrives at the same choice with far fewer operations.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.size, self.settings = problem, problem.size, settings
        self.unit, self.risk = problem.chance, Risk(problem)
        self.taps, self.device = math.prod(self.size), problem.means.device
        self._foreseen: dict[_Trial, Candidate] = {}

    def best(self) -> Candidate:
        """The prior that predicts best.

        Without the constraint h ≥ 0 a candidate costs many times as much, so those kinds are
        searched only if lifting it helps the best candidate that has it.
        """
        prior, h, error = self._quadratic()
        if (
            self.taps > DENSE_TAPS
            and self.problem.folds.half is None
            and (part := _support(h.view(self.size), error))
        ):
            return self._best_within(part)
        draft, settings = self._try(_Trial(prior, h, most_rounds=1)), self.settings
        orders = [settings.order] if settings.order else [1, 3] if self._open else [1]
        if settings.nonnegative or not self._open:
            return self._best_kind(draft.h, orders, [settings.nonnegative])
        if self.taps <= _FEW_TAPS:
            return self._best_kind(draft.h, orders, [True, False])
        bound = self._best_kind(draft.h, orders, [True], bar=draft.score)
        lifted = self._try(_Trial(replace(bound.prior, nonnegative=False), bound.h, warm=True))
        if lifted.score > bound.score - _WORTH_WHILE:
            return bound
        return min(self._best_kind(draft.h, orders, [False]), lifted, key=self._handicapped)

    def _best_within(self, part: tuple[slice, slice]) -> Candidate:
        """A kernel that fills only this `part` of a large window has its prior chosen there."""
        problem, h = self.problem.cropped(*part), self.problem.means.new_zeros(self.size)
        found = Search(problem, self.settings).best()
        h[part] = found.h.view(problem.size)
        if found.prior.nonnegative or not self._open:
            return found._replace(h=h.flatten())
        # The constraint may still pay, by keeping noise out of the rest of the window.
        trials = [
            _Trial(replace(found.prior, nonnegative=sign), h.flatten(), warm=True)
            for sign in (True, False)
        ]
        return min(self._each(self._try, self._foresee(trials)), key=self._handicapped)

    def like(self, prior: Prior, draft: Tensor) -> Candidate:
        """The best prior of the same kind as `prior`, with its scales from the kernel `draft`."""
        return self._best_kind(draft, [prior.order], [prior.nonnegative])

    @property
    def _open(self) -> bool:
        return (self.settings.penalty, self.settings.lam, self.settings.delta) == (None, None, None)

    def _best_kind(
        self, draft: Tensor, orders: list[int], signs: list[bool], bar: float = math.inf
    ) -> Candidate:
        kinds = [(order, 0.01 if order == 1 else 0.03) for order in orders]
        if self.problem.slack:  # Conjugate gradients crawl where the prior's weight varies much.
            kinds = [(order, 0.03 if order == 1 else 1.0) for order in orders]
        if not (self._open or self.settings.delta):
            kinds = [(orders[0], sharpness) for sharpness in (0.01, 0.1, 1.0, 10.0)]
        h = draft.cpu()
        guesses = [guess_prior(h, self.unit, self.size, self.settings, *kind) for kind in kinds]
        firsts = [
            _Trial(replace(p, nonnegative=sign), draft) for sign, p in product(signs, guesses)
        ]
        starts = self._each(self._try, self._foresee(firsts))
        if self.settings.lam is not None:
            return min(starts, key=self._handicapped)
        # A kind that starts far behind the others, or the `bar`, cannot catch up by its λ alone.
        least = min(bar, *(candidate.score for candidate in starts))
        reach = least + max(least, self.taps) / 4
        hopeful = [candidate for candidate in starts if candidate.score <= reach]
        ways = product(hopeful, (1 / _STRIDE, _STRIDE))
        self._foresee([trial for way in ways for trial in self._ladder(*way)])
        if not (walks := self._each(self._walk, hopeful)):
            return min(starts, key=self._handicapped)
        scores = [min(map(self._handicapped, rungs)) for rungs in walks]
        return self._averaged(walks[best := scores.index(min(scores))], hopeful[best].prior.lam)

    def _quadratic(self) -> tuple[Prior, Tensor, Tensor]:
        """The best of some quadratic priors, about its kernel, and the standard error of a tap."""
        h = self.problem.least_squares.h
        prior = guess_prior(h, self.unit, self.size, Settings(), order=3, sharpness=1e6)
        priors = [replace(prior, lam=prior.lam * 4.0**power) for power in range(14)]
        best, h, error = self.risk.shrunk([each.stiffness for each in priors], prior.order)
        if self.taps <= DENSE_TAPS and self.problem.curvature.steep:
            priors += [replace(prior, lam=prior.lam * 4.0**power) for power in range(14, 20)]
            trials = self._foresee([_Trial(each, h, most_rounds=1) for each in priors[best::2]])
            _, prior, h = min(map(self._try, trials), key=lambda each: each.score)
            return prior, h, error
        return priors[best], h, error

    def _walk(self, start: Candidate) -> list[Candidate]:
        """Step λ down and then up, through the valley of the score."""
        rungs = [start, *self._climb(start, 1 / _STRIDE, start.score)]
        least = min(each.score for each in rungs)
        beaten = start.score > least + _TEMPERATURE / 2
        return rungs if beaten else rungs + self._climb(start, _STRIDE, least)

    def _climb(self, foot: Candidate, factor: float, least: float) -> list[Candidate]:
        """Until the score has clearly risen, or a whole ladder has ended with no gain."""
        rungs = [foot]
        for _ in range(_MOST_LADDERS):
            for step in map(self._try, self._foresee(self._ladder(rungs[-1], factor))):
                rungs.append(step)
                if not step.score < least + _TEMPERATURE:
                    return rungs[1:]
                gain, least = least - step.score, min(least, step.score)
            if gain < _WORTH_WHILE:
                break
        return rungs[1:]

    def _averaged(self, rungs: list[Candidate], guess: float) -> Candidate:
        """The best of `rungs`, with their mean log λ under exponential weights.

        The scores are noisy, so a flat valley's middle is safer than its lowest point.
        The noisier they are, the more the first `guess` of λ counts.
        """
        best = min(rungs, key=lambda each: each.score)
        temperature = _TEMPERATURE * (noisiness := self._noisiness(best))
        scores, lams = np.array([(each.score, each.prior.lam) for each in rungs]).T
        scores += (noisiness - 1) * np.square(np.log(lams / guess) / math.log(_STRIDE))
        weights = np.exp((scores.min() - scores) / temperature)
        lam = float(np.exp(np.average(np.log(lams), weights=weights)))
        return best._replace(prior=replace(best.prior, lam=lam))

    def _ladder(self, foot: Candidate, factor: float) -> list[_Trial]:
        lams = (foot.prior.lam * factor ** (rung + 1) for rung in range(_RUNGS))
        warm = self.taps > _FEW_TAPS
        return [_Trial(replace(foot.prior, lam=lam), foot.h, warm=warm) for lam in lams]

    def _foresee(self, trials: list[_Trial]) -> list[_Trial]:
        new = [trial for trial in trials if trial not in self._foreseen]
        room = batch_bytes(self.device) // table_bytes(min(self.taps, DENSE_TAPS))
        if self.device.type == "cuda" and 1 < len(new) <= room:
            # The iterative Hessian takes one order of differences at a time.
            for order in {trial.prior.order * (self.taps > DENSE_TAPS) for trial in new}:
                some = [trial for trial in new if order in (0, trial.prior.order)]
                self._foreseen |= zip(some, self._solved(some), strict=True)
        return trials

    def _try(self, trial: _Trial) -> Candidate:
        return self._foreseen.get(trial) or self._solved([trial])[0]

    def _solved(self, trials: Sequence[_Trial]) -> list[Candidate]:
        priors, starts, most_rounds, warm = zip(*trials, strict=True)
        solution = converge(
            self.problem.data,
            penalty_of(priors, self.size, self.settings.tau, self.device),
            torch.stack(starts),
            nonnegative=signs_of(priors),
            slack=self.problem.slack or self.unit / 4,
            tolerance=1e-3 if most_rounds[0] == 1 else 1e-6,
            most_rounds=min(most_rounds[0], _VAST_ROUNDS) if self.problem.slack else most_rounds[0],
            warm=warm[0],
        )
        scores = [math.inf if math.isnan(n) else n for n in self.risk(solution).tolist()]
        return list(map(Candidate, scores, priors, solution.h))

    def _handicapped(self, candidate: Candidate) -> float:
        # Prediction barely sees the staircase that a first-order prior leaves in a smooth kernel,
        # so that prior must win by more than the score's own noise.
        margin = self._noisiness(candidate) * math.sqrt(self.taps) / 3
        return candidate.score + (candidate.prior.order == 1) * margin

    def _noisiness(self, candidate: Candidate) -> float:
        """Each tap adds about 1 to a good score, or more where a soft image leaves it in doubt."""
        return max(candidate.score / self.taps, 1.0) if candidate.score < math.inf else 1.0

    def _each(self, work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """On a CPU, side by side on threads. A lone item keeps all the threads to itself."""
        shared = len(items) > 1 and self.device.type == "cpu"
        return list(map_ahead(work, items) if shared else map(work, items))


def _support(h: Tensor, error: Tensor) -> tuple[slice, slice] | None:
    """The part of the window that holds every significant tap, if that is under half of it."""
    if not len(places := np.argwhere((h.abs() > _SIGNIFICANT * error).numpy(force=True))):
        return None
    starts = (places.min(0) - _MARGIN).clip(min=0)
    stops = np.minimum(places.max(0) + 1 + _MARGIN, h.shape)
    rows, columns = map(slice, starts.tolist(), stops.tolist())
    return (rows, columns) if 2 * np.prod(stops - starts) < h.numel() else None
