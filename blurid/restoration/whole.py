"""Restoring the image that the sensor took, and handing it back in the form in which it came."""

import math
from collections.abc import Callable

import numpy as np

from blurid.rasters.base import Patch, Raster, Window
from blurid.rasters.collar import without_collar
from blurid.rasters.sampling import Recovered, own_pixels, own_window
from blurid.restoration.tiles import Restoration
from blurid.runtime.diagnostics import warn

_RECOVERY_REACH = 48  # In own pixels. No view of them reads further into its source.


def as_taken(raster: Raster, *, collar: bool) -> Raster:
    """`raster` on the sensor's own pixels, and without a `collar` of any colour if it has one."""
    searched = collar and raster.nodata is None and not raster.masked
    if searched and (collared := without_collar(raster, coloured=True)):
        warn(
            "collar",
            f"{raster.name} has a collar of one colour and no nodata tag, so the collar is left as "
            "it is; pass --nodata with its value to mark it, or --nodata nan to restore it too",
        )
        raster = collared
    return own_pixels(raster)


class Whole:
    """The tiles of `given`, from a restoration of what `as_taken` made of it.

    Args:
        watch: Is shown each tile's window, and its pixels before and after.
    """

    def __init__(
        self,
        restoration: Restoration,
        given: Raster,
        watch: Callable[[Window, Patch, Patch], None] | None = None,
    ) -> None:
        self._restoration, self._given, self._watch = restoration, given, watch
        self.side, self.margin, own = restoration.side, restoration.margin, restoration.raster
        if isinstance(own, Recovered):
            factor = math.ceil(max(np.divide(given.shape, own.shape)))
            self.margin = factor * (self.margin + _RECOVERY_REACH)

    def tile(self, window: Window) -> Patch:
        own = self._restoration.raster
        after = self._restoration.tile(own_window(window, own))
        if own is self._given and self._watch is None:
            return after
        if isinstance(own, Recovered):
            after = own.stored(after.values, window)
        before = self._given.read(window, range(self._given.bands))
        if after.valid is not None:  # A coloured collar keeps its colour.
            after = Patch(np.where(after.valid, after.values, before.values), before.valid)
        if self._watch:
            self._watch(window, before, after)
        return after
