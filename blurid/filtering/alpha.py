"""The band that a file tags as alpha. It is transparency, or often infrared in aerial pictures."""

import math
import os
from dataclasses import replace

import numpy as np

from blurid.rasters.base import Raster
from blurid.rasters.image import open_bands
from blurid.rasters.opening import Source
from blurid.rasters.options import ImageOptions
from blurid.rasters.sampling.recovered import probes
from blurid.runtime.errors import BluridWarning, quiet

_PROBE = 128
_ROUGH = 0.05  # Of the pixels. In white noise it is three quarters.


def with_alpha(image: Source, raster: Raster, options: ImageOptions) -> Raster | None:
    """The file of `raster` with its alpha as an ordinary band, if it has one."""
    if raster.annotations.alpha is None or not isinstance(image, str | os.PathLike):
        return None
    if options.nodata is None:  # What is transparent is no collar.
        options = replace(options, nodata=math.nan)
    with quiet(BluridWarning):  # They were given when it was first opened.
        return open_bands(image, None, options, raster.name, alpha_as_band=True)[0]


def is_a_picture(raster: Raster, band: int) -> bool:
    """Whether it bends up and down from pixel to pixel, beyond rounding, as no alpha does."""
    rough = seen = 0
    for _, values, valid in probes(raster, band, _PROBE):
        held, bends = (valid & (values != 0))[:, 2:-1], np.diff(values.astype(float), 2)
        turns = bends[:, 1:] * bends[:, :-1] < (-1e-12 if values.dtype.kind == "f" else -1)
        rough, seen = rough + int((held & turns).sum()), seen + int(held.sum())
    return rough > _ROUGH * seen
