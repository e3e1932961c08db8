"""Finding a misregistration of many pixels, by phase correlation of a few tiles."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import avg_pool2d

from blurid.convolution.filling import filled
from blurid.estimation.corrections.displacement import Displacement
from blurid.estimation.geometry import Geometry
from blurid.estimation.plan.matches import Matches
from blurid.estimation.plan.sampling import pick_tiles
from blurid.rasters.loader import Images, Tile
from blurid.result.quality import Array
from blurid.runtime.devices import HOST, upload

_SIDE = 384  # In blurred pixels. A shift of up to about a third of this is found.
_MOST_SHARP_SIDE = 1536
_MOST_BANDS = 3
_SMOOTHINGS = (1.0, 3.0, 8.0)  # A wide or noisy blur shows its peak at low frequencies only.
_LEAST_SCORE = 7.0  # In standard deviations of the correlation of unrelated images.
_LEAST_TILE_SCORE = 5.0  # Tiles check each other, so each may be less sure.
_LEAST_TILE_SIDE = 48
_SMALL_SIDE, _SMALL_TILES = 128, 12


class Alignment(NamedTuple):
    """Roughly how far the blurred content lies from the sharp, in sharp pixels."""

    shift: tuple[int, int] | None = None
    """None if it does not show."""
    turn: Displacement | None = None
    """What rotation, scale and terrain add to it, if that is more than a pixel or two."""


def wide_tiles(images: Images, geometry: Geometry, count: int = 3, side: int = _SIDE) -> list[Tile]:
    """Tiles in which the two images cover the same ground."""
    side = min(side, _MOST_SHARP_SIDE // geometry.ratio)
    return pick_tiles(images, replace(geometry, size=(geometry.ratio,) * 2).footprint, side, count)


def align(images: Images, geometry: Geometry, tiles: list[Tile], *, turning: bool) -> Alignment:
    """From `wide_tiles`, and from many smaller ones unless those all show the same shift."""
    ratio, region = geometry.ratio, images.region(geometry.footprint)
    shape = [min(_SIDE, _MOST_SHARP_SIDE // ratio, 2 * n) for n in tiles[0].window[2:]]
    phases = _phases(tiles, ratio, shape)
    smoothing, lag = _peak(phases.sum(0) / len(tiles) ** 0.5, shape, _SMOOTHINGS, _LEAST_SCORE)
    plain = Alignment(lag and _whole(ratio * np.array(lag)))
    if not turning or min(region[2:]) < 3 * _LEAST_TILE_SIDE:
        return plain
    smoothings = _SMOOTHINGS if lag is None else (min(smoothing, _SMOOTHINGS[1]),)
    extent, field = geometry.footprint.halo(region), None
    if len(tiles) == 9:
        wide = _matches(tiles, phases, shape, smoothings, geometry)
        if wide.still >= max(0.8 * len(wide.lags), 4):
            return plain
        field = wide.field(extent) if len(wide.lags) > 6 else None
    if field is None:
        side = int(np.clip(min(region[2:]) // 4, _LEAST_TILE_SIDE, _SMALL_SIDE))
        about = replace(geometry, compensated=plain.shift or (0, 0))
        about = about if min(images.region(about.footprint)[2:]) >= side else geometry
        tiles = wide_tiles(images, about, _SMALL_TILES, side)
        phases = _phases(tiles, ratio, shape := list(tiles[0].window[2:]))
        field = _matches(tiles, phases, shape, smoothings, about).field(extent)
    return plain if field is None else Alignment(_whole(field.mean), field.centred())


def _matches(
    tiles: list[Tile],
    phases: Tensor,
    shape: list[int],
    smoothings: tuple[float, ...],
    geometry: Geometry,
) -> Matches:
    places, lags = [], []
    for tile, phase in zip(tiles, phases, strict=True):
        if lag := _peak(phase, shape, smoothings, _LEAST_TILE_SCORE)[1]:
            top, left, rows, columns = geometry.footprint.halo(tile.window)
            places.append((top + rows / 2, left + columns / 2))
            lags.append(geometry.ratio * np.array(lag) + geometry.compensated)
    return Matches(np.reshape(places, (-1, 2)), np.reshape(lags, (-1, 2)), geometry.ratio)


def _whole(shift: Array) -> tuple[int, int]:
    return round(shift[0]), round(shift[1])


def _phases(tiles: list[Tile], ratio: int, shape: list[int]) -> Tensor:
    """The phase of each tile's cross spectrum, summed over a few bands to a variance of 1."""
    tapers = [torch.hann_window(n + 2, periodic=False)[1:-1] for n in tiles[0].window[2:]]
    taper = torch.outer(*((4 * taper).clamp(max=1) for taper in tapers))
    count = len(tiles[0].blurred.values)
    bands = range(0, count, math.ceil(count / _MOST_BANDS))
    phases = torch.zeros(len(tiles), shape[0], shape[1] // 2 + 1, dtype=torch.complex64)
    for total, tile in zip(phases, tiles, strict=True):
        for band in bands:
            sharp, blurred = (_centred(*plane) for plane in tile.band(band))
            pair = torch.stack([avg_pool2d(sharp[None], ratio)[0] if ratio > 1 else sharp, blurred])
            x, y = torch.fft.rfft2(pair.mul_(taper), shape)
            total.add_(y.mul_(x.conj_physical_()).sgn_(), alpha=len(bands) ** -0.5)
    return phases


def _peak(
    phases: Tensor, shape: list[int], smoothings: tuple[float, ...], least: float
) -> tuple[float, tuple[float, float] | None]:
    """The smoothing that shows the highest peak, and its lag if its score is above `least`."""
    best, chosen = torch.zeros(shape), smoothings[0]
    for smoothing in smoothings:
        scores = torch.fft.irfft2(phases * _weights(*shape, smoothing), shape, norm="forward")
        if scores.abs().max() > best.abs().max():
            best, chosen = scores, smoothing
    return chosen, _centre_of_peak(best.numpy()) if best.abs().max() > least else None


@lru_cache(maxsize=8)
def _weights(rows: int, columns: int, smoothing: float) -> Tensor:
    squares = torch.fft.fftfreq(rows)[:, None] ** 2 + torch.fft.rfftfreq(columns) ** 2
    weights = torch.exp(-2 * (math.pi * smoothing) ** 2 * squares)
    return weights / (2 * weights.square().sum()).sqrt()


def _centred(values: NDArray[Any], valid: NDArray[np.bool_] | None) -> Tensor:
    """The pixels about zero, with holes filled smoothly so that their rims do not correlate."""
    known = values if valid is None else values[valid]
    if values.dtype.itemsize > 4:
        values = values / max(float(abs(known).max(initial=0)), 1e-300)
    with np.errstate(over="ignore"):
        values = values.astype(np.float32)
    pixels = torch.from_numpy(values)
    pixels = pixels if valid is None else filled(pixels, upload(valid, HOST))
    pixels /= pixels.abs().max().clamp(min=1e-37)
    return pixels.sub_(pixels.mean())


def _centre_of_peak(scores: NDArray[np.float32]) -> tuple[float, float]:
    """The centroid of the high ground about the peak, as a signed lag. A negative peak counts."""
    peak = np.unravel_index(abs(scores).argmax(), scores.shape)
    near = [np.arange(-(reach := min(24, n // 4)), reach + 1) for n in scores.shape]
    places = ((at + steps) % n for at, steps, n in zip(peak, near, scores.shape, strict=True))
    heights = (scores[np.ix_(*places)] / scores[peak] - 0.5).clip(min=0)
    down, across = (
        (peak[axis] + n // 2) % n - n // 2 + near[axis] @ heights.sum(1 - axis) / heights.sum()
        for axis, n in enumerate(scores.shape)
    )
    return float(down), float(across)
