"""Finding a collar: the zeros that pad a scene out to a rectangle, with no tag to say so.

A zero belongs to the collar if only zeros lie between it and an edge of the image, along its row
or its column. So black pixels within the scene are kept, and four numbers per line describe it.
A collar of another colour is found in the same way, with the value of a corner in place of zero.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blurid.rasters.base import Patch, Raster, View, Window

_CORNER = 8  # The zeros in a line from a corner that make an image worth a scan.
_SCAN_PIXELS = 1 << 20
_DEPTHS = np.array([1, 7])  # Where brightness is sampled, in pixels from the scene's rim.
# Flat sky and clipped lights also reach corners. So a collar that is not black must cover this
# share of the image, and the scene must start this many quantisation steps away from it.
_LEAST_SHARE, _LEAST_STEP = 0.002, 4


class _Spans:
    """Where the non-zero pixels of each row, or each column, of one band start and stop."""

    def __init__(self, lines: int, length: int) -> None:
        self.length = length
        self.start, self.stop = np.full(lines, length), np.zeros(lines, int)
        self.inward = np.zeros((2, lines, len(_DEPTHS)))
        """The values at `_DEPTHS` from the start, and from the stop."""

    def extend(self, values: NDArray[Any], filled: NDArray[np.bool_], top: int, left: int) -> None:
        """Take in a block whose first axis runs over lines. Blocks come in ascending order."""
        width = filled.shape[1]
        lines = np.flatnonzero(filled.any(axis=1))
        fresh = lines[self.stop[top + lines] == 0]
        first, last = _first(filled, fresh), width - 1 - _first(filled[:, ::-1], lines)
        self.start[top + fresh], self.stop[top + lines] = left + first, left + last + 1
        inward = np.minimum(first[:, None] + _DEPTHS, width - 1)
        self.inward[0, top + fresh] = values[fresh[:, None], inward]
        inward = np.maximum(last[:, None] - _DEPTHS, 0)
        self.inward[1, top + lines] = values[lines[:, None], inward]

    def rim(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """Wherever zeros end a line: how sharply the outline bends, and the values inward."""
        ends = np.stack([self.start, self.length - self.stop])
        on_rim = (ends > 0) & (self.stop > 0)
        bends = abs(np.diff(np.pad(ends, [(0, 0), (1, 1)], "edge"), 2))
        return bends[on_rim], self.inward[on_rim]

    def covers(self, lines: slice, along: slice, axis: int) -> list[NDArray[np.bool_]]:
        """The tests that a block's pixels must pass to lie within their line's span.

        Lines are numbered along `axis` of the block. A test that all would pass is left out.
        """
        length = along.stop - along.start
        narrow = np.min_scalar_type(length)  # The narrower the type, the faster it compares.
        position = np.expand_dims(np.arange(length, dtype=narrow), axis)
        start, stop = (
            np.expand_dims((ends[lines] - along.start).clip(0, length).astype(narrow), 1 - axis)
            for ends in (self.start, self.stop)
        )
        tests = [position >= start] if start.any() else []
        return [*tests, position < stop] if stop.min() < length else tests


def _first(filled: NDArray[np.bool_], lines: NDArray[np.intp]) -> NDArray[np.intp]:
    """The first filled position in each of `lines`. Only those that start empty are searched."""
    first = np.zeros_like(lines)
    late = ~filled[lines, 0]
    first[late] = filled[lines[late]].argmax(axis=1)
    return first


class _Outline:
    """The shape of the pixels of one band that are not `blank`."""

    def __init__(self, shape: tuple[int, int], blank: Any) -> None:
        self.rows, self.columns = _Spans(*shape), _Spans(*shape[::-1])
        self.filled, self.blank = 0, blank

    def extend(self, place: Window, values: NDArray[Any], valid: NDArray[np.bool_] | None) -> None:
        filled = values != self.blank if valid is None else (values != self.blank) & valid
        self.filled += int(np.count_nonzero(filled))
        self.rows.extend(values, filled, place.top, place.left)
        self.columns.extend(values.T, filled.T, place.left, place.top)

    def covers(self, window: Window) -> list[NDArray[np.bool_]]:
        """The tests that the pixels of `window` must pass to lie within the outline."""
        rows, columns = window.slices()
        return self.rows.covers(rows, columns, 0) + self.columns.covers(columns, rows, 1)

    def is_a_scene(self) -> bool:
        """Whether this is imagery that was cut off, not objects on black or clipped shadows."""
        bends, inward = map(np.concatenate, zip(self.rows.rim(), self.columns.rim(), strict=True))
        if not len(bends):
            return False
        near, far = inward.T - float(self.blank)
        step, full = np.median(abs(near)), np.median(abs(far))
        clean_cut = np.median(bends) <= 2 and step > (0.8 if self.blank else 0.6) * full
        if self.blank:
            inside = (self.rows.stop - self.rows.start).clip(min=0).mean() / self.rows.length
            levels = np.diff(np.unique(np.append(inward, self.blank)))
            faint = step < _LEAST_STEP * (levels.min() if self.blank.dtype.kind == "f" else 1)
            clean_cut = clean_cut and not faint and inside < 1 - _LEAST_SHARE
        textured = np.mean(near != far) > 0.1
        return bool(clean_cut and textured and self._is_large() and self._is_solid())

    def _is_large(self) -> bool:
        """A scene reaches an edge of its image, or spans half of it both ways."""
        reach = [(s.start.min(), s.stop.max(), s.length) for s in (self.rows, self.columns)]
        touches = any(start == 0 or stop == length for start, stop, length in reach)
        return touches or all(2 * (stop - start) >= length for start, stop, length in reach)

    def _is_solid(self) -> bool:
        """A scene fills most of its convex hull, and scattered objects do not."""
        from scipy.spatial import ConvexHull

        rows = np.flatnonzero(self.rows.stop)
        ends = (self.rows.start[rows], self.rows.stop[rows])
        corners = np.hstack([[rows + side, end] for end in ends for side in (0, 1)])
        return bool(self.filled >= 0.6 * ConvexHull(corners.T).volume)


class Collared(View):
    """A raster that is valid only within the outline of its scene."""

    def __init__(self, source: Raster, outlines: dict[int, _Outline]) -> None:
        super().__init__(source)
        self._outlines, self.masked = outlines, True

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        patch = self.source.read(window, bands)
        tests = [
            (index, test)
            for index, band in enumerate(bands)
            if (outline := self._outlines.get(band))
            for test in outline.covers(window)
        ]
        if not tests:
            return patch
        inside = np.ones(patch.values.shape, bool)
        for index, test in tests:
            inside[index] &= test
        return patch.only(inside)


def without_collar(raster: Raster, *, coloured: bool = False) -> Collared | None:
    """`raster` with its collar left out, or None if it has none. It is black unless `coloured`.

    Only an image with one value all along a corner is scanned, and then once.
    """
    blanks = _blank_corners(raster, coloured=coloured)
    if not (bands := list(blanks)):
        return None
    outlines = {band: _Outline(raster.shape, blank) for band, blank in blanks.items()}
    for cell in raster.extent.cells(_scan_size(raster, len(bands))):
        place = cell.overlap(raster.extent)
        values, valid = raster.read(place, bands)
        for index, band in enumerate(bands):
            outlines[band].extend(place, values[index], None if valid is None else valid[index])
    outlines = {band: outline for band, outline in outlines.items() if outline.filled}
    found = any(outline.is_a_scene() for outline in outlines.values())
    return Collared(raster, outlines) if found else None


def _blank_corners(raster: Raster, *, coloured: bool) -> dict[int, Any]:
    """For each band that has any, the value that runs along most of the corners."""
    rows, columns = raster.shape
    if min(rows, columns) < 2 * _CORNER:
        return {}
    runs: dict[int, Counter[Any]] = defaultdict(Counter)
    for top, row in ((0, 0), (rows - _CORNER, -1)):
        for left, column in ((0, 0), (columns - _CORNER, -1)):
            values, valid = raster.read(Window(top, left, _CORNER, _CORNER), range(raster.bands))
            blanks = values[:, row, column] if coloured else np.zeros(raster.bands, values.dtype)
            same = values == blanks[:, None, None]
            same = same if valid is None else same & valid
            for band in np.flatnonzero(same[:, row].all(axis=1) | same[:, :, column].all(axis=1)):
                runs[int(band)][blanks[band]] += int(same[band].sum())
    found = {band: runs[band].most_common(1)[0][0] for band in sorted(runs)}
    return found if not coloured or any(found.values()) else {}


def _scan_size(raster: Raster, bands: int) -> tuple[int, int]:
    """Blocks of whole chunks, as near square as those allow. A huge chunk is taken in parts."""
    rows, columns = raster.chunk or (1, 1)
    columns *= math.ceil(math.sqrt(_SCAN_PIXELS / bands) / columns)
    wanted = math.ceil(max(_SCAN_PIXELS / bands / columns, 64))
    if columns >= raster.shape[1] and rows > wanted:
        return wanted, columns
    return rows * math.ceil(wanted / rows), columns
