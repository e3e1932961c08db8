"""Choosing a prior from the moments, by cross-validation over the folds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from blurid.estimation.limits import table_bytes
from blurid.estimation.settings import Settings
from blurid.estimation.solve.priors import Prior, guess_prior, penalty_of, signs_of
from blurid.estimation.solve.problem import Problem
from blurid.estimation.solve.risk import FEW_TAPS, Risk
from blurid.optim.convergence import converge
from blurid.runtime.devices import batch_bytes
from blurid.runtime.threads import map_ahead

_STRIDE = 2.5  # The factor between the values of λ that are tried.
_RUNGS, _MOST_LADDERS = 3, 3
_WORTH_WHILE = 0.5  # The least gain in score for which the search goes on.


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

    def __init__(self, problem: Problem, size: tuple[int, int], settings: Settings) -> None:
        self.problem, self.size, self.settings = problem, size, settings
        self.unit, self.risk = problem.chance, Risk(problem, size)
        self.taps, self.device = math.prod(size), problem.means.device
        self._foreseen: dict[_Trial, Candidate] = {}

    def best(self) -> Candidate:
        """The prior that predicts best.

        Without the constraint h ≥ 0 a candidate costs many times as much, so those kinds are
        searched only if lifting it helps the best candidate that has it.
        """
        draft, settings = self._draft(), self.settings
        orders = [settings.order] if settings.order else [1, 3] if self._open else [1]
        if settings.nonnegative or not self._open:
            return self._best_kind(draft.h, orders, [settings.nonnegative])
        if self.taps <= FEW_TAPS:
            return self._best_kind(draft.h, orders, [True, False])
        bound = self._best_kind(draft.h, orders, [True], bar=draft.score)
        lifted = self._try(_Trial(replace(bound.prior, nonnegative=False), bound.h, warm=True))
        if lifted.score > bound.score - _WORTH_WHILE:
            return bound
        return min(self._best_kind(draft.h, orders, [False]), lifted, key=self._handicapped)

    def like(self, prior: Prior, draft: Tensor) -> Candidate:
        """The best prior of the same kind as `prior`, with its scales from the kernel `draft`."""
        return self._best_kind(draft, [prior.order], [prior.nonnegative])

    @property
    def _open(self) -> bool:
        return (self.settings.penalty, self.settings.lam, self.settings.delta) == (None, None, None)

    def _best_kind(
        self, draft: Tensor, orders: list[int], signs: list[bool], bar: float = math.inf
    ) -> Candidate:
        kinds = [(order, 0.01 if order == 1 else 0.1) for order in orders]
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
        reach = min(bar, *(candidate.score for candidate in starts)) + self.taps / 4
        hopeful = [candidate for candidate in starts if candidate.score <= reach]
        ways = product(hopeful, (1 / _STRIDE, _STRIDE))
        self._foresee([trial for way in ways for trial in self._ladder(*way)])
        return min(self._each(self._walk, hopeful) or starts, key=self._handicapped)

    def _draft(self) -> Candidate:
        """A first kernel to take scales from, under the best of some quadratic priors."""
        h = self.problem.least_squares.h
        prior = guess_prior(h, self.unit, self.size, Settings(), order=3, sharpness=1e6)
        priors = [replace(prior, lam=prior.lam * 16.0**power) for power in range(5)]
        promising = self.risk.promising([each.stiffness for each in priors], prior.order)
        first, *others = self._foresee([_Trial(priors[n], h, most_rounds=1) for n in promising])
        best = self._try(first)
        for step in map(self._try, others):
            if step.score > best.score:
                break
            best = step
        return best

    def _walk(self, start: Candidate) -> Candidate:
        """Step λ down, or else up, for as long as the score improves."""
        lower = self._climb(start, 1 / _STRIDE)
        return self._climb(start, _STRIDE) if lower is start else lower

    def _climb(self, candidate: Candidate, factor: float) -> Candidate:
        for _ in range(_MOST_LADDERS):
            for step in map(self._try, self._foresee(self._ladder(candidate, factor))):
                gain = candidate.score - step.score
                candidate = step if gain > 0 else candidate
                if not gain >= _WORTH_WHILE:
                    return candidate
        return candidate

    def _ladder(self, foot: Candidate, factor: float) -> list[_Trial]:
        lams = (foot.prior.lam * factor ** (rung + 1) for rung in range(_RUNGS))
        warm = self.taps > FEW_TAPS
        return [_Trial(replace(foot.prior, lam=lam), foot.h, warm=warm) for lam in lams]

    def _foresee(self, trials: list[_Trial]) -> list[_Trial]:
        new = [trial for trial in trials if trial not in self._foreseen]
        room = batch_bytes(self.device) // table_bytes(self.taps)
        if self.device.type == "cuda" and 1 < len(new) <= room:
            self._foreseen |= zip(new, self._solved(new), strict=True)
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
            slack=self.unit / 4,
            most_rounds=most_rounds[0],
            warm=warm[0],
        )
        scores = [math.inf if math.isnan(n) else n for n in self.risk(solution).tolist()]
        return list(map(Candidate, scores, priors, solution.h))

    def _handicapped(self, candidate: Candidate) -> float:
        # Prediction barely sees the staircase that a first-order prior leaves in a smooth kernel,
        # so that prior must win by more than the score's own noise.
        return candidate.score + (candidate.prior.order == 1) * math.sqrt(self.taps) / 3

    def _each(self, work: Callable[[Any], Candidate], items: Sequence[Any]) -> list[Candidate]:
        """On a CPU, side by side on threads. A lone item keeps all the threads to itself."""
        shared = len(items) > 1 and self.device.type == "cpu"
        return list(map_ahead(work, items) if shared else map(work, items))
