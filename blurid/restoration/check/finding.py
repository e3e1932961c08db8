"""The changes that the check may make to a kernel, and the words for them."""

import math
from typing import NamedTuple

import numpy as np

from blurid.filtering.scaling import stretched
from blurid.restoration.regridding import centroids, moved
from blurid.restoration.whittle import Array
from blurid.runtime.diagnostics import Diagnostic

ODDS = math.log(20)
"""Against each kind of change."""

# A kernel that is too wide is common, and does far more harm than narrowing a right one would.
_ODDS_NARROWER = math.log(4)
_SPREAD = 0.4  # Of the logarithm of a wrong kernel's width.
_TURNS = {  # By `Turn`.
    (0, 0, 1): "turned by 180°, as for a correlation",
    (0, 1, 0): "flipped top to bottom",
    (0, 1, 1): "flipped left to right",
    (1, 0, 0): "transposed",
    (1, 0, 1): "transposed and turned by 180°",
    (1, 1, 0): "turned by 90° anticlockwise",
    (1, 1, 1): "turned by 90° clockwise",
}
_REMEDY = "pass --trust-kernel to use it as it is"


class Turn(NamedTuple):
    """One of the eight symmetries of a square, as three steps in this order."""

    transposed: bool = False
    mirrored: bool = False
    """Top to bottom."""
    reversed: bool = False
    """Along both axes. This alone leaves the MTF as it is."""

    def applied(self, taps: Array) -> Array:
        if not any(self):
            return taps
        # Only an odd side has its origin midway.
        taps = np.pad(taps, [(0, 0)] * (taps.ndim - 2) + [(0, 1 - n % 2) for n in taps.shape[-2:]])
        taps = taps.mT if self.transposed else taps
        taps = np.flip(taps, -2) if self.mirrored else taps
        return np.flip(taps, (-2, -1)) if self.reversed else taps


class Finding(NamedTuple):
    """How a kernel must be changed to fit the image. By default, not at all."""

    turn: Turn = Turn()
    widths: tuple[float, float] = (1.0, 1.0)
    """Factors down and across, after the turn."""
    stray: float = 0.0
    """The share of the scene that is put down to some other blur, and is left as it is."""

    def odds(self, doubt: float = 1.0) -> float:
        """The logarithm of the odds against it beforehand. A `doubt` above 1 lowers them."""
        down, across = map(math.log, self.widths)
        steps = any(self.turn) + bool(self.stray) + (down != across) + 2 * (min(down, across) > 0)
        narrowed = min(down, across) < 0
        distance = narrowed * (down**2 + across**2) / (4 * _SPREAD**2)
        return (steps * ODDS + narrowed * _ODDS_NARROWER) / doubt + distance

    def reshaped(self, taps: Array) -> Array:
        """Kernels with the right MTF."""
        return stretched(self.turn.applied(taps), self.widths)

    def applied(self, taps: Array) -> Array:
        """The kernels to restore with. They keep their shift, unless they are mostly wrong."""
        if self == Finding():
            return taps
        changed = self.reshaped(taps)
        shift = centroids(self.turn.applied(taps)) * (self.stray < 0.5)
        return np.ascontiguousarray(moved(changed, shift - centroids(changed)))

    def diagnostics(self) -> list[Diagnostic]:
        """What the user is told, in the order of the changes."""
        if self.stray == 1:
            message = (
                "the image does not show the kernel's blur: it is sharper than the kernel allows, "
                f"or blurred in another shape, so it is left as it is; measure its own kernel, or "
                f"{_REMEDY}"
            )
            return [Diagnostic("kernel-contradicted", message)]
        said = {}
        if any(self.turn):
            how = _TURNS[*self.turn]
            said["kernel-turned"] = f"the kernel fits the image only if {how}, so it is used so"
        if self.widths != (1, 1):
            down, across = (f"{width:.0%}" for width in self.widths)
            size = f"{down} of its height and {across} of its width"
            size = f"{down} of its width" if down == across else size
            if min(self.widths) < 1:
                cause = "the image is sharper than the kernel allows, so the kernel is too wide"
                said["kernel-too-wide"] = f"{cause}, and is used at {size}"
            else:
                cause = "the zeros of the image's spectrum show that the kernel is too narrow"
                said["kernel-too-narrow"] = f"{cause}, so it is used at {size}"
        if self.stray and not said:
            said["kernel-partly-supported"] = (
                f"the image supports the kernel only in part, so {self.stray:.0%} of its detail, "
                "and more where it is sharper than the kernel allows, is left as it is"
            )
        return [Diagnostic(code, f"{words}; {_REMEDY}") for code, words in said.items()]
