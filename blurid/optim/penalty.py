"""The paper's penalty: Ψ(h) = ½ hᵀ V₀ h − v₀ · h + Σ ψ(‖V_s h − v_s‖)."""

from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from blurid.optim.moments import as_finite, as_float64, check_count, check_width, common_batch
from blurid.optim.operators import Blocks, as_operator
from blurid.optim.potentials import Potential, Scale
from blurid.runtime.devices import upload
from blurid.runtime.errors import InputError

T = TypeVar("T")


class Touch(NamedTuple):
    """Where a term's majorant touches it."""

    residual: Tensor
    """V h − v, shaped (..., S, G)."""
    length: Tensor
    """The norm of each group, (..., S, 1)."""
    weights: Tensor
    """The paper's b(h), shaped (..., S, 1)."""

    def matrices(self) -> Tensor:
        """Each weight times the identity, (..., S, G, G)."""
        return self.weights.expand(*self.weights.shape[:-1], self.residual.shape[-1]).diag_embed()


class Term:
    """λ Σ_s ψ(‖V_s h − v_s‖), for one potential and one operator.

    `potential` is a name from Table 1 or a `Potential`. `lam` and `delta` are numbers, or tensors
    with a value for each member of the batch. `operator` is V: None for the identity,
    `Differences`, or a dense or sparse (P, N) matrix. Each `group` consecutive rows share one
    norm; `Differences` brings its own groups. `reference` is v, shaped (P,).
    """

    def __init__(
        self,
        potential: str | Potential,
        *,
        lam: Scale,
        delta: Scale = 1.0,
        operator: Any = None,
        group: int = 1,
        reference: Any = None,
    ) -> None:
        lams, deltas = as_float64(lam), as_float64(delta)
        if not ((lams >= 0) & lams.isfinite()).all():
            raise InputError(f"lam must be finite and at least 0, got {lam}")
        if not ((deltas >= 1e-60) & (deltas <= 1e60)).all():  # Potentials take its fourth power.
            raise InputError(f"delta must be finite and above 0, from 1e-60 to 1e60, got {delta}")
        check_count("group", group)
        self.batch = common_batch(lam=lams.shape, delta=deltas.shape)
        self.potential = Potential.named(potential)
        self.lam: Scale = lams[..., None, None] if lams.ndim else float(lams)
        self.delta: Scale = deltas[..., None, None] if deltas.ndim else float(deltas)
        self.operator = as_operator(operator, group)
        self.reference = None if reference is None else as_finite("reference", reference).ravel()

    def check(self, unknowns: int) -> None:
        """Refuse an operator or a reference that does not suit this many unknowns."""
        rows = self.operator.rows(unknowns)
        if self.reference is not None and len(self.reference) != rows:
            sizes = f"{len(self.reference)} values, but its operator has {rows} rows"
            raise InputError(f"a reference has {sizes}")

    def residual(self, h: Tensor) -> Tensor:
        """V h − v, shaped (..., S, G)."""
        z = self.operator.apply(h)
        return z if self.reference is None else z - self.reference.view(z.shape[-2:])

    def value(self, h: Tensor) -> Tensor:
        values = self.potential.value(_magnitude(self.residual(h)), self.delta)
        return (self.lam * values).sum((-2, -1))

    def weights(self, residual: Tensor) -> Tensor:
        """The paper's b(h), shaped (..., S, 1)."""
        return self.potential.weight(_magnitude(residual), self.delta) * self.lam

    def touch(self, h: Tensor) -> Touch:
        length = _magnitude(residual := self.residual(h))
        return Touch(residual, length, self.potential.weight(length, self.delta) * self.lam)

    def add_curvature(self, matrix: Tensor, h: Tensor) -> None:
        """Add Vᵀ Diag(b(h)) V to the contiguous `matrix`."""
        self.operator.add_sandwich(matrix, self.touch(h).matrices())

    def to(self, device: torch.device) -> "Term":
        moved = _moved(self, device)
        moved.operator = self.operator.to(device)
        return moved


class Penalty:
    """A sum of terms, with the paper's V₀ as `ridge` and v₀ as `linear`.

    `ridge` is a number τ for τI, or a positive semi-definite (N, N) matrix. ``Penalty()`` is zero.
    """

    def __init__(self, *terms: Term, ridge: Any = 0.0, linear: Any = None) -> None:
        for term in terms:
            if not isinstance(term, Term):
                raise InputError(
                    f"Penalty takes each Term as an argument, got {type(term).__name__}"
                )
        self.terms = terms
        self.ridge = _as_ridge(ridge)
        self.linear = None if linear is None else torch.atleast_1d(as_finite("linear", linear))
        self.batch = common_batch(
            **{f"term {number}": term.batch for number, term in enumerate(terms, 1)},
            linear=() if self.linear is None else self.linear.shape[:-1],
        )

    def check(self, unknowns: int) -> None:
        """Refuse a penalty that does not suit this many unknowns."""
        for name, values in ("ridge", self.ridge), ("linear", self.linear):
            if isinstance(values, Tensor):
                check_width(name, values.shape[-1], unknowns)
        for term in self.terms:
            term.check(unknowns)

    def value(self, h: Tensor) -> Tensor:
        """Ψ(h), for `h` shaped (..., N)."""
        slope = h @ self.ridge / 2 if isinstance(self.ridge, Tensor) else h * (self.ridge / 2)
        if self.linear is not None:
            slope = slope - self.linear
        return sum((term.value(h) for term in self.terms), (slope * h).sum(-1))

    def add_gradient(
        self, gradient: Tensor, h: Tensor, touches: Sequence[Touch] = ()
    ) -> tuple[Tensor, list[Tensor]]:
        """`gradient` + ∇Ψ(h), and the weights of each term's majorant at `h`.

        `touches` are the terms' at `h`, for a caller that has them.
        """
        gradient = self._add_ridge(gradient, h)
        if self.linear is not None:
            gradient = gradient - self.linear
        touches = touches or [term.touch(h) for term in self.terms]
        for term, (residual, _, weights) in zip(self.terms, touches, strict=True):
            gradient = gradient + term.operator.adjoint(weights * residual)
        return gradient, [touch.weights for touch in touches]

    def restrict(self, pulled: Tensor, directions: Tensor, weights: list[Tensor]) -> Tensor:
        """The paper's B = Dᵀ A D, given `pulled` = R D, both shaped (..., M, N)."""
        matrix = self._add_ridge(pulled, directions) @ directions.mT
        for term, weight in zip(self.terms, weights, strict=True):
            mapped = term.operator.apply(directions)
            matrix = matrix + (mapped * weight.unsqueeze(-3)).flatten(-2) @ mapped.flatten(-2).mT
        return matrix

    def add_curvature(self, matrix: Tensor, h: Tensor) -> Tensor:
        """Add the curvature of Ψ's majorant at `h` to the contiguous `matrix`, in place."""
        return self.add_hessian(matrix, [term.touch(h).matrices() for term in self.terms])

    def add_hessian(
        self, matrix: Tensor, weights: Sequence[Tensor], slots: Tensor | None = None
    ) -> Tensor:
        """Add V₀, and each term's Vᵀ W V for these `weights` W, as `Blocks.add_to` does."""
        if isinstance(self.ridge, Tensor):
            Blocks.whole(self.ridge).add_to(matrix, slots)
        else:
            matrix.diagonal(dim1=-2, dim2=-1).add_(self.ridge)
        for term, each in zip(self.terms, weights, strict=True):
            term.operator.add_sandwich(matrix, each, slots)
        return matrix

    def to(self, device: torch.device) -> "Penalty":
        """The same penalty on `device`."""
        moved = _moved(self, device)
        moved.terms = tuple(term.to(device) for term in self.terms)
        return moved

    def _add_ridge(self, total: Tensor, rows: Tensor) -> Tensor:
        if isinstance(self.ridge, Tensor):
            return total + rows @ self.ridge
        return total.add(rows, alpha=self.ridge) if self.ridge else total


def _as_ridge(ridge: Any) -> Scale:
    matrix = as_finite("ridge", ridge)
    if matrix.ndim == 0 and matrix >= 0:
        return float(matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        got = f"shape {tuple(matrix.shape)}" if matrix.ndim else ridge
        raise InputError(f"ridge must be a number >= 0 or a square matrix, got {got}")
    matrix = (matrix + matrix.T) / 2
    # The slack admits a singular matrix that was rounded in single precision.
    slack = (1e-6 * matrix.trace().abs() + 1e-280).expand(len(matrix))
    if torch.linalg.cholesky_ex(matrix + slack.diag()).info:
        raise InputError("ridge must be positive semi-definite, but it has a negative eigenvalue")
    return matrix


def _magnitude(z: Tensor) -> Tensor:
    return z.abs() if z.shape[-1] == 1 else z.square().sum(-1, keepdim=True).sqrt()


def _moved(owner: T, device: torch.device) -> T:
    moved = copy(owner)
    vars(moved).update(
        {k: upload(v, device) for k, v in vars(owner).items() if isinstance(v, Tensor)}
    )
    return moved
