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
        return self._replace(stored=self.stored[..., rows, columns])

    def into(self, canvas: Tensor) -> Tensor:
        """Write the values into `canvas`, which has their shape."""
        canvas.copy_(self.stored)
        return canvas if self[1:] == (0, 1) else canvas.sub_(self.centre).mul_(self.scale)

    def as_type(self, dtype: torch.dtype) -> Tensor:
        """A new tensor of the values."""
        # A wide type is centred before it is narrowed, or a large mean would eat the signal.
        working = dtype if is_narrow(self.stored) else torch.float64
        return self.into(torch.empty_like(self.stored, dtype=working)).to(dtype)
