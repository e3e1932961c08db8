"""Streaming blocks of a pair of images, each with its halo."""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch.utils.data import Dataset

from blurid.rasters.base import Patch, Raster, Window
from blurid.rasters.sites import Chunks, Sites
from blurid.runtime.arrays import either
from blurid.runtime.cores import MOST_THREADS
from blurid.runtime.devices import HOST, upload
from blurid.runtime.threads import in_threads, own_threads

_GROUP_SIDE = 2048  # In sharp pixels: large against a file's tiles, small against memory.
_FIRST_BLOCKS = 36  # Taken around the sites. More would crowd each other out of a cache.

Plane = tuple[NDArray[Any], NDArray[np.bool_] | None]
"""One band's values, and which are valid unless all are."""


class Footprint(NamedTuple):
    """Blurred pixel p depends on the `size` sharp pixels that start at corner + stride * p."""

    size: tuple[int, int]
    stride: int
    corner: tuple[int, int]

    def halo(self, window: Window) -> Window:
        """The sharp pixels that a window of blurred ones depends on."""
        starts = (c + self.stride * n for c, n in zip(self.corner, window[:2], strict=True))
        sides = (self.stride * (n - 1) + k for n, k in zip(window[2:], self.size, strict=True))
        return Window(*starts, *sides)

    def within(self, sharp: Window) -> Window:
        """The blurred pixels that depend on nothing outside a window of sharp ones."""
        starts = [-((self.corner[axis] - sharp[axis]) // self.stride) for axis in (0, 1)]
        ends = [sharp[axis] + sharp[axis + 2] - self.corner[axis] for axis in (0, 1)]
        stops = [(end - k) // self.stride + 1 for end, k in zip(ends, self.size, strict=True)]
        return Window(*starts, *(max(b - a, 0) for a, b in zip(starts, stops, strict=True)))


class Tile(NamedTuple):
    """A block of the blurred image, and the sharp pixels that it depends on."""

    number: int
    window: Window
    sharp: Patch
    blurred: Patch
    variance: Patch | None = None
    """That of each blurred band, if it is known."""

    def band(self, index: int) -> tuple[Plane, Plane]:
        """The sharp and the blurred pixels of one band. A lone sharp band serves them all."""
        return _plane(self.sharp, index % len(self.sharp.values)), _plane(self.blurred, index)


def _plane(patch: Patch, band: int) -> Plane:
    return patch.values[band], None if patch.valid is None else patch.valid[band]


@dataclass(frozen=True)
class Images:
    """What a sweep reads. Bands count from 0, and the mask lies on the blurred image's grid."""

    sharp: Raster
    blurred: Raster
    sharp_bands: tuple[int, ...]
    blurred_bands: tuple[int, ...]
    mask: Raster | None = None
    mask_summary: dict[str, Any] | None = None
    """What the record says of the mask."""
    sparing: bool = False
    """Whether to touch few chunks: they are costly, and the sweep may well end early."""
    device: torch.device = HOST
    """Where they are measured. A `TileDataset` delivers its tiles there."""
    variance: Raster | None = None
    """Of the blurred image's noise, with one band or as many as that has."""

    def sources(self, index: int) -> tuple[tuple[Raster, int], tuple[Raster, int]]:
        """The sharp and the blurred raster, each with its band, behind one band of a tile."""
        sharp_band = self.sharp_bands[index % len(self.sharp_bands)]
        return (self.sharp, sharp_band), (self.blurred, self.blurred_bands[index])

    def names(self, index: int) -> list[str]:
        """What messages call those two."""
        return [
            f"band {raster.number(band)} of {raster.name}" if raster.bands > 1 else raster.name
            for raster, band in self.sources(index)
        ]

    def calibration(self, index: int) -> list[tuple[float, float]]:
        """The scale and the offset of those two."""
        return [(raster.scales[band], raster.offsets[band]) for raster, band in self.sources(index)]

    def region(self, footprint: Footprint) -> Window:
        """The blurred pixels whose whole footprint lies inside the sharp image."""
        return footprint.within(self.sharp.extent).overlap(self.blurred.extent)

    def sites(self, footprint: Footprint) -> Sites | None:
        """Where to start, if `sparing`. They follow the sharp image, which has the more pixels."""
        if not self.sparing:
            return None
        sides, (size, stride, corner) = self.sharp.chunk or (1, 1), footprint
        starts = (-(corner[axis] + size[axis] // 2) / stride for axis in (0, 1))
        chunks = [Chunks(start, side / stride) for start, side in zip(starts, sides, strict=True)]
        return Sites(self.region(footprint), chunks)

    def sample(self, footprint: Footprint, side: int, count: int) -> list[Window]:
        """Up to `count` x `count` equal windows of at most `side` that stand for the whole pair."""
        sites = self.sites(footprint)
        return (sites and sites.lattice(side, count)) or lattice(
            self.region(footprint), side, count
        )

    def read(
        self, window: Window, footprint: Footprint, number: int = 0, device: torch.device = HOST
    ) -> Tile:
        blurred = self.blurred.fetch(window, self.blurred_bands, device)
        if self.mask and (usable := self.mask.read(window, [0]).valid) is not None:
            blurred = blurred.only(either(upload(usable, device)))
        sharp = self.sharp.fetch(footprint.halo(window), self.sharp_bands, device)
        if self.variance is None:
            return Tile(number, window, sharp, blurred)
        bands = [band % self.variance.bands for band in self.blurred_bands]
        variance = self.variance.fetch(window, bands, device)
        blurred = blurred if variance.valid is None else blurred.only(variance.valid)
        return Tile(number, window, sharp, blurred, variance)


class Surround(NamedTuple):
    """A `margin` to read around each block, out to whole `step`s from the corner of `bounds`."""

    bounds: Window
    margin: int
    step: int

    def of(self, window: Window) -> Window:
        starts = [window[axis] - self.margin for axis in (0, 1)]
        stops = [window[axis] + window[axis + 2] + self.margin for axis in (0, 1)]
        top, left = (n - (n - self.bounds[axis]) % self.step for axis, n in enumerate(starts))
        bottom, right = (n + (self.bounds[axis] - n) % self.step for axis, n in enumerate(stops))
        return Window(top, left, bottom - top, right - left).overlap(self.bounds)


class TileDataset(Dataset[Tile]):
    """Some blocks of a pair of images, read when they are asked for."""

    def __init__(
        self,
        images: Images,
        footprint: Footprint,
        windows: Sequence[Window],
        surround: Surround | None = None,
    ) -> None:
        self.images, self.footprint = images, footprint
        self.windows, self.surround = windows, surround

    def __len__(self) -> int:
        return len(self.windows)

    def __getitem__(self, number: int) -> Tile:
        window = self.surround.of(self.windows[number]) if self.surround else self.windows[number]
        return self.images.read(window, self.footprint, number, self.images.device)

    def shuffled(self, seed: int) -> list[int]:
        """Every block once, in a random order that suits the files' layout.

        Blocks that share strips or tiles form groups, which the readers' caches are sized to hold.
        The groups are shuffled, and so are the blocks within each. Blocks at the pair's sites, if
        it has any, go before all groups.
        """
        rows, columns = self._group_shape()
        first = self.windows[0]
        groups = defaultdict(list)
        for number, window in enumerate(self.windows):
            place = (window.top - first.top) // rows, (window.left - first.left) // columns
            groups[place].append(number)
        extra = 2 * (self.surround.margin + self.surround.step) if self.surround else 0
        area = Window(0, 0, rows + extra, columns + extra)
        self.images.sharp.reserve(*self.footprint.halo(area)[2:])
        for raster in filter(None, (self.images.blurred, self.images.mask, self.images.variance)):
            raster.reserve(*area[2:])
        random = np.random.default_rng(seed)
        members = list(groups.values())
        order = [
            int(n) for g in random.permutation(len(members)) for n in random.permutation(members[g])
        ]
        if not (sites := self.images.sites(self.footprint)):
            return order
        nearest = heapq.nsmallest(_FIRST_BLOCKS, order, lambda n: sites.distance(self.windows[n]))
        return list(dict.fromkeys(nearest + order))

    def stream(self, order: Sequence[int], workers: int = 0) -> Iterator[Tile]:
        """The blocks in `order`, read ahead by `workers` threads.

        By default that is one for each of torch's where chunks are costly. Elsewhere it is none:
        they would gain nothing, and take 150 MB.
        """
        if not workers and (self.images.sharp.costly or self.images.blurred.costly):
            workers = min(own_threads(), MOST_THREADS)
        read = self.__getitem__
        return in_threads(read, order, workers) if workers else map(read, order)

    def _group_shape(self) -> tuple[int, int]:
        rows, columns = (max(window[axis] for window in self.windows) for axis in (2, 3))
        stride = self.footprint.stride
        rasters = [(self.images.sharp, stride), (self.images.blurred, 1), (self.images.mask, 1)]
        chunks = [
            (raster, raster.chunk, step) for raster, step in rasters if raster and raster.chunk
        ]
        if not chunks:
            return rows, columns
        height = max(chunk[0] // step for _, chunk, step in chunks)
        width = max(chunk[1] // step for _, chunk, step in chunks)
        side = _GROUP_SIDE // stride
        if any(chunk[1] >= raster.shape[1] for raster, chunk, _ in chunks):
            width = self.images.blurred.shape[1]
            height = max(height, side * side // width - rows)
        else:
            height, width = max(height, side - rows + 1), max(width, side - columns + 1)
        return rows * max(math.ceil(height / rows), 1), columns * math.ceil(width / columns)


def split(region: Window, parts: tuple[int, int]) -> list[Window]:
    """`region` cut into this many rows and columns of nearly equal windows, row by row."""
    edges = (
        [region[axis] + region[axis + 2] * n // parts[axis] for n in range(parts[axis] + 1)]
        for axis in (0, 1)
    )
    return [Window(a, c, b - a, d - c) for (a, b), (c, d) in product(*map(pairwise, edges))]


def blocks(region: Window, shape: tuple[int, int]) -> list[Window]:
    """`region` cut into windows of `shape`, ragged at the bottom and the right."""
    cells = Window(0, 0, *region[2:]).cells(shape)
    return [
        Window(region.top + top, region.left + left, *shape).overlap(region)
        for top, left, _, _ in cells
    ]


def lattice(region: Window, side: int, count: int) -> list[Window]:
    """Up to `count` x `count` equal windows of at most `side`, spread evenly over `region`."""
    down, across = (min(count, max(1, round(length / side))) for length in region[2:])
    rows, columns = min(side, region.rows // down), min(side, region.columns // across)
    return [
        Window(top + (height - rows) // 2, left + (width - columns) // 2, rows, columns)
        for top, left, height, width in split(region, (down, across))
    ]
