"""Second-order moments of a stream of equations, and the blocks that such a stream is made of."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from blurid.optim.linalg import pull
from blurid.runtime.devices import allocate
from blurid.runtime.errors import InputError


class Quadratic(Protocol):
    """All that an MM step needs of the data: R = gram / count and r = cross / count."""

    @property
    def gram(self) -> Tensor: ...
    @property
    def cross(self) -> Tensor: ...
    @property
    def count(self) -> Tensor: ...


@dataclass(frozen=True)
class Sums:
    """A `Quadratic` given outright."""

    gram: Tensor
    cross: Tensor
    count: Tensor


@dataclass(frozen=True)
class Implicit:
    """A `Quadratic` that is known through its product ``rows @ gram``. That suffices for S3MG."""

    pull: Callable[[Tensor], Tensor]
    cross: Tensor
    count: Tensor
    spectrum: Tensor | None = None
    """If the unknowns are an image: the diagonal of `gram` among its cosines, shaped like it."""
    members: "Sequence[Implicit]" = ()
    """Those of a batch, if they differ."""


@dataclass(frozen=True)
class Moments:
    """Sums over equations y ≈ x · h. They add, so streams can be split, merged and replayed.

    `table` is Σ z zᵀ for z = (x, y, 1), shaped (..., N + 2, N + 2) with any leading batch axes.
    Divided by `count`, `gram`, `cross` and `energy` are the paper's R, r and ρ for one equation.
    """

    table: Tensor

    @staticmethod
    def of(x: Any, y: Any) -> "Moments":
        """The moments of the equations y ≈ Xᵀ h, for X shaped (..., N, Q) and y (..., Q)."""
        return DenseBlock(x, y).moments()

    @classmethod
    def assemble(cls, gram: Tensor, cross: Tensor, sums: Tensor, scalars: Tensor) -> "Moments":
        """Moments from Σ x xᵀ, Σ x y, Σ x, and the 2 x 2 table of (y, 1)."""
        side = torch.stack([cross, sums], -1)
        table = allocate(gram, *gram.shape[:-2], *[gram.shape[-1] + 2] * 2)
        table[..., :-2, :-2], table[..., :-2, -2:] = gram, side
        table[..., -2:, :-2], table[..., -2:, -2:] = side.mT, scalars
        return cls(table)

    @property
    def gram(self) -> Tensor:
        """Σ x xᵀ, shaped (..., N, N)."""
        return self.table[..., :-2, :-2]

    @property
    def cross(self) -> Tensor:
        """Σ x y, shaped (..., N)."""
        return self.table[..., -2, :-2]

    @property
    def energy(self) -> Tensor:
        """Σ y²."""
        return self.table[..., -2, -2]

    @property
    def count(self) -> Tensor:
        """The number of equations, each counted by its weight."""
        return self.table[..., -1, -1]

    @property
    def means(self) -> Tensor:
        """The means of x and then of y, shaped (..., N + 1)."""
        return self.table[..., -1, :-1] * reciprocal(self.count)[..., None]

    def __add__(self, other: "Moments") -> "Moments":
        if self.table.shape[-1] != other.table.shape[-1]:
            sizes = f"{self.cross.shape[-1]} and {other.cross.shape[-1]}"
            raise InputError(f"cannot add moments of {sizes} unknowns")
        common_batch(first=self.count.shape, second=other.count.shape)
        return Moments(self.table + other.table)

    def shifted(self, shift: Tensor) -> "Moments":
        """The moments of (x, y) + `shift`, which is shaped (..., N + 1)."""
        step = torch.nn.functional.pad(shift, (0, 1))
        halfway = self.table[..., -1, :] + self.count[..., None] * step / 2
        table = torch.addcmul(self.table, step[..., :, None], halfway[..., None, :])
        return Moments(table.addcmul_(halfway[..., :, None], step[..., None, :]))

    def centred(self) -> "Moments":
        """The moments about the means. Fitting these is fitting a free offset."""
        sums, table = self.table[..., -1, :], allocate(self.table, *self.table.shape)
        means = sums * reciprocal(self.count)[..., None]
        torch.addcmul(self.table, sums[..., :, None], means[..., None, :], value=-1, out=table)
        table[..., -1, :], table[..., -1] = 0, 0
        table[..., -1, -1] = self.count
        return Moments(table)

    def scaled(self, x_factor: Tensor, y_factor: Tensor) -> "Moments":
        """The moments of x and y times these factors, one for each member of the batch."""
        x_factors = x_factor[..., None].expand(*x_factor.shape, self.cross.shape[-1])
        factors = torch.cat([x_factors, torch.stack([y_factor, torch.ones_like(y_factor)], -1)], -1)
        rows = self.table.expand(
            *common_batch(table=self.count.shape, factors=y_factor.shape), -1, -1
        )
        table = torch.mul(rows, factors[..., :, None], out=allocate(rows, *rows.shape))
        return Moments(table.mul_(factors[..., None, :]))

    def misfit(self, h: Tensor) -> Tensor:
        """Σ (y − x · h)² for `h` shaped (..., N)."""
        pulled = pull(h.unsqueeze(-2), self.gram).squeeze(-2)
        return self.energy + (h * (pulled - 2 * self.cross)).sum(-1)


class Block(Protocol):
    """Q equations y ≈ Xᵀ h, known through their products."""

    @property
    def y(self) -> Tensor:
        """The observations, flattened to (..., Q)."""

    def forward(self, directions: Tensor) -> Tensor:
        """Xᵀ D: from (..., M, N) to (..., M, Q)."""

    def adjoint(self, residuals: Tensor) -> Tensor:
        """X v: from (..., M, Q) to (..., M, N)."""

    def moments(self) -> Moments:
        """X Xᵀ, X y and the rest."""


class DenseBlock:
    """Equations given outright: `x` is the paper's X, (..., N, Q), and `y` is (..., Q)."""

    def __init__(self, x: Any, y: Any) -> None:
        self.x, self.y = as_float64(x), as_float64(y)
        if self.x.ndim == 1 and self.y.numel() == 1:
            self.x, self.y = self.x[:, None], self.y.reshape(1)
        if self.x.ndim < 2 or self.x.shape[:-2] + self.x.shape[-1:] != self.y.shape:
            raise InputError(
                "a block needs X shaped (..., unknowns, equations) and y shaped (..., equations), "
                f"got {tuple(self.x.shape)} and {tuple(self.y.shape)}"
            )
        if self.x.device != self.y.device:
            raise InputError(f"X is on {self.x.device}, but y is on {self.y.device}")

    def forward(self, directions: Tensor) -> Tensor:
        return directions @ self.x

    def adjoint(self, residuals: Tensor) -> Tensor:
        return residuals @ self.x.mT

    def moments(self) -> Moments:
        y = self.y[..., None, :]
        z = torch.cat([self.x, y, torch.ones_like(y)], -2)
        return Moments(z @ z.mT)


def as_float64(values: Any) -> Tensor:
    """A float64 tensor from a tensor, or from an array of any layout or byte order."""
    if isinstance(values, Tensor) and not values.is_complex():
        return values.detach().double()
    try:
        array = np.asarray(values).astype(float, order="C", casting="same_kind")
    except (TypeError, ValueError) as error:
        kind = getattr(values, "dtype", type(values).__name__)
        raise InputError(f"expected an array of real numbers, got {kind}") from error
    return torch.from_numpy(array)


def as_finite(name: str, values: Any) -> Tensor:
    """`as_float64`, for a setting that may hold no NaN or infinity."""
    tensor = as_float64(values)
    if not tensor.isfinite().all():
        raise InputError(f"{name} has values that are NaN or infinite")
    return tensor


def check_count(name: str, value: Any) -> None:
    if not isinstance(value, Integral) or value < 1:
        raise InputError(f"{name} must be a whole number of at least 1, got {value}")


def check_width(name: str, width: int, unknowns: int) -> None:
    if width != unknowns:
        raise InputError(f"{name} is for {width} unknowns, but h has {unknowns}")


def common_batch(**shapes: Sequence[int]) -> tuple[int, ...]:
    """The shape that these batches broadcast to. Their names serve the error message."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
        raise InputError(f"the batch shapes do not broadcast: {listed}") from None


def reciprocal(count: Tensor) -> Tensor:
    """1 / count, kept finite so that a sum over no equations has a mean of zero."""
    return count.clamp(min=1e-30).reciprocal()
