"""Moving the anchor of the sums to the solution, by exact products with X.

The stand-in for X W Xᵀ errs in proportion to the distance from the anchor. So the gradient is
taken again at the solution, and the solver runs again. Anderson's mixing of the last few anchors
makes that converge even where the stand-in is crude.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from blurid.estimation.solve.problem import Problem
from blurid.estimation.sums import Sums
from blurid.optim.linalg import pseudo_solve

_MEMORY = 6
_TOLERATED = 0.5  # Of the noise, which it raises by a tenth.
_NEGLIGIBLE = 1e-4  # Of the kernel.
_MANY, _BEARABLE = 1e8, 3e-3  # A pass over so many equations is not made for less of it.

Again = Callable[[int, Tensor], Tensor]
"""Another pass over one band: from a kernel and an intercept for each cell, to what
`Sums.anchored` takes of each cell and fold."""


def anchored(folds: Sums, line: Tensor, residuals: Tensor) -> Sums:
    """`folds` with their total made exact at `line`. Each keeps its own deviation."""
    row = torch.cat([-line[:-1], pad(-line[-1:], (1, 0), value=1.0)])
    own = folds.times(row[None]).squeeze(-2)
    own[:, -2] = own @ row
    shares = folds.count / folds.count.sum().clamp(min=1e-30)
    return folds.anchored(line, own + shares[:, None] * (residuals - own.sum(0)))


def move_from(anchor: Tensor, h: Tensor, problem: Problem) -> Tensor:
    """In the units of `problem`, from an `anchor` in those of the sums."""
    return h.sub(anchor * (problem.factors[1] / problem.factors[0]))


def is_too_far(problem: Problem, h: Tensor, anchor: Tensor, error: float) -> bool:
    """Whether a stand-in that is off by the share `error` moves `h` by much of its noise."""
    move = move_from(anchor, h, problem)
    excess = float(problem.curvature.pull(move[None])[0] @ move) / max(problem.count, 1)
    seen = error * math.sqrt(max(excess, 0) / (len(h) * problem.chance)) > _TOLERATED
    least = _BEARABLE if problem.count > _MANY else _NEGLIGIBLE
    return seen and bool(error * move.norm() > least * h.norm())


class Anderson:
    """Acceleration of a fixed-point iteration: the mix of its last steps that moves least."""

    def __init__(self) -> None:
        self._steps: list[Tensor] = []

    def next(self, point: Tensor, image: Tensor) -> Tensor:
        """The point to try, after `point` has led to `image`."""
        self._steps = [*self._steps[-_MEMORY:], torch.stack([image - point, image])]
        if len(self._steps) == 1:
            return image
        moves, images = torch.stack(self._steps, 1).diff(dim=1)
        lengths = moves.norm(dim=1, keepdim=True).clamp_(min=1e-150)
        moves, images = moves / lengths, images / lengths
        amounts = pseudo_solve(moves @ moves.T, (image - point)[None] @ moves.T)
        return image - amounts[0].matmul(images)
