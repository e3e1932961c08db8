"""Finding uneven light on the two sides of an edge, where it would pass for a halo.

A halo's slope dies away from the edge, and that of the light goes on. But a flare that is as wide
as the clear ground is a slope too, so only what is steeper than that is put down to the light.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from blurid.result.quality import Array
from blurid.single_image.drawn.fit import inverse

_FLARE = 55.0
"""Over the squared reach, the share of a step that flare may spread evenly over that reach.

A tenth of the light in a σ of 15 pixels spreads about 6% over 30 pixels, and 2% over 48.
"""
_UNSEEN = 3.0  # Nor is that over this many times the halo that the sides plainly show.
_HALOS = np.array([[3], [6], [12]])  # The reach over the σ of each.
_SIGNIFICANT = 3.0  # Standard errors.
_MOST_DARKNESS = 0.5  # The dark side's level over the contrast. More than this may be a pedestal.


class Shading(NamedTuple):
    values: Array
    """What the unevenness adds to each pixel."""
    doubt: float
    """The share of the step that may be either light or flare, as a standard error."""


def shading_of(values: Array, along: Array, across: Array, reach: float, core: float) -> Shading:
    """Of flat arrays, by the pixels that lie beyond `core` on either side."""
    outer, bright, places = abs(across) > core, across > 0, across / reach
    sides = np.array([~bright, bright], float)
    if (sides @ outer).min() < 50:
        return Shading(np.zeros(len(values)), 0.0)
    low, high = (np.median(values[outer & side]) for side in (~bright, bright))
    contrast = max(high - low, 1e-300)
    tails, along = ndtr(-_HALOS * abs(places)), along / abs(along).max()
    # The widest halo is the same on both sides. A tone curve makes the others differ.
    halos = np.r_[np.sign(places) * tails, tails[1:]]
    others = np.r_[sides, sides * along, sides * along**2, halos]

    def light(left: Array, terms: Array, count: int) -> Shading:
        """As much of the first `count` of the `terms` as neither noise nor flare explains."""
        design, shares = np.r_[terms, others][:, outer], (left[outer] - low) / contrast
        covariance = inverse(design @ design.T)
        amounts = covariance @ (design @ shares)
        noise = abs(np.var(shares - amounts @ design) * covariance.diagonal()[:count].sum())
        seen = np.ptp(amounts[-len(halos) :] @ halos[:, outer])
        size, flare = abs(amounts[:count]).sum(), min(_FLARE / reach**2, _UNSEEN * seen)
        chance = size**4 / (size**4 + (flare**2 + _SIGNIFICANT**2 * noise) ** 2 + 1e-300)
        doubt = (chance * (flare**2 + noise)) ** 0.5
        return Shading(chance * contrast * amounts[:count] @ terms[:count], float(doubt))

    # Vignetting bends each side in proportion to its level. It is judged first, since a bend that
    # is not there would only add noise to the slopes.
    bend = places**2 * (np.clip(low / contrast, 0, _MOST_DARKNESS) + bright)
    vignetting = light(values, np.r_[[bend], places * sides], 1)
    slopes = light(values - vignetting.values, places * sides, 2)
    return Shading(vignetting.values + slopes.values, max(vignetting.doubt, slopes.doubt))
