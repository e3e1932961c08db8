"""Following an edge or a line as far as it goes."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from blurid.rasters.base import Window
from blurid.result.quality import Array
from blurid.single_image.image import Image

_LEAST_LENGTH = 8  # At a slant of 7 degrees, that passes through every place within a pixel.
_LONGEST = 400  # A longer piece shows no more, and the blur may change along it.
_SPAN = 2 * _LONGEST
_EVEN = 0.3  # The share by which the contrast may change along one reference.
_GAP = 7  # Dust, a pylon or a car may hide it for this many pixels.


class Segment(NamedTuple):
    centre: Array
    normal: Array
    """A unit vector, down and across. That of an edge points to its bright side."""
    length: float

    @property
    def way(self) -> Array:
        return np.asarray(self.normal[::-1] * [-1, 1])

    @property
    def ends(self) -> Array:
        return np.asarray(self.centre + np.outer([-0.5, 0.5], self.way * self.length))

    def points(self, along: Array, across: Array) -> Array:
        """The rows and the columns of a grid that is aligned with it: (2, along, across)."""
        points = self.centre + along[:, None, None] * self.way + across[:, None] * self.normal
        return np.moveaxis(points, -1, 0)

    def window(self, reach: float) -> Window:
        """It holds all that lies within `reach`."""
        top, left = np.floor(self.ends.min(0) - reach).astype(int).tolist()
        bottom, right = np.ceil(self.ends.max(0) + reach).astype(int).tolist()
        return Window(top, left, bottom - top + 1, right - left + 1)

    def holds(self, other: "Segment") -> bool:
        """Whether the other is a piece of this one."""
        apart = other.centre - self.centre
        near = abs(apart @ self.normal) < 3 and abs(apart @ self.way) < self.length / 2 + 2
        return bool(near and abs(other.normal @ self.normal) > 0.95)


def sampled(pixels: Array, window: Window, points: Array) -> Array:
    """Pixels of a `window` at these points of the image, and NaN outside it."""
    inside = points - np.reshape(window[:2], (2, 1, 1))
    return np.asarray(ndimage.map_coordinates(pixels, inside, order=1, cval=np.nan))


def traced(image: Image, seed: Segment, sigma: float, width: float | None) -> Segment | None:
    """The straight and even run about a `seed`, of an edge or of a line of this `width`.

    `sigma` is the blur's, roughly. The run stops short of a corner by as far as the blur reaches.
    """
    side = (width or 0) / 2 + 2 * sigma + 1.5
    window = seed._replace(length=_SPAN).window(side + 16)
    pixels = image.pixels(window)[0]
    along, across = np.arange(_SPAN, dtype=float) - (_SPAN - 1) / 2, np.linspace(-side, side, 25)
    segment, known = seed, abs(along) <= max(seed.length / 2, 2)
    for _ in range(4):
        profiles = sampled(pixels, window, segment.points(along, across))
        low, high = profiles[:, :2].mean(1), profiles[:, -2:].mean(1)
        heights = profiles - (low if width is None else (low + high) / 2)[:, None]
        contrasts = high - low if width is None else heights.mean(1)
        if not (known := known & np.isfinite(heights).all(1)).any():
            return None
        usual = np.median(contrasts[known])
        with np.errstate(all="ignore"):
            if width is None:
                places = side * (1 - 2 * np.trapezoid(heights, dx=1 / 24) / contrasts)
            else:
                places = heights @ across / heights.sum(1)
            even = (abs(contrasts / usual - 1) < _EVEN) & (abs(places) < sigma + 1)
        runs = ndimage.label(ndimage.binary_closing(even, np.ones(_GAP + 1)))[0]
        if not (votes := np.bincount(runs[known & even], minlength=2)[1:]).any():
            return None
        known = runs == 1 + votes.argmax()
        if (known & even).sum() < _LEAST_LENGTH:
            return None
        tilt, offset = np.polyfit(along[known & even], places[known & even], 1)
        normal = (segment.normal - tilt * segment.way) / np.hypot(1, tilt)
        segment = Segment(segment.centre + offset * segment.normal, normal, segment.length)
    first, last = np.flatnonzero(known)[[0, -1]]
    # The border of the image is no corner.
    trims = [
        (2 * sigma + 1) * np.isfinite(profiles[np.clip(beyond, 0, _SPAN - 1)]).all()
        for beyond in (first - 2, last + 2)
    ]
    start, stop = along[first] + trims[0], along[last] - trims[1]
    start, stop = np.clip([start, stop], *(start + stop + np.array([-1, 1]) * _LONGEST) / 2)
    if stop - start < _LEAST_LENGTH:
        return None
    return Segment(segment.centre + (start + stop) / 2 * segment.way, normal, float(stop - start))
