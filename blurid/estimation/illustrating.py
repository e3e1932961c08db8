"""Gathering what a report shows: how the sweep converged, and the images themselves."""

import numpy as np
import torch
from torch import Tensor

from blurid.convolution.products import Products
from blurid.estimation.equations import Equations
from blurid.estimation.plan.sampling import pick_tiles, usable_in
from blurid.estimation.sweep.blocks import Sweep
from blurid.rasters.loader import Plane, Tile
from blurid.result.assembly import normalised
from blurid.result.fit import Fit
from blurid.result.illustrations import Illustrations
from blurid.result.quality import Array

_CROP_SIDE = 160  # In sharp pixels.


def illustrate(fit: Fit, sweep: Sweep, band: int) -> Illustrations:
    kernel = np.array(fit.bands[band].scene_kernel or fit.field.taps[0, 0, band].tolist())
    distances = {
        blocks: float(
            np.linalg.norm(normalised(h[band].numpy(force=True).reshape(kernel.shape)) - kernel)
            / np.linalg.norm(kernel)
        )
        for blocks, h in sweep.state.history.items()
    }
    unit = abs(sweep.plan.bands[band].units[1].spread * sweep.images.calibration(band)[1][0])
    crops = _crops(fit, sweep, band, torch.from_numpy(kernel))
    usable, dropped, squares = sweep.state.maps.sums[band]
    counts = np.where(usable > 0, usable, np.nan)
    residuals, noise = unit * np.sqrt(squares / counts), max(fit.bands[band].noise, 1e-4 * unit)
    return Illustrations(kernel, distances, residuals, dropped / counts, noise, crops)


def _crops(fit: Fit, sweep: Sweep, band: int, kernel: Tensor) -> dict[str, Array]:
    """The sample tile with the most detail that the screen keeps."""
    footprint, band_plan, found = sweep.dataset.footprint, sweep.plan.bands[band], fit.bands[band]
    stride = footprint.stride

    def detail(tile: Tile) -> float:
        equations = Equations.of([tile], band, footprint, band_plan.units)
        kept = equations.counts * band_plan.model.weigh(equations).robust
        return float((kept * equations.texture.sqrt()).sum() * kept.mean() ** 2)

    tile = max(pick_tiles(sweep.images, footprint, max(_CROP_SIDE // stride, 32), 4), key=detail)
    sharp, blurred = map(_true_values, tile.band(band), sweep.images.calibration(band))
    usable = usable_in(tile, band, footprint)
    again = (
        Products(torch.from_numpy(np.nan_to_num(sharp)), footprint.size, stride)
        .forward(kernel)
        .numpy()
    )
    top, left = (max((side - 1) // 2 - (stride - 1) // 2, 0) for side in footprint.size)
    sharp = sharp[top:, left:][: stride * blurred.shape[0], : stride * blurred.shape[1]]
    return {
        "Sharp": found.gain * sharp + found.offset,
        "Blurred": blurred,
        "Re-blurred": np.where(
            True if usable is None else usable, found.gain * again + found.offset, np.nan
        ),
    }


def _true_values(plane: Plane, calibration: tuple[float, float]) -> Array:
    (values, valid), (scale, offset) = plane, calibration
    return np.where(True if valid is None else valid, values.astype(float), np.nan) * scale + offset
