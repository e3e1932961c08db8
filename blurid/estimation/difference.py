"""The blurred image minus the model, written a tile at a time."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from blurid.estimation.corrections.spikes import WithoutSpikes
from blurid.estimation.equations import Equations, Units
from blurid.estimation.sweep.blocks import Sweep
from blurid.rasters.base import Patch, Window
from blurid.rasters.writing import write_raster
from blurid.result.fit import Fit
from blurid.runtime.outputs import PathLike
from blurid.runtime.threads import map_ahead

_SHARP_SIDE = 1024


def write_difference(path: PathLike, fit: Fit, sweep: Sweep) -> None:
    """In the blurred image's true units and on its grid; NaN where there is no equation."""
    images, footprint = sweep.images, sweep.dataset.footprint
    if isinstance(images.blurred, WithoutSpikes):  # They are what a difference is looked at for.
        images = replace(images, blurred=images.blurred.source)
    blurred, side = images.blurred, max(_SHARP_SIDE // footprint.stride // 16, 4) * 16
    windows = [cell.overlap(blurred.extent) for cell in blurred.extent.cells((side, side))]
    blurred.reserve(side, side)
    images.sharp.reserve(*footprint.halo(windows[0])[2:])

    def subtract(window: Window) -> tuple[Window, Patch]:
        tile = images.read(window, footprint)
        planes = []
        for band in range(len(fit.bands)):
            stored = [
                Units(-offset / scale, 1 / scale) for scale, offset in images.calibration(band)
            ]
            equations = Equations.of([tile], band, footprint, (stored[0], stored[1]), torch.float64)
            left = equations.y[0].numpy()
            for share, kernel, offset in _models(fit, band, window):
                left -= share * (equations.predicted(kernel)[0].numpy() + offset)
            planes.append(np.where(equations.mask[0], left, np.nan))
        return window, Patch(np.stack(planes), None)

    with closing(map_ahead(subtract, windows)) as tiles:
        write_raster(
            path,
            tiles,
            shape=blurred.shape,
            bands=len(fit.bands),
            dtype=np.float32,
            tile=side,
            georeference=blurred.georeference,
            nodata=np.nan,
            band_names=blurred.band_names and [blurred.band_names[n] for n in images.blurred_bands],
            annotations=blurred.annotations,
        )


def _models(
    fit: Fit, band: int, window: Window
) -> Iterator[tuple[NDArray[np.float64], torch.Tensor, float]]:
    """Each cell that has a say in `window`: its share of each pixel, gain * kernel, and offset."""
    field, found = fit.field, fit.bands[band]
    down, across = (
        field.shares(axis, window[axis] + np.arange(window[axis + 2]), fit.layout.shape[axis])
        for axis in (0, 1)
    )
    for row in np.flatnonzero(down.any(1)):
        for column in np.flatnonzero(across.any(1)):
            cell = found.cells[row][column] if found.cells else found
            share = np.outer(down[row], across[column])
            yield share, cell.gain * field.taps[row, column, band], cell.offset
