"""Measuring blocks on a GPU, many at once.

The tiles of a batch are filled out to one shape with pixels that are not valid, so one operation
screens, whitens, weighs or measures them all. The host waits once for each batch and band, to learn
how many points the outlines have.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from blurid.convolution.gram import exact_moments
from blurid.convolution.outline import Outline, point_counts
from blurid.convolution.packed import Packed
from blurid.estimation.equations import Equations
from blurid.estimation.limits import table_bytes
from blurid.estimation.sweep.maps import of_block, tally
from blurid.estimation.sweep.measuring import Meter, Sums
from blurid.rasters.base import Patch, Window
from blurid.rasters.loader import Tile
from blurid.runtime.arrays import Either
from blurid.runtime.devices import download, free_memory, upload

_PIXEL_BYTES = 128  # The most that a sharp pixel takes while it is judged or transformed.
_MOST_SPECTRA_BYTES = 1 << 30  # Of all pairs of phases, for one block.
_SHARE_OF_MEMORY = 1 / 3
_MOST_BATCH, _MOST_BEFORE_A_STOP = 256, 4


class BatchMeter(Meter):
    """Measures blocks on the GPU of its `images`."""

    def batch_size(self) -> int:
        margins = 2 * (self.surround.margin + self.surround.step) if self.surround else 0
        tile = self.footprint.halo(Window(0, 0, *(side + margins for side in self.plan.block)))
        bands, table = len(self.plan.bands), table_bytes(math.prod(self.footprint.size))
        pixels, phases = math.prod(tile[2:]), self.footprint.stride**2
        spectra = min(3 * 8 * phases * pixels, _MOST_SPECTRA_BYTES)
        each = pixels * (_PIXEL_BYTES + 20 * bands) + spectra + 3 * bands * table
        most = _MOST_BEFORE_A_STOP if self.settings.tolerance else _MOST_BATCH
        return min(max(int(_SHARE_OF_MEMORY * free_memory(self.images.device) / each), 1), most)

    def measure(self, tiles: list[Tile], band: int) -> Iterator[Sums]:
        band_plan, blocks = self.plan.bands[band], [self.block_in(tile) for tile in tiles]
        equations = Equations.of(self._merged(tiles, band), 0, self.footprint, band_plan.units)
        wanted = _extremes(equations)
        if not self.surround:
            parts = [_Part.of(equations, blocks)]
        else:
            found = band_plan.condition(equations, varying=self.varying)
            wanted.append(tally(found.residuals, found.weights, squares=self.mapped))
            parts = [_Part.of(found.equations, blocks)]
            if self.plan.whitened:
                parts.append(_Part.of(found.plain, list(map(self.strip_of, blocks))))

        counts = torch.stack([point_counts(part.weights) for part in parts])
        lengths, sharp, blurred, *bins = download(counts, *wanted)
        for name, units, values in zip(
            self.images.names(band), band_plan.units, (sharp, blurred), strict=True
        ):
            units.check(name, values)
        moments, *plain = map(_Part.moments, parts, lengths.tolist())
        for n, block in enumerate(blocks):
            tallies = of_block(bins[0][:, n], block) if bins else None
            yield Sums(moments[n], plain[0][n] if plain else None, tallies)

    def _merged(self, tiles: list[Tile], band: int) -> Tile:
        """One band of all tiles, as one tile whose planes have a leading axis."""
        window = Window(0, 0, *(max(tile.window[axis] for tile in tiles) for axis in (2, 3)))
        sharp, blurred = zip(*(tile.band(band) for tile in tiles), strict=True)
        halo = self.footprint.halo(window)
        return Tile(0, window, _filled_out(sharp, halo), _filled_out(blurred, window))


class _Part(NamedTuple):
    """Equations, and their weights, which are zero outside the window that each tile measures."""

    equations: Equations
    weights: Tensor

    @staticmethod
    def of(equations: Equations, windows: Sequence[Window]) -> "_Part":
        starts, sides = np.split(np.array(windows), 2, 1)
        first, last = starts.min(0), (starts + sides).max(0)
        equations = equations.within(Window(*first.tolist(), *(last - first).tolist()))
        steps = (np.arange(first[axis], last[axis]) - starts[:, [axis]] for axis in (0, 1))
        down, across = (
            upload((line >= 0) & (line < sides[:, [axis]]), equations.device)
            for axis, line in enumerate(steps)
        )
        inside = (down[:, :, None] & across[:, None] & torch.as_tensor(equations.usable)).float()
        if equations.weights is not None:
            inside *= torch.as_tensor(equations.weights)
        return _Part(equations, inside)

    def moments(self, lengths: list[int]) -> Packed:
        outline = Outline.of_batch(self.weights, lengths)
        return exact_moments(*self.equations.pixels(), outline, self.equations.packing)


def _filled_out(planes: Sequence[tuple[Either, Either]], window: Window) -> Patch:
    values = planes[0][0].new_zeros(len(planes), *window[2:])
    valid = torch.zeros_like(values, dtype=torch.bool)
    for n, (pixels, usable) in enumerate(planes):
        place = n, slice(pixels.shape[0]), slice(pixels.shape[1])
        values[place], valid[place] = pixels, True if usable is None else usable
    mask: Either = valid[None]
    return Patch(values[None], mask)


def _extremes(equations: Equations) -> list[Tensor]:
    """The least and the greatest valid pixel of each image."""
    sharp, blurred = (torch.as_tensor(each) for each in (equations.filled, equations.blurred))
    blurred = blurred.where(torch.as_tensor(equations.usable), equations.units[1].centre)
    return [torch.stack(image.aminmax()) for image in (sharp, blurred)]
