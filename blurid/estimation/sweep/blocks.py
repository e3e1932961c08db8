"""The pass over the images, which adds the sums of every block to a fold."""

import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import chain, islice, product
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from blurid.estimation.plan.planning import Plan
from blurid.estimation.settings import Settings
from blurid.estimation.sweep.measuring import Measured, Meter
from blurid.estimation.sweep.state import SweepState
from blurid.estimation.weighted import Weighted
from blurid.rasters.loader import Images, Tile, TileDataset
from blurid.runtime.devices import return_freed_memory
from blurid.runtime.threads import map_ahead

T = TypeVar("T")

_TIDYING_PIXELS = 1 << 25  # The plan's sample and freed tiles pile up in each thread's heap.


class Sweep:
    """Measures the blocks of a plan into a `SweepState`. `mapped` asks for a map of residuals.

    `workers` threads read ahead. Without any, each thread that measures reads its own tiles.
    """

    def __init__(
        self,
        images: Images,
        plan: Plan,
        settings: Settings,
        state: SweepState,
        *,
        mapped: bool,
        workers: int,
    ) -> None:
        self.images, self.plan, self.state, self.settings = images, plan, state, settings
        self._meter, self._workers = Meter(images, plan, mapped=mapped), workers
        windows = [slot.window for slot in plan.slots]
        self.dataset = TileDataset(images, plan.geometry.footprint, windows, self._meter.surround)

    def run(self, order: Sequence[int]) -> Generator[tuple[Measured, ...], None, None]:
        """Yield what each block gave, band by band. The state is whole at every yield."""
        pending = [number for number in order if not self.state.done[number]]
        with closing(self._mapped(self._meter, pending)) as results:
            for number, bands in zip(pending, results, strict=True):
                self._take_in(number, bands)
                yield bands

    @torch.inference_mode()
    def _take_in(self, number: int, bands: Sequence[Measured]) -> None:
        state, (window, cell, fold) = self.state, self.plan.slots[number]
        for band, (sums, plain, bins) in enumerate(bands):
            state.folds[cell, band, fold].add_(sums)
            if plain is not None:
                state.plain[cell, band] += plain
            state.maps.add(band, window, bins)
        state.done[number] = True

    def again(self, order: Sequence[int], band: int, lines: Tensor) -> Tensor:
        """Another pass, for only the gradient of one band at each cell's kernel and intercept."""

        @torch.inference_mode()
        def measure(tiles: list[Tile]) -> Tensor:
            weighted = self._meter.weigh(tiles, band, self._meter.blocks_of(tiles)).weighted
            return weighted.at(torch.stack([lines[self.plan.slots[t.number].cell] for t in tiles]))

        sums = lines.new_zeros(len(lines), self.plan.folds, lines.shape[1] + 1)
        with closing(self._mapped(measure, order)) as results:
            for number, found in zip(order, results, strict=True):
                sums[self.plan.slots[number][1:]] += found
        return sums

    def kept(self) -> list[Weighted]:
        """For each band, all blocks that are done, in one tile."""
        plan, surround, device = self.plan, self._meter.surround, self.images.device
        assert surround
        tile = self.images.read(surround.of(plan.region), plan.geometry.footprint, device=device)
        found = [
            self._meter.weigh([tile], n, [plan.region]).weighted for n in range(len(plan.bands))
        ]
        for each, number in product(found, np.flatnonzero(~self.state.done)):
            each.weights[0, *plan.slots[number].window.slices(tile.window)] = 0
        return found

    def _mapped(
        self, work: Callable[[list[Tile]], Iterable[T]], order: Sequence[int]
    ) -> Generator[T, None, None]:
        """Threads share the CPU's work by batch. A GPU works on one while the next is read."""
        size, dataset = self._meter.batch_size(stopping=bool(self.settings.tolerance)), self.dataset
        if self.images.device.type != "cpu":
            yield from chain.from_iterable(
                map(work, _batches(dataset.stream(order, self._workers), size))
            )
            return
        if self._workers:
            results = map_ahead(work, _batches(dataset.stream(order, self._workers), size))
        else:
            results = map_ahead(
                lambda some: work([dataset[n] for n in some]), _batches(order, size)
            )
        period = math.ceil(
            _TIDYING_PIXELS / (size * math.prod(self.plan.block) * self.plan.geometry.ratio**2)
        )
        with closing(results):
            for count, some in enumerate(results):
                if count % period == 0 and len(order) > period * size:
                    return_freed_memory()
                yield from some


def _batches(items: Iterable[T], size: int) -> Iterator[list[T]]:
    rest = iter(items)
    return iter(lambda: list(islice(rest, size)), [])
