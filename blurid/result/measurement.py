"""The figures of one kernel, as its record holds them."""

from dataclasses import dataclass
from dataclasses import field as member
from typing import Any, NamedTuple

from blurid.result.corrections import Corrections

Pairs = list[float]
"""[vertical, horizontal]."""


class Dropped(NamedTuple):
    """The share of the usable pixels that the screen dropped."""

    share: float
    by_area: list[list[float]]
    """The same for each of up to 8 x 8 equal areas, row by row."""


@dataclass(frozen=True, kw_only=True)
class StandardErrors:
    """Each is shaped like the figure of the same name. See docs/quality.md for their limits."""

    kernel: float
    """The relative error to expect of the whole kernel."""
    taps: list[list[float]] = member(repr=False)
    gain: float
    shift: Pairs
    mtf_nyquist: Pairs
    fwhm: Pairs
    rer: Pairs
    mtf: list[list[float]] = member(repr=False)
    mtf50: Pairs | None = None
    edge_slope: Pairs | None = None
    overshoot: Pairs | None = None
    niirs: float | None = None


@dataclass(frozen=True, kw_only=True)
class Edges:
    """The edges, or the lines, that a kernel was measured on."""

    count: int
    """Of those that were sharp enough to be used."""
    found: int
    scatter: float
    """Of their widths beyond noise, relative to the kernel's."""
    assumed: list[bool]
    """For each axis, whether no edge shows it."""
    map: list[list[float]] = member(repr=False)
    """For each edge found: the row and the column of both ends, and the chance that it is sharp."""
    target: bool = False
    """Whether they were recognised as a test target's."""
    widths: list[float] | None = None
    """Of each line, in pixels."""


@dataclass(frozen=True, kw_only=True)
class Stars:
    """The points that a kernel was measured on, and its figures as astronomers quote them."""

    count: int
    """Of those that were used."""
    found: int
    scatter: float
    """Of their widths beyond noise, relative to the kernel's."""
    fwhm: float
    """Of the profile: the diameter of a circle with the area that lies above half the peak."""
    fwhm_error: float
    ellipticity: float
    """One less the ratio of that area's axes."""
    ellipticity_error: float
    angle: float
    """Of its long axis, in degrees anticlockwise from the rows."""
    map: list[list[float]] = member(repr=False)
    """For each source found: its row, its column, and 1 if it was used."""


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """What was found for one band, or for one cell of its grid. docs/formats.md has each field."""

    band: int
    sharp_band: int
    gain: float
    offset: float
    noise: float
    r_squared: float
    pixels: int
    converged: bool
    shift: Pairs
    mtf_nyquist: Pairs
    fwhm: Pairs
    rer: Pairs
    mtf: list[list[float]] = member(repr=False)
    shift_metres: Pairs | None
    fwhm_metres: Pairs | None
    prior: dict[str, Any]
    standard_errors: StandardErrors = member(repr=False)
    mtf50: Pairs | None = None
    edge_slope: Pairs | None = None
    overshoot: Pairs | None = None
    niirs: float | None = None
    snr: float | None = None
    method: str = "pair"
    edges: Edges | None = None
    stars: Stars | None = None
    luminance: "Measurement | None" = member(default=None, repr=False)
    """On the first band of a colour chart: the figures of the mix of red, green and blue."""
    dropped: float | None = None
    dropped_map: list[list[float]] | None = member(default=None, repr=False)
    borrowed: bool = False
    doubted: bool = False
    corrections: Corrections | None = member(default=None, repr=False)
    cells: "list[list[Measurement]] | None" = member(default=None, repr=False)
    scene_kernel: list[list[float]] | None = member(default=None, repr=False)
    residual_spectrum: list[list[float]] | None = member(default=None, repr=False)
    """Welch's, of a pair's residuals in true units: 32 x 32 in FFT order, averaging to noise²."""

    @property
    def pixel_size(self) -> Pairs | None:
        """In metres. The bands of a product differ in it."""
        if not self.fwhm_metres or not all(self.fwhm):
            return None
        return [metres / pixels for metres, pixels in zip(self.fwhm_metres, self.fwhm, strict=True)]

    @property
    def measured(self) -> bool:
        """False for a band with no edges, whose kernel only keeps its place among the others."""
        return self.edges is None or self.edges.count > 0

    @staticmethod
    def of(record: dict[str, Any]) -> "Measurement":
        cells = record["cells"] and [list(map(Measurement.of, row)) for row in record["cells"]]
        errors = StandardErrors(**record["standard_errors"])
        made = Corrections.of(record["corrections"]) if record.get("corrections") else None
        edges = Edges(**record["edges"]) if record.get("edges") else None
        record = dict(record, standard_errors=errors, cells=cells, corrections=made, edges=edges)
        stars = Stars(**record["stars"]) if record.get("stars") else None
        luminance = Measurement.of(record["luminance"]) if record.get("luminance") else None
        record.update(stars=stars, luminance=luminance)
        return Measurement(**record)
