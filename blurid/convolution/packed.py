"""The moments of convolution equations in half of a table, as the sweep gathers and keeps them.

X Xᵀ is symmetric. Cut into blocks by the rows of the window, it is known from the pairs of each row
with the next half of the rows, counted round the window. Those pairs fill a rectangular tensor, so
packed moments add, and travel between processes, as any tensor does.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from blurid.convolution.outline import Size
from blurid.optim.moments import Implicit, Moments, reciprocal
from blurid.runtime.devices import allocate, batch_bytes, upload


class Packing(NamedTuple):
    """A window of this `size` as stride² phases, whose rows stand side by side in a line."""

    size: Size
    stride: int

    @property
    def taps(self) -> int:
        return math.prod(self.size)

    @property
    def window(self) -> Size:
        """The size of each phase's kernel."""
        return -(-self.size[0] // self.stride), -(-self.size[1] // self.stride)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of `Packed.half`."""
        rows, columns = self.window
        line = self.stride**2 * columns
        return rows, line, (rows // 2 + 1) * line


class Places(NamedTuple):
    """Where the packed entries belong. A place that a stride adds to the window has the tap N."""

    partners: Tensor
    """The rows that each row is paired with, itself first."""
    own: Tensor
    """The taps of each row."""
    paired: Tensor
    """Those of its partners."""
    written: Tensor
    """`own`, and then `paired` less the pairs that the partner holds too."""


@lru_cache(maxsize=8)
def places_of(packing: Packing, device: torch.device) -> Places:
    (size, stride), (rows, columns), taps = packing, packing.window, packing.taps
    i, u, v, j = np.indices((rows, stride, stride, columns))
    down, across = stride * i + u, stride * j + v
    # Convolution has its taps in the opposite order to the offsets in the window.
    own = np.where((down < size[0]) & (across < size[1]), taps - 1 - down * size[1] - across, taps)
    own, lags = own.reshape(rows, -1), np.arange(rows // 2 + 1)
    partners = (np.arange(rows)[:, None] + lags) % rows
    once = np.where((2 * lags % rows > 0)[:, None], own[partners], taps)
    arrays = partners, own, own[partners], np.concatenate([own[:, None], once], 1)
    with torch.inference_mode(False):
        return Places(*(upload(array.reshape(rows, -1), device) for array in arrays))


@dataclass(frozen=True)
class Packed:
    """What `Moments` holds, with any leading batch axes."""

    half: Tensor
    sides: Tensor
    """The last two rows of the table, (..., 2, N + 2): Σ y z and Σ z."""
    packing: Packing

    @staticmethod
    def zeros(packing: Packing, like: Tensor, *batch: int) -> "Packed":
        shapes = packing.shape, (2, packing.taps + 2)
        half, sides = (allocate(like, *batch, *shape, zeroed=True) for shape in shapes)
        return Packed(half, sides, packing)

    @staticmethod
    def of(moments: Moments, packing: Packing) -> "Packed":
        table = moments.table
        _, own, paired, _ = places_of(packing, table.device)
        half = table[..., own[:, :, None], paired[:, None]]
        return Packed(half.contiguous(), table[..., -2:, :].clone(), packing)

    @staticmethod
    def stack(members: "Sequence[Packed]", axis: int = 0) -> "Packed":
        halves, sides = [m.half for m in members], [m.sides for m in members]
        return Packed(torch.stack(halves, axis), torch.stack(sides, axis), members[0].packing)

    def unpacked(self) -> Moments:
        _, own, paired, _ = places_of(self.packing, self.half.device)
        width = self.packing.taps + 2
        flat = allocate(self.half, *self.batch, width**2)
        at_once = max(batch_bytes(own.device) // (8 * math.prod(self.packing.shape[1:])), 1)
        parts = own[:, :, None].split(at_once), paired[:, None].split(at_once)
        for rows, columns, half in zip(*parts, self.half.split(at_once, -3), strict=True):
            for places in (rows.add(columns, alpha=width), columns.add(rows, alpha=width)):
                flat.scatter_(-1, places.flatten().expand(*self.batch, -1), half.flatten(-3))
        table = flat.unflatten(-1, (width, width))
        table[..., -2:, :], table[..., -2:] = self.sides, self.sides.mT
        return Moments(table)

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

    def map(self, change: Callable[[Tensor], Tensor]) -> "Packed":
        """With a linear `change` made along the leading axes."""
        return replace(self, half=change(self.half), sides=change(self.sides))

    def __getitem__(self, index: Any) -> "Packed":
        return self.map(lambda part: part[index])

    def to(self, device: torch.device) -> "Packed":
        return self.map(lambda part: part.to(device))

    def sum(self, axis: int = 0) -> "Packed":
        def summed(part: Tensor) -> Tensor:
            if part.shape[axis] == 1:
                return part.squeeze(axis)
            return torch.sum(part, axis, out=allocate(part, *part.select(axis, 0).shape))

        return self.map(summed)

    def add_(self, other: "Packed", alpha: float = 1.0) -> "Packed":
        self.half.add_(other.half, alpha=alpha)
        self.sides.add_(other.sides, alpha=alpha)
        return self

    def pull(self, rows: Tensor) -> Tensor:
        """``rows @ gram``, for `rows` shaped (..., M, N)."""
        _, own, paired, written = places_of(self.packing, rows.device)
        spare = self.packing.taps < own.numel()
        read = (pad(rows, (0, 1)) if spare else rows)[..., paired].transpose(-3, -2)
        parts = read @ self.half.mT, read[..., : own.shape[1]] @ self.half
        shares = torch.cat([part.transpose(-3, -2) for part in parts], -1).flatten(-2)
        total = shares.new_zeros(*shares.shape[:-1], self.packing.taps + 1)
        return total.scatter_add_(-1, written.flatten().expand_as(shares), shares)[..., :-1]

    def times(self, rows: Tensor) -> Tensor:
        """``rows @ table``, for `rows` shaped (..., M, N + 2)."""
        first = self.pull(rows[..., :-2]) + rows[..., -2:] @ self.sides[..., :-2]
        return torch.cat([first, rows @ self.sides.mT], -1)

    def implicit(self, *, centred: bool) -> Implicit:
        """What an MM step needs, with no table built. Fitting `centred` moments fits an offset."""
        cross, sums = self.sides[..., 0, :-2], self.sides[..., 1:, :-2]
        if not centred:
            return Implicit(self.pull, cross, self.count)
        means = self.means[..., None]

        def pull(rows: Tensor) -> Tensor:
            return self.pull(rows).addcmul_(rows @ means[..., :-1, :], sums, value=-1)

        cross = cross.addcmul(sums[..., 0, :], means[..., -1, :], value=-1)
        return Implicit(pull, cross, self.count)
