"""The moments of convolution equations in half of a table, as the sweep gathers and keeps them.

X Xᵀ is symmetric. Cut into blocks by the rows of the window, it is known from the pairs of each row
with the next half of the rows, counted round the window. Those pairs fill a rectangular tensor, so
packed moments add, and travel between processes, as any tensor does.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from blurid.convolution.outline import Size
from blurid.optim.moments import Moments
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
    def of(moments: Moments, packing: Packing) -> "Packed":
        table = moments.table
        _, own, paired, _ = places_of(packing, table.device)
        half = table[..., own[:, :, None], paired[:, None]]
        return Packed(half.contiguous(), table[..., -2:, :].clone(), packing)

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
    def trace(self) -> Tensor:
        """That of Σ x xᵀ."""
        real = places_of(self.packing, self.half.device).own < self.packing.taps
        return self.half.diagonal(dim1=-2, dim2=-1).where(real, 0).sum((-2, -1))

    def __getitem__(self, index: Any) -> "Packed":
        return Packed(self.half[index], self.sides[index], self.packing)

    def pull(self, rows: Tensor) -> Tensor:
        """``rows @ gram``, for `rows` shaped (..., M, N)."""
        _, own, paired, written = places_of(self.packing, rows.device)
        spare = self.packing.taps < own.numel()
        read = (pad(rows, (0, 1)) if spare else rows)[..., paired].transpose(-3, -2)
        parts = read @ self.half.mT, read[..., : own.shape[1]] @ self.half
        shares = torch.cat([part.transpose(-3, -2) for part in parts], -1).flatten(-2)
        total = shares.new_zeros(*shares.shape[:-1], self.packing.taps + 1)
        return total.scatter_add_(-1, written.flatten().expand_as(shares), shares)[..., :-1]
