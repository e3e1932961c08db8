"""The quadratic that touches F at h from above, and its minimum over a subspace."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial

import numpy as np
import torch
from torch import Tensor

from blurid.optim.linalg import RANK_TOLERANCE, pseudo_solve, pull
from blurid.optim.moments import Implicit, Quadratic, reciprocal
from blurid.optim.penalty import Penalty
from blurid.runtime.devices import allocate

_ROWS = 128  # Copied at once, so that they stay in the cache.


class Majorant:
    """The paper's Θ(·, h) for F(h) = ½ mean (y − x · h)² + Ψ(h).

    `gram_h` is ``gram @ h``, for a caller that has it from the recursion.
    """

    def __init__(
        self, data: Quadratic | Implicit, penalty: Penalty, h: Tensor, gram_h: Tensor | None = None
    ) -> None:
        self.data, self.cross, self.penalty = data, data.cross, penalty
        self.pull = data.pull if isinstance(data, Implicit) else partial(pull, gram=data.gram)
        self.scale = reciprocal(data.count).unsqueeze(-1)
        self._touch(h, gram_h)

    def at(self, h: Tensor, gram_h: Tensor | None = None) -> "Majorant":
        """The one that touches the same F at another `h`."""
        other = copy(self)
        other._touch(h, gram_h)
        return other

    def _touch(self, h: Tensor, gram_h: Tensor | None) -> None:
        self.h, penalty = h, self.penalty
        self.gram_h = self.pull(h.unsqueeze(-2)).squeeze(-2) if gram_h is None else gram_h
        self.misfit_gradient = (self.gram_h - self.cross) * self.scale
        self.touches = [term.touch(h) for term in penalty.terms]
        self.gradient, self.weights = penalty.add_gradient(self.misfit_gradient, h, self.touches)

    def step(
        self,
        moves: Tensor,
        *,
        full: bool = False,
        precondition: Callable[[Tensor], Tensor] | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """One step of S3MG: the new h, the new `moves`, and ``gram @ h``.

        The subspace is that of ∇F, h and the latest `moves` (..., memory, N), or the `full` space.
        `precondition` turns the gradient first.
        """
        gradient, h = self.gradient, self.h
        if h.shape != gradient.shape:
            h, moves = h.expand_as(gradient), moves.expand(*gradient.shape[:-1], -1, -1)
        if full:
            inverse = torch.linalg.pinv(self.curvature(), rtol=RANK_TOLERANCE, hermitian=True)
            directions = gradient.unsqueeze(-2) @ inverse
        else:
            downhill = (
                precondition(gradient.unsqueeze(-2)) if precondition else gradient.unsqueeze(-2)
            )
            directions = torch.cat([downhill, h.unsqueeze(-2), moves], -2)
        # A gradient that is only rounding error would walk h along the null space of a singular R.
        steep = _length(gradient) > _length(self.cross) * self.scale * RANK_TOLERANCE
        move, gram_move = self.descend(directions * steep.unsqueeze(-1))
        moves = torch.cat([move.unsqueeze(-2), moves], -2)[..., :-1, :]
        return h + move, moves, self.gram_h + gram_move

    def descend(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        """The move from h to the minimum along `directions` (..., M, N), and ``gram @ move``.

        Steps 7 to 10 of Algorithm 1, written for the move rather than for the new h, which keeps
        its precision near the solution. Directions may be zero or dependent.
        """
        # At unit length, the rank tolerance judges the directions' angles and not their sizes.
        directions = directions / _length(directions).clamp_(min=1e-150)
        pulled = self.pull(directions)
        curvature = self.penalty.restrict(
            pulled * self.scale.unsqueeze(-1), directions, self.weights
        )
        amounts = pseudo_solve(curvature, self.gradient.unsqueeze(-2) @ directions.mT).neg_()
        return (amounts @ directions).squeeze(-2), (amounts @ pulled).squeeze(-2)

    def curvature(
        self, weights: Sequence[Tensor] | None = None, kept: Tensor | None = None
    ) -> Tensor:
        """The paper's A(h) as a matrix, or the same with other `weights` for the terms.

        `kept` (..., rows) selects unknowns. What the penalty has for the others goes to the last.
        """
        assert not isinstance(self.data, Implicit)
        *batch, size = (self.gradient if kept is None else kept).shape
        matrix, slots = allocate(self.h, *batch, size, size), None
        gram = self.data.gram.expand(*batch, -1, -1)
        if kept is not None:
            for member in np.ndindex(*batch):
                places = kept[member]
                for some, target in zip(
                    places.split(_ROWS), matrix[member].split(_ROWS), strict=True
                ):
                    rows = gram[member].index_select(0, some)
                    torch.gather(rows, 1, places.expand(len(some), -1), out=target)
            gram, slots = matrix, kept.new_full(self.gradient.shape, size - 1)
            slots.scatter_(-1, kept, torch.arange(size, device=kept.device).expand_as(kept))
        torch.mul(gram, self.scale.unsqueeze(-1), out=matrix)
        if weights is None:
            weights = [touch.matrices() for touch in self.touches]
        return self.penalty.add_hessian(matrix, weights, slots)


def _length(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=-1, keepdim=True)  # type: ignore[no-any-return]
