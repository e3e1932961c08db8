"""A first fit to a line: a box under a Gaussian, which says whether its width can be told."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtr

from blurid.result.quality import PER_SIGMA, Array
from blurid.single_image.drawn.tracing import Segment
from blurid.single_image.image import Image

_LEAST_SIGMA = 0.25  # A pixel's own square has 0.29.
_RESOLVED = 1.5  # A width over the blur's FWHM, from which the line has a flat top.
_MOST_PIXELS = 4000


class Outline(NamedTuple):
    sigma: float
    width: float
    clarity: float
    """Its height over the RMS of what the fit leaves."""
    imbalance: float
    """The difference between the ground on its two sides, over its height."""

    @property
    def resolved(self) -> bool:
        """A narrower line looks like a still narrower one under a wider blur."""
        return self.width > _RESOLVED * PER_SIGMA * self.sigma

    @property
    def spread(self) -> float:
        """The standard deviation of its profile."""
        return float(np.sqrt(self.sigma**2 + self.width**2 / 12))


def outline_of(image: Image, segment: Segment, scale: float, width: float | None) -> Outline | None:
    """Of the pixels within some times this `scale`. With no `width`, that is fitted too."""
    reach = 3 * scale + 3
    window = segment.window(reach).overlap(image.region)
    pixels = image.pixels(window)[0]
    offsets = np.moveaxis(np.indices(pixels.shape), 0, -1) + window[:2] - segment.centre
    along, across = offsets @ segment.way / segment.length, offsets @ segment.normal
    inside = (abs(along) <= 0.5) & (abs(across) <= reach) & np.isfinite(pixels)
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(inside))[:_MOST_PIXELS]
    along, across, values = (each.flat[chosen] for each in (along, across, pixels))
    if len(values) < 50 or not (unit := np.ptp(values)):
        return None
    values = (values - values.mean()) / unit

    def fitted(unknowns: Array) -> tuple[Array, Array, Array]:
        offset, tilt, bend, sigma, rim = *unknowns[:4], (width or unknowns[4]) / 2
        distances = across - offset - tilt * along - bend * along**2
        rises, falls = ndtr((distances + rim) / sigma), ndtr((distances - rim) / sigma)
        design = np.stack([rises - falls, rises + falls, along, np.ones_like(along)], 1)
        levels = np.linalg.lstsq(design, values)[0]
        return values - design @ levels, levels, design

    free = 4 + (width is None)
    start = [0, 0, 0, max(scale / 2, 2 * _LEAST_SIGMA), 1.5 * scale][:free]
    bounds = [-reach, -reach, -reach, _LEAST_SIGMA, 0.1][:free], [2 * reach] * free
    found = least_squares(lambda x: fitted(x)[0], start, bounds=bounds, ftol=1e-4, max_nfev=25).x
    residuals, levels, design = fitted(found)
    height = max(abs(levels[0]) * design[:, 0].max(), 1e-12)
    clarity = height / max(residuals.std(), 1e-6)
    return Outline(found[3], width or found[4], clarity, 2 * abs(levels[1]) / height)
