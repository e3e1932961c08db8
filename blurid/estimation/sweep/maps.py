"""A coarse map of the scene: what was read, what was dropped, and how well it was predicted."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blurid.estimation.corrections.residuals import BIN, Bins, Residuals
from blurid.rasters.base import Window
from blurid.result.measurement import Dropped
from blurid.runtime.arrays import Either, library

_LONGEST_SIDE = 256
_SUMMARY_SIDE = 8


@dataclass(frozen=True)
class Maps:
    region: Window
    sums: NDArray[np.float64]
    """(bands, 3, rows, columns): usable pixels, dropped pixels, and squared residuals."""

    @staticmethod
    def empty(region: Window, bands: int) -> "Maps":
        # At two bins or more to a map pixel, none is left without a bin.
        step = max(2 * BIN, max(region[2:]) / _LONGEST_SIDE)
        shape = [max(1, int(side / step)) for side in region[2:]]
        return Maps(region, np.zeros((bands, 3, *shape)))

    def add(self, band: int, window: Window, bins: NDArray[Any]) -> None:
        """Take in what `of_block` gave."""
        rows, columns = (
            BIN * np.array(span, int) * self.sums.shape[axis + 2] // self.region[axis + 2]
            for axis, span in enumerate(_bins_of(window, self.region))
        )
        places = (rows[:, None] * self.sums.shape[3] + columns).ravel()
        for plane, values in zip(self.sums[band], bins, strict=False):
            np.add.at(plane.reshape(-1), places, values.ravel())

    def dropped(self) -> list[Dropped]:
        """What the screen dropped of each band."""
        return [_dropped(sums) for sums in self.sums]


def _dropped(sums: NDArray[np.float64]) -> Dropped:
    usable, dropped, _ = sums.sum((1, 2))
    for axis in (1, 2):
        parts = min(_SUMMARY_SIDE, length := sums.shape[axis])
        sums = np.add.reduceat(sums, np.arange(parts) * length // parts, axis)
    by_area = (sums[1] / np.maximum(sums[0], 1)).round(3).tolist()
    return Dropped(float(dropped / max(usable, 1)), by_area)


def tally(residuals: Residuals, weights: Bins, *, squares: bool) -> Either:
    """The planes of a map, for the bins of a tile. Only a report needs the costly `squares`."""
    planes = [residuals.counts, residuals.counts * (1 - weights)]
    return library(weights).stack([*planes, residuals.squares] if squares else planes)


def of_block(planes: NDArray[Any], block: Window) -> NDArray[np.float64]:
    """The part of a `tally` for a block that lies so in its tile."""
    rows, columns = (slice(span.start, span.stop) for span in _bins_of(block))
    return planes[:, rows, columns].astype(float)


def _bins_of(block: Window, area: Window | None = None) -> list[range]:
    """The rows and the columns of the bins of `area` that start within `block`."""
    return [range(-(-part.start // BIN), -(-part.stop // BIN)) for part in block.slices(area)]
