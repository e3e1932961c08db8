"""Finding the compact sources in a tile, and the Gaussian that fits each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from blurid.rasters.base import Patch
from blurid.rasters.plateaus import Plateaus
from blurid.result.quality import PER_SIGMA, Array

MARGIN = 32
"""The pixels about a tile that `sources_in` needs."""

_SKY_BLOCK, _NEBULA_BLOCK = 64, 14
_NEBULOUS = 11.5  # Noise alone has 5.7, and a crowd of stars up to 10.
_LEAST_HEIGHT = 10  # In the noise of the smoothed image. A fainter source has no measurable width.
_LEAST_SPILL = 0.02  # Of a peak, into each next pixel. Optics spill more, and cosmic rays do not.
_RADII = np.array([3, 5, 8, 13, 20, MARGIN])  # Of the squares that the Gaussians are fitted in.
_STEPS = 6


class Sources(NamedTuple):
    places: Array
    """Row and column."""
    covariances: Array
    """Of each Gaussian, with the pixel's own square."""
    snrs: Array
    """Through a matched filter."""
    on_nebula: NDArray[np.bool_]

    def only(self, index: Any) -> "Sources":
        return Sources(*(each[index] for each in self))

    @staticmethod
    def joined(parts: Sequence["Sources"]) -> "Sources":
        none = np.zeros((0, 2)), np.zeros((0, 2, 2)), np.zeros(0), np.zeros(0, bool)
        return Sources(*map(np.concatenate, zip(none, *parts, strict=True)))


class Sky(NamedTuple):
    above: Array
    """The pixels less their smooth background, and 0 where there is none."""
    smooth: Array
    noise: Array
    """Of `smooth`, at each pixel. It includes texture."""
    is_empty: bool
    """Whether the background is noise, with neither texture nor large bright things."""
    is_nebula: bool


def sky_of(pixels: Array) -> Sky | None:
    """None if the tile has next to no pixels."""
    if (seen := np.isfinite(pixels)).sum() < 25:
        return None

    def less_medians(block: int) -> tuple[Array, Array]:
        above = np.where(seen, pixels - _quantiles(pixels, block, 0.5), 0.0)
        return above, ndimage.gaussian_filter(above, 1.0, truncate=3)

    above, smooth = less_medians(_SKY_BLOCK)
    sample, highest = smooth[::2, ::2][seen[::2, ::2]], abs(smooth).max()
    # Sources only add light, so the darker half shows the noise.
    lowest, low, middle = np.quantile(sample, [0.005, 0.16, 0.5]) if sample.size else np.zeros(3)
    noise = max(middle - low, least := max(1e-5 * highest, 1e-300))
    is_empty = bool(middle - lowest < max(5 * noise, 0.01 * highest))
    # A nebula has dark parts that are far deeper than the differences between near pixels.
    changes = abs(smooth[::4, 4::2] - smooth[::4, :-4:2])[seen[::4, 4::2] & seen[::4, :-4:2]]
    if not changes.size or middle - lowest <= _NEBULOUS * max(np.quantile(changes, 0.25), least):
        return Sky(above, smooth, np.broadcast_to(noise, pixels.shape), is_empty, False)
    above, smooth = less_medians(_NEBULA_BLOCK)
    darker = _quantiles(np.where(seen, smooth, np.nan), 2 * _NEBULA_BLOCK, 0.16)
    return Sky(above, smooth, np.maximum(-darker, max(-np.median(darker), least)), is_empty, True)


def finite_quantiles(values: Array, share: float) -> Array:
    """Along the last axis, without the NaNs. It is many times faster than `np.nanquantile`."""
    ranks = (share * np.isfinite(values).sum(-1, keepdims=True)).astype(int)
    return np.take_along_axis(np.sort(values), ranks, -1)[..., 0]


def _quantiles(pixels: Array, block: int, share: float) -> Array:
    """Of the finite pixels in blocks of about this side, interpolated to every pixel."""
    step, indices, spreads = 1 + block // 32, [], []
    for side in pixels.shape:
        length = side // (count := max(round(side / block), 1))
        starts = np.linspace(0, side - length, count).astype(int)
        indices.append(starts[:, None] + np.arange(0, length, step))
        middles = indices[-1].mean(1)
        spreads.append(np.array([np.interp(np.arange(side), middles, n) for n in np.eye(count)]))
    blocks = pixels[indices[0][:, None, :, None], indices[1][:, None]]
    levels = finite_quantiles(blocks.reshape(*blocks.shape[:2], -1), share)
    known = levels[np.isfinite(levels)]
    levels = np.nan_to_num(levels, nan=np.median(known) if known.size else np.nanmedian(pixels))
    return np.asarray(spreads[0].T @ levels @ spreads[1])


def sources_in(pixels: Array, sky: Sky, inner: tuple[slice, slice], count: int) -> Sources:
    """The `count` brightest in the `inner` part that are whole, unclipped, and not cosmic rays."""
    seen = np.isfinite(pixels)
    clip = Plateaus.of([Patch(pixels, seen)]).clip
    spoilt = np.pad(~seen if clip is None else ~(pixels < clip), MARGIN, constant_values=True)
    above, smooth = np.pad(sky.above, MARGIN), np.pad(sky.smooth, MARGIN)
    peaks = np.zeros(pixels.shape, bool)
    peaks[inner] = sky.smooth[inner] > _LEAST_HEIGHT * sky.noise[inner]
    found = np.argwhere(peaks) + MARGIN
    around = smooth[tuple((found[:, None] + np.argwhere(np.ones((3, 3))) - 1).T)]
    found = found[around.max(0, initial=-np.inf) <= smooth[tuple(found.T)]]
    taken, starts = np.zeros(smooth.shape, bool), []
    for row, column in found[np.argsort(-smooth[tuple(found.T)])[: 20 * count]]:
        near = np.s_[row - MARGIN : row + MARGIN + 1, column - MARGIN : column + MARGIN + 1]
        if taken[row, column] or _is_spike(above[near]):
            continue
        labels = ndimage.label(smooth[near] > smooth[row, column] / 2)[0]
        body = labels == labels[MARGIN, MARGIN]
        if not (taken[near] | spoilt[near])[body].any() and body.sum() < MARGIN**2:
            centre = np.argwhere(body).mean(0) + np.array([row, column]) - MARGIN
            starts.append([*centre, max(body.sum() * 4 / np.pi - PER_SIGMA**2, 1.5) ** 0.5])
        taken[near] |= body
        if len(starts) == count:
            break
    table = np.reshape(starts, (-1, 3))
    classes = np.searchsorted(_RADII[:-1], 1.5 * table[:, 2])
    wide = np.pad(above, MARGIN)
    parts = [
        _gaussians(wide, table[classes == n] + [MARGIN, MARGIN, 0], _RADII[n]) for n in set(classes)
    ]
    places, covariances, norms, _ = Sources.joined(parts)
    places = places - 2 * MARGIN
    noises = ndimage.map_coordinates(sky.noise, places.T, order=0, mode="nearest")
    # Smoothing by a σ of 1 lowered white noise by 2√π.
    snrs = norms / (2 * np.sqrt(np.pi) * noises)
    return Sources(places, covariances, snrs, np.full(len(snrs), sky.is_nebula))


def _is_spike(near: Array) -> bool:
    """Whether the brightest pixel about the middle is next to alone along a row or a column."""
    row, column = np.add(
        np.unravel_index(near[MARGIN - 1 : MARGIN + 2, MARGIN - 1 : MARGIN + 2].argmax(), (3, 3)),
        MARGIN - 1,
    )
    spills = (
        near[row - 1, column] + near[row + 1, column],
        near[row, column - 1] + near[row, column + 1],
    )
    return bool(min(spills) < 2 * _LEAST_SPILL * near[row, column])


def _gaussians(above: Array, starts: Array, radius: int) -> Sources:
    """Least squares from these rows, columns and FWHMs. The third result is each fit's norm."""
    middles, offsets = (
        np.rint(starts[:, :2]).astype(int),
        np.indices((2 * radius + 1,) * 2) - radius,
    )
    rows, columns = offsets.reshape(2, -1)
    values = above[middles[:, :1] + rows, middles[:, 1:] + columns]
    unit = abs(values).max(1, keepdims=True)
    values = values / unit
    # A small source is summed over points within each pixel.
    fine = 4 if radius == _RADII[0] else 1
    within = (np.indices((fine, fine)).reshape(2, -1, 1, 1) + 0.5) / fine - 0.5
    sharpness = PER_SIGMA / starts[:, 2]
    # The height, the place, and a triangular root of the inverse covariance.
    unknowns = np.stack(
        [1 + 0 * sharpness, *(starts[:, :2] - middles).T, sharpness, 0 * sharpness, sharpness], 1
    )
    for _ in range(_STEPS):
        height, row, column, p, q, r = unknowns.T[..., None]
        y, x = rows + within[0] - row, columns + within[1] - column
        u, v = p * y + q * x, r * x
        bell = np.exp(-((u * u + v * v) / 2).clip(max=50))
        slopes = [1 / height + 0 * u, u * p, u * q + v * r, -u * y, -u * x, -v * x]
        jacobian = np.stack([(height * bell * each).mean(0) for each in slopes], 1)
        model = height * bell.mean(0)
        normal = jacobian @ jacobian.mT
        normal += (1e-3 * normal + 1e-12) * np.eye(6)
        move = np.linalg.solve(normal, jacobian @ (values - model)[..., None])[..., 0]
        limits = np.hstack([height, 1 / p, 1 / r, p, p + r, r]) / 2
        unknowns = unknowns + move / (abs(move) / limits).max(1, keepdims=True).clip(1)
    roots = np.insert(unknowns[:, 3:], 2, 0, 1).reshape(-1, 2, 2)
    covariances = np.linalg.inv(roots.mT @ roots) + (fine > 1) * np.eye(2) / 12
    norms = np.linalg.norm(model * unit, axis=1)
    found = Sources(middles + unknowns[:, 1:3], covariances, norms, np.zeros(len(norms), bool))
    return found.only(
        (abs(unknowns[:, 1:3]) < radius / 2).all(1) & (np.trace(covariances, 0, 1, 2) < radius**2)
    )
