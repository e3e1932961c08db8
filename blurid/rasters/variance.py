"""An image's noise variance, pixel by pixel: given as a map, or found in its own FITS file."""

import os
import re
from collections.abc import Sequence

import numpy as np

from blurid.rasters.base import Patch, Raster, View, Window
from blurid.rasters.opening import Source, open_raster
from blurid.runtime.diagnostics import warn
from blurid.runtime.errors import InputError

NO_VARIANCE = "none"

_POWERS = {"ERR|RMS|SIGMA|UNCERT": 2, "VAR": 1, "IVAR|INVVAR|WHT|WGT|WEIGHT": -1}
"""To which the values of a FITS extension are raised, by the start of its name."""


def open_variance(given: Source | None, image: Raster) -> Raster | None:
    """Its variance in true units, as float32 on its grid, with one band or as many as it has.

    Without one `given`, that is the image's own FITS extension, if it has any. A pixel is not
    valid where the variance is zero, infinite or missing.
    """
    if isinstance(given, str) and given.lower() == NO_VARIANCE:
        return None
    if given is not None:
        if not isinstance(given, str | os.PathLike) and not len(getattr(given, "shape", ())):
            raise InputError(f"variance must be a map of the image's size, got {given!r}")
        raster = open_raster(given, nodata=np.nan, name="the variance")
        if raster.shape != image.shape or raster.bands not in (1, image.bands):
            raster.close()
            raise InputError(
                f"{raster.sized()} with {raster.bands} band(s) must have the size of "
                f"{image.sized()}, and one band or {image.bands}"
            )
        return _Variance(raster, flagged=False)
    for address in image.annotations.companions:
        raster = open_raster(address, nodata=np.nan)
        fits = (raster.shape, raster.bands) == (image.shape, image.bands)
        if fits and _power(raster) and (own := _Variance(raster, flagged=True)).holds_any():
            warn(
                "variance-from-file",
                f"the noise of {image.name} is taken from its extension "
                f"{raster.annotations.extension}; pass --variance {NO_VARIANCE} to fit it instead",
            )
            return own
        raster.close()
    return None


def _power(raster: Raster) -> int | None:
    name = raster.annotations.extension
    return next((power for start, power in _POWERS.items() if re.match(start, name)), None)


class _Variance(View):
    """Negative values are refused, unless they may be an instrument's `flagged` pixels."""

    def __init__(self, source: Raster, *, flagged: bool) -> None:
        super().__init__(source)
        self.dtype, self._flagged, self._power = np.dtype("f4"), flagged, _power(source) or 1
        self.scales, self.offsets = (1.0,) * self.bands, (0.0,) * self.bands

    def holds_any(self) -> bool:
        """Pipelines write an extension of zeros where they know nothing."""
        cells = (cell.overlap(self.extent) for cell in self.extent.cells((1024, 1024)))
        return any((valid := self.read(cell, [0]).valid) is None or valid.any() for cell in cells)

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        stored, valid = self.source.read(window, bands)
        scales, offsets = (
            np.array([each[band] for band in bands], "f4")[:, None, None]
            for each in (self.source.scales, self.source.offsets)
        )
        with np.errstate(all="ignore"):
            values = stored.astype("f4") * scales + offsets
            negative = values < 0 if valid is None else (values < 0) & valid
            if not self._flagged and negative.any():
                _, row, column = np.argwhere(negative)[0] + (0, *window[:2])
                raise InputError(
                    f"{self.name} is negative at row {row}, column {column}, which no variance "
                    "can be; mark pixels that have none with NaN or 0"
                )
            values **= self._power
        return Patch(values, valid).only(~negative & (values > 0) & np.isfinite(values))
