"""A first fit to a line: a box under a Gaussian, which says whether its width can be told."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares
from scipy.special import ndtr

from blurid.result.quality import PER_SIGMA, Array
from blurid.single_image.drawn.tracing import Segment
from blurid.single_image.image import Image

_LEAST_SIGMA = 0.25  # A pixel's own square has 0.29.
_RESOLVED = 1.5  # A width over the blur's FWHM, from which the line has a flat top.
_LEAST_RESOLVED = 2.0  # Pixels. The top of a narrower line is flat by the square of a pixel.
_MOST_PIXELS = 4000
_LEAST_CLARITY, _MOST_IMBALANCE = 6.0, 0.15
_MOST_SHARPER = 0.25


class Outline(NamedTuple):
    sigma: float
    width: float
    clarity: float
    """Its height over the RMS of what the fit leaves."""
    imbalance: float
    """The difference between the ground on its two sides, over its height."""
    sharper: float
    """The detail on it that its blur would not have passed, as a share of its own."""

    @property
    def is_clear(self) -> bool:
        """Whether it is an even strip. A beach is as straight, but its softness is its own."""
        return (
            self.clarity > _LEAST_CLARITY
            and self.imbalance < _MOST_IMBALANCE
            and self.sharper < _MOST_SHARPER
        )

    @property
    def resolved(self) -> bool:
        """A narrower line looks like a still narrower one under a wider blur."""
        return self.width > max(_RESOLVED * PER_SIGMA * self.sigma, _LEAST_RESOLVED)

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
    if len(chosen) < 50 or not (unit := np.ptp(pixels.flat[chosen])):
        return None
    pixels = np.where(inside, pixels - pixels.flat[chosen].mean(), np.nan) / unit
    values, places = pixels.flat[chosen], (along.flat[chosen], across.flat[chosen])

    def terms(unknowns: Array, along: Array, across: Array) -> Array:
        offset, tilt, bend, sigma, rim = *unknowns[:4], (width or unknowns[4]) / 2
        distances = across - offset - tilt * along - bend * along**2
        rises, falls = ndtr((distances + rim) / sigma), ndtr((distances - rim) / sigma)
        return np.stack([rises - falls, rises + falls, along, np.ones_like(along)], -1)

    def residuals(unknowns: Array) -> Array:
        design = terms(unknowns, *places)
        return np.asarray(values - design @ np.linalg.lstsq(design, values)[0])

    free = 4 + (width is None)
    start = [0, 0, 0, max(scale / 2, 2 * _LEAST_SIGMA), 1.5 * scale][:free]
    bounds = [-reach, -reach, -reach, _LEAST_SIGMA, 0.1][:free], [2 * reach] * free
    found = least_squares(residuals, start, bounds=bounds, ftol=1e-4, max_nfev=25)
    levels = np.linalg.lstsq(terms(found.x, *places), values)[0]
    design = terms(found.x, along, across)
    line = design[..., 0] / max(peak := design[inside, 0].max(), 1e-12)
    height = max(abs(levels[0]) * peak, 1e-12)
    return Outline(
        sigma=found.x[3],
        width=width or found.x[4],
        clarity=height / max(found.fun.std(), 1e-6),
        imbalance=2 * abs(levels[1]) / height,
        sharper=_sharper(pixels - design @ levels, height * line, line > 0.05),
    )


def _sharper(residuals: Array, model: Array, under: NDArray[np.bool_]) -> float:
    """The residuals' squared slopes `under` a line, less those beside it, over the model's."""
    left, own = (np.sum(np.square(np.gradient(each)), 0) for each in (residuals, model))
    on, beside = (np.isfinite(left) & each for each in (under, ~under))
    if not on.any() or not beside.any():
        return np.inf
    return float((left[on].mean() - left[beside].mean()) / max(own[on].mean(), 1e-30))
