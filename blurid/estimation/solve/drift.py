"""Taking out the drift of the blur within each cell of a grid.

Least squares gives the blur where a cell's texture is, which may be far from its centre. The
neighbours show which way the kernel changes. The cell's folds, which are its parts, show whether
it changes like that within the cell too, or only in steps between cells.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from blurid.estimation.solve.problem import Problem
from blurid.estimation.sums import Sums

_SIGNIFICANT = 5.0  # In standard errors.


def slopes_of(kernels: Tensor, places: NDArray[np.int_], sound: NDArray[np.bool_]) -> Tensor:
    """For each cell, the change of the kernel per cell down and across, (cells, 2, N).

    It is the plane through the `sound` ones among the cell and its eight neighbours.
    """
    slopes = kernels.new_zeros(len(places), 2, kernels.shape[-1])
    for slope, place in zip(slopes, places, strict=True):
        if (near := sound & (abs(places - place).max(1) <= 1)).any():
            plane = np.linalg.pinv(places[near] - places[near].mean(0))
            slope += kernels.new_tensor(plane) @ kernels[near]
    return slopes


def drifts_of(slope: Tensor, folds: int) -> Tensor:
    """How the kernel at the centre of each fold differs from that at the cell's, (folds, N)."""
    side = math.isqrt(folds)
    steps = (torch.arange(side).to(slope) + 0.5) / side - 0.5
    return torch.cartesian_prod(steps, steps) @ slope


def share_within(cells: Iterable[tuple[Problem, Tensor]]) -> float:
    """How much of their drifts the cells show: 1 for a smooth change, 0 for steps or none.

    This is one more unknown of least squares, common to all cells.
    """
    evidence = information = 0.0
    for problem, drifts in cells:
        best, (x_factor, y_factor) = problem.least_squares, problem.factors
        drifts = drifts * (y_factor / x_factor)
        products = problem.products(drifts[:, None])[:, 0]
        pulled, crossed = products[:, :-1], products[:, -1]
        absorbed = pulled.sum(0) @ best.response(pulled.sum(0)[None])[0] / problem.count
        evidence += float(crossed.sum() - (pulled * best.h).sum()) / problem.noise
        information += float((drifts * pulled).sum() - absorbed) / problem.noise
    significant = information > 1 and evidence > _SIGNIFICANT * math.sqrt(information)
    return min(evidence / information, 1.0) if significant else 0.0


def without(folds: Sums, drifts: Tensor) -> Sums:
    """The moments of y − (x − mean) · drift in place of y, fold by fold."""
    means = folds.sides[:, 1, :-2].sum(0) / folds.count.sum().clamp(min=1)
    weights = torch.cat([-drifts, torch.ones_like(drifts[:, :1]), drifts @ means[:, None]], 1)
    row = folds.times(weights[:, None])[:, 0]
    row[:, -2] = (row * weights).sum(1)
    sides = torch.stack([row, folds.sides[:, 1]], 1)
    sides[:, 1, -2] = row[:, -1]
    return replace(folds, sides=sides)
