"""From tiles to the sums that the sweep keeps, a batch at a time.

The tiles of a batch are filled out to one shape with pixels that are not valid, so one operation
weighs or measures them all. The host waits for a GPU once for each batch and band.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from blurid.convolution.gram import exact_moments
from blurid.convolution.outline import Outline, point_counts
from blurid.convolution.pixels import Pixels
from blurid.estimation.corrections.model import Model, Weighing
from blurid.estimation.equations import BIN, FARTHEST, Equations, pixels_of, pool, refuse_far_values
from blurid.estimation.limits import table_bytes
from blurid.estimation.plan.planning import Plan
from blurid.estimation.sums import Sums
from blurid.estimation.sweep.maps import of_block
from blurid.estimation.weighted import total
from blurid.rasters.base import Window
from blurid.rasters.loader import Images, Surround, Tile
from blurid.runtime.devices import batch_bytes, download, free_memory, upload

_PIXEL_BYTES = 160  # The most that a sharp pixel takes while it is weighed and transformed.
_BATCH_CACHES, _SHARE_OF_A_GPU = 100, 1 / 3
_MOST_BATCH, _MOST_BEFORE_A_STOP = 256, 4


class Measured(NamedTuple):
    """Of one band of one block."""

    sums: Sums
    plain: Tensor | None
    bins: NDArray[Any]
    """Its tallies for the maps."""


class Meter:
    """`mapped` asks for a map of residuals."""

    def __init__(self, images: Images, plan: Plan, *, mapped: bool) -> None:
        self.images, self.plan, self.mapped = images, plan, mapped
        self.footprint = plan.geometry.footprint
        # A weight depends on what lies beyond its block, and not on where the blocks are cut.
        models = [band.model for band in plan.bands]
        weighs = mapped or not plan.exact or any(m.limit or m.weighted for m in models)
        self.surround = (
            Surround(plan.region, max(m.margin for m in models), BIN) if weighs else None
        )

    def batch_size(self, *, stopping: bool) -> int:
        """Whatever is read ahead of an early stop is wasted."""
        margins = 2 * (self.surround.margin + BIN) if self.surround else 0
        tile = self.footprint.halo(Window(0, 0, *(side + margins for side in self.plan.block)))
        each = math.prod(tile[2:]) * (_PIXEL_BYTES + 8 * len(self.plan.bands))
        if self.plan.exact:
            each += 3 * table_bytes(
                math.prod(self.footprint.size)
            ) + 24 * self.footprint.stride**2 * math.prod(tile[2:])
        device = self.images.device
        room = (
            _BATCH_CACHES * batch_bytes(device)
            if device.type == "cpu"
            else _SHARE_OF_A_GPU * free_memory(device)
        )
        most = 1 if self.images.sparing else _MOST_BEFORE_A_STOP if stopping else _MOST_BATCH
        return min(max(int(room / each), 1), most)

    @torch.inference_mode()
    def __call__(self, tiles: list[Tile]) -> list[tuple[Measured, ...]]:
        """For each tile, the sums of each band."""
        return list(
            zip(*(self._measure(tiles, n) for n in range(len(self.plan.bands))), strict=True)
        )

    def equations(self, tiles: Sequence[Tile], band: int) -> Equations:
        units, device = self.plan.bands[band].units, self.images.device
        return Equations.of(tiles, band, self.footprint, units, self.plan.dtype, device)

    def weigh(self, tiles: Sequence[Tile], band: int, blocks: Sequence[Window]) -> Weighing:
        """With no weight outside these `blocks`."""
        found = self.plan.bands[band].model.weigh(self.equations(tiles, band))
        _clear_around(found.weighted.weights, tiles, blocks)
        return found

    def blocks_of(self, tiles: Sequence[Tile]) -> list[Window]:
        return [self.plan.slots[tile.number].window for tile in tiles]

    def _measure(self, tiles: list[Tile], band: int) -> list[Measured]:
        model, blocks = self.plan.bands[band].model, self.blocks_of(tiles)
        if self.surround:
            weighted, residuals, robust = found = self.weigh(tiles, band, blocks)
            equations, counts = weighted.equations, weighted.equations.counts
            planes = [counts, counts * (1 - robust)]
            tallies = torch.stack(
                [*planes, pool(residuals.plain.square())] if self.mapped else planes, 1
            )
        else:
            equations = self.equations(tiles, band)
            tallies = equations.y.new_zeros(len(tiles), 0, 0, 0)
        if not self.plan.exact:
            sums = self._in_residual_form(found, model)
        elif model.weighted:
            sums = weighted.tables()
        else:
            sums = self._exact(
                equations, weighted.weights == 1 if self.surround else equations.usable
            )
        plain = self._plain(found, tiles, band) if model.weighted else None
        extreme, bins = download(equations.extreme, tallies)
        if not extreme <= FARTHEST:
            refuse_far_values(tiles, self.images, band, self.plan.bands[band].units)
        return [
            Measured(
                sums[n], None if plain is None else plain[n], of_block(bins[n], block, tile.window)
            )
            for n, (tile, block) in enumerate(zip(tiles, blocks, strict=True))
        ]

    def _in_residual_form(self, found: Weighing, model: Model) -> Sums:
        """The exact gradient at the model's kernel, and the stand-in for the curvature."""
        gain = model.whitening.gain if model.whitening else 1.0
        line = upload(np.append(model.h, gain * model.intercept), self.images.device)
        return found.weighted.curvature.anchored(
            line, found.weighted.against(found.residuals.white)
        )

    def _exact(self, equations: Equations, usable: Tensor | None) -> Sums:
        x, y, packing = Pixels(equations.x), Pixels(equations.y), self.plan.geometry.packing
        if usable is None:
            outline = Outline.of(None, (equations.y.shape[1], equations.y.shape[2]))
        else:
            outline = Outline.of_batch(weights := usable.float(), point_counts(weights).tolist())
        return Sums.of(exact_moments(x, y, outline, packing))

    def _plain(self, found: Weighing, tiles: list[Tile], band: int) -> Tensor:
        """The sums are of the residual, whose square is small, and are then turned into y's."""
        model = self.plan.bands[band].model
        equations = found.weighted.equations
        errors = found.residuals.plain
        weights = equations.masked(pixels_of(found.robust, errors))
        _clear_around(weights, tiles, self.blocks_of(tiles))
        weighed = equations.y * weights, errors * weights
        yy, yr, rr = (
            total(weighed[i] * (equations.y, errors)[j]) for i, j in ((0, 0), (0, 1), (1, 1))
        )
        y, r, count = map(total, (*weighed, weights))
        table = torch.stack([yy, yr, y, yr, rr, r, y, r, count], -1).view(-1, 3, 3)
        gain = float(model.kernel.sum()) or 1.0
        rows = upload(
            np.array([[1 / gain, -1 / gain, -model.intercept / gain], [1, 0, 0], [0, 0, 1]]),
            table.device,
        )
        return rows @ table @ rows.T


def _clear_around(images: Tensor, tiles: Sequence[Tile], blocks: Sequence[Window]) -> None:
    """Set to zero what lies outside each tile's block."""
    places = [block.slices(tile.window) for tile, block in zip(tiles, blocks, strict=True)]
    if len(places) == 1:
        ((rows, columns),) = places
        images[:, : rows.start] = images[:, rows.stop :] = 0
        images[..., : columns.start] = images[..., columns.stop :] = 0
        return
    for axis, parts in enumerate(zip(*places, strict=True)):
        steps = np.arange(images.shape[axis + 1])
        inside = np.array([(part.start <= steps) & (steps < part.stop) for part in parts])
        images *= upload(inside, images.device).unsqueeze(2 - axis)
