"""What the views of an image's own pixels share, and the few windows that they are found from."""

from abc import abstractmethod
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blurid.rasters.base import Georeference, Patch, Raster, View, Window

Plane = tuple[Window, NDArray[Any], NDArray[np.bool_]]
"""Where one band was read, its values, and which are valid."""

_DRAWN_SIDE = 384
_RETURNS = 2  # A scene that is mirrored has each line twice.


class Recovered(View):
    """The image that a sensor took, from a source that stores it in some other way."""

    def under(self, window: Window) -> Window:
        """The pixels of this view that a window of the source is made from."""
        return window

    @abstractmethod
    def stored(self, values: NDArray[Any], window: Window) -> Patch:
        """`window` of the source, had all of this view's bands these `values` under it."""

    @abstractmethod
    def variance(self, of_source: Raster) -> Raster:
        """The variance of this view's pixels."""


class Regridded(Recovered):
    """One whose pixels are larger than its source's."""

    @abstractmethod
    def grid(self, stored: Georeference) -> Georeference:
        """Where these pixels lie, if the source's lie on `stored`."""


def in_degrees(raster: Raster) -> bool:
    return bool(raster.georeference and (raster.georeference.crs or "").startswith("GEOG"))


def is_drawn(raster: Raster, band: int) -> bool:
    """Whether the same rows or columns keep coming back, as in a chart with no noise."""
    _, values, _ = next(probes(raster, band, _DRAWN_SIDE))
    for lines in np.ascontiguousarray(values), np.ascontiguousarray(values.T):
        keys = [line.tobytes() for line in lines]
        if _RETURNS * len(set(keys)) < len(list(groupby(keys))):
            return True
    return False


def probes(
    raster: Raster, band: int, side: int, period: int = 2, shrink: int = 1
) -> Iterator[Plane]:
    """Up to three by three windows that start at multiples of `period`, the middle one first.

    They lie a third of the image apart, or `shrink` times closer.
    """
    starts = []
    for length in raster.shape:
        middle = max(length - side, 0) // 2
        reach = max(length // (3 * shrink), side) if length >= 3 * side else 0
        starts.append(dict.fromkeys((middle + n * reach) // period * period for n in (0, -1, 1)))
    for top in starts[0]:
        for left in starts[1]:
            window = Window(top, left, side, side).overlap(raster.extent)
            values, valid = raster.read(window, [band])
            yield window, values[0], np.ones(window[2:], bool) if valid is None else valid[0]
