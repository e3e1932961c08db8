"""The error of JPEG compression, from the steps that it leaves between blocks of 8 x 8 pixels.

That error falls with frequency much as a scene does, so no spectrum tells the two apart. Pixels do,
and in any file or array that the picture has been copied to since, cropped or not.
"""

import math
from collections.abc import Sequence

import numpy as np

from blurid.restoration.excerpts import Excerpt

_BLOCK = 8
_CLEAR = 5.0  # Standard errors.
_MOST_BORDERS = 2 / 3
_MOST_EXCERPTS, _LEAST_BLOCKS = 16, 16
_ERROR = 0.4  # Over the RMS bend that the steps add. It is 0.3 to 0.6 at qualities of 50 to 92.


def compression_error(excerpts: Sequence[Excerpt]) -> float:
    """Its standard deviation in stored units, or 0 unless blocks show both down and across."""
    chosen = excerpts[:: math.ceil(len(excerpts) / _MOST_EXCERPTS)]
    return _ERROR * math.sqrt(min(_added_bend(chosen, axis) for axis in (0, 1)))


def _added_bend(excerpts: Sequence[Excerpt], axis: int) -> float:
    """What the two lines beside a border between blocks add to the squared second difference."""
    periods = []
    for window, values, valid, _ in excerpts:
        lines, usable = (np.moveaxis(each, axis, 0) for each in (values.astype(float), valid))
        whole = usable[2:] & usable[1:-1] & usable[:-2]
        bends = np.square(np.diff(lines, 2, 0)).sum(1, where=whole) / whole.sum(1).clip(min=1)
        bends = bends[-window[axis] % _BLOCK :]
        periods.append(bends[: len(bends) - len(bends) % _BLOCK].reshape(-1, _BLOCK))
    if len(bends := np.concatenate(periods)) < _LEAST_BLOCKS:
        return 0.0
    border = (bends + np.roll(bends, -1, 1)).mean(0).argmax()
    bends = np.roll(bends, -border, 1)
    added = bends[:, :2].mean(1) - bends[:, 2:].mean(1)
    clear = added.mean() > _CLEAR * added.std() / math.sqrt(len(added))
    # The edges of a chart may fall on the grid too, but they are blurred, or miss most borders.
    abrupt = bends[:, :2].mean(0).min() > bends[:, 2:].mean(0).max()
    everywhere = np.mean(added > added.mean() / 10) > _MOST_BORDERS
    return float(added.mean()) if clear and abrupt and everywhere else 0.0
