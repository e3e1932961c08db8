"""From tiles to the sums that the sweep keeps: on the host tile by tile, on a GPU in batches."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from numpy.typing import NDArray

from blurid.convolution.packed import Packed
from blurid.estimation.corrections.residuals import BIN
from blurid.estimation.corrections.screening import reach
from blurid.estimation.equations import Equations, moments_of
from blurid.estimation.limits import table_bytes
from blurid.estimation.plan.planning import Plan
from blurid.estimation.settings import Settings
from blurid.estimation.sweep.maps import of_block, tally
from blurid.rasters.base import Window
from blurid.rasters.loader import Images, Surround, Tile
from blurid.runtime.devices import HOST, batch_bytes

_BATCH_CACHES, _MOST_BATCH = 13, 8
_PLAIN_PIXELS, _LEAST_PLAIN_SHARE = 1 << 21, 1 / 8


class Sums(NamedTuple):
    """Of one band of one block."""

    moments: Packed
    plain: Packed | None
    """Of some of its equations before whitening, which give the offset, the noise and R²."""
    bins: NDArray[Any] | None
    """Its tallies for the maps."""


class Meter:
    """Measures blocks on the host. `mapped` asks for a map of residuals."""

    def __init__(self, images: Images, plan: Plan, settings: Settings, *, mapped: bool) -> None:
        self.images, self.plan, self.settings, self.mapped = images, plan, settings, mapped
        self.footprint, self.varying = plan.geometry.footprint, plan.grid != (1, 1)
        # The screen looks beyond each block: what lies there may be in its halo, or in a fringe.
        margin = (reach(self.footprint) + 1 + plan.whitened) * BIN
        conditioning = mapped or settings.screen or plan.whitened
        self.surround = Surround(plan.region, margin, BIN) if conditioning else None

    def batch_size(self) -> int:
        """Small blocks are measured several at a time, or Python's overhead would show."""
        if self.images.sparing:  # Whatever is read ahead of an early stop is wasted.
            return 1
        geometry, bands = self.plan.geometry, len(self.plan.bands)
        pixels = math.prod(self.plan.block) * geometry.ratio**2
        each = bands * (8 * pixels + table_bytes(math.prod(geometry.size)) // 2)
        return min(max(_BATCH_CACHES * batch_bytes(HOST) // each, 1), _MOST_BATCH)

    @torch.inference_mode()
    def __call__(self, tiles: list[Tile]) -> list[tuple[Sums, ...]]:
        """For each tile, the sums of each band."""
        bands = (self.measure(tiles, band) for band in range(len(self.plan.bands)))
        return list(zip(*map(list, bands), strict=True))

    def measure(self, tiles: list[Tile], band: int) -> Iterator[Sums]:
        equations, plains, tallies = zip(*(self._conditioned(t, band) for t in tiles), strict=True)
        alike = defaultdict(list)
        moments: dict[int, Packed] = {}
        for n, each in enumerate(equations):
            alike[each.outline].append(n)
        for members in alike.values():
            together = moments_of([equations[n] for n in members])
            moments |= {n: together[place] for place, n in enumerate(members)}
        for n, (plain, bins) in enumerate(zip(plains, tallies, strict=True)):
            yield Sums(moments[n], plain and moments_of([plain])[0], bins)

    def block_in(self, tile: Tile) -> Window:
        """Where its block lies in a tile."""
        top, left, rows, columns = self.plan.slots[tile.number].window
        return Window(top - tile.window.top, left - tile.window.left, rows, columns)

    def strip_of(self, block: Window) -> Window:
        """The part that is measured before whitening too."""
        share = min(max(_PLAIN_PIXELS / math.prod(self.plan.region[2:]), _LEAST_PLAIN_SHARE), 1)
        return block._replace(rows=math.ceil(share * block.rows))

    def _conditioned(
        self, tile: Tile, band: int
    ) -> tuple[Equations, Equations | None, NDArray[Any] | None]:
        band_plan, block = self.plan.bands[band], self.block_in(tile)
        equations = Equations.of(tile, band, self.footprint, band_plan.units)
        equations.check(self.images.names(band))
        if not self.surround:
            return equations, None, None
        found = band_plan.condition(equations, varying=self.varying)
        plain = found.plain.within(self.strip_of(block)) if self.plan.whitened else None
        bins = of_block(tally(found.residuals, found.weights, squares=self.mapped), block)
        return found.equations.within(block), plain, bins
