"""Priors on the kernel, and a first guess at one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from blurid.estimation.limits import DENSE_TAPS
from blurid.estimation.settings import Settings
from blurid.estimation.solve.problem import Problem
from blurid.optim.convergence import converge
from blurid.optim.operators import Differences, KernelDifferences, Stencil
from blurid.optim.penalty import Penalty, Term
from blurid.optim.potentials import Potential, Scale
from blurid.runtime.devices import HOST

PAPER_BLOCK = 256 * 256
"""λ weighs the prior against the misfit of this many pixels, as in the paper's experiment."""

_HYPERBOLIC = Potential.named("hyperbolic")
_BOLDNESS = 2.5  # A guessed λ, over that under which the kernel would be typical.


@dataclass(frozen=True)
class Prior:
    """λ Σ ψ(‖differences of h‖) for one potential and one order, with or without h ≥ 0."""

    potential: Potential
    order: int
    lam: float
    delta: float
    nonnegative: bool

    @property
    def convex(self) -> bool:
        """Whether F has one minimum, so that the start does not matter."""
        t = torch.logspace(-3, 3, 61, dtype=torch.float64)
        slopes = t * self.potential.weight(t, 1.0)
        return not self.lam or bool((slopes[1:] >= slopes[:-1] * (1 - 1e-9)).all())

    @property
    def stiffness(self) -> float:
        """The weight of the squared differences, while they are small against δ."""
        at_zero = self.potential.weight(torch.zeros((), dtype=torch.float64), self.delta)
        return self.lam / PAPER_BLOCK * float(at_zero)

    def record(self) -> dict[str, Any]:
        """The options that give this prior again."""
        values = {k: v for k, v in vars(self).items() if k != "potential"}
        return {"penalty": self.potential.name} | values


@lru_cache(maxsize=8)
def differences(size: tuple[int, int], orders: tuple[int, ...], device: torch.device) -> Stencil:
    """Those of each order in turn, in as many groups each."""
    if len(orders) == 1 and math.prod(size) > DENSE_TAPS:
        return KernelDifferences(size, orders[0]).to(device)
    return Stencil.stacked([Differences(size, order) for order in orders]).to(device)


def penalty_of(
    priors: Sequence[Prior], size: tuple[int, int], tau: float, device: torch.device
) -> Penalty:
    """One penalty for a batch whose members share a potential, and may differ in all else."""
    if not (orders := tuple(dict.fromkeys(prior.order for prior in priors if prior.lam))):
        return Penalty(ridge=tau)
    operator = differences(size, orders, device)
    lams = _scale([prior.lam / PAPER_BLOCK for prior in priors])
    deltas = _scale([prior.delta for prior in priors])
    term = Term(priors[0].potential, lam=lams, delta=deltas, operator=operator)
    if len(orders) > 1:  # Each member weighs the groups of its own order alone.
        own = torch.tensor([[p.order == n for n in orders] for p in priors], dtype=torch.float64)
        term.lam = (
            term.lam * own.repeat_interleave(len(operator.columns) // len(orders), 1)[..., None]
        )
    return Penalty(term, ridge=tau).to(device)


def signs_of(priors: Sequence[Prior]) -> bool | Tensor:
    """Which members of a batch keep h ≥ 0."""
    signs = [prior.nonnegative for prior in priors]
    return signs[0] if len(set(signs)) == 1 else torch.tensor(signs)


def _scale(values: list[float]) -> Scale:
    return values[0] if len(set(values)) == 1 else torch.tensor(values, dtype=torch.float64)


def given_prior(settings: Settings) -> Prior | None:
    """The prior that `settings` spell out in full, if they do."""
    if settings.lam is None or (settings.lam and settings.delta is None):
        return None
    return prior_from(settings, settings.lam, settings.delta or 1.0)


def prior_from(settings: Settings, lam: float, delta: float) -> Prior:
    potential, order = settings.penalty or _HYPERBOLIC, settings.order or 1
    return Prior(potential, order, lam, delta, settings.nonnegative)


def guess_prior(
    h: Tensor,
    unit: float,
    size: tuple[int, int],
    settings: Settings,
    order: int | None = None,
    sharpness: float = 0.1,
) -> Prior:
    """A prior under which the kernel `h` is typical, where one unknown is worth `unit` of misfit.

    δ is `sharpness` times the kernel's typical difference: the smaller, the more edges are spared.
    """
    potential, order = settings.penalty or _HYPERBOLIC, order or settings.order or 1
    sizes = (
        differences(size, (order,), HOST).apply(h.cpu()).square().sum(-1).sqrt().clamp(min=1e-30)
    )
    delta = settings.delta or sharpness * float(sizes.square().mean().sqrt())
    pull = float((potential.weight(sizes, delta) * sizes**2).mean())
    lam = (
        _BOLDNESS * PAPER_BLOCK * unit / max(pull, 1e-30) if settings.lam is None else settings.lam
    )
    return Prior(potential, order, lam, delta, settings.nonnegative)


def rough_kernel(problem: Problem) -> Tensor:
    """Least squares, calmed by a quadratic prior of about the right weight. Quick, not the best."""
    h, unit = problem.least_squares.h, problem.noise / max(problem.count, 1)
    for _ in range(2):
        prior = guess_prior(h, unit, problem.size, Settings(), sharpness=1e6)
        penalty = penalty_of([prior], problem.size, 1e-12, h.device)
        h = converge(problem.data, penalty, h[None], tolerance=1e-2, most_rounds=1).h[0]
    return h


def appraise(problem: Problem, prior: Prior, start: Tensor) -> tuple[Tensor, float]:
    """The kernel under `prior`, roughly, and the relative error to expect of it."""
    penalty = penalty_of([prior], problem.size, 1e-12, start.device)
    solution = converge(
        problem.data, penalty, start[None], nonnegative=prior.nonnegative, tolerance=1e-2
    ).member(0)
    spread = problem.deviations(solution).norm()
    return solution.h, float(spread / solution.h.norm().clamp(min=1e-100))
