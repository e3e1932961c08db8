"""Where the kernel's window lies between the two images."""

import math
from dataclasses import dataclass

from blurid.convolution.packed import Packing
from blurid.rasters.loader import Footprint


@dataclass(frozen=True)
class Geometry:
    """All lengths are (rows, columns) in sharp pixels."""

    size: tuple[int, int]
    ratio: int
    origin: tuple[float, float]
    """The blurred image's top-left corner, among the corners of the sharp image's pixels."""
    compensated: tuple[int, int] = (0, 0)
    """The whole pixels of misregistration that moving the window takes out."""

    @property
    def phase(self) -> tuple[float, float]:
        """How far a blurred pixel's centre lies past the sharp pixel under the kernel's origin."""
        down, across = (self._centre(axis) - self._nearest(axis) for axis in (0, 1))
        return down, across

    @property
    def footprint(self) -> Footprint:
        top, left = (
            self._nearest(axis) - self.compensated[axis] - (self.size[axis] - 1) // 2
            for axis in (0, 1)
        )
        return Footprint(self.size, self.ratio, (top, left))

    @property
    def packing(self) -> Packing:
        return Packing(self.size, self.ratio)

    def _centre(self, axis: int) -> float:
        return self.origin[axis] + (self.ratio - 1) / 2

    def _nearest(self, axis: int) -> int:
        # A tie goes down, which puts an even window evenly about the blurred pixel.
        return math.ceil(self._centre(axis) - 0.5)
