"""Scoring a candidate kernel by cross-validation over the folds."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from blurid.estimation.limits import DENSE_TAPS
from blurid.estimation.solve.problem import Problem
from blurid.optim import cosines
from blurid.optim.convergence import Solution

_FEW = 4


class Risk:
    """An estimate of a candidate's error, up to a constant, in units of `Problem.chance`.

    This is cross-validation over the folds, to first order: the distance to least squares, plus
    twice the covariance of the two. Errors are weighed by about the square root of R. R itself
    would give the error of prediction, which barely sees the kernel's fine detail; any lower power
    lets the noise in directions that the image does not excite swamp the estimate.

    The weight is R M R, where M is R to the power -3/2. So R is never inverted.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, best = problem, problem.least_squares
        self._spectrum = spectrum = problem.curvature.spectrum / problem.count
        self._metric = problem.curvature.power(-1.5)
        known = spectrum >= spectrum.max().minimum(problem.chance / best.h.square().mean())
        middle = (known.sum().view(1) - 1) // 2
        typical = spectrum.where(known, torch.inf).flatten().sort().values[middle]
        self._scale = typical.sqrt() * problem.count**1.5 / problem.chance
        self._forces = self._doubts(best.h, problem.first_forces)
        self._noise = 2 * problem.curvature.pull(self._metric(self._forces)) / problem.count

    def __call__(self, solution: Solution) -> Tensor:
        problem, h = self.problem, solution.h
        away = (problem.curvature.pull(h.unsqueeze(-2)) - problem.data.cross) / problem.count
        followed = solution.response(self._doubts(h, problem.forces(h))) * self._noise
        distance = (self._metric(away) * away).sum((-2, -1))
        return distance.add(followed.sum((-2, -1))).mul(self._scale)

    def _doubts(self, h: Tensor, forces: Tensor) -> Tensor:
        if h.shape[-1] > DENSE_TAPS and forces.shape[-2] > _FEW:
            # Each costs a solve. Differences of the folds' samples have their covariance too.
            forces = pad(forces, (0, 0, 0, -forces.shape[-2] % (2 * _FEW))).unflatten(
                -2, (-1, 2, _FEW)
            )
            forces = forces.diff(dim=-3).sum((-4, -3))
        return self.problem.doubts(h, forces) if self.problem.curvature.corrected else forces

    def shrunk(self, weights: list[float], order: int) -> tuple[int, Tensor, Tensor]:
        """Which of these weights of a quadratic prior on the differences scores best.

        Such a prior just shrinks each cosine, so this takes no solve. About its kernel follows, and
        then the standard error of a tap.
        """
        problem, spectrum = self.problem, self._spectrum
        rows = torch.cat([problem.least_squares.h[None], problem.inverse(self._forces)])
        h, scatter = cosines.analysed(rows, problem.size).split([1, len(rows) - 1])
        stiffness = cosines.roughness(problem.size, spectrum.device) ** order
        kept = spectrum / torch.stack([spectrum + weight * stiffness for weight in weights])
        variances = scatter.square().sum(0)
        errors = ((1 - kept) * h).square() + 2 * kept * variances
        best = int((errors * spectrum.sqrt()).sum((1, 2)).argmin())
        return (
            best,
            cosines.synthesised(kept[best] * h[0]),
            (kept[best].square() * variances).mean().sqrt(),
        )
