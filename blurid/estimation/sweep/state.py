"""Where a sweep stands."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from blurid.estimation.plan.planning import Plan
from blurid.estimation.sums import Sums
from blurid.estimation.sweep.maps import Maps


@dataclass
class SweepState:
    """All that the sweep has gathered. With the plan, it is all that a checkpoint holds."""

    folds: Sums
    """(cells, bands, folds)."""
    plain: Tensor
    """As `SceneMoments` has it."""
    done: NDArray[np.bool_]
    maps: Maps
    history: dict[int, Tensor]
    """The running estimate, (bands, N), after some numbers of blocks."""

    @staticmethod
    def blank(plan: Plan, device: torch.device) -> "SweepState":
        cells, bands = math.prod(plan.grid), len(plan.bands)
        plain = torch.zeros(cells, bands, 3, 3, dtype=torch.float64, device=device)
        folds = Sums.zeros(plan.geometry.packing, plain, cells, bands, plan.folds, exact=plan.exact)
        return SweepState(
            folds, plain, np.zeros(len(plan.slots), bool), Maps.empty(plan.region, bands), {}
        )

    @property
    def blocks(self) -> int:
        return int(np.count_nonzero(self.done))
