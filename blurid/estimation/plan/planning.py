"""What is settled before the sweep, so that any block can be measured alone and in any order."""

import logging
import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch

from blurid.convolution.correlation import tiling
from blurid.convolution.packed import Packing
from blurid.estimation.corrections.reference import prepared
from blurid.estimation.equations import BIN
from blurid.estimation.geometry import Geometry
from blurid.estimation.limits import (
    MOST_BLOCKS,
    affords_exact,
    check_limits,
    fold_count,
    wants_exact,
)
from blurid.estimation.plan import plateaus
from blurid.estimation.plan.bands import BandPlan, plan_band
from blurid.estimation.plan.preparation import prepare
from blurid.estimation.settings import Settings
from blurid.rasters.base import Window
from blurid.rasters.loader import Images, blocks, split
from blurid.rasters.pair import Pair
from blurid.rasters.plateaus import Plateaus
from blurid.runtime.caching import cached
from blurid.runtime.errors import InputError

_LOG = logging.getLogger(__name__)

_CRUDE = 0.1  # A stand-in that errs by more needs many passes, and an exact table needs none.
_FEW_PIXELS = 1 << 19  # For these, single precision would save a few milliseconds.
_ROUNDING = 4 * torch.finfo(torch.float32).eps
"""What a transform adds to each pixel, as noise. A tenth of the real noise then does no harm."""


class Slot(NamedTuple):
    """A block, and the cell of the grid and the fold that its moments go to."""

    window: Window
    cell: int
    fold: int


@dataclass(frozen=True)
class Plan:
    geometry: Geometry
    region: Window
    """The blurred pixels that give equations."""
    grid: tuple[int, int]
    block: tuple[int, int]
    folds: int
    bands: tuple[BandPlan, ...]
    plateaus: tuple[Plateaus, Plateaus]
    exact: bool
    """Whether blocks give exact tables in place of the stand-in."""
    single: bool
    """Whether pixels are transformed in single precision."""

    def prepared(self, images: Images) -> Images:
        """The images as the sweep reads them."""
        references = [band.reference for band in self.bands]
        return prepared(plateaus.without(images, self.plateaus), references)

    @property
    def dtype(self) -> torch.dtype:
        return torch.float32 if self.single else torch.float64

    @cached
    def slots(self) -> list[Slot]:
        return [
            Slot(window, cell, self._fold(number, window, area))
            for cell, area in enumerate(split(self.region, self.grid))
            for number, window in enumerate(blocks(area, self.block))
        ]

    def _fold(self, number: int, window: Window, area: Window) -> int:
        """Blocks are dealt out in turn. In a grid they go by place, which shows a drift."""
        if self.grid == (1, 1):
            return number % self.folds
        side = math.isqrt(self.folds)
        row, column = (
            side * (window[axis] - area[axis] + window[axis + 2] // 2) // area[axis + 2]
            for axis in (0, 1)
        )
        return row * side + column

    @staticmethod
    def of(record: dict[str, Any]) -> "Plan":
        """The plan whose fields went through JSON."""
        geometry: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in record["geometry"].items()
        }
        sharp, blurred = record["plateaus"]
        return Plan(
            Geometry(**geometry),
            Window(*record["region"]),
            tuple(record["grid"]),
            tuple(record["block"]),
            record["folds"],
            tuple(map(BandPlan.of, record["bands"])),
            (Plateaus(*sharp), Plateaus(*blurred)),
            record["exact"],
            record["single"],
        )


def make_plan(pair: Pair, images: Images, settings: Settings) -> Plan:
    grid, bands, device = settings.grid or (1, 1), len(images.blurred_bands), images.device
    limits = partial(check_limits, grid=grid, bands=bands, ratio=pair.ratio, device=device)

    def exact_for(size: tuple[int, int]) -> bool:
        return images.variance is None and wants_exact(settings, size)

    limits(size := settings.size or (1, 1), exact=exact_for(size))
    found = prepare(images, Geometry(size, pair.ratio, pair.origin), settings)
    geometry = found.trial.geometry
    limits(geometry.size, exact=(exact := exact_for(geometry.size)))

    region = images.region(geometry.footprint)
    if region.rows < grid[0] or region.columns < grid[1]:
        sides = f"{region.rows} x {region.columns}"
        raise InputError(f"a {grid[0]}x{grid[1]} grid is too fine for an overlap of {sides} pixels")
    plans = tuple(plan_band(found, images, band, region) for band in range(bands))
    if max(plan.stand_in_error for plan in plans) > _CRUDE:
        weighted = any(plan.model.weighted for plan in plans)
        exact |= affords_exact(geometry.size, math.prod(region[2:]) * bands * weighted)
    cell = [math.ceil(side / parts) for side, parts in zip(region[2:], grid, strict=True)]
    folds = fold_count(geometry.packing, math.prod(grid) * bands, exact=exact)
    side = (2048 if device.type == "cuda" else 900) // geometry.ratio
    if images.sparing:  # Enough blocks to fill the folds then fit in the chunks of the samples.
        side //= 3
    margin = max(plan.model.margin for plan in plans)
    block = settings.block_size or _block(
        cell, side, margin, folds, geometry.packing, even=grid != (1, 1)
    )
    each = _count(cell, block)
    if each * math.prod(grid) > MOST_BLOCKS:
        raise InputError(f"the limit is {MOST_BLOCKS:,} blocks; choose a larger --block-size")
    folds = min(folds, each) if grid == (1, 1) else folds
    faintest = min(learnt.fit.faintest for learnt in found.trial.learnt)
    many = math.prod(region[2:]) * geometry.ratio**2 > _FEW_PIXELS
    single = many and settings.lam != 0 and not exact and faintest > (10 * _ROUNDING) ** 2
    _LOG.info(
        "sweeping blocks of %d x %d in %s precision", *block, "single" if single else "double"
    )
    return Plan(geometry, region, grid, block, folds, plans, found.plateaus, exact, single)


def _block(
    cell: list[int], side: int, margin: int, folds: int, packing: Packing, *, even: bool
) -> tuple[int, int]:
    """A block that with its `margin` is made of whole transforms, if that fills the folds.

    Those of a grid must be filled `even`ly.
    """
    across, least = math.isqrt(folds), min(side, 0.85 * math.sqrt(math.prod(cell) / folds))
    cores = (tiling(1 << 16, taps)[0] for taps in packing.window)
    rows, columns = (
        (math.ceil((least + 2 * margin) / n) * n - 2 * margin) // BIN * BIN for n in cores
    )
    fullness = math.prod(cell) / (folds * max(rows * columns, 1))
    if (
        not even
        and min(rows, columns) > 0
        and _count(cell, (rows, columns)) >= folds
        and fullness >= 0.75
    ):
        return rows, columns
    counts = (min(across * math.ceil(n / side / across), max(n // (2 * BIN), 1)) for n in cell)
    rows, columns = (math.ceil(n / count) for n, count in zip(cell, counts, strict=True))
    return rows, columns


def _count(cell: list[int], block: tuple[int, int]) -> int:
    return math.prod(math.ceil(side / step) for side, step in zip(cell, block, strict=True))
