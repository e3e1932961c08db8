"""Which pixels of a block give an equation, and the edges and corners of that region."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from blurid.runtime.arrays import Either, padded

Mask = NDArray[np.bool_]
Size = tuple[int, int]
Weights = NDArray[np.float32]
"""Powers of two, or zero, so that their differences are exact."""


class Points(NamedTuple):
    """Each is (blocks, points), or has one row for all blocks."""

    rows: Either
    columns: Either
    signs: Either


@dataclass(frozen=True, eq=False)
class Outline:
    """A map w of the pixels' weights, taken as 0 outside its block, and its differences.

    Whole rectangles of one shape share one object, so identity tells which blocks are alike.
    """

    usable: Mask | Weights | Tensor | None
    """None when every pixel has a weight of 1."""
    shape: Size
    count: float | Tensor
    edges: tuple[Points, Points]
    """Where w(p − e) − w(p) is not zero, for a step e down and for one right."""
    corners: Points
    """Where the difference taken both ways is not zero."""

    @staticmethod
    def of(usable: Mask | Weights | None, shape: Size) -> "Outline":
        whole = usable is None or usable.min(initial=1) == 1
        return _rectangle(shape) if usable is None or whole else _trace(usable, usable)

    @staticmethod
    def of_batch(weights: Tensor, lengths: list[int]) -> "Outline":
        """Of blocks on a GPU. Given the `point_counts`, the host need not wait for anything."""
        down, across, corners = map(_first_points, _differences(weights), lengths)
        (rows, columns), count = weights.shape[1:], weights.sum((1, 2), dtype=torch.float64)
        return Outline(weights, (rows, columns), count, (down, across), corners)


def point_counts(weights: Tensor) -> Tensor:
    """The most points that any block has on its edges each way, and at its corners."""
    return torch.stack([each.count_nonzero((1, 2)) for each in _differences(weights)]).amax(1)


@lru_cache(maxsize=16)
def _rectangle(shape: Size) -> Outline:
    return _trace(np.ones(shape, dtype=bool), None)


def _trace(region: Mask | Weights, usable: Mask | Weights | None) -> Outline:
    binary = region.dtype == bool
    count = np.count_nonzero(region) if binary else region.sum(dtype=float)
    down, across, corners = map(_points, _differences(region.view(np.int8) if binary else region))
    return Outline(usable, region.shape, float(count), (down, across), corners)


def _differences(weights: Either) -> tuple[Either, Either, Either]:
    w = padded(weights, (1, 1), (1, 1))
    down = w[..., :-1, :] - w[..., 1:, :]
    return down[..., 1:], w[..., 1:, :-1] - w[..., 1:, 1:], down[..., :-1] - down[..., 1:]


def _points(difference: Either) -> Points:
    rows, columns = np.divmod(np.flatnonzero(difference != 0)[None], difference.shape[1])
    return Points(rows, columns, difference[rows, columns].astype(float))


def _first_points(difference: Tensor, length: int) -> Points:
    """A block that has fewer points makes up the number with some whose sign is zero."""
    flat, width = difference.flatten(1), difference.shape[2]
    ranks = torch.arange(1, length + 1, dtype=torch.int32, device=flat.device).repeat(len(flat), 1)
    places = torch.searchsorted((flat != 0).cumsum(1, dtype=torch.int32), ranks)
    found = places < flat.shape[1]
    places *= found
    return Points(places // width, places % width, flat.gather(1, places).double() * found)


def whole_footprints(valid: Either, size: Size, stride: int) -> Either:
    """For each output of the strided, valid convolution: whether all it reads is `valid`."""
    for side in size:
        reach = 1
        while reach < side:  # Each pass doubles the run of pixels that one value speaks for.
            step = min(reach, side - reach)
            valid = valid[..., :-step, :] & valid[..., step:, :]
            reach += step
        valid = valid[..., ::stride, :].mT
    return valid
