"""A few tiles that stand for the whole pair, before the sweep reads all of it."""

import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blurid.convolution.correlation import fast_length
from blurid.convolution.outline import whole_footprints
from blurid.estimation.equations import FARTHEST, Units
from blurid.estimation.settings import Settings
from blurid.rasters.base import Window
from blurid.rasters.loader import Footprint, Images, Tile, blocks, lattice
from blurid.result.quality import Array
from blurid.runtime.errors import InputError

_SCAN_SIDE = 1024
_SAMPLE_SIDE = 128
_MOST_FOR_UNITS = 1 << 18


def sample_tiles(images: Images, footprint: Footprint) -> list[Tile]:
    """Those that a kernel of this footprint is first fitted to. Each is one whole transform."""
    window = -(-max(footprint.size) // footprint.stride)
    usual = _SAMPLE_SIDE // math.isqrt(footprint.stride)
    side = fast_length(max(usual, 8 * window // 3)) - window + 1
    count, least = 5 if side < _SAMPLE_SIDE else 4, min(images.region(footprint)[2:])
    if side < least < count * side:  # Slightly smaller tiles then cover a small pair whole.
        side = least // math.ceil(least / side)
    return pick_tiles(images, footprint, side, count)


def pick_tiles(images: Images, footprint: Footprint, side: int, count: int) -> list[Tile]:
    """Up to `count` x `count` equal tiles of valid and varied pixels, spread over the pair.

    The lattice grows denser if it falls on a collar or on open sea. A pair with no such pixels
    anywhere is refused.
    """
    region = images.region(footprint)
    if not region.rows or not region.columns:
        rows, columns = footprint.size
        raise InputError(
            f"a {rows} x {columns} kernel does not fit in the part of {images.sharp.name} "
            f"({images.sharp.shape[0]} x {images.sharp.shape[1]}) that {images.blurred.name} "
            "covers; choose a smaller --size"
        )
    if region[2:] == (1, 1):
        raise InputError(
            f"{images.sharp.name} and {images.blurred.name} give one equation, too few for "
            f"a {footprint.size[0]} x {footprint.size[1]} kernel; choose a smaller --size"
        )
    tiles = _best_tiles(images, footprint, partial(images.sample, footprint), side, count)
    if not tiles:
        block = _first_useful_block(images, footprint, region)
        tiles = _best_tiles(images, footprint, partial(lattice, block), side, count)
        return tiles or [images.read(block, footprint)]
    return tiles


def _best_tiles(
    images: Images,
    footprint: Footprint,
    spread: Callable[[int, int], list[Window]],
    side: int,
    count: int,
) -> list[Tile]:
    def rated(windows: Sequence[Window]) -> Iterator[tuple[int, Tile]]:
        for window in windows:
            tile = images.read(window, footprint)
            yield int(_inspect(tile, footprint).min(0)[-1]), tile

    tried: list[Window] = []
    for density, enough in ((count, 1 / 3), (3 * count, 1 / 10), (9 * count, 0)):
        if (windows := spread(side, density)) == tried:
            break
        tried, best = windows, heapq.nlargest(count**2, rated(windows), key=lambda pair: pair[0])
        if sum(worth for worth, _ in best) >= enough * (count * side) ** 2:
            break
    return sorted((tile for worth, tile in best if worth), key=lambda tile: tile.window)


def _inspect(tile: Tile, footprint: Footprint) -> NDArray[np.int_]:
    """Per band: whether each image has valid pixels, whether each varies, and the equations."""
    findings = []
    for band in range(len(tile.blurred.values)):
        pixels = [valid_pixels(*plane) for plane in tile.band(band)]
        varied = [values.size and values.min() != values.max() for values in pixels]
        usable = usable_in(tile, band, footprint)
        equations = tile.blurred.values[band].size if usable is None else np.count_nonzero(usable)
        findings.append([*(values.size for values in pixels), *varied, equations * all(varied)])
    return np.array(findings, dtype=int)


def usable_in(tile: Tile, band: int, footprint: Footprint) -> NDArray[np.bool_] | None:
    """The valid blurred pixels whose whole footprint is valid too. None if all are."""
    (_, valid), (_, usable) = tile.band(band)
    if valid is None:
        return usable
    whole: NDArray[np.bool_] = whole_footprints(valid, footprint.size, footprint.stride)
    return whole if usable is None else usable & whole


def valid_pixels(values: NDArray[Any], valid: NDArray[np.bool_] | None) -> NDArray[Any]:
    return values if valid is None else values[valid]


def _first_useful_block(images: Images, footprint: Footprint, region: Window) -> Window:
    """A block with equations in every band, or else the reason why there is none."""
    seen = np.zeros((len(images.blurred_bands), 5), dtype=bool)
    for window in blocks(region, (_SCAN_SIDE // footprint.stride,) * 2):
        findings = _inspect(images.read(window, footprint), footprint) > 0
        if findings.all():
            return window
        seen |= findings
    band, fault = divmod(int(seen.argmin()), 5)
    names = images.names(band)
    if seen.all():
        raise InputError(f"the bands of {images.blurred.name} hold no common ground; use --band")
    if fault == 4:
        raise InputError(
            f"no {footprint.size[0]} x {footprint.size[1]} window of {names[0]} is wholly valid "
            f"where {names[1]} is; choose a smaller --size, or check --nodata and --mask"
        )
    where = f"inside {images.mask.name}" if images.mask else "where the two images overlap"
    cause = "has no valid pixels" if fault < 2 else "is constant"
    raise InputError(f"{names[fault % 2]} {cause} {where}, so it cannot show a blur")


def places_of(footprint: Footprint, windows: Sequence[Window], side: int) -> tuple[Array, Array]:
    """The rows and columns of the sharp image at which the windows' squares of this `side` lie."""
    (size, stride, corner), starts = footprint, np.array(windows)
    rows, columns = (
        corner[axis]
        + size[axis] / 2
        + stride * (starts[:, [axis]] + np.arange(0, n, side) + side / 2)
        for axis, n in enumerate(windows[0][2:])
    )
    return rows[:, :, None], columns[:, None]


def measure_units(
    tiles: Sequence[Tile], images: Images, band: int, settings: Settings
) -> tuple[Units, Units]:
    """Units for the two images that keep what `settings` hold fixed: no offset, or a gain of 1."""
    planes = zip(*(tile.band(band) for tile in tiles), strict=True)
    x, y = (_units_of(np.concatenate([valid_pixels(*p).ravel() for p in each])) for each in planes)
    (x_scale, x_offset), (y_scale, y_offset) = images.calibration(band)
    if not settings.offset:
        x, y = x._replace(centre=-x_offset / x_scale), y._replace(centre=-y_offset / y_scale)
    return x, y if settings.gain else y._replace(spread=x.spread * x_scale / y_scale)


def _units_of(pixels: NDArray[Any]) -> Units:
    values = pixels[:: len(pixels) // _MOST_FOR_UNITS | 1].astype(float)
    values = values if np.ptp(values) else pixels.astype(float)
    # An unmarked nodata value must not set the scale, or `Equations.check` would not see it.
    sizes = abs(values)
    others = values[sizes < sizes.max()]
    if others.any() and sizes.max() > FARTHEST * abs(others).max():
        values = others
    scale = abs(values).max()
    return Units(float(values.mean()), float((values / scale).std() * scale) or float(scale))
