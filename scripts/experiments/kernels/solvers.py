"""S3MG against SGD, RDA and SAGA: one criterion, one loader, one order of blocks."""

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from blurid.convolution.packed import Packed, Packing
from blurid.convolution.products import ConvolutionBlock
from blurid.estimation.solve.priors import PAPER_BLOCK
from blurid.estimation.solve.problem import Problem
from blurid.estimation.sums import Sums
from blurid.optim.convergence import converge
from blurid.optim.moments import Moments
from blurid.optim.operators import Differences
from blurid.optim.penalty import Penalty, Term
from blurid.optim.s3mg import S3MG
from experiments.kernels.baselines import Baseline, FiniteSum, best_step, rda, saga, sgd
from experiments.kernels.case import Case, relative_error
from experiments.kernels.stream import BlockStream, open_blocks
from experiments.kernels.traces import Recording, Trace, in_seconds

BASELINES: dict[str, Baseline] = {"SGD": sgd, "RDA": rda, "SAGA": saga}
_KEPT_BYTES = 512 << 20


class Result(NamedTuple):
    trace: Trace
    step: Tensor | None


class Race:
    """The criterion that every method minimises, on images standardised as `estimate` does."""

    def __init__(self, case: Case, stream: BlockStream, passes: int) -> None:
        settings, size = case.settings, case.options["size"]
        count, taps = len(stream.dataset), math.prod(size)
        self.order = [n for k in range(passes) for n in stream.dataset.shuffled(settings.seed + k)]
        self._case, self._gain = case, settings.gain

        # The search for a step size runs on stored moments, which give the same iterates as the
        # products. If those of all blocks would not fit, each stands in for a few neighbours.
        self._thinning = math.ceil(count * 8 * (taps + 2) ** 2 / _KEPT_BYTES)
        kept, total = {}, None
        for number, block in stream(self.order[:count]):
            moments = kept[number // self._thinning] = block.moments()
            total = moments + total if total else moments
        assert total is not None
        folds = Sums.of(Packed.of(total, Packing(size, 1))[None])
        units = Problem(folds, gain=settings.gain, offset=settings.offset)
        centres = torch.cat([units.means[:-1].mean().expand(taps), units.means[-1:]])

        def standardised(moments: Moments) -> Moments:
            return moments.shifted(-centres).scaled(*centres.new_tensor(units.factors))

        self._kept = {group: standardised(kept.pop(group)) for group in list(kept)}
        self._total = standardised(total)
        self._units = centres[-2:].tolist(), units.factors

        lam, delta = case.options["lam"] / PAPER_BLOCK, case.options["delta"]
        term = Term("hyperbolic", lam=lam, delta=delta, operator=Differences(size))
        penalty = Penalty(term, ridge=settings.tau).to(stream.device)
        self.problem = FiniteSum(penalty, taps, count, units.count)
        self._zero = centres.new_zeros(taps)
        minimiser = self._kernel(converge(self._total, penalty, self._zero).h)
        self.reference = minimiser if case.truth is None else case.truth.to(stream.device)

    def best_step_for(self, method: Baseline) -> Tensor:
        """The step with the least mean logarithm of the error over the whole run."""

        def score(steps: Tensor) -> Tensor:
            stored = ((n, self._kept[n // self._thinning]) for n in self.order)
            kernels = map(self._kernel, method(self.problem, stored, steps))
            return torch.stack([relative_error(k, self.reference) for k in kernels]).log().mean(0)

        return best_step(score, self._total.count / self._total.gram.trace())

    def run(self, steps: dict[str, Tensor]) -> list[Result]:
        """Time S3MG, and each of `BASELINES` at its step.

        They take turns block by block, each with its own files and its own clock, so that other
        work on the machine slows them all alike.
        """
        with ExitStack() as stack:
            runs = {"S3MG": self._s3mg(stack.enter_context(self._blocks()))}
            for name, step in steps.items():
                runs[name] = BASELINES[name](
                    self.problem, stack.enter_context(self._blocks()), step
                )
            clocks, recordings = dict.fromkeys(runs, 0.0), {name: Recording() for name in runs}
            for count, name in product(range(1, len(self.order) + 1), runs):
                start = time.perf_counter()
                h = next(runs[name]).cpu()
                clocks[name] += time.perf_counter() - start
                if recordings[name].wants(passes := count / self.problem.blocks):
                    recordings[name].add(clocks[name], passes, self._kernel(h))
        reference = self.reference.cpu()
        return [Result(recordings[name].trace(name, reference), steps.get(name)) for name in runs]

    @contextmanager
    def _blocks(self) -> Iterator[Iterator[tuple[int, ConvolutionBlock]]]:
        with open_blocks(self._case) as stream:
            yield stream.rescaled(*self._units)(self.order)

    def _s3mg(self, stream: Iterable[tuple[int, ConvolutionBlock]]) -> Iterator[Tensor]:
        solver = S3MG(self.problem.penalty)
        state = solver.start(self._zero)
        for _, block in stream:
            state = solver.step(state, block.moments())
            yield state.h

    def _kernel(self, h: Tensor) -> Tensor:
        return h / h.sum(-1, keepdim=True) if self._gain else h


def summarise(results: Sequence[Result], target: float) -> str:
    """A table of each method's step, its speed, and its errors."""
    row = "{:<8}{:>10}{:>11}{:>14}{:>14}{:>13}".format
    lines = [row("method", "step", "a pass", f"to {target:g}", "after 1 pass", "at the end")]
    for trace, step in results:
        pace, first = trace.seconds[-1] / trace.passes[-1], trace.errors[trace.passes.index(1)]
        times = in_seconds(pace), in_seconds(trace.time_to(target))
        errors = f"{first:.4f}", f"{trace.errors[-1]:.4f}"
        lines.append(
            row(trace.name, "none" if step is None else f"{float(step):.3g}", *times, *errors)
        )
    return "\n".join(lines)
