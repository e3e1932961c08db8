"""From sums to kernels: a prior for each band and cell, and the minimiser under it."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from blurid.estimation.limits import DENSE_TAPS, VAST_TAPS, table_bytes
from blurid.estimation.settings import Settings
from blurid.estimation.solve.anchoring import Again, Anderson, anchored, is_too_far, move_from
from blurid.estimation.solve.cells import Cells
from blurid.estimation.solve.curvature import batched
from blurid.estimation.solve.priors import (
    Prior,
    given_prior,
    guess_prior,
    penalty_of,
    rough_kernel,
    signs_of,
)
from blurid.estimation.solve.problem import Problem
from blurid.estimation.solve.scene import SceneMoments
from blurid.estimation.solve.search import Search
from blurid.optim.convergence import Solution, converge
from blurid.runtime.devices import batch_bytes
from blurid.runtime.errors import InputError
from blurid.runtime.threads import map_ahead

T = TypeVar("T")

_LOG = logging.getLogger(__name__)

_SEARCHED_CELLS = 5
_TABLES_A_CELL = 4
_TOLERANCE = 1e-7
_ROUGH_TOLERANCE = 1e-4  # For large windows and single precision. It is far below any noise.
_MOST_ANCHORS, _MOST_PASSES = 30, 6


@dataclass(frozen=True)
class Task:
    """One kernel to find."""

    band: int
    problem: Problem
    prior: Prior
    start: Tensor
    cell: int | None = None
    borrowed: bool = False
    slip: Tensor | None = None
    """By about how much the stand-in has moved the kernel, if it is left to."""


class Solved(NamedTuple):
    """A kernel, with what its `Problem` says of the error."""

    task: Task
    solution: Solution
    deviations: Tensor


class Solver:
    """Of one scene. With a way to go over its pixels `again`, its sums may be anchored anew."""

    def __init__(self, scene: SceneMoments, settings: Settings, again: Again | None) -> None:
        self.scene, self.settings, self.again = scene, settings, again
        rows, columns = scene.layout.size
        self.size = rows, columns
        precise = settings.lam == 0 or rows * columns <= DENSE_TAPS
        self.tolerance = _TOLERANCE if precise else _ROUGH_TOLERANCE

    def solved(self) -> Iterator[Solved]:
        """Each band's kernel for the whole scene, followed by those of its cells."""
        tasks = [self._whole(band) for band in range(len(self.scene.units))]
        for task, solution in chain.from_iterable(map(self._minimised, self._batches(tasks))):
            if self.scene.systematics[task.band].anchor is not None:
                task, solution = self._reanchored(*self._polished(task, solution))
            moves = task.problem.deviations(solution)
            yield Solved(
                task, solution, moves if task.slip is None else torch.cat([moves, task.slip])
            )
            if self.scene.layout.grid is not None:
                grid = _Grid(self._cells(task, solution.h), task, self.settings)
                cells = self._batches(range(len(grid.cells.places)))
                yield from chain.from_iterable(map_ahead(partial(self._of_cells, grid), cells))

    def _whole(self, band: int) -> Task:
        kept = self.scene.kept
        problem = self.scene.whole(band, kept[band].variances() if kept else None)
        _check(problem, self.scene, band)
        if (prior := given_prior(self.settings)) is None:
            _, prior, start = Search(problem, self.settings).best()
            _LOG.info("the folds choose the prior %s", prior.record())
        else:
            start = rough_kernel(problem)
        return Task(band, problem, prior, start)

    def _batches(self, items: Sequence[T]) -> list[Sequence[T]]:
        """As large as the device likes them."""
        taps = math.prod(self.size)
        each = _TABLES_A_CELL * min(table_bytes(taps), 8 * DENSE_TAPS * taps)
        count = max(batch_bytes(self.scene.plain.device) // each, 1)
        return [items[first : first + count] for first in range(0, len(items), count)]

    def _of_cells(self, grid: "_Grid", cells: Sequence[int]) -> list[Solved]:
        found = self._minimised([grid.task(cell) for cell in cells])
        return [Solved(task, each, task.problem.deviations(each)) for task, each in found]

    def _minimised(
        self, batch: Sequence[Task], *, warm: bool = False
    ) -> list[tuple[Task, Solution]]:
        priors = [task.prior for task in batch]
        if len(batch[0].start) > DENSE_TAPS and len({prior.order for prior in priors}) > 1:
            return [each for task in batch for each in self._minimised([task])]
        solution = converge(
            batched([(task.problem.curvature, task.problem.data) for task in batch]),
            penalty_of(priors, self.size, self.settings.tau, batch[0].start.device),
            torch.stack([task.start for task in batch]),
            nonnegative=signs_of(priors),
            tolerance=self.tolerance,
            slack=min(task.problem.slack / 10 for task in batch) if self.settings.lam != 0 else 0,
            warm=warm or given_prior(self.settings) is None,
        )
        return [(task, solution.member(index)) for index, task in enumerate(batch)]

    def _reanchored(self, task: Task, solution: Solution) -> tuple[Task, Solution]:
        """After further passes, for as long as the stand-in would move the kernel much."""
        known, band, mixing = self.scene.systematics[task.band], task.band, Anderson()
        line, polished = task.problem.line(solution.h), self._exact_gradient(band) is not None
        line[:-1] = line.new_tensor(known.anchor).flatten()
        for number in range(_MOST_PASSES if self.again else 0):
            if not is_too_far(task.problem, solution.h, line[:-1], known.stand_in_error):
                slip = known.stand_in_error * move_from(line[:-1], solution.h, task.problem)
                return replace(task, slip=None if polished else slip[None]), solution
            _LOG.info("another pass anchors band %d at its kernel", band + 1)
            found = task.problem.line(solution.h)
            line = mixing.next(line, found) if number and not polished else found
            self._anchor(band, line.expand(self.scene.folds.batch[0], -1))
            problem = task.problem.anchored(self.scene.folds[:, band].sum())
            task = replace(task, problem=problem, start=solution.h)
            if given_prior(self.settings) is None:  # The stand-in's error has passed for noise.
                search = Search(problem, self.settings)
                _, prior, start = search.like(task.prior, task.start) if number else search.best()
                task = replace(task, prior=prior, start=start)
            task, solution = self._polished(*self._minimised([task], warm=True)[0])
        if self.again and not polished:
            solution = replace(solution, converged=torch.zeros_like(solution.converged))
        return task, solution

    def _anchor(self, band: int, lines: Tensor) -> None:
        """A refit cannot read the pixels again, so the scene keeps what they show."""
        assert self.again
        folds = self.scene.folds[:, band]
        folds.sides.copy_(folds.anchored(lines.unsqueeze(-2), self.again(band, lines)).sides)

    def _polished(self, task: Task, solution: Solution) -> tuple[Task, Solution]:
        """Pixels in memory are gone through until nothing moves, as all are for least squares."""
        if (exact := self._exact_gradient(task.band)) is None:
            return task, solution
        gradient, tolerance = exact
        line, mixing, best = task.problem.line(solution.h), Anderson(), (math.inf, task, solution)
        for _ in range(_MOST_ANCHORS):
            problem = task.problem.anchored(anchored(task.problem.folds, line, gradient(line)))
            task = replace(task, problem=problem, start=solution.h)
            ((task, solution),) = self._minimised([task], warm=True)
            found = problem.line(solution.h)
            moved = float((found - line).norm() / found[:-1].norm().clamp(min=1e-100))
            _LOG.debug("exact products move the kernel by %.1e", moved)
            best = (moved, task, solution) if moved < best[0] else best
            if moved <= tolerance:
                return task, solution
            line = mixing.next(line, found)
        # Bounds can keep it from settling in full, where the stand-in is crude.
        moved, task, solution = best
        noise = float(
            task.problem.deviations(solution).norm() / solution.h.norm().clamp(min=1e-100)
        )
        settled = solution.converged & (moved <= max(_ROUGH_TOLERANCE, noise / 10))
        return task, replace(solution, converged=settled)

    def _exact_gradient(self, band: int) -> tuple[Callable[[Tensor], Tensor], float] | None:
        """Over the whole scene, and the tolerance that its precision allows."""
        if math.prod(self.size) > VAST_TAPS and self.settings.lam != 0:
            return None
        if self.scene.kept:
            kept = self.scene.kept[band]
            single = kept.weights.dtype == torch.float32
            return lambda line: kept.at(line[None])[0], max(
                self.tolerance, single * _ROUGH_TOLERANCE
            )
        if (again := self.again) is None or self.settings.lam != 0:
            return None
        cells = self.scene.folds.batch[0]
        return lambda line: again(band, line.expand(cells, -1)).sum((0, 1)), self.tolerance

    def _cells(self, whole: Task, h: Tensor) -> Cells:
        """Each is anchored at its own rough kernel, if the stand-in would otherwise show."""
        band, known = whole.band, self.scene.systematics[whole.band]
        cells = Cells(self.scene, band, whole.problem, whole.prior, h)
        if not self.again or known.anchor is None or (count := len(cells.places)) == 1:
            return cells
        anchor, error = h.new_tensor(known.anchor).flatten(), known.stand_in_error
        error *= min(count**0.5, 4)
        if not any(
            is_too_far(*cells.own(n), anchor, error) for n in range(count) if cells.sound[n]
        ):
            return cells
        _LOG.info("another pass anchors each cell of band %d at its own kernel", band + 1)
        self._anchor(band, torch.stack([p.line(taps) for p, taps in map(cells.own, range(count))]))
        return Cells(self.scene, band, whole.problem, whole.prior, h)


class _Grid:
    """Each cell has the kind of prior that the whole scene has, with scales of its own.

    Those are guessed from its rough kernel. A few cells search for better ones, and the rest
    correct their guess as the median one of those did.
    """

    def __init__(self, cells: Cells, whole: Task, settings: Settings) -> None:
        self.cells, self.whole, self.settings = cells, whole, settings
        self.searched: dict[int, Task] = {}
        if given_prior(settings) is None:
            sound = np.flatnonzero(cells.sound) if cells.sound.any() else np.zeros(1, int)
            parts = np.array_split(sound, min(_SEARCHED_CELLS, len(sound)))
            chosen = [int(part[len(part) // 2]) for part in parts]
            tasks, factors = zip(*map_ahead(self._search, chosen), strict=True)
            self.searched = dict(zip(chosen, tasks, strict=True))
            self.factors = sorted(factors)[len(factors) // 2]

    def _rough(self, cell: int) -> Task:
        problem, start, borrowed = self.cells.problem(cell)
        return Task(self.whole.band, problem, self.whole.prior, start, cell, borrowed)

    def _guess(self, task: Task) -> Prior:
        return guess_prior(
            task.start, task.problem.chance, self.cells.size, self.settings, task.prior.order
        )

    def _search(self, cell: int) -> tuple[Task, tuple[float, float]]:
        """Its task, and the factors by which λ and δ differ from the guess."""
        guess = self._guess(task := self._rough(cell))
        _, prior, h = Search(task.problem, self.settings).like(task.prior, task.start)
        return replace(task, prior=prior, start=h), (
            prior.lam / guess.lam,
            prior.delta / guess.delta,
        )

    def task(self, cell: int) -> Task:
        if cell in self.searched:
            return self.searched[cell]
        task = self._rough(cell)
        if self.searched:
            guess, (lam, delta) = self._guess(task), self.factors
            return replace(
                task, prior=replace(task.prior, lam=lam * guess.lam, delta=delta * guess.delta)
            )
        if task.prior.convex:
            return task
        return replace(task, start=rough_kernel(task.problem))


def _check(problem: Problem, scene: SceneMoments, band: int) -> None:
    (rows, columns), (sharp, blurred) = scene.layout.size, scene.names[0]
    where = f"band {scene.layout.band_pairs[band][1]} of " if len(scene.units) > 1 else ""
    # A prior can fill in what is finer than the blurred pixels.
    finer = 1 if scene.settings.lam == 0 else max(scene.layout.ratio // 3, 1)
    if problem.count < rows * columns / finer**2 + 2:
        raise InputError(
            f"{sharp} and {where}{blurred} give {problem.count:.0f} equations, too few for a "
            f"{rows} x {columns} kernel; choose a smaller --size, or check --nodata and --mask"
        )
    for name, variance in zip((sharp, where + blurred), problem.variances, strict=True):
        if not variance > 1e-14:
            raise InputError(
                f"{name} is constant where it was used, so it cannot show a blur; "
                "if that value marks missing pixels, pass it as --nodata"
            )
