"""The sums that a kernel is solved from. They add, so blocks may come in any order."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from blurid.convolution.packed import Packed, Packing
from blurid.convolution.toeplitz import Toeplitz, nearest
from blurid.optim.moments import Moments, reciprocal
from blurid.runtime.devices import allocate


@dataclass(frozen=True)
class Sums:
    """Σ w z zᵀ for z = (x, y, 1), with any leading batch axes.

    Σ w x xᵀ is the Toeplitz matrix of `lags`, plus an exact table if there is one. Where it is
    only a stand-in, the `sides` are `anchored` to make the misfit and its gradient exact at one h.
    """

    lags: Tensor
    sides: Tensor
    """The last two rows, (..., 2, N + 2): Σ w y z and Σ w z."""
    packing: Packing
    half: Tensor | None = None
    """The exact table, as `Packed` has it."""

    @staticmethod
    def zeros(packing: Packing, like: Tensor, *batch: int, exact: bool = False) -> "Sums":
        shapes = [[2 * side - 1 for side in packing.size], (2, packing.taps + 2), packing.shape]
        lags, sides, *half = (allocate(like, *batch, *s, zeroed=True) for s in shapes[: 2 + exact])
        return Sums(lags, sides, packing, *half)

    @staticmethod
    def of(exact: Packed) -> "Sums":
        blank = Sums.zeros(exact.packing, exact.sides, *exact.batch)
        return replace(blank, sides=exact.sides, half=exact.half)

    @staticmethod
    def stack(members: "Sequence[Sums]", axis: int = 0) -> "Sums":
        parts = zip(*(member.parts for member in members), strict=True)
        lags, sides, *half = (torch.stack(each, axis) for each in parts)
        return Sums(lags, sides, members[0].packing, *half)

    @property
    def parts(self) -> list[Tensor]:
        return [self.lags, self.sides] + ([] if self.half is None else [self.half])

    @property
    def batch(self) -> torch.Size:
        return self.sides.shape[:-2]

    @property
    def count(self) -> Tensor:
        return self.sides[..., 1, -1]

    @property
    def means(self) -> Tensor:
        """Those of x and then of y."""
        return self.sides[..., 1, :-1] * reciprocal(self.count)[..., None]

    def map(self, change: Callable[[Tensor], Tensor]) -> "Sums":
        """With a linear `change` made along the leading axes."""
        lags, sides, *half = map(change, self.parts)
        return Sums(lags, sides, self.packing, *half)

    def __getitem__(self, index: Any) -> "Sums":
        return self.map(lambda part: part[index])

    def to(self, device: torch.device) -> "Sums":
        return self.map(lambda part: part.to(device))

    def sum(self, axis: int = 0) -> "Sums":
        return self.map(
            lambda part: part.sum(axis) if part.shape[axis] != 1 else part.squeeze(axis)
        )

    def add_(self, other: "Sums", alpha: float = 1.0) -> "Sums":
        """These must have an exact table if the `other` has."""
        assert len(self.parts) >= len(other.parts)
        for mine, theirs in zip(self.parts, other.parts, strict=False):
            mine.add_(theirs, alpha=alpha)
        return self

    def pull(self, rows: Tensor) -> Tensor:
        """``rows @ gram``, for `rows` shaped (..., M, N)."""
        pulled = Toeplitz(self.lags).pull(rows)
        if self.half is None:
            return pulled
        return pulled + Packed(self.half, self.sides, self.packing).pull(rows)

    def times(self, rows: Tensor) -> Tensor:
        """``rows @ table``, for `rows` shaped (..., M, N + 2)."""
        first = self.pull(rows[..., :-2]) + rows[..., -2:] @ self.sides[..., :-2]
        return torch.cat([first, rows @ self.sides.mT], -1)

    def through(self, h: Tensor) -> Tensor:
        """The 3 x 3 tables of the sharp image through `h` at a gain of 1, of y and of 1."""
        rows = torch.block_diag(h.view(1, -1) / h.sum(), torch.eye(2).to(h))
        return self.times(rows).matmul(rows.T)

    @property
    def trace(self) -> Tensor:
        """That of Σ w x xᵀ."""
        rows, columns = self.packing.size
        trace = self.lags[..., rows - 1, columns - 1] * self.packing.taps
        return (
            trace
            if self.half is None
            else trace + Packed(self.half, self.sides, self.packing).trace
        )

    def gram(self) -> Tensor:
        """A new table of Σ w x xᵀ, whose memory grows with N²."""
        if self.half is None:
            return Toeplitz(self.lags).matrix()
        gram = Packed(self.half, self.sides, self.packing).unpacked().gram.contiguous()
        return (
            gram
            if self.lags.is_cpu and not self.lags.any()
            else gram.add_(Toeplitz(self.lags).matrix())
        )

    def table(self) -> Moments:
        cross, sums = self.sides[..., :-2].unbind(-2)
        return Moments.assemble(self.gram(), cross, sums, self.sides[..., -2:])

    def anchored(self, line: Tensor, residuals: Tensor) -> "Sums":
        """With the sums of y that these sums of the residuals r = y − (x, 1) · `line` imply.

        `line` is (..., N + 1), and `residuals` is (..., N + 2): Σ w r x, Σ w r² and Σ w r.
        """
        row = torch.cat([line[..., :-1], pad(line[..., -1:], (1, 0))], -1)
        sums = self.times(row.unsqueeze(-2)).squeeze(-2) + residuals
        sums[..., -2] = residuals[..., -2] + ((sums + residuals) * row).sum(-1)
        sides = torch.stack([sums, self.sides[..., 1, :]], -2)
        sides[..., 1, -2] = sums[..., -1]
        return replace(self, sides=sides)

    def cropped(self, rows: slice, columns: slice) -> "Sums":
        """Those of a part of the window. There must be no exact table."""
        taps = self.sides[..., :-2].unflatten(-1, self.packing.size)[..., rows, columns]
        sides = torch.cat([taps.flatten(-2), self.sides[..., -2:]], -1)
        size = (taps.shape[-2], taps.shape[-1])
        return Sums(nearest(self.lags, size), sides, self.packing._replace(size=size))

    def transformed(self, factors: tuple[float, float], shifts: tuple[float, float]) -> "Sums":
        """Those of x and of y, each times its factor and plus its shift."""
        taps, like = self.packing.taps, self.sides
        scales, steps = (like.new_tensor([x] * taps + [y]) for x, y in (factors, shifts))
        if self.half is not None:
            table = self.table().scaled(scales[0], scales[-1]).shifted(steps)
            return Sums.of(Packed.of(table, self.packing))
        scales, steps = pad(scales, (0, 1), value=1.0), pad(steps, (0, 1))
        sides = self.sides * scales[-2:, None] * scales
        halfway = (sides[..., 1, :] + self.count[..., None] * steps / 2).unsqueeze(-2)
        sides = sides + steps[-2:, None] * halfway + halfway[..., -2:].mT * steps
        lags = self.lags * factors[0] ** 2 + 2 * shifts[0] * halfway[..., :1]
        return Sums(lags, sides, self.packing)
