"""F's Hessian among the unknowns that are free to move, as a Cholesky factor."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from blurid.optim.linalg import cholesky, cholesky_solve
from blurid.optim.majorant import Majorant


@dataclass(frozen=True)
class Hessian:
    """Unknowns that are held at zero are left out, or decoupled from the rest.

    A constraint often holds two thirds of a kernel's taps, and leaving those out makes the factor
    27 times cheaper. A GPU only decouples them, since it would have to wait for their number.
    """

    factor: Tensor
    free: Tensor | None = None
    """Whether each unknown is free, (..., N), unless all are."""
    kept: Tensor | None = None
    """The unknown of each row of the factor, (..., rows), unless it has them all."""

    @staticmethod
    def of(
        majorant: Majorant, weights: Sequence[Tensor], free: Tensor | None, jitter: Tensor | float
    ) -> tuple["Hessian", Tensor]:
        """With these `weights` for the terms, and whether each member failed to be factorised.

        `jitter` times the trace is added to the diagonal.
        """
        if free is not None and free.is_cpu and free.all():
            free = None
        kept, live, first = None, free, 0
        if free is not None and free.is_cpu:
            # One held unknown is kept too, and stands for all of them.
            first, most = map(int, free.sum(-1).aminmax())
            kept = free.argsort(dim=-1, descending=True, stable=True)[..., : most + 1]
            live = free.gather(-1, kept)
        matrix = majorant.curvature(weights, kept)
        diagonal = matrix.diagonal(dim1=-2, dim2=-1)
        lift = diagonal.sum(-1, keepdim=True).mul_(jitter).add_(1e-280)
        if live is not None:
            ones = live[..., first:].to(matrix.dtype)
            matrix[..., first:, :].mul_(ones.unsqueeze(-1))
            matrix[..., first:].mul_(ones.unsqueeze(-2))
            lift = lift.where(live, 1.0)
        diagonal += lift
        factor, failed = cholesky(matrix)
        return Hessian(factor, free, kept), failed

    def member(self, index: int) -> "Hessian":
        free, kept = (None if part is None else part[index] for part in (self.free, self.kept))
        return Hessian(self.factor[index], free, kept)

    def precondition(self, rows: Tensor) -> Tensor:
        return self.solve(rows)

    def solve(self, rows: Tensor, tolerance: float = 0.0) -> Tensor:
        """`rows` (..., M, N) times the exact inverse, with zeros for the held unknowns."""
        solved = cholesky_solve(self.factor, self._reduced(rows))
        if self.kept is None:
            return solved
        whole = solved.new_zeros(*solved.shape[:-1], rows.shape[-1])
        return whole.scatter_(-1, self.kept.unsqueeze(-2).expand_as(solved), solved)

    def _reduced(self, rows: Tensor) -> Tensor:
        if self.free is not None:
            rows = rows * self.free.unsqueeze(-2)
        if self.kept is None:
            return rows
        return rows.gather(-1, self.kept.unsqueeze(-2).expand(*rows.shape[:-1], -1))
