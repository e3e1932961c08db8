"""Choosing the few tiles that say most about the blur."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from blurid.rasters.base import Window
from blurid.single_image.blind import overlays
from blurid.single_image.image import Image

LEAST_SIDE = 48

_SIDE = 384
_SURVEYED = 96
_FITTED, _HELD_OUT = 3, 2
_LEAST_MERIT = 0.1  # Of the best tile's.
_ROUNDING = 1e-7  # Of the range, in single precision.


class Tile(NamedTuple):
    merit: float
    window: Window
    pixels: NDArray[np.float32]
    """About their mean, in `unit`s, and NaN where not usable."""
    unit: float
    overlaid: bool = False
    """Whether a stamp or a frame was left out."""
    burnt: float = 0.0
    """The share that was left out for clipped highlights."""


class Choice(NamedTuple):
    fitted: list[Tile]
    held_out: list[Tile]
    """Empty if the image has none to spare."""


def choose(image: Image, seed: int) -> Choice:
    """The best tiles of an image of one band, among a bounded number taken at random."""
    region = image.region
    longest = max(region.rows, region.columns)
    side = math.ceil(longest / max(1, round(longest / _SIDE)))
    shape = min(side, region.rows), min(side, region.columns)
    best: list[Tile] = []
    surveyed = 0
    for window in image.tiles(side, seed):
        if tile := _cleaned(window, image.pixels(Window(window.top, window.left, *shape))[0]):
            best = sorted([*best, tile], key=lambda t: -t.merit)[: _FITTED + _HELD_OUT]
            if (surveyed := surveyed + 1) == _SURVEYED:
                break
    best = [_despiked(tile) for tile in best if tile.merit >= _LEAST_MERIT * best[0].merit]
    if len(best) < 2 * _HELD_OUT:
        return Choice(best, [])
    return Choice([best[0], *best[2::2]] if len(best) % 2 else best[::2], best[1::2])


def _cleaned(window: Window, pixels: NDArray[np.float64]) -> Tile | None:
    """The tile without overlays and clipped lights, unless they are all that it has."""
    marks = overlays.overlaid(pixels)
    rest = np.where(marks, np.nan, pixels)
    clipped = overlays.clipped(rest)
    if tile := _tile(window, np.where(clipped, np.nan, rest)):
        bright = pixels > pixels[np.isfinite(tile.pixels)].mean()
        return tile._replace(overlaid=bool(marks.any()), burnt=float(np.mean(clipped & bright)))
    return _tile(window, pixels)


def _tile(window: Window, pixels: NDArray[np.float64]) -> Tile | None:
    """The tile with its merit, or None if it has nothing to show."""
    seen = pixels[np.isfinite(pixels)]
    if seen.size < LEAST_SIDE**2 or not (unit := float(seen.max() - seen.min())):
        return None
    standard = ((pixels - seen.mean()) / unit).astype(np.float32)
    fine = _binned(standard)
    detail, outline = _detail(fine), _detail(_binned(_binned(fine)))
    if min(detail, outline) < _ROUNDING:
        return None
    # Clouds have contrast too, but less of it at the finer scale than the ground has.
    merit = unit * detail * min(detail / outline, 1) * seen.size
    return Tile(merit, window, standard, unit)


def _binned(pixels: NDArray[np.float32]) -> NDArray[np.float32]:
    """The means of 2 x 2 pixels. Where some are not usable, the first that is stands in."""
    pairs = (pixels[:-1:2] + pixels[1::2]) / 2
    pairs = np.where(np.isnan(pairs), np.fmax(pixels[:-1:2], pixels[1::2]), pairs)
    means = (pairs[:, :-1:2] + pairs[:, 1::2]) / 2
    return np.where(np.isnan(means), np.fmax(pairs[:, :-1:2], pairs[:, 1::2]), means)


def _detail(pixels: NDArray[np.float32]) -> float:
    """The mean size of the second differences, along the axis that has less of them."""
    bends = [abs(np.diff(pixels, 2, axis)) for axis in (0, 1)]
    return min(float(np.nansum(bend) / max(np.isfinite(bend).sum(), 1)) for bend in bends)


def _despiked(tile: Tile) -> Tile:
    spikes = overlays.hot(tile.pixels.astype(float))
    return tile._replace(pixels=np.where(spikes, np.float32("nan"), tile.pixels))
