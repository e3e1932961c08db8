"""How far to doubt a kernel that was guessed from the image that it is to restore.

Such a kernel was made to fit the image's spectrum, so some support there earns it no credit. That
matters most for a bell: the softness of a scene, of a lens and of an enlargement are all bells, and
a blind search takes them for blur. A trail or a disk is none of these.
"""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import expit

from blurid.restoration.check.finding import ODDS
from blurid.restoration.check.scoring import CELLS
from blurid.restoration.whittle import Array
from blurid.result.field import Uncertainty

_BELL = 0.96  # Enlarged photographs give 0.98 or more, and shakes and disks 0.95 or less.
_GRAIN = 1.0  # In pixels. A blind kernel's taps are noisy on this scale.


def chance_of_no_such_blur(taps: Array, known: Uncertainty, support: float) -> float:
    """`support` is the logarithm of the kernel's likelihood over that of any smooth blur."""
    against = 2 * CELLS * known.guessed**2 - 2 * ODDS
    if max(map(likeness_to_a_bell, taps)) < _BELL:
        # A thin trail has a large error in each tap, and restores well all the same.
        against = min(against, 2 * ODDS * known.flagged)
    return float(expit(against - support))


def likeness_to_a_bell(taps: Array) -> float:
    """The normalised correlation of the smoothed kernel with the Gaussian of the same moments."""
    smooth = gaussian_filter(np.pad(taps.clip(min=0), round(4 * _GRAIN)), _GRAIN)
    weights, places = smooth.ravel() / smooth.sum(), np.indices(smooth.shape).reshape(2, -1)
    offsets = places - (places @ weights)[:, None]
    bell = np.exp(-(offsets * np.linalg.solve(offsets * weights @ offsets.T, offsets)).sum(0) / 2)
    return float(bell @ weights / np.linalg.norm(bell) / np.linalg.norm(weights))
