"""Where a sweep stands."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from blurid.convolution.packed import Packed
from blurid.estimation.plan.planning import Plan
from blurid.estimation.sweep.maps import Maps


@dataclass
class SweepState:
    """All that the sweep has gathered. With the plan, it is all that a checkpoint holds."""

    folds: Packed
    """(cells, bands, folds)."""
    plain: Packed
    """Those of a share of the pixels before whitening, (cells, bands), or with no bands."""
    done: NDArray[np.bool_]
    maps: Maps
    h: Tensor
    """The running estimate for the whole scene, (bands, N)."""
    moves: Tensor
    history: dict[int, Tensor]
    """`h` after some numbers of blocks."""

    @staticmethod
    def blank(plan: Plan, device: torch.device) -> "SweepState":
        h = torch.tensor([band_plan.h for band_plan in plan.bands], dtype=torch.float64).flatten(1)
        h = h.to(device)
        cells, (bands, taps) = math.prod(plan.grid), h.shape
        folds = Packed.zeros(plan.geometry.packing, h, cells, bands, plan.folds)
        done, maps = np.zeros(len(plan.slots), bool), Maps.empty(plan.region, bands)
        plain = Packed.zeros(folds.packing, h, cells, bands * plan.whitened)
        return SweepState(folds, plain, done, maps, h, h.new_zeros(bands, 1, taps), {})

    @property
    def blocks(self) -> int:
        return int(np.count_nonzero(self.done))
