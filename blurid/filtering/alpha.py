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


def with_alpha(image: Source, raster: Raster, options: ImageOptions) -> Raster | None:
    """The file of `raster` with its alpha as an ordinary band, if it has one."""
    if raster.annotations.alpha is None or not isinstance(image, str | os.PathLike):
        return None
    if options.nodata is None:  # What is transparent is no collar.
        options = replace(options, nodata=math.nan)
    with quiet(BluridWarning):  # They were given when it was first opened.
        return open_bands(image, None, options, raster.name, alpha_as_band=True)[0]


def is_a_picture(raster: Raster, band: int) -> bool:
    """Whether most pixels that are not clear differ from the next, as no transparency's do."""
    rough = seen = 0
    for _, values, valid in probes(raster, band, _PROBE):
        held = (valid & (values != 0))[:, 1:-1]
        bends = np.diff(values.astype(float), 2)
        rough += int((held & (bends != 0)).sum())
        seen += int(held.sum())
    return bool(rough > seen / 2)
