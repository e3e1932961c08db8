"""Watching over a sweep: the progress bar, the callback, the early stop, and checkpoints."""

import math
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor
from tqdm import tqdm

from blurid.estimation.limits import LARGE_TAPS
from blurid.estimation.solve.priors import appraise, given_prior
from blurid.estimation.solve.problem import Problem
from blurid.estimation.solve.search import Search
from blurid.estimation.sweep.blocks import Sweep
from blurid.estimation.sweep.checkpoint import Checkpoint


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


Callback = Callable[[Progress], object]


@dataclass(frozen=True)
class Supervisor:
    checkpoint: Checkpoint | None
    callback: Callback | None
    progress: bool
    workers: int
    tolerance: float | None

    def run(self, sweep: Sweep, order: Sequence[int]) -> None:
        """Sweep the blocks in `order`, until they are done or something asks to stop."""
        plan, state, checkpoint = sweep.plan, sweep.state, self.checkpoint
        if self._precise(sweep, state.blocks):
            return
        hidden = None if self.progress else True  # None hides it unless stderr is a terminal.
        with (
            _held_signals(wanted=checkpoint is not None) as signals,
            tqdm(
                total=len(order), initial=state.blocks, unit="block", leave=False, disable=hidden
            ) as bar,
            closing(sweep.run(order, self.workers)) as counts,
        ):
            for count in counts:
                bar.update()
                progress = Progress(count, len(order), state.h.unflatten(1, plan.geometry.size))
                if (self.callback and self.callback(progress)) or self._precise(sweep, count):
                    break
                if signals:
                    break
                if checkpoint and checkpoint.due:
                    checkpoint.save(plan, state)
            if checkpoint:
                checkpoint.save(plan, state)

    def _precise(self, sweep: Sweep, count: int) -> bool:
        """Whether every kernel's expected error is within the tolerance. Judged now and then."""
        plan, state, settings = sweep.plan, sweep.state, sweep.settings
        if self.tolerance is None or count not in state.history:
            return False
        if count < plan.folds * math.prod(plan.grid):
            return False
        size = plan.geometry.size
        # For a large window, choosing a prior at each check is too slow.
        searching = given_prior(settings) is None and math.prod(size) <= LARGE_TAPS
        for cell, band in np.ndindex(state.folds.batch[:2]):
            problem = Problem(
                state.folds[cell, band],
                gain=settings.gain,
                offset=settings.offset,
                standardise=plan.bands[band].whitening is None,
            )
            if not (problem.count and problem.has_folds):
                return False
            prior, h = sweep.priors[band], state.h[band]
            if searching:
                _, prior, h = Search(problem, size, settings).best()
            if not appraise(problem, prior, size, h)[1] <= self.tolerance:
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
