"""Reading the strips or tiles of TIFF pages."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from tifffile import TiffFile, TiffFrame, TiffPage

from blurid.rasters.base import Patch, Raster, Window
from blurid.rasters.formats.arrays import readable_type
from blurid.rasters.formats.raw import StoredArray
from blurid.rasters.resources import PerProcess, require_size
from blurid.runtime.errors import reading


class _Segment(NamedTuple):
    """A strip or a tile: its position in its plane, and its bytes in the file."""

    number: int
    start: int
    size: int


class _Decoder:
    """An open file, and the means to decode segments laid out like those of one of its pages."""

    def __init__(self, path: Path, page: int) -> None:
        self.tiff = TiffFile(path)
        layout = self.tiff.pages[page].aspage()
        self._decode: Callable[[bytes, int], Any] = partial(
            layout.decode, jpegtables=layout.jpegtables, jpegheader=layout.jpegheader
        )
        self._position = threading.Lock()

    def decode(self, segments: list[_Segment]) -> Iterator[NDArray[Any]]:
        """The pixels of each segment, shaped (rows, columns, samples)."""
        for segment, encoded in zip(segments, self._fetch(segments), strict=True):
            yield self._decode(encoded, segment.number)[0][0]

    def _fetch(self, segments: list[_Segment]) -> list[bytes]:
        """Segments that lie together, as one-row strips do, share one call to the system."""
        first = min(segment.start for segment in segments)
        span = max(segment.start + segment.size for segment in segments) - first
        if span > 2 * sum(segment.size for segment in segments):
            return [self._bytes(segment.start, segment.size) for segment in segments]
        run = self._bytes(first, span)
        return [run[start - first : start - first + size] for _, start, size in segments]

    def _bytes(self, start: int, size: int) -> bytes:
        with self._position:
            self.tiff.filehandle.seek(start)
            encoded = self.tiff.filehandle.read(size)
        if len(encoded) < size:
            raise EOFError("the file ends within its pixels")
        return encoded

    def __del__(self) -> None:
        if hasattr(self, "tiff"):
            self.tiff.close()


class TiffPages(Raster):
    """Every sample of one or more TIFF pages of the same layout, as bands.

    A plane is what is stored together: a page of interleaved samples, or one sample of a page.
    """

    def __init__(self, path: Path, name: str, pages: Sequence[TiffPage | TiffFrame]) -> None:
        page = pages[0].keyframe
        assert page is not None and page.dtype is not None
        separate, _, rows, columns, self._samples = page.shaped
        self.name, self.shape = name, (rows, columns)
        self.bands = len(pages) * separate * self._samples
        self.dtype = readable_type(name, np.dtype("u1") if page.dtype == bool else page.dtype)
        self.scales, self.offsets = (1.0,) * self.bands, (0.0,) * self.bands

        self._segment = (
            (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, columns)
        )
        # Planes that are each in one piece are all held at once.
        held = self.bands if self._segment == self.shape else self._samples
        self.chunk_bytes = math.prod(self._segment) * held * self.dtype.itemsize
        grid = (-1, math.ceil(rows / self._segment[0]), math.ceil(columns / self._segment[1]))
        self._starts = np.array([each.dataoffsets for each in pages], np.int64).reshape(grid)
        self._sizes = np.array([each.databytecounts for each in pages], np.int64).reshape(grid)
        if self._starts.shape != self._sizes.shape or len(self._starts) != len(pages) * separate:
            raise ValueError("its table of strips or tiles is incomplete")
        require_size(name, path.stat().st_size, int((self._starts + self._sizes).max()))
        self._numbers = np.arange(self._starts[0].size).reshape(grid[1:])
        self.masked = not self._sizes.all()

        self._raw = self._raw_planes(path, page)
        self.chunk = None if self._raw else self._segment
        self._decoder = PerProcess(partial(_Decoder, path, page.index))

    def _raw_planes(self, path: Path, page: TiffPage) -> list[StoredArray]:
        """The planes as plain arrays if that is how they are stored, and otherwise none."""
        assert page.dtype is not None
        starts, sizes = self._starts[..., 0], self._sizes[..., 0]
        row_bytes = self.shape[1] * self._samples * self.dtype.itemsize
        plain = (
            (page.compression, page.predictor, page.fillorder) == (1, 1, 1)
            and page.bitspersample == 8 * self.dtype.itemsize
            and self._segment[1] == self.shape[1]
            and (np.diff(starts) == self._segment[0] * row_bytes).all()
            and sizes.all()
            and (sizes.sum(axis=1) >= self.shape[0] * row_bytes).all()
        )
        stored = page.dtype.newbyteorder(page.parent.byteorder)
        shape = (*self.shape, self._samples)
        if not plain:
            return []
        return [StoredArray(path, self.name, int(at), shape, stored) for at in starts[:, 0]]

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        # Of interleaved samples only those from the first wanted to the last are copied.
        picks = [divmod(band, self._samples) for band in bands]
        first, last = min(sample for _, sample in picks), max(sample for _, sample in picks)
        read = self._copy if self._raw else self._decode
        with reading(self.name):
            planes = {plane: read(plane, window, slice(first, last + 1)) for plane in dict(picks)}
        layers = [planes[plane][..., sample - first] for plane, sample in picks]
        values = np.ascontiguousarray(layers[0])[None] if len(layers) == 1 else np.array(layers)
        if not self.masked:
            return Patch(values, None)
        return Patch(values, None).only(np.array([self._stored(p, window) for p, _ in picks]))

    def _copy(self, plane: int, window: Window, samples: slice) -> NDArray[Any]:
        return self._raw[plane][*window.slices(), samples]

    def _decode(self, plane: int, window: Window, samples: slice) -> NDArray[Any]:
        """The pixels of `window`, shaped (rows, columns, samples)."""
        cells, area = self._cover(window)
        numbers = self._numbers[cells]
        table = (numbers, self._starts[plane][cells], self._sizes[plane][cells])
        every = map(_Segment, *(column.ravel().tolist() for column in table))
        segments = [segment for segment in every if segment.size]
        decoded = self._decoder.get().decode(segments) if segments else iter(())
        if numbers.size == len(segments) == 1:
            return next(decoded)[*window.slices(area), samples].astype(self.dtype, copy=False)
        pixels = np.zeros((area.rows, area.columns, samples.stop - samples.start), self.dtype)
        height, width = self._segment
        for segment, piece in zip(segments, decoded, strict=True):
            row, column = divmod(segment.number, self._numbers.shape[1])
            top, left = row * height - area.top, column * width - area.left
            pixels[top : top + piece.shape[0], left : left + piece.shape[1]] = piece[..., samples]
        return pixels[window.slices(area)]

    def _stored(self, plane: int, window: Window) -> NDArray[np.bool_]:
        """Which pixels the file holds. A sparse one leaves out the segments with nothing in."""
        cells, area = self._cover(window)
        held: NDArray[np.bool_] = self._sizes[plane][cells] > 0
        return held.repeat(self._segment[1], 1).repeat(self._segment[0], 0)[window.slices(area)]

    def _cover(self, window: Window) -> tuple[tuple[slice, slice], Window]:
        """The segments that `window` touches: where they are in the table, and in the image."""
        height, width = self._segment
        top, left = window.top // height, window.left // width
        rows = math.ceil((window.top + window.rows) / height) - top
        columns = math.ceil((window.left + window.columns) / width) - left
        area = Window(top * height, left * width, rows * height, columns * width)
        return Window(top, left, rows, columns).slices(), area

    def close(self) -> None:
        self._decoder.drop()
        for plane in self._raw:
            plane.unmap()
