"""The potentials ψ of the paper's Table 1, with their weights ν(t) = ψ′(t) / t."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from blurid.runtime.errors import InputError, known_name

Scale = float | Tensor
Curve = Callable[[Tensor, Scale], Tensor]


@dataclass(frozen=True)
class Potential:
    """A potential for λ = 1, as two functions of a magnitude t ≥ 0 and a scale δ.

    `value` is ψ(t) and `weight` is ψ′(t) / t. The weight must be finite at zero, non-negative
    and non-increasing: that makes ½ ν t² a majorant, and every MM step a descent.
    """

    name: str
    value: Curve
    weight: Curve

    @staticmethod
    def named(name: "str | Potential", *, kappa: float = 1.0) -> "Potential":
        """A row of Table 1. `kappa` is the exponent of ``hyperbolic`` and ``chouzenoux``."""
        if isinstance(name, Potential):
            return name
        if not 1 <= kappa <= 2:
            raise InputError(f"kappa must lie between 1 and 2, got {kappa}")
        table = {potential.name: potential for potential in _table(kappa)}
        return table[known_name("penalty", name, table)]


def _table(kappa: float) -> list[Potential]:
    def swell(t: Tensor, d: Scale) -> Tensor:
        return 1 + (t / d) ** 2 / 2

    def room(t: Tensor, d: Scale) -> Tensor:
        return (1 - (t / d) ** 2 / 6).clamp(min=0)

    return [
        Potential("fair", lambda t, d: t - d * torch.log1p(t / d), lambda t, d: 1 / (t + d)),
        Potential(
            "huber",
            lambda t, d: torch.where(t < d, t**2, 2 * d * t - d**2),
            lambda t, d: 2 / (t / d).clamp(min=1),
        ),
        # The table gives Green's potential no scale; δ = 1 is its row.
        Potential(
            "green",
            lambda t, d: torch.logaddexp(t / d, -t / d) - math.log(2),
            lambda t, d: torch.tanh(u := (t / d).clamp(min=1e-12)) / (u * d**2),
        ),
        Potential(
            "hyperbolic",
            lambda t, d: torch.expm1(kappa / 2 * torch.log1p((t / d) ** 2)),
            lambda t, d: kappa * (1 + (t / d) ** 2) ** (kappa / 2 - 1) / d**2,
        ),
        Potential(
            "welsch",
            lambda t, d: -torch.expm1(t * t * (-0.5 / d**2)),
            lambda t, d: torch.exp(t * t * (-0.5 / d**2)) / d**2,
        ),
        # The table misprints this weight: its denominator must be squared.
        Potential(
            "geman-mcclure",
            lambda t, d: t**2 / (2 * d**2 + t**2),
            lambda t, d: 4 * d**2 / (2 * d**2 + t**2) ** 2,
        ),
        Potential("tukey", lambda t, d: 1 - room(t, d) ** 3, lambda t, d: (room(t, d) / d) ** 2),
        Potential(
            "tanh",
            lambda t, d: torch.tanh((t / d) ** 2 / 2),
            lambda t, d: (1 - torch.tanh((t / d) ** 2 / 2) ** 2) / d**2,
        ),
        Potential("cauchy", lambda t, d: torch.log1p((t / d) ** 2), lambda t, d: 2 / (t**2 + d**2)),
        Potential(
            "chouzenoux",
            lambda t, d: -torch.expm1(1 - swell(t, d) ** (kappa / 2)),
            lambda t, d: (
                (kappa / (2 * d**2))
                * swell(t, d) ** (kappa / 2 - 1)
                * torch.exp(1 - swell(t, d) ** (kappa / 2))
            ),
        ),
    ]


NAMES = tuple(potential.name for potential in _table(1.0))
