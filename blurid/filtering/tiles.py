"""Running a local filter over an image of any size, one tile at a time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import product

import numpy as np
import torch
from torch import Tensor

from blurid.convolution.correlation import fast_length
from blurid.rasters.base import Patch, Raster, Window
from blurid.result.field import KernelField
from blurid.runtime.devices import batch_bytes, upload

Cell = tuple[int, int]

TILE_SIDES = {"cpu": 512, "cuda": 2048}
"""Small enough for a CPU's cache, or large enough to keep a GPU busy. Files get these tiles too."""

_BYTES_PER_PIXEL = 16  # Of one band's spectrum, in double precision.


class TileFilter(ABC):
    """A filter whose result at a pixel depends only on the pixels within `halo` of it.

    Under a field of kernels, each cell filters the area in which it has a share, and the results
    are mixed by those shares.
    """

    def __init__(self, raster: Raster, field: KernelField, halo: int, device: torch.device) -> None:
        self.raster, self.field, self.halo, self.device = raster, field, halo, device
        self.side = TILE_SIDES[device.type]
        room = batch_bytes(device) // (_BYTES_PER_PIXEL * raster.bands)
        while self.side > TILE_SIDES["cpu"] and (self.side + 2 * halo) ** 2 > room:
            self.side //= 2

    @property
    def margin(self) -> int:
        """How far beyond a tile it may read. Frames grow to a size that transforms quickly."""
        widest = self.side + 2 * self.halo
        return self.halo + max(fast_length(n) - n for n in range(1, widest + 1)) // 2 + 1

    def tile(self, window: Window) -> Patch:
        """The filtered `window` on the host, valid where the image is."""
        result, original = self.compute(window)
        return Patch(result.cpu().numpy(), original.valid)

    @abstractmethod
    def apply(self, patch: Patch, cell: Cell, inner: tuple[slice, slice]) -> Tensor:
        """The `inner` part of a filtered patch, on the device. The patch is taken as periodic."""

    def read(self, frame: Window) -> Patch:
        """The pixels of a window that may reach outside the image."""
        return self.raster.read(frame, range(self.raster.bands))

    def compute(self, window: Window) -> tuple[Tensor, Patch]:
        """The filtered `window`, on the device, and its pixels as they were. Nothing waits."""
        if self.field.taps.shape[:2] == (1, 1):
            return self._compute_cell(window, (0, 0))
        total = torch.zeros(self.raster.bands, *window[2:], dtype=torch.float64, device=self.device)
        for (row, top, down), (column, left, across) in product(
            self._shares(window, 0), self._shares(window, 1)
        ):
            part = Window(top, left, len(down), len(across))
            values, _ = self._compute_cell(part, (row, column))
            total[:, *part.slices(window)].addcmul_(values, torch.outer(down, across))
        return total, self.read(window)

    def _compute_cell(self, window: Window, cell: Cell) -> tuple[Tensor, Patch]:
        frame = framed(window, self.halo)
        patch, inner = self.read(frame), window.slices(frame)
        original = Patch(patch.values[:, *inner], None)
        if patch.valid is not None:
            original = original.only(patch.valid[:, *inner])
        return self.apply(patch, cell, inner), original

    def _shares(self, window: Window, axis: int) -> Iterator[tuple[int, int, Tensor]]:
        """Along one axis: each cell with a share in `window`, its first pixel, and its shares."""
        pixels = window[axis] + np.arange(window[axis + 2])
        for cell, shares in enumerate(self.field.shares(axis, pixels, self.raster.shape[axis])):
            if len(held := np.flatnonzero(shares)):
                yield cell, int(pixels[held[0]]), upload(shares[held], self.device)


def framed(window: Window, halo: int) -> Window:
    """`window` with at least `halo` pixels on every side, at a size that transforms quickly."""
    rows, columns = (fast_length(length + 2 * halo) for length in window[2:])
    top = window.top - (rows - window.rows) // 2
    left = window.left - (columns - window.columns) // 2
    return Window(top, left, rows, columns)
