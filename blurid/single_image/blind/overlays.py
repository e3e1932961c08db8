"""Finding the pixels that did not pass through the blur. They would vote for no blur at all."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from blurid.rasters.base import Patch
from blurid.rasters.plateaus import Plateaus
from blurid.result.quality import Array

Mask = NDArray[np.bool_]

_STEEP, _OUTSTANDING = 3.0, 8.0  # Times the step between neighbours that one in ten exceeds.
_ABRUPT = 0.7  # Of the range nearby. Even a sharp lens puts less than this into one step.
_NEARBY = 9
_RIM = 3  # Antialiasing and JPEG carry a mark this many pixels further.
_MOST_MARKED = 0.4  # A tile with more is simply sharp.


def clipped(pixels: Array) -> Mask:
    """Fills, and lights that saturate with all of their steep trails.

    What is left of a trail would be a bright shape with sharp ends.
    """
    heaps = Plateaus.of([Patch(pixels, np.isfinite(pixels))])
    level = np.isin(pixels, [value for value in heaps if value is not None])
    if not level.any():
        return level
    steps, usual = _steps(pixels), _usual_step(pixels)
    if heaps.clip is not None:  # Lamps that just fail to clip would outvote the rest of the scene.
        level |= steps > _OUTSTANDING * usual
    steep = _grown(steps > _STEEP * usual, 1)
    return _grown(ndimage.binary_propagation(level, mask=level | steep), 1)


def hot(pixels: Array) -> Mask:
    """Single pixels that stand out."""
    filled = np.where(np.isfinite(pixels), pixels, np.nanmean(pixels))
    excess, usual = abs(pixels - ndimage.median_filter(filled, 3)), _usual_step(pixels) or np.inf
    return np.asarray(excess > np.maximum(_OUTSTANDING * usual, _ABRUPT * _ranges(pixels, 3)))


def overlaid(pixels: Array) -> Mask:
    """Date stamps, captions and frames: outstanding steps of one pixel, and the flats beside."""
    steps = _steps(pixels)
    marks = steps > _OUTSTANDING * _usual_step(pixels)
    if marks.any():
        marks &= steps > _ABRUPT * _ranges(pixels, _NEARBY)
        # A mark is a stroke. Lone pixels are hot, or chance.
        marks &= ndimage.uniform_filter(marks.astype(float), _NEARBY) * _NEARBY**2 > _NEARBY - 1.5
    if not marks.any() or (marks := _completed(marks, pixels)).mean() > _MOST_MARKED:
        return np.zeros(pixels.shape, bool)
    ranges = _ranges(pixels, 3)
    flat = ranges <= np.median(ranges) / 4
    return np.asarray(ndimage.binary_propagation(marks, mask=marks | _grown(flat, 1)))


def _completed(marks: Mask, pixels: Array) -> Mask:
    """With the smoothed letters and the ringing beside them, which show only in finer detail."""
    marks, bends = _grown(marks, _RIM), abs(ndimage.laplace(pixels))
    if (others := bends[~_grown(marks, _NEARBY) & np.isfinite(bends)]).size:
        fine = _grown(bends > _STEEP * np.quantile(others, 0.9), _RIM)
        marks = ndimage.binary_propagation(marks, mask=marks | fine)
    return _grown(marks, 1)


def _steps(pixels: Array) -> Array:
    """The greater of each pixel's steps, down and across."""
    steps = np.zeros(pixels.shape)
    steps[:-1] = np.nan_to_num(abs(np.diff(pixels, axis=0)))
    steps[:, :-1] = np.fmax(steps[:, :-1], abs(np.diff(pixels, axis=1)))
    return steps


def _usual_step(pixels: Array) -> float:
    steps = abs(np.diff(pixels[::2]))
    return float(np.quantile(steps, 0.9)) if (steps := steps[steps > 0]).size else 0.0


def _ranges(pixels: Array, side: int) -> Array:
    high = ndimage.maximum_filter(np.where(seen := np.isfinite(pixels), pixels, -np.inf), side)
    return np.asarray(high - ndimage.minimum_filter(np.where(seen, pixels, np.inf), side))


def _grown(mask: Mask, pixels: int) -> Mask:
    return np.asarray(ndimage.maximum_filter(mask, 2 * pixels + 1)) if mask.any() else mask
