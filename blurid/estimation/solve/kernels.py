"""From moments to kernels: a prior for each band and cell, and the minimiser under it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from blurid.estimation.limits import table_bytes
from blurid.estimation.settings import Settings
from blurid.estimation.solve.cells import Cells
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
from blurid.optim.moments import Moments
from blurid.runtime.devices import batch_bytes
from blurid.runtime.errors import InputError
from blurid.runtime.threads import map_ahead

_SEARCHED_CELLS = 5
_TABLES_A_CELL = 16  # Its folds, its problem and its Hessian.
_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Task:
    """One kernel to find."""

    band: int
    problem: Problem
    prior: Prior
    start: Tensor
    pixels: int
    """Its own equations, without those that it borrowed."""
    borrowed: bool = False


class Solved(NamedTuple):
    """A kernel, with what its `Problem` says of the error."""

    task: Task
    solution: Solution
    deviations: Tensor
    held_spreads: Tensor

    @staticmethod
    def of(task: Task, solution: Solution) -> "Solved":
        problem, forces = task.problem, task.problem.forces(solution.h)
        spreads = problem.deviations(solution, forces), problem.held_spreads(solution, forces)
        return Solved(task, solution, *spreads)


def solve(scene: SceneMoments, settings: Settings, running: Tensor | None) -> Iterator[Solved]:
    """Each band's kernel for the whole scene, followed by those of its cells if there is a grid."""
    rows, columns = scene.layout.size
    size = rows, columns
    for band in range(len(scene.units)):
        whole = scene.whole(band)
        _check(whole, scene, band)
        if (prior := given_prior(settings)) is None:
            _, prior, start = Search(whole, size, settings).best()
        elif running is not None and prior.convex:
            start = running[band] * whole.factors[1] / whole.factors[0]
        else:  # Where F has several minima, the start must not depend on the order of the blocks.
            start = rough_kernel(whole, size)
        task = Task(band, whole, prior, start, round(whole.count))
        yield from _solved([task], size, settings)
        if scene.layout.grid is not None:
            yield from _Grid(Cells(scene, band, whole, prior, start), task, settings).solved()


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

    def solved(self) -> Iterator[Solved]:
        """Cells advance in batches, as large as the device likes them."""
        cells, h = range(len(self.cells.places)), self.whole.start
        at_once = max(batch_bytes(h.device) // (_TABLES_A_CELL * table_bytes(len(h))), 1)

        def solve_from(first: int) -> list[Solved]:
            batch = [self._task(cell) for cell in cells[first : first + at_once]]
            return _solved(batch, self.cells.size, self.settings)

        return chain.from_iterable(map_ahead(solve_from, cells[::at_once]))

    def _rough(self, cell: int) -> Task:
        problem, start, borrowed = self.cells.problem(cell)
        pixels = round(float(self.cells.folds.count[cell].sum()))
        return Task(self.whole.band, problem, self.whole.prior, start, pixels, borrowed)

    def _guess(self, task: Task) -> Prior:
        return guess_prior(
            task.start, task.problem.chance, self.cells.size, self.settings, task.prior.order
        )

    def _search(self, cell: int) -> tuple[Task, tuple[float, float]]:
        """Its task, and the factors by which λ and δ differ from the guess."""
        guess = self._guess(task := self._rough(cell))
        _, prior, h = Search(task.problem, self.cells.size, self.settings).like(
            task.prior, task.start
        )
        return replace(task, prior=prior, start=h), (
            prior.lam / guess.lam,
            prior.delta / guess.delta,
        )

    def _task(self, cell: int) -> Task:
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
        return replace(task, start=rough_kernel(task.problem, self.cells.size))


def _solved(batch: Sequence[Task], size: tuple[int, int], settings: Settings) -> list[Solved]:
    tables = [task.problem.data.table for task in batch]
    starts = torch.stack([task.start for task in batch])
    priors = [task.prior for task in batch]
    solution = converge(
        Moments(torch.stack(tables) if len(batch) > 1 else tables[0]),
        penalty_of(priors, size, settings.tau, starts.device),
        starts,
        nonnegative=signs_of(priors),
        tolerance=_TOLERANCE,
        warm=given_prior(settings) is None,
    )
    return [Solved.of(task, solution.member(index)) for index, task in enumerate(batch)]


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
