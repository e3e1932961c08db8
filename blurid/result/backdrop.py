"""What the report of one image shows besides the fit. A kernel file does not hold it."""

from collections.abc import Sequence
from typing import NamedTuple

from blurid.result.features import Profile
from blurid.result.quality import Array

Box = tuple[int, int, int, int]
"""Top, left, rows and columns."""


class Backdrop(NamedTuple):
    """A part of one band, to draw the edges, the stars or the tiles on."""

    pixels: Array
    """Shrunk if the window is large, and NaN where there is none."""
    window: Box
    region: Box
    """All that was measured."""
    tiles: Sequence[Box]
    profiles: Sequence[Profile] = ()
