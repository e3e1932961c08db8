"""The matrices V of a penalty term, applied without being built where they have structure.

An operator sends h, shaped (..., N), to S groups of G values each, shaped (..., S, G).
"""

import math
from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from blurid.optim.moments import as_finite, check_count, check_width
from blurid.runtime.devices import upload
from blurid.runtime.errors import InputError


class Blocks(NamedTuple):
    """A sum of dense blocks (..., S, width, width), each among some `unknowns` (S, width)."""

    unknowns: Tensor
    values: Tensor

    @staticmethod
    def whole(matrix: Tensor) -> "Blocks":
        every = torch.arange(matrix.shape[-1], device=matrix.device)
        return Blocks(every.unsqueeze(0), matrix.unsqueeze(-3))

    def add_to(self, matrix: Tensor, slots: Tensor | None = None) -> None:
        """Add it to a contiguous `matrix`, whose row for unknown n is `slots[..., n]`."""
        lines = self.unknowns if slots is None else slots[..., self.unknowns]
        places = lines.unsqueeze(-2).add(lines.unsqueeze(-1), alpha=matrix.shape[-1]).flatten(-3)
        shares = self.values.flatten(-3).expand(*matrix.shape[:-2], -1)
        matrix.flatten(-2).scatter_add_(-1, places.expand_as(shares), shares)


class Operator(Protocol):
    def rows(self, unknowns: int) -> int:
        """The number of rows of V, which must suit this many unknowns."""

    def apply(self, h: Tensor) -> Tensor:
        """V h."""

    def adjoint(self, z: Tensor) -> Tensor:
        """Vᵀ z."""

    def add_sandwich(self, matrix: Tensor, weights: Tensor, slots: Tensor | None = None) -> None:
        """Add Σ V_sᵀ W_s V_s as `Blocks.add_to` does, for `weights` W shaped (..., S, G, G)."""

    def to(self, device: torch.device) -> "Operator":
        """The same operator on `device`."""


class Identity:
    """V = I, with `group` consecutive unknowns to a group."""

    def __init__(self, group: int = 1) -> None:
        self.group = group

    def rows(self, unknowns: int) -> int:
        if unknowns % self.group:
            raise InputError(f"{unknowns} unknowns do not divide into groups of {self.group}")
        return unknowns

    def apply(self, h: Tensor) -> Tensor:
        return h.view(*h.shape[:-1], -1, self.group)

    def adjoint(self, z: Tensor) -> Tensor:
        return z.flatten(-2)

    def add_sandwich(self, matrix: Tensor, weights: Tensor, slots: Tensor | None = None) -> None:
        unknowns = torch.arange(weights.shape[-3] * self.group, device=weights.device)
        Blocks(unknowns.view(-1, self.group), weights).add_to(matrix, slots)

    def to(self, device: torch.device) -> "Identity":
        return self


class Dense:
    """An explicit matrix, shaped (S, G, N)."""

    def __init__(self, values: Tensor) -> None:
        self.values = values

    def rows(self, unknowns: int) -> int:
        check_width("an operator", self.values.shape[-1], unknowns)
        return self.values.shape[:2].numel()

    def apply(self, h: Tensor) -> Tensor:
        return torch.einsum("sgn,...n->...sg", self.values, h)

    def adjoint(self, z: Tensor) -> Tensor:
        return torch.einsum("sgn,...sg->...n", self.values, z)

    def add_sandwich(self, matrix: Tensor, weights: Tensor, slots: Tensor | None = None) -> None:
        Blocks.whole(self.values.flatten(0, 1).T @ (weights @ self.values).flatten(-3, -2)).add_to(
            matrix, slots
        )

    def to(self, device: torch.device) -> "Dense":
        return Dense(self.values.to(device))


class Stencil:
    """A sparse matrix: group s reads the unknowns `columns[s]` with the weights `values[s]`."""

    def __init__(self, columns: Tensor, values: Tensor, unknowns: int) -> None:
        self.columns = columns  # (S, width)
        self.values = values  # (S, G, width)
        self.unknowns = unknowns

    @staticmethod
    def stacked(parts: "Sequence[Stencil]") -> "Stencil":
        """The groups of all `parts` in turn, each filled out with zeros to the largest shape."""
        shape = np.max([part.values.shape for part in parts], 0).tolist()
        values = parts[0].values.new_zeros(len(parts), *shape)
        columns = parts[0].columns.new_zeros(len(parts), shape[0], shape[2])
        for n, part in enumerate(parts):
            groups, rows, width = map(slice, part.values.shape)
            values[n, groups, rows, width], columns[n, groups, width] = part.values, part.columns
        return Stencil(columns.flatten(0, 1), values.flatten(0, 1), parts[0].unknowns)

    def rows(self, unknowns: int) -> int:
        check_width("an operator", self.unknowns, unknowns)
        return self.values.shape[:2].numel()

    def apply(self, h: Tensor) -> Tensor:
        read = h.gather(-1, self.columns.view(-1).expand(*h.shape[:-1], -1))
        return torch.einsum("sgw,...sw->...sg", self.values, read.unflatten(-1, self.columns.shape))

    def adjoint(self, z: Tensor) -> Tensor:
        shares = torch.einsum("sgw,...sg->...sw", self.values, z).flatten(-2)
        h = z.new_zeros(*shares.shape[:-1], self.unknowns)
        return h.scatter_add_(-1, self.columns.flatten().expand_as(shares), shares)

    def add_sandwich(self, matrix: Tensor, weights: Tensor, slots: Tensor | None = None) -> None:
        Blocks(self.columns, self.values.mT @ weights @ self.values).add_to(matrix, slots)

    def to(self, device: torch.device) -> "Stencil":
        moved = copy(self)
        moved.columns, moved.values = upload(self.columns, device), upload(self.values, device)
        return moved


class Differences(Stencil):
    """Isotropic finite differences of h, seen as a signal or an image of the given `shape`.

    Each position gives one group, with every partial difference of that `order`, weighted so that
    the group's norm does not depend on direction. Order 1 is the paper's gradient. Beyond its
    edges h is taken as zero; with ``padded=False`` differences that cross an edge are left out.
    """

    def __init__(self, shape: Sequence[int], order: int = 1, *, padded: bool = True) -> None:
        if np.shape(shape) not in ((1,), (2,)):
            raise InputError(f"shape must be (length,) or (rows, columns), got {shape}")
        check_count("order", order)
        for side in shape:
            check_count("each side of shape", side)
        rows, columns = (1, *shape)[-2:]
        # Pixels at most `order` steps down and right of a position; each partial lies among them.
        downs = range(order + 1 if len(shape) == 2 else 1)
        reach = np.array([(i, j) for i in downs for j in range(order + 1) if i + j <= order])
        partials = np.array([[_partial(order, a, i, j) for i, j in reach] for a in downs])
        first = -order if padded else 0
        down, right = np.mgrid[first if len(shape) == 2 else 0 : rows, first:columns]
        i, j = down.reshape(-1, 1) + reach[:, 0], right.reshape(-1, 1) + reach[:, 1]
        inside = ((i >= 0) & (i < rows) & (j >= 0) & (j < columns))[:, None, :]
        values = partials * inside
        if not padded:
            values *= (values == partials).all(-1, keepdims=True)
        places = np.where(inside[:, 0], i * columns + j, 0)
        super().__init__(torch.from_numpy(places), torch.from_numpy(values), rows * columns)


class KernelDifferences(Differences):
    """Those of an image that is zero beyond its edges, by slices, which suit a large one."""

    def __init__(self, shape: tuple[int, int], order: int) -> None:
        super().__init__(shape, order)
        self.shape, self.order = shape, order
        self._roots = [math.sqrt(math.comb(order, down)) for down in range(order + 1)]

    def apply(self, h: Tensor) -> Tensor:
        (rows, columns), order = self.shape, self.order
        image = torch.nn.functional.pad(h.unflatten(-1, self.shape), (order,) * 4)
        groups = h.new_empty(*h.shape[:-1], order + 1, rows + order, columns + order)
        for down, (group, root) in enumerate(zip(groups.unbind(-3), self._roots, strict=True)):
            part = image[..., : rows + order, : columns + 2 * order - down]
            torch.mul(part.diff(order - down), root, out=group)
            image = image.diff(dim=-2) if down < order else image
        return groups.flatten(-2).mT

    def adjoint(self, z: Tensor) -> Tensor:
        (rows, columns), order = self.shape, self.order
        groups, total = z.mT.unflatten(-1, (rows + order, columns + order)).unbind(-3), None
        for down in range(order, -1, -1):
            part = groups[down][..., order - down :, down:].diff(order - down) * self._roots[down]
            total = part if total is None else total.diff(dim=-2).add_(part)
        assert total is not None
        return torch.mul(total.flatten(-2), (-1) ** order)


def _partial(order: int, down: int, i: int, j: int) -> float:
    """The weight of pixel (i, j) in the difference taken `down` times down and the rest across."""
    binomials = math.comb(down, i) * math.comb(order - down, j)
    return math.sqrt(math.comb(order, down)) * binomials * (-1.0) ** (order - i - j)


def as_operator(matrix: Any, group: int) -> Operator:
    """The operator for None (the identity), `Differences`, or a dense or sparse (P, N) matrix."""
    if matrix is None:
        return Identity(group)
    if isinstance(matrix, Stencil):
        return matrix
    shape = tuple(np.shape(matrix))
    if len(shape) != 2 or 0 in shape or shape[0] % group:
        raise InputError(f"an operator must be a matrix with {group} rows a group, got {shape}")
    if isinstance(matrix, Tensor) and matrix.layout != torch.strided:
        entries = matrix.detach().to_sparse_coo().coalesce().cpu()
        rows, columns = entries.indices().numpy()
        return _stencil(rows, columns, entries.values(), shape, group)
    if hasattr(matrix, "tocoo"):
        entries = matrix.tocsr().tocoo()
        return _stencil(entries.row, entries.col, entries.data, shape, group)
    return Dense(as_finite("the operator", matrix).unflatten(0, (-1, group)))


def _stencil(rows: Any, columns: Any, entries: Any, shape: tuple[int, ...], group: int) -> Stencil:
    """The stencil of a sparse matrix whose entries come sorted by row."""
    groups = rows // group
    slots = np.arange(len(rows)) - np.searchsorted(groups, groups)
    places = np.zeros((shape[0] // group, slots.max(initial=0) + 1), dtype=np.int64)
    values = np.zeros((len(places), group, places.shape[1]))
    places[groups, slots] = columns
    values[groups, rows % group, slots] = as_finite("the operator", entries).numpy()
    return Stencil(torch.from_numpy(places), torch.from_numpy(values), shape[1])
