"""The one pass over the images: every block's moments, and one S3MG step for each."""

import math
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import chain, islice
from typing import TypeVar

import torch

from blurid.convolution.packed import Packed
from blurid.estimation.plan.planning import Plan
from blurid.estimation.settings import Settings
from blurid.estimation.solve.priors import penalty_of, prior_from
from blurid.estimation.sweep.batches import BatchMeter
from blurid.estimation.sweep.measuring import Meter, Sums
from blurid.estimation.sweep.state import SweepState
from blurid.optim.majorant import Majorant
from blurid.rasters.loader import Images, TileDataset
from blurid.runtime.devices import return_freed_memory
from blurid.runtime.threads import map_ahead

T = TypeVar("T")

_SNAPSHOT_GROWTH = 1.25
_TIDYING_PIXELS = 1 << 25  # Freed tiles pile up in the heap of each thread.


class Sweep:
    """Measures the blocks of a plan into a `SweepState`. `mapped` asks for a map of residuals."""

    def __init__(
        self, images: Images, plan: Plan, settings: Settings, state: SweepState, *, mapped: bool
    ) -> None:
        self.images, self.plan, self.state, self.settings = images, plan, state, settings
        kind, windows = Meter if state.h.is_cpu else BatchMeter, [s.window for s in plan.slots]
        self._meter = kind(images, plan, settings, mapped=mapped)
        self.dataset = TileDataset(images, plan.geometry.footprint, windows, self._meter.surround)
        self.priors = [
            prior_from(settings, band_plan.lam, band_plan.delta) for band_plan in plan.bands
        ]
        self._penalty = penalty_of(self.priors, plan.geometry.size, settings.tau, images.device)

    def run(self, order: Sequence[int], workers: int = 0) -> Generator[int, None, None]:
        """Yield the count of blocks done after each; the state is whole at every yield."""
        state, count, snapshot = self.state, self.state.blocks, max(self.state.history, default=0)
        total = state.folds.map(lambda part: part.sum((0, 2)) if count else part[0, :, 0].clone())
        pending = [number for number in order if not state.done[number]]
        pixels = math.prod(self.plan.block) * self.plan.geometry.ratio**2
        period = math.ceil(_TIDYING_PIXELS / pixels)
        with closing(self._measured(pending, workers)) as results:
            for number, bands in zip(pending, results, strict=True):
                self._take_in(number, bands, total)
                if count % period == 0 and len(pending) > period:
                    return_freed_memory()
                count += 1
                if count >= _SNAPSHOT_GROWTH * snapshot or number == pending[-1]:
                    state.history[snapshot := count] = state.h
                yield count

    @torch.inference_mode()
    def _take_in(self, number: int, bands: Sequence[Sums], total: Packed) -> None:
        """Add a block to the state and to the `total` of each band, and take one step of S3MG."""
        state, (window, cell, fold) = self.state, self.plan.slots[number]
        for band, (moments, plain, bins) in enumerate(bands):
            total[band].add_(moments)
            state.folds[cell, band, fold].add_(moments)
            if plain is not None:
                state.plain[cell, band].add_(plain)
            if bins is not None:
                state.maps.add(band, window, bins)
        majorant = Majorant(total.implicit(centred=self.settings.offset), self._penalty, state.h)
        state.h, state.moves, _ = majorant.step(state.moves)
        state.done[number] = True

    def _measured(
        self, order: Sequence[int], workers: int
    ) -> Generator[tuple[Sums, ...], None, None]:
        """Threads share the CPU's work by batch. A GPU works on one while the next is read.

        Unless there are `workers` to read ahead, each of those threads reads its own tiles.
        """
        size, dataset = self._meter.batch_size(), self.dataset
        if not self.state.h.is_cpu:
            tiles = dataset.stream(order, workers)
            yield from chain.from_iterable(map(self._meter, _batches(tiles, size)))
            return
        if workers:
            results = map_ahead(self._meter, _batches(dataset.stream(order, workers), size))
        else:
            numbers = _batches(order, size)
            results = map_ahead(lambda some: self._meter([dataset[n] for n in some]), numbers)
        with closing(results):
            yield from chain.from_iterable(results)


def _batches(items: Iterable[T], size: int) -> Iterator[list[T]]:
    rest = iter(items)
    return iter(lambda: list(islice(rest, size)), [])
