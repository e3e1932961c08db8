"""A coarse map of the scene: what was read, what was dropped, and how well it was predicted."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blurid.estimation.equations import BIN
from blurid.rasters.base import Window
from blurid.result.measurement import Dropped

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
        if bins.size:
            (rows, tops), (columns, lefts) = (
                np.unique(n, return_index=True) for n in (rows, columns)
            )
            sums = np.add.reduceat(np.add.reduceat(bins, lefts, 2, float), tops, 1)
            self.sums[band, : len(bins), rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1] += (
                sums
            )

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


def of_block(planes: NDArray[Any], block: Window, tile: Window) -> NDArray[Any]:
    """The part of some maps of a tile's bins that belongs to its block."""
    rows, columns = (slice(span.start, span.stop) for span in _bins_of(block, tile))
    return planes[:, rows, columns]


def _bins_of(block: Window, area: Window) -> list[range]:
    """The rows and the columns of the bins of `area` that start within `block`."""
    return [range(-(-part.start // BIN), -(-part.stop // BIN)) for part in block.slices(area)]
