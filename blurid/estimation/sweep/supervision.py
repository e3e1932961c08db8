"""Watching over a sweep: the progress bar, the callback, the early stop, and checkpoints."""

import math
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from blurid.estimation.solve.priors import appraise
from blurid.estimation.solve.scene import SceneMoments
from blurid.estimation.sweep.blocks import Sweep
from blurid.estimation.sweep.checkpoint import Checkpoint
from blurid.estimation.sweep.running import RunningKernel
from blurid.runtime.devices import upload


@dataclass(frozen=True)
class Progress:
    """What a callback is told after each block."""

    blocks: int
    total_blocks: int
    _h: Tensor = field(repr=False)

    @property
    def kernel(self) -> Tensor:
        """The running estimate for the whole scene, ([bands,] rows, columns), on the CPU."""
        h = self._h.cpu()
        return (h / h.sum((1, 2), keepdim=True)).squeeze(0)


_RENEWAL_GROWTH = 1.25

Callback = Callable[[Progress], object]


@dataclass(frozen=True)
class Supervisor:
    """`scene` holds the sums so far, and `watched` asks for a running estimate in any case."""

    sweep: Sweep
    scene: SceneMoments
    checkpoint: Checkpoint | None
    callback: Callback | None
    progress: bool
    tolerance: float | None
    watched: bool

    def run(self, order: Sequence[int]) -> None:
        """Sweep the blocks in `order`, until they are done or something asks to stop."""
        plan, state, checkpoint = self.sweep.plan, self.sweep.state, self.checkpoint
        count, running = state.blocks, self._running()
        if self.tolerance and count in state.history and self._renewed(running, count, len(order)):
            return
        hidden, renewed = None if self.progress else True, 0  # None hides it unless on a terminal.
        with (
            _held_signals(wanted=checkpoint is not None) as signals,
            tqdm(total=len(order), initial=count, unit="block", leave=False, disable=hidden) as bar,
            closing(self.sweep.run(order)) as blocks,
        ):
            for bands in blocks:
                bar.update()
                count, enough = count + 1, False
                if running and (count >= _RENEWAL_GROWTH * renewed or count == len(order)):
                    renewed, enough = count, self._renewed(running, count, len(order))
                else:
                    for kernel, block in zip(running, bands, strict=False):
                        kernel.step(block.sums)
                if self.callback:
                    h = torch.stack([each.h for each in running]).unflatten(1, plan.geometry.size)
                    enough |= bool(self.callback(Progress(count, len(order), h)))
                if enough or signals:
                    break
                if checkpoint and checkpoint.due:
                    checkpoint.save(plan, state)
            if checkpoint:
                checkpoint.save(plan, state)

    def _running(self) -> list[RunningKernel]:
        """The final kernel does not depend on them, so they are kept only for someone to see."""
        if not (self.watched or self.callback or self.tolerance):
            return []
        firsts = (
            upload(b.model.kernel.flatten(), self.scene.plain.device) for b in self.sweep.plan.bands
        )
        return [
            RunningKernel(partial(self.scene.problem, band=n), self.scene.settings, h)
            for n, h in enumerate(firsts)
        ]

    def _renewed(self, running: list[RunningKernel], count: int, total: int) -> bool:
        """Renew the running kernels, and tell whether each expected error is within tolerance."""
        folds, plan = self.scene.folds, self.sweep.plan
        for band, kernel in enumerate(running):
            kernel.renew(folds[:, band].sum(), searching=count < total)
        self.sweep.state.history[count] = torch.stack([kernel.h for kernel in running])
        if self.tolerance is None or count < plan.folds * math.prod(plan.grid):
            return False
        for cell, band in np.ndindex(folds.batch[:2]):
            problem, kernel = self.scene.problem(folds[cell, band], band), running[band]
            if not (problem.count and problem.has_folds and kernel.prior):
                return False
            h = kernel.h * (problem.factors[1] / problem.factors[0])
            if not appraise(problem, kernel.prior, h)[1] <= self.tolerance:
                return False
        return True


@contextmanager
def _held_signals(*, wanted: bool) -> Iterator[list[int]]:
    """Note SIGINT and SIGTERM instead of acting on them, and act once the block is over."""
    caught: list[int] = []
    main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if main and wanted else ()
    handlers = {
        number: signal.signal(number, lambda number, _: caught.append(number))
        for number in numbers
        if signal.getsignal(number) not in (signal.SIG_IGN, None)
    }
    try:
        yield caught
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if caught:
        signal.raise_signal(caught[0])
