"""The problem of each cell of a grid: referred to its centre, and helped by neighbours if weak."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from blurid.estimation.limits import table_bytes
from blurid.estimation.solve.drift import drifts_of, share_within, slopes_of, without
from blurid.estimation.solve.priors import Prior, appraise
from blurid.estimation.solve.problem import Problem, detail_of
from blurid.estimation.solve.scene import SceneMoments
from blurid.estimation.sums import Sums
from blurid.runtime.threads import map_ahead

_LEAST_EQUATIONS = 10  # For each tap.
_TOLERATED = 0.08  # A neighbour's kernel may differ by as much as this anyway.
_HOPELESS = 5.0  # The relative error of least squares at which only the prior is left.
_LOANS = (1 / 256, 1 / 64, 1 / 16, 1 / 4, 1.0)
_DRIFT_ROUNDS = 2
_KEPT_BYTES = 32 << 20  # Of tables, each of which has a factor too.


class Cells:
    """One band of a scene, given its problem, prior and kernel for the whole of it."""

    def __init__(
        self, scene: SceneMoments, band: int, whole: Problem, prior: Prior, h: Tensor
    ) -> None:
        self.scene, self.whole, self.prior, self.h = scene, whole, prior, h
        rows, columns = scene.layout.size
        self.size, self._problem = (rows, columns), partial(scene.problem, band=band)
        self.folds = scene.folds[:, band]
        self._kept: dict[int, Problem] = {}
        self.places = np.array(list(np.ndindex(*(scene.layout.grid or ()))))
        self.slopes, self.share = h.new_zeros(len(self.places), 2, len(h)), 0.0
        self.kernels = (h * (whole.factors[0] / whole.factors[1])).expand(len(self.places), -1)
        self._judge()
        plain = not prior.lam or len(self.places) == 1
        for _ in range(0 if plain else _DRIFT_ROUNDS):
            self.slopes = slopes_of(self.kernels, self.places, self.sound)
            self.share = share_within(
                (self._with_drift(cell), self._drifts(cell))
                for cell in np.flatnonzero(self.sound).tolist()
            )
            if not self.share:
                break
            self._judge()

    def problem(self, cell: int) -> tuple[Problem, Tensor, bool]:
        """A cell's problem, a rough kernel in its units, and whether it borrows."""
        if not self.sound.any() or len(self.places) == 1:
            return self.whole, self.h, not self.sound.any()
        sound = bool(self.sound[cell])
        problem, h = (self._own(cell), self.kernels[cell]) if sound else self._helped(cell)
        return problem, h * (problem.factors[1] / problem.factors[0]), not sound

    def own(self, cell: int) -> tuple[Problem, Tensor]:
        """A cell's problem as it was measured, and its rough kernel in those units."""
        problem = self._with_drift(cell)
        return problem, self.kernels[cell] * (problem.factors[1] / problem.factors[0])

    def _judge(self) -> None:
        """A cell is weak if its kernel would be both poor and much poorer than the best cells'."""
        cells = range(len(self.places))
        found = list(map_ahead(lambda n: self._appraise(self._own(n), self.kernels[n]), cells))
        doubts = np.array([doubt for _, doubt in found])
        self.kernels = torch.stack([h for h, _ in found])
        self.limit = max(_TOLERATED, 2 * float(np.quantile(doubts, 0.25, method="lower")))
        self.sound = doubts < self.limit

    def _own(self, cell: int) -> Problem:
        return self._problem(self._folds(cell)) if self.share else self._with_drift(cell)

    def _with_drift(self, cell: int) -> Problem:
        """Its problem as it was measured. That is asked for three times, so some are kept."""
        problem = self._kept.get(cell) or self._problem(self.folds[cell])
        if len(self._kept) * table_bytes(len(self.h)) < _KEPT_BYTES:
            self._kept[cell] = problem
        return problem

    def _drifts(self, cell: int) -> Tensor:
        return drifts_of(self.slopes[cell], self.folds.batch[1])

    def _folds(self, cell: int) -> Sums:
        folds = self.folds[cell]
        return without(folds, self.share * self._drifts(cell)) if self.share else folds

    def _lent(self, lender: int, cell: int) -> Sums:
        """The lender's folds, with its kernel carried up to one cell along its slopes."""
        way = self.h.new_tensor((self.places[lender] - self.places[cell]).clip(-1, 1))
        change = self.share * way @ self.slopes[lender]
        return without(self._folds(lender), change.expand(self.folds.batch[1], -1))

    def _helped(self, cell: int) -> tuple[Problem, Tensor]:
        """A weak cell's problem and kernel, with the least loan from its neighbours that will do.

        The nearest sound cells have equal say, or the busiest would pass its own blur on.
        """
        distances = np.where(self.sound, abs(self.places - self.places[cell]).sum(1), np.inf)
        lenders = np.flatnonzero(distances == distances.min()).tolist()
        lent = Sums.stack([self._lent(lender, cell) for lender in lenders])
        energies = detail_of(lent).sum(-1)
        loan = lent.map(lambda part: torch.tensordot(energies.min() / energies, part, 1))
        own, h = self._folds(cell), self.kernels[lenders].mean(0)
        for part in _LOANS:
            problem = self._problem(own.map(torch.clone).add_(loan, part))
            h, doubt = self._appraise(problem, h)
            if doubt < self.limit / 2:
                break
        return problem, h

    def _appraise(self, problem: Problem, start: Tensor) -> tuple[Tensor, float]:
        """A rough kernel and the relative error to expect of it, in the units of the moments."""
        whole = self.whole
        if problem.count < _LEAST_EQUATIONS * len(self.h) or min(problem.variances) < 1e-12:
            return start, math.inf
        if problem.uncertainty > max(_HOPELESS, 10 * whole.uncertainty * len(self.places) ** 0.5):
            return start, math.inf
        # The same belief about the kernel weighs more against fewer or noisier equations.
        weight = (problem.noise / problem.count) / (whole.noise / whole.count)
        prior = replace(self.prior, lam=self.prior.lam * weight)
        gain = problem.factors[0] / problem.factors[1]
        h, doubt = appraise(problem, prior, start / gain)
        return h * gain, doubt
