"""The edges, stars or lines that a kernel was measured on. A kernel file does not hold them."""

from typing import NamedTuple

from blurid.result.quality import Array


class Feature(NamedTuple):
    """One of them, with the blur that it shows by itself."""

    kind: str
    """Edge, star or line."""
    row: float
    column: float
    angle: float
    """Of an edge, a line or a star's long axis: degrees anticlockwise from the rows, up to 180."""
    used: bool
    spread: Array
    """The line spread across it, on the kernel's taps. A star's is the mean of both axes."""
    length: float | None = None
    width: float | None = None
    """Of a line."""
    ellipticity: float | None = None
    """Of a star."""


class Profile(NamedTuple):
    """Pixels beside their model, both scaled to a reference of unit height."""

    title: str
    distances: Array
    """From the edge, the line or the point, in pixels."""
    values: Array
    fitted: Array
