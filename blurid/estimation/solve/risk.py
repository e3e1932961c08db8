"""Scoring a candidate kernel by cross-validation over the folds."""

import math
from functools import reduce

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from blurid.estimation.solve.problem import Problem
from blurid.optim.convergence import Solution
from blurid.runtime.devices import batch_bytes, download, upload

FEW_TAPS = 16 * 16
"""Up to here the algebra takes less time than its calls do, so no short cut pays."""

_STEEP = 100.0  # Median over fifth percentile: under 20 for sensors, over 1,000 after upsampling.


class Risk:
    """An estimate of a candidate's error, up to a constant, in units of `Problem.chance`.

    This is cross-validation over the folds, to first order: the distance to least squares, plus
    twice the covariance of the two. Errors are weighed by the square root of R. R itself would
    give the error of prediction, which barely sees the kernel's fine detail; any lower power lets
    the noise in directions that the image does not excite swamp the estimate.
    """

    def __init__(self, problem: Problem, size: tuple[int, int]) -> None:
        best = problem.least_squares
        self.problem, self.h, self.root = problem, best.h, square_root(problem, size)
        spectrum, self.scatter = self.root.spectrum, self._scatter(best, problem.first_forces)
        known = spectrum >= spectrum.max().minimum(problem.chance / best.h.square().mean())
        self.scale = spectrum.where(known, torch.nan).nanmedian().sqrt() / problem.chance
        self.noise = 2 * self.root(self.scatter)

    def __call__(self, solution: Solution) -> Tensor:
        away, noise = solution.h - self.h, self._scatter(solution, self.problem.forces(solution.h))
        return ((self.root(away) * away).sum(-1) + (noise * self.noise).sum((-2, -1))) * self.scale

    def _scatter(self, solution: Solution, forces: Tensor) -> Tensor:
        if self.problem.denoiser is not None:
            forces = self.problem.doubts(solution.h, forces)
        return solution.response(forces)

    def promising(self, weights: list[float], order: int) -> range:
        """Which of these weights of a quadratic prior on the differences are worth a solve.

        Where the cosines serve, such a prior just shrinks each of them, and that shows the best.
        """
        if not isinstance(root := self.root, _Cosines):
            return range(len(weights))
        spectrum, (h, *scatter) = download(
            root.spectrum, root.analysed(torch.cat([self.h[None], self.scatter]))
        )
        steps = (np.square(2 * np.sin(np.pi * np.arange(n) / (2 * n))) for n in h.shape)
        stiffness, spectrum = np.add.outer(*steps) ** order, spectrum.reshape(h.shape)
        kept = spectrum / (spectrum + np.multiply.outer(weights, stiffness))
        errors = np.square((1 - kept) * h) + 2 * kept * np.square(scatter).sum(0)
        best = int((errors * np.sqrt(spectrum)).sum((1, 2)).argmin())
        return range(best, best + 1)


class _Eigenvectors:
    def __init__(self, problem: Problem) -> None:
        self.spectrum, self.axes = torch.linalg.eigh(problem.data.gram / problem.count)
        self.weights = self.spectrum.clamp(min=0).sqrt()

    def __call__(self, rows: Tensor) -> Tensor:
        return (rows @ self.axes * self.weights) @ self.axes.T  # type: ignore[no-any-return]


class _Cosines:
    """R = L Lᵀ is nearly a convolution, so with cosines C, √R ≈ L C diag(1 / √spectrum) Cᵀ Lᵀ."""

    def __init__(self, problem: Problem, size: tuple[int, int]) -> None:
        self.factor, self.size = problem.least_squares.hessian.factor, size
        self.down, self.across = (upload(_dct(side), self.factor.device) for side in size)
        at_once = max(batch_bytes(self.factor.device) // (8 * len(self.factor)), 1)
        parts = (self.analysed(rows).square_().sum(0) for rows in self.factor.T.split(at_once))
        self.spectrum = reduce(torch.add, parts).flatten()
        self.weights = self.spectrum.rsqrt().view(size)

    def analysed(self, rows: Tensor) -> Tensor:
        return self.down @ (rows.reshape(*rows.shape[:-1], *self.size) @ self.across.T)

    def __call__(self, rows: Tensor) -> Tensor:
        waves = self.analysed(rows @ self.factor) * self.weights
        return (self.down.T @ waves @ self.across).flatten(-2) @ self.factor.T


def square_root(problem: Problem, size: tuple[int, int]) -> _Cosines | _Eigenvectors:
    """The product of some rows with about √R. It has R's `spectrum` too.

    Eigenvectors cost as much as twenty factorisations. The cosines cannot stand in for them where
    the spectrum falls steeply, because the strong frequencies then leak into the weak ones.
    """
    if math.prod(size) > FEW_TAPS:
        spectrum = (cosines := _Cosines(problem, size)).spectrum
        if spectrum.median() < _STEEP * spectrum.kthvalue(len(spectrum) // 20).values:
            return cosines
    return _Eigenvectors(problem)


def _dct(side: int) -> NDArray[np.float64]:
    waves = np.cos(np.outer(np.arange(side), np.arange(side) + 0.5) * np.pi / side)
    return np.asarray(waves / np.linalg.norm(waves, axis=1, keepdims=True))
