"""Pixels that stay in their stored type until a piece of them is needed."""

from typing import NamedTuple

import torch
from torch import Tensor

from blurid.runtime.arrays import is_narrow


class Pixels(NamedTuple):
    """The values (`stored` − `centre`) * `scale`.

    Widening a cache-sized piece at a time is much quicker than widening a whole block.
    """

    stored: Tensor
    centre: float = 0.0
    scale: float = 1.0

    def part(self, rows: slice, columns: slice) -> "Pixels":
        return self.like(self.stored[..., rows, columns])

    def split(self, count: int) -> "list[Pixels]":
        """Along the first axis, into groups of this `count`."""
        return [self.like(group) for group in self.stored.split(count)]

    def like(self, stored: Tensor) -> "Pixels":
        """Other stored values in the same units."""
        return Pixels(stored, self.centre, self.scale)

    def into(self, canvas: Tensor) -> Tensor:
        """Write the values into `canvas`, which has their shape."""
        canvas.copy_(self.stored)
        return canvas if self[1:] == (0, 1) else canvas.sub_(self.centre).mul_(self.scale)

    def as_type(self, dtype: torch.dtype) -> Tensor:
        """A new tensor of the values."""
        # A wide type is centred before it is narrowed, or a large mean would eat the signal.
        working = dtype if is_narrow(self.stored) else torch.float64
        return self.into(self.stored.new_empty(self.stored.shape, dtype=working)).to(dtype)
