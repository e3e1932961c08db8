"""Scoring a candidate kernel by cross-validation over the folds."""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from blurid.estimation.solve.problem import Problem
from blurid.optim.convergence import Solution
from blurid.runtime.devices import batch_bytes, upload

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
        self.h, self.forces = best.h, problem.forces if problem.denoiser is None else problem.doubts
        spectrum, root = square_root(problem, size)
        known = spectrum >= spectrum.max().minimum(problem.chance / best.h.square().mean())
        self.root, self.scale = (
            root,
            spectrum.where(known, torch.nan).nanmedian().sqrt() / problem.chance,
        )
        self.noise = 2 * root(best.response(self.forces(best.h)))

    def __call__(self, solution: Solution) -> Tensor:
        away, noise = solution.h - self.h, solution.response(self.forces(solution.h))
        return ((self.root(away) * away).sum(-1) + (noise * self.noise).sum((-2, -1))) * self.scale


def square_root(
    problem: Problem, size: tuple[int, int]
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """The spectrum of R, and the product of some rows with about √R.

    Eigenvectors cost as much as twenty factorisations. R = L Lᵀ is nearly a convolution, so the
    cosines C can stand in for them: √R ≈ L C diag(1 / √spectrum) Cᵀ Lᵀ. That fails where the
    spectrum falls steeply, because the strong frequencies then leak into the weak ones.
    """
    if math.prod(size) > FEW_TAPS:
        factor = problem.least_squares.hessian.factor
        down, across = (_cosines(side, factor.device) for side in size)

        def analysed(rows: Tensor) -> Tensor:
            return down @ (rows.unflatten(-1, size) @ across.T)

        at_once = max(batch_bytes(factor.device) // (8 * len(factor)), 1)
        parts = (analysed(rows).square_().sum(0) for rows in factor.T.split(at_once))
        spectrum = reduce(torch.add, parts).flatten()
        weights = spectrum.rsqrt().view(size)

        def root(rows: Tensor) -> Tensor:
            return (down.T @ (analysed(rows @ factor) * weights) @ across).flatten(-2) @ factor.T

        if spectrum.median() < _STEEP * spectrum.kthvalue(len(spectrum) // 20).values:
            return spectrum, root
    spectrum, axes = torch.linalg.eigh(problem.data.gram / problem.count)
    weighed = axes * spectrum.clamp(min=0).sqrt()
    return spectrum, lambda rows: rows @ axes @ weighed.T


def _cosines(side: int, device: torch.device) -> Tensor:
    """The orthonormal DCT-II."""
    waves = np.cos(np.outer(np.arange(side), np.arange(side) + 0.5) * np.pi / side)
    return upload(waves / np.linalg.norm(waves, axis=1, keepdims=True), device)
