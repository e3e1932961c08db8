"""Finding straight ridges and valleys, from the Hessian at several scales (Steger 1998)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from blurid.result.quality import Array
from blurid.single_image.drawn.tracing import Segment

_SHRINKINGS = (1, 2, 4, 8)
_SIGMA = 1.2  # Of the smoothing, in shrunk pixels.
_NEARBY = 41
_LEAST_STRENGTH = 3  # Times the geometric mean of the curvature, which noise and texture set.
_FAINTEST = 0.003  # Of the greatest curvature. It stands in for noise where there is none.
_LEAST_LENGTH = 12  # In shrunk pixels.
_SECTORS = 6
_MOST_CROOKED = 0.8  # The RMS distance of a ridge's points from its line, in shrunk pixels.
_KEPT = 8  # For each scale and each division into sectors.


class Ridge(NamedTuple):
    segment: Segment
    scale: float
    """Roughly half of its width in the image."""
    merit: float


def ridges_in(pixels: Array, corner: tuple[int, int]) -> Iterator[Ridge]:
    """The best of a tile that has this `corner`. One line may come several times."""
    for step in _SHRINKINGS:
        rows, columns = (side // step for side in pixels.shape)
        if min(rows, columns) < _LEAST_LENGTH:
            return
        small = (
            pixels[: rows * step, : columns * step].reshape(rows, step, columns, step).mean((1, 3))
        )
        for centre, normal, length, merit in _straight(*_crests(small)):
            segment = Segment((centre + 0.5) * step - 0.5 + corner, normal, length * step)
            yield Ridge(segment, _SIGMA * step, merit * step**0.5)


def _crests(pixels: Array) -> tuple[Array, Array]:
    """The strength of each pixel that a line passes through, else 0, and twice its angle.

    That is its curvature over the usual one nearby, so a bridge over water outranks any hedge.
    """
    smooth = ndimage.gaussian_filter(pixels, _SIGMA, truncate=3, mode="nearest")
    y, x = np.gradient(smooth)
    (yy, xy), xx = np.gradient(y), np.gradient(x, axis=1)
    mean, gap = (yy + xx) / 2, np.hypot((yy - xx) / 2, xy)
    sign = np.where(mean < 0, -1, 1)
    curvature = abs(mean) + gap
    if not (seen := curvature[np.isfinite(curvature)]).size:
        return np.zeros(pixels.shape), np.zeros(pixels.shape)
    logs = np.log(np.nan_to_num(curvature, nan=np.median(seen)) + _FAINTEST * seen.max() + 1e-300)
    strength = curvature / np.exp(ndimage.uniform_filter(logs, _NEARBY))
    # The slope vanishes within a pixel, which it does not beside an edge; and it is no blob.
    crest = (strength > _LEAST_STRENGTH) & (np.hypot(y, x) < curvature) & (gap > abs(mean) / 2)
    return np.where(crest, sign * strength, 0), np.arctan2(sign * xy, sign * (yy - xx) / 2)


def _straight(crests: Array, angles: Array) -> Iterator[tuple[Array, Array, float, float]]:
    """The centre, normal, length and merit of each run of crests with one direction and sign."""
    for shift in 0, 0.5:  # Two divisions, so that no direction is always on a border.
        sectors = np.floor(np.nan_to_num(angles) / (2 * np.pi) * _SECTORS + shift) % _SECTORS
        kinds, runs = (sectors + 1) * np.sign(crests), []
        for kind in np.unique(kinds[crests != 0]):
            labels, _ = ndimage.label(kinds == kind, np.ones((3, 3)))
            for number, box in enumerate(ndimage.find_objects(labels), 1):
                if max(side.stop - side.start for side in box) >= _LEAST_LENGTH:
                    own = labels[box] == number
                    points = np.argwhere(own) + [side.start for side in box]
                    spreads, axes = np.linalg.eigh(np.cov(points.T))
                    length = float(np.ptp(points @ axes[:, 1]))
                    if spreads[0] < (_MOST_CROOKED + length / 200) ** 2:
                        merit = float(abs(crests[box][own]).mean() * length**0.5)
                        runs.append((points.mean(0), axes[:, 0], length, merit))
        yield from sorted(runs, key=lambda run: -run[3])[:_KEPT]
