"""Cutting out the clear ground beside an edge or a line, up to whatever else lies there."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.signal import find_peaks

from blurid.result.quality import Array
from blurid.runtime.errors import quiet
from blurid.single_image.drawn.shading import shading_of
from blurid.single_image.drawn.strips import Strip
from blurid.single_image.drawn.tracing import Segment, sampled
from blurid.single_image.image import Image

MOST_REACH = 48
"""Of a kernel, in pixels."""

_OUTSKIRTS = 1.15  # Pixels are taken this much further out than the kernel, to fix the levels.
_FAINT = 0.04  # Of the reference's own gradient. Anything fainter beside it counts as texture.
_NOISE_GRADIENTS = 4.5  # Rayleigh's law passes this many times its median once in a million.
_LEAST_SEEN = 1 / 3  # Of the reference's length, for a distance from it to count as seen.


def cleared(image: Image, segment: Segment, sigma: float, width: float | None) -> Strip | None:
    """The strip of an edge, or of a line of this `width`. None if the blur has no room."""
    rim, blur = (width or 0) / 2, float(np.hypot(sigma, smoothing := max(sigma, 1.0)))
    far = int(rim + _OUTSKIRTS * MOST_REACH)
    window = segment.window(far + 1).overlap(image.region)
    pixels = image.pixels(window)[0]
    along, across = (
        np.arange(int(segment.length) + 1, dtype=float) - segment.length / 2,
        np.arange(-far, far + 1),
    )
    points = segment.points(along, across.astype(float))
    values = sampled(pixels, window, points)
    slopes = ndimage.gaussian_gradient_magnitude(pixels, smoothing, truncate=2.5, mode="nearest")
    with quiet(RuntimeWarning):  # Some distances hold no pixel at all.
        clear = _clear(sampled(slopes, window, points), rim, blur) & np.isfinite(values)
        seen = np.r_[False, clear.mean(0) > _LEAST_SEEN, False]
        reach = min(seen[far + 1 :].argmin(), seen[far + 1 :: -1].argmin()) - 1 - rim
        if reach < 2 * sigma + 1.5:
            return None
        reach = min(reach / _OUTSKIRTS, MOST_REACH, max(segment.length / 1.5, 3 * sigma + 2))
        clear &= abs(across) <= rim + _OUTSKIRTS * reach
        ground = clear & (abs(abs(across) - rim - 2 * blur - 4) <= 4)
        height = np.ptp(np.nanmedian(values[:, abs(across) <= rim + 2 * sigma + 1], 0))
        texture = _texture(np.where(ground, values, np.nan))
        beside = clear & (abs(across) > rim + 2 * sigma)
        furrows = _furrows(np.where(beside, values, np.nan)) if width else 0.0

    offsets = np.indices(pixels.shape).reshape(2, -1).T + window[:2] - segment.centre
    places = np.stack([offsets @ segment.way, offsets @ segment.normal])
    nearest = places - [[along[0]], [across[0]]]
    kept = ndimage.map_coordinates(clear, nearest, order=0) & np.isfinite(pixels.ravel())
    variances = image.variances(window)[0].ravel()
    kept &= np.isfinite(variances)
    values, (along, across), shading = pixels.ravel()[kept], places[:, kept], 0.0
    if width is None:
        light, shading = shading_of(values, along, across, reach, 3 * blur)
        values = values - light
    values = values - values.mean()  # A large pedestal would cost digits.
    return Strip(
        segment,
        along,
        across,
        values,
        variances[kept],
        reach,
        texture,
        height,
        width,
        shading=shading,
        furrows=furrows,
    )


def _clear(slopes: Array, rim: float, blur: float) -> NDArray[np.bool_]:
    """Which samples, (along, across), have nothing else between them and the reference."""
    far, usual = slopes.shape[1] // 2, np.nan_to_num(np.nanmedian(slopes, 0))
    own = usual[far - int(rim + blur + 1) : far + int(rim + blur + 2)].max()
    sides = []
    for outward in np.s_[far::-1], np.s_[far:]:
        side, profile = slopes[:, outward], usual[outward]
        least = max(_FAINT * own, _NOISE_GRADIENTS * float(np.nan_to_num(np.nanmedian(side))))
        least = min(least, own / 2)
        distances = np.arange(far + 1) - rim
        foreign = (side > 1.5 * profile + least) & (distances > 2 * blur)
        foreign = ndimage.maximum_filter(foreign, 2 * round(blur) + 1)
        # What runs parallel is in the profile itself. The lobes of sharpening lie nearer.
        for peak in distances[find_peaks(np.r_[profile, 0], prominence=_FAINT * own)[0]]:
            if peak > 4 * blur:
                foreign |= distances > min(peak - 2 * blur, 0.75 * peak)
        sides.append(~np.logical_or.accumulate(foreign, 1))
    return np.concatenate([sides[0][:, :0:-1], sides[1]], 1)


def _furrows(ground: Array) -> float:
    """The standard deviation of the mean profile, by how its sides differ, as a halo's do not."""
    profile = np.nanmean(ground, 0)
    odd = (profile - profile[::-1])[: len(profile) // 2]
    if len(places := np.flatnonzero(np.isfinite(odd))) < 4:
        return 0.0
    left = odd[places] - np.polyval(np.polyfit(places, odd[places], 1), places)
    return float(np.sqrt(left @ left / (len(places) - 2) / 2))


def _texture(ground: Array) -> float:
    """The standard deviation of what samples two pixels apart share, which noise is not."""
    left = []
    for side in np.array_split(ground - np.nanmean(ground, 0), 2, axis=1):
        means, along = np.nanmean(side, 1), np.linspace(-1, 1, len(side))
        if (seen := np.isfinite(means)).sum() < 4:
            continue
        side = side - np.polyval(np.polyfit(along[seen], means[seen], 2), along)[:, None]
        left.append(np.nanmean(side[2:] * side[:-2]))
    return float(np.sqrt(np.nan_to_num(np.mean(left)).clip(0)))
