"""The one interface behind which every image is read."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from blurid.runtime.arrays import Either, is_narrow, library, surely

if TYPE_CHECKING:
    import torch

_COMPASS = ("east", "north", "west", "south")
_OBLIQUE = 0.05  # In quarter turns.


class Window(NamedTuple):
    """A rectangle of pixels. It may reach outside its image."""

    top: int
    left: int
    rows: int
    columns: int

    def overlap(self, other: "Window") -> "Window":
        """The pixels that both hold. If there are none, its rows or its columns are 0."""
        top, left = max(self.top, other.top), max(self.left, other.left)
        bottom = min(self.top + self.rows, other.top + other.rows)
        right = min(self.left + self.columns, other.left + other.columns)
        return Window(top, left, max(bottom - top, 0), max(right - left, 0))

    def slices(self, outer: "Window | None" = None) -> tuple[slice, slice]:
        """Where this window lies in the array of `outer`, or in that of the whole image."""
        top, left = (self.top - outer.top, self.left - outer.left) if outer else self[:2]
        return slice(top, top + self.rows), slice(left, left + self.columns)

    def cells(self, size: tuple[int, int]) -> Iterator["Window"]:
        """The cells that it touches, row by row, in a grid that starts at the image's corner."""
        rows, columns = size
        for top in range(self.top - self.top % rows, self.top + self.rows, rows):
            for left in range(self.left - self.left % columns, self.left + self.columns, columns):
                yield Window(top, left, rows, columns)


class Patch(NamedTuple):
    """The pixels of a window, shaped (bands, rows, columns). Treat both arrays as read-only.

    From `Raster.fetch` for a GPU, both are tensors there.
    """

    values: NDArray[Any]
    """In the stored type, native byte order. Arbitrary, even NaN, where not valid."""
    valid: NDArray[np.bool_] | None
    """None when every pixel is valid."""

    def only(self, usable: Either) -> "Patch":
        """The same pixels, valid only where `usable`, which may leave out the axis of bands."""
        if surely(usable):
            return self
        if self.valid is not None:
            usable = usable & self.valid
        if usable.shape != self.values.shape:
            usable = usable & library(usable).ones_like(self.values, dtype=usable.dtype)
        return Patch(self.values, usable)


@dataclass(frozen=True)
class Georeference:
    """Where an image lies on the ground."""

    transform: tuple[float, float, float, float, float, float]
    """a, b, c, d, e, f in x = a column + b row + c and y = d column + e row + f, at corners."""
    crs: str | None
    """Well-known text."""


PIXEL_GRID = Georeference((1.0, 0.0, 0.0, 0.0, 1.0, 0.0), None)
"""An image's own columns and rows, as x and y."""


class Annotations(NamedTuple):
    """What a file says of an image that no sum depends on, and that an output keeps."""

    control_points: tuple[tuple[float, ...], ...] = ()
    """Row, column, x, y and z of each."""
    control_crs: str | None = None
    rpcs: dict[str, str] | None = None
    """Rational polynomial coefficients, as GDAL names them."""
    alpha: int | None = None
    """The index, among the file's bands, of one that is tagged as alpha."""
    fits_header: str = ""
    fits_extensions: bytes = b""
    """The whole extensions that hold the lookup tables of its WCS."""
    extension: str = ""
    """The name of the FITS extension that holds the image."""
    companions: tuple[str, ...] = ()
    """The addresses of the extensions that describe it, such as its errors."""


class Raster(ABC):
    """An image that is read a window at a time, from any thread or child process."""

    name: str
    """The path, or a few words for an array, as messages show it."""
    shape: tuple[int, int]
    bands: int
    """The number of bands of image data. Alpha is validity, and does not count."""
    dtype: np.dtype[Any]
    chunk: tuple[int, int] | None
    """The rows and columns that are decoded together. None if any window is cheap to read."""
    costly: bool = False
    """Whether a chunk takes far longer to get than to measure: JPEG 2000, or over a network."""
    scales: tuple[float, ...]
    offsets: tuple[float, ...]
    """Per band: the true value is scale * stored + offset."""
    nodata: float | None = None
    georeference: Georeference | None = None
    masked: bool = False
    """Whether pixels can be invalid though finite and not `nodata`: by alpha, mask or collar."""
    lossy: bool = False
    """Whether it is known to be compressed with a loss of detail, as by JPEG."""
    rgb: bool = False
    """Whether the first three bands are marked as red, green and blue."""
    curve: float | str | None = None
    """The curve that the file's colour tag names, as ``--gamma`` takes it."""
    saturation: float | None = None
    """The stored value from which the source itself calls a pixel saturated."""
    band_names: tuple[str, ...] = ()
    """Empty if no band has a name."""
    band_numbers: tuple[int, ...] = ()
    """Empty if the bands are simply counted from 1."""
    bands_last: bool = False
    """Whether the source is an array shaped (rows, columns, bands)."""
    annotations: Annotations = Annotations()

    def number(self, band: int) -> int:
        """What users call the band at this index."""
        return self.band_numbers[band] if self.band_numbers else band + 1

    def sized(self) -> str:
        """The name and the size, for a message."""
        return f"{self.name} ({self.shape[0]} x {self.shape[1]})"

    @property
    def axes(self) -> tuple[str, str] | None:
        """Where a step down and a step right lead. None if unknown, or if the grid is oblique."""
        if self.georeference is None:
            return None
        a, b, _, d, e, _ = self.georeference.transform
        turns = [math.atan2(y, x) / (math.pi / 2) for x, y in ((b, e), (a, d))]
        down, right = (_COMPASS[round(turn) % 4] for turn in turns)
        return (down, right) if all(abs(t - round(t)) < _OBLIQUE for t in turns) else None

    @property
    def extent(self) -> Window:
        """The window that holds the whole image."""
        return Window(0, 0, *self.shape)

    def read(self, window: Window, bands: Sequence[int]) -> Patch:
        """The pixels of `bands`, counted from 0. Those outside the image are not valid."""
        inside = window.overlap(self.extent)
        pieces = [(inside, self._read(inside, bands))] if inside.rows and inside.columns else []
        if pieces and inside == window:
            return pieces[0][1]
        covered = np.zeros((window.rows, window.columns), bool)
        covered[inside.slices(window)] = True
        return mosaic(window, pieces, len(bands), self.dtype).only(covered)

    def fetch(self, window: Window, bands: Sequence[int], device: "torch.device") -> Patch:
        """As `read`, for work on `device`. A GPU gets floating-point tensors, with no wait.

        A view that can do its own work there overrides this.
        """
        values, valid = self.read(window, bands)
        if device.type == "cpu":
            return Patch(values, valid)
        from blurid.runtime.devices import upload  # It imports torch.

        usable: Either = None if valid is None else upload(valid, device)
        pixels: Either = upload(values, device)
        return Patch(pixels.float() if is_narrow(pixels) else pixels.double(), usable)

    @abstractmethod
    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        """As `read`, for a window that lies within the image and is not empty."""

    def reserve(self, rows: int, columns: int) -> None:  # noqa: B027
        """Size the cache so that reads within any area this large decode each chunk once."""

    def close(self) -> None:  # noqa: B027
        """Release the file and the cache. A later read takes them up again."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class View(Raster):
    """Another raster, changed as it is read. What a subclass does not set is the source's."""

    def __init__(self, source: Raster) -> None:
        self.source = source
        self.name, self.shape, self.bands = source.name, source.shape, source.bands
        self.dtype, self.chunk, self.costly = source.dtype, source.chunk, source.costly
        self.scales, self.offsets = source.scales, source.offsets
        self.nodata, self.masked = source.nodata, source.masked
        self.georeference, self.rgb = source.georeference, source.rgb
        self.band_names, self.band_numbers = source.band_names, source.band_numbers
        self.saturation, self.bands_last = source.saturation, source.bands_last
        self.annotations, self.lossy, self.curve = source.annotations, source.lossy, source.curve

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        return self.source.read(window, bands)

    def reserve(self, rows: int, columns: int) -> None:
        self.source.reserve(rows, columns)

    def close(self) -> None:
        self.source.close()


def mosaic(
    window: Window, pieces: Iterable[tuple[Window, Patch]], bands: int, dtype: np.dtype[Any]
) -> Patch:
    """Paste what `window` holds of each piece into one patch. Gaps are zero, and valid."""
    values = np.zeros((bands, window.rows, window.columns), dtype)
    valid = None
    for place, piece in pieces:
        shared = window.overlap(place)
        target, origin = (..., *shared.slices(window)), (..., *shared.slices(place))
        values[target] = piece.values[origin]
        if piece.valid is not None and not piece.valid[origin].all():
            valid = np.ones(values.shape, bool) if valid is None else valid
            valid[target] = piece.valid[origin]
    return Patch(values, valid)
