"""F's Hessian for an image of many unknowns: known by its products, and inverted by iteration."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from blurid.optim import cosines
from blurid.optim.majorant import Majorant
from blurid.optim.moments import Implicit, reciprocal
from blurid.optim.operators import KernelDifferences, Operator
from blurid.runtime.caching import cached

Map = Callable[[Tensor], Tensor]

_LEVELS = 3
_TOLERANCE, _MOST_STEPS = 0.1, 100
_STEPS_A_LOOK = 4  # The host waits for a GPU to see whether it is done.
_SINGLE = 1e-7  # Over this share of the largest eigenvalue, single precision serves a rough solve.


def conjugate_gradients(
    product: Map, precondition: Map, rows: Tensor, tolerance: float, most_steps: int
) -> Tensor:
    """`rows` (..., N) times the inverse. For a quadratic, S3MG's steps reduce to these."""
    solved, rest, direction = torch.zeros_like(rows), rows.clone(), precondition(rows)
    size = _dot(rest, direction)
    goal, tiny = size * tolerance**2, torch.finfo(rows.dtype).tiny
    for step in range(1, most_steps + 1):
        pushed = product(direction)
        length = size * (size > goal) / _dot(direction, pushed).clamp_(min=tiny)
        solved.addcmul_(direction, length)
        downhill = precondition(rest.addcmul_(pushed, length, value=-1))
        before, size = size, _dot(rest, downhill)
        if (rows.is_cpu or step % _STEPS_A_LOOK == 0) and (size <= goal).all():
            break
        direction = downhill.addcmul_(direction, size / before.clamp_(min=tiny))
    return solved


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1, keepdim=True)


@dataclass(frozen=True)
class IterativeHessian:
    """Among the unknowns that are `free`. Its memory grows only with their number.

    Where the penalty's weight is even, the Hessian is nearly diagonal among the cosines. The
    preconditioner blends the inverses for a few such weights, after Fessler and Booth (1999).
    """

    data: Implicit
    ridge: Tensor | float
    terms: Sequence[tuple[Operator, Tensor]]
    """Each with its weights, (..., G, G, S)."""
    free: Tensor | None
    shares: Tensor
    """Of each level of weight in each unknown, (..., levels, N)."""
    factors: Tensor
    """Those of the cosines at each level, (..., levels, rows, columns)."""

    @staticmethod
    def of(
        majorant: Majorant, weights: Sequence[Tensor], free: Tensor | None, jitter: Tensor | float
    ) -> tuple["IterativeHessian", Tensor]:
        """As `Hessian.of`, for a number as the ridge and at most one term. It cannot fail."""
        data, penalty, h = majorant.data, majorant.penalty, majorant.gradient
        assert isinstance(data, Implicit) and data.spectrum is not None
        spectrum = (data.spectrum * majorant.scale[..., None] + penalty.ridge).unsqueeze(-3)
        size, shares, terms = spectrum.shape[-2:], torch.ones_like(h).unsqueeze(-2), []
        for term, matrices in zip(penalty.terms, weights, strict=True):
            assert isinstance(term.operator, KernelDifferences)
            terms.append((term.operator, matrices.movedim(-3, -1).contiguous()))
            order, groups = term.operator.order, terms[-1][1].diagonal(dim1=-3, dim2=-2).mean(-1)
            means = avg_pool2d(groups.view(-1, size[0] + order, size[1] + order), order + 1, 1)
            shares, levels = _levels(means.view(*h.shape[:-1], 1, -1))
            spectrum = spectrum + levels[..., None] * cosines.roughness(size, h.device) ** order
        shares = shares if free is None else shares * free.unsqueeze(-2)
        factors = spectrum.reciprocal().expand(*shares.shape[:-1], -1, -1)
        found = IterativeHessian(data, penalty.ridge, terms, free, shares, factors)
        return found, h.new_zeros(h.shape[:-1], dtype=torch.bool)

    def member(self, index: int) -> "IterativeHessian":
        return IterativeHessian(
            self.data.members[index] if self.data.members else self.data,
            self.ridge,
            [(operator, weights[index]) for operator, weights in self.terms],
            None if self.free is None else self.free[index],
            self.shares[index],
            self.factors[index],
        )

    def precondition(self, rows: Tensor) -> Tensor:
        """`rows` (..., M, N) times a rough inverse."""
        shares, factors = self.shares.unsqueeze(-3), self.factors.unsqueeze(-4)
        amounts = cosines.analysed(rows.unsqueeze(-2) * shares, factors.shape[-2:])
        return cosines.synthesised(amounts.mul_(factors)).mul_(shares).sum(-2)

    def product(self, rows: Tensor) -> Tensor:
        pushed = (
            self.data.pull(rows) * reciprocal(self.data.count).to(rows)[..., None, None]
            + self.ridge * rows
        )
        for operator, weights in self.terms:
            groups = operator.apply(rows).mT
            pushed += operator.adjoint((weights.unsqueeze(-4) * groups.unsqueeze(-3)).sum(-2).mT)
        return pushed if self.free is None else pushed.mul_(self.free.unsqueeze(-2))

    def solve(self, rows: Tensor, tolerance: float = _TOLERANCE) -> Tensor:
        """`rows` (..., M, N) times the inverse, with zeros for the held unknowns."""
        rows = rows if self.free is None else rows * self.free.unsqueeze(-2)
        rows = rows.expand(*self.shares.shape[:-2], *rows.shape[-2:])
        own = self._single if tolerance >= _TOLERANCE else self
        scale = rows.norm(dim=-1, keepdim=True)
        rows = (rows / scale.clamp(min=1e-300)).to(own.shares)
        solved = conjugate_gradients(own.product, own.precondition, rows, tolerance, _MOST_STEPS)
        return solved.mul(scale)

    @cached
    def _single(self) -> "IterativeHessian":
        least, most = self.factors.aminmax()
        if not least > _SINGLE * most:
            return self
        terms = [(operator, weights.float()) for operator, weights in self.terms]
        return replace(self, terms=terms, shares=self.shares.float(), factors=self.factors.float())


def _levels(weights: Tensor) -> tuple[Tensor, Tensor]:
    """A few levels (..., levels, 1) that span `weights` (..., 1, N), after their shares in each."""
    logs, steps = weights.clamp(min=1e-300).log_(), torch.arange(_LEVELS).to(weights)[:, None]
    low, high = logs.aminmax(dim=-1, keepdim=True)
    step = (high - low).clamp_(min=1e-9) / _LEVELS
    places = ((logs - low) / step - 0.5).clamp_(0, _LEVELS - 1)
    return (1 - (places - steps).abs_()).clamp_(min=0).sqrt_(), (low + (steps + 0.5) * step).exp_()
