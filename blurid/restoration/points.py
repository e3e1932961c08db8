"""How sharply single pixels stand out of their surroundings.

A pixel's twist is its second difference along both axes. Blurs pass least there, and lines nothing.
"""

from itertools import product

import numpy as np
from numpy.typing import NDArray

from blurid.filtering.operator import mirrored
from blurid.restoration.gaps import Mask
from blurid.restoration.profiles import Pixels

Places = NDArray[np.intp]
"""Indices into a flattened stack of images."""

_RANKS = 4  # A pixel is compared with this many of its highest neighbours: three may be faulty.
_CHUNK = 1 << 16  # Pixels. They stay in the cache for all the passes over them.
_RINGS = np.array([max(abs(i), abs(j)) for i, j in product(range(-3, 4), repeat=2)])
_BENDS = np.diff(np.eye(7), 2, axis=0)
_TWISTS = np.kron(_BENDS, _BENDS).T  # From 7 x 7 pixels to the twist of their inner 5 x 5.
_SPIKE = _TWISTS[_RINGS == 0][0] / 6  # The twist around one pixel, with a norm of 1.


def twisted(images: Pixels, least: float) -> Places:
    """The pixels of a stack whose twist is larger than `least`, with borders mirrored."""
    _, rows, columns = images.shape
    count, height = max(1, _CHUNK // (rows * columns)), max(1, _CHUNK // columns)
    found = [np.zeros(0, np.intp)]
    for first, top in product(range(0, len(images), count), range(0, rows, height)):
        above = min(top, 1)
        part = images[first : first + count, top - above : top + height + 1]
        sizes = _twist(part)[:, above : above + height]
        if np.abs(sizes, out=sizes).max() > least:
            found.append(np.flatnonzero(sizes > least) + (first * rows + top) * columns)
    return np.concatenate(found)


def _twist(images: Pixels) -> Pixels:
    steps, twist = images[:, 1:] - images[:, :-1], np.empty(images.shape, images.dtype)
    np.subtract(steps[:, 1:], steps[:, :-1], out=twist[:, 1:-1])
    twist[:, 0], twist[:, -1] = 2 * steps[:, 0], -2 * steps[:, -1]
    # One long row is much faster than many, and only the ends of the rows need mending afterwards.
    left, right = twist[..., 1] - twist[..., 0], twist[..., -2] - twist[..., -1]
    flat = twist.ravel()
    steps = flat[1:] - flat[:-1]
    np.subtract(steps[1:], steps[:-1], out=flat[1:-1])
    twist[..., 0], twist[..., -1] = 2 * left, 2 * right
    return twist


def common_twist(images: Pixels, valid: Mask | None, tenths: int = 9) -> float:
    """The size that nine twists in ten stay below, on a lattice. In white noise it is 10 σ."""
    step = max(3, int((images.size / 1000) ** 0.5)) | 1
    rows, columns = (length - 2 for length in images.shape[1:])
    parts = [np.s_[:, i : i + rows : step, j : j + columns : step] for i, j in np.ndindex(3, 3)]
    twists = np.stack([images[part] for part in parts], -1) @ np.kron([1, -2, 1], [1, -2, 1])
    if valid is not None:
        twists = twists[valid[parts[4]]]
    return float(np.sort(abs(twists), None)[tenths * twists.size // 10]) if twists.size else np.inf


def white_noise_bound(images: Pixels, valid: Mask | None) -> float:
    """The most white noise that a stack can hold. Its median twist is 4 σ, and a scene adds."""
    return common_twist(images, valid, 5) / 4 if min(images.shape[1:]) > 2 else np.inf


def point_prominence(
    images: Pixels, valid: Mask | None, places: Places, floor: float
) -> tuple[Pixels, Pixels]:
    """The prominences of some pixels, (pixels, measures), and the median of their neighbours.

    The first measure finds faint, lone defects: it fits a spike to the twist, and compares it with
    what is left. The others find strong ones in company: they take the height above one of the
    highest neighbours, and compare it with that neighbour's above the ring beyond. Pixels that are
    darker than their neighbours are judged upside down. `floor` is added to what is compared with.
    """
    values, whole = _surroundings(images, valid, places)
    twists = values @ _TWISTS
    spike = twists @ _SPIKE
    rest = np.sqrt(np.square(twists - spike[:, None] * _SPIKE).mean(1))
    lone = whole * abs(spike) / (rest + floor)

    centre, inner, outer = (np.sort(values.compress(ring == _RINGS, 1)) for ring in range(3))
    usual, base = (inner[:, 3:4] + inner[:, 4:5]) / 2, (outer[:, 7:8] + outer[:, 8:9]) / 2
    rivals = np.where(centre > usual, inner[:, : -_RANKS - 1 : -1], inner[:, :_RANKS])
    unit = abs(rivals - base) + (outer[:, 10:11] - outer[:, 5:6]) / 2 + floor
    heights = np.sign(centre - usual) * (centre - rivals)
    # On the flank of something much higher, a pixel stands out of nothing.
    heights *= heights > -4 * heights[:, :1]
    return np.column_stack([lone, heights / unit]), usual[:, 0]


def _surroundings(images: Pixels, valid: Mask | None, places: Places) -> tuple[Pixels, Mask]:
    """The 7 x 7 pixels about each place, with gaps at their median, and whether there are none."""
    index, *position = np.unravel_index(places, images.shape)
    _, rows, columns = images.shape
    down, across = (
        mirrored(-3, length + 6, length)[at[:, None] + np.arange(7)]
        for at, length in zip(position, (rows, columns), strict=True)
    )
    starts = (index[:, None] * rows + down) * columns
    around = (starts[:, :, None] + across[:, None]).reshape(-1, len(_RINGS))
    values = images.take(around)
    if valid is None:
        return values, np.ones(len(places), bool)
    known = valid.take(around)
    ordered = np.sort(np.where(known, values, np.inf))
    median = np.take_along_axis(ordered, known.sum(1, keepdims=True) // 2, 1)
    return np.where(known, values, median), np.all(known, 1)
