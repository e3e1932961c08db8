"""The running estimate, for a callback, a report or an early stop: one S3MG step for each block."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from blurid.estimation.settings import Settings
from blurid.estimation.solve.priors import Prior, given_prior, penalty_of
from blurid.estimation.solve.problem import Problem
from blurid.estimation.solve.search import Search
from blurid.estimation.sums import Sums
from blurid.optim.convergence import converge
from blurid.optim.majorant import Majorant

_SEARCH_GROWTH = 4.0
_TOLERANCE = 1e-3


class RunningKernel:
    """Of one band. `problem_of` makes its problem from some folds, and `h` is a first kernel."""

    def __init__(
        self, problem_of: Callable[[Sums], Problem], settings: Settings, h: Tensor
    ) -> None:
        self._problem_of, self._settings, self.h = problem_of, settings, h
        self._problem: Problem | None = None
        self._searched = 0.0
        self.prior: Prior | None = given_prior(settings)

    def renew(self, folds: Sums, *, searching: bool) -> None:
        """Bring the units, the prior and the preconditioner up to date, and converge under them."""
        problem, settings = self._problem_of(folds), self._settings
        if problem.count < 2 or min(problem.variances) < 1e-12:
            return
        start = self.h * (problem.factors[1] / problem.factors[0])
        if given_prior(settings) is None:
            if self._problem is None or (
                searching and problem.count >= _SEARCH_GROWTH * self._searched
            ):
                _, self.prior, start = Search(problem, settings).best()
                self._searched = problem.count
            elif self.prior and settings.lam is None:  # The same belief weighs less against more.
                self.prior = replace(
                    self.prior, lam=self.prior.lam * self._problem.count / problem.count
                )
        assert self.prior
        self._penalty = penalty_of([self.prior], problem.size, settings.tau, start.device)
        solution = converge(
            problem.data,
            self._penalty,
            start[None],
            nonnegative=self.prior.nonnegative,
            tolerance=_TOLERANCE,
        )
        self._problem = problem
        self._total = folds.sum().map(torch.clone)
        self._hessian = solution.hessian
        self._h, self._moves = solution.h, torch.zeros_like(solution.h).unsqueeze(-2)
        self.h = problem.line(self._h[0])[:-1]

    @torch.inference_mode()
    def step(self, block: Sums) -> None:
        """Move in the span of the preconditioned gradient, the estimate and its last move."""
        if (problem := self._problem) is None or self.prior is None:
            return
        majorant = Majorant(problem.extended(self._total.add_(block)), self._penalty, self._h)
        self._h, self._moves, _ = majorant.step(
            self._moves, precondition=self._hessian.precondition
        )
        self._h = self._h.clamp(min=0 if self.prior.nonnegative else -math.inf)
        self.h = self._h[0] * (problem.factors[0] / problem.factors[1])
