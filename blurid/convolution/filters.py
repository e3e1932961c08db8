"""Filters of a few taps, and the prediction-error filter that whitens an image."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from blurid.convolution.outline import whole_footprints

Array = NDArray[np.float64]

_SAMPLES = 20_000
_LEAST_SAMPLES = 50  # For each tap.


@dataclass(frozen=True)
class Filter:
    """A convolution that leaves zeros in the margins that it cannot fill."""

    taps: list[list[float]]
    origin: tuple[int, int] = (0, 0)

    @property
    def gain(self) -> float:
        """What it leaves of a constant."""
        return float(np.sum(self.taps))

    def squared(self) -> "Filter":
        """The filter that gives the variance of this one's output from that of its input."""
        return Filter(np.square(self.taps).tolist(), self.origin)

    def dilated(self, stride: int) -> "Filter":
        """With its taps `stride` apart."""
        taps = np.zeros([stride * (side - 1) + 1 for side in np.shape(self.taps)])
        taps[::stride, ::stride] = self.taps
        return Filter(taps.tolist(), (stride * self.origin[0], stride * self.origin[1]))

    def apply(self, image: Tensor, plus: Tensor | None = None) -> Tensor:
        """So few taps are quicker to add up than to transform."""
        result, (top, left, rows, columns) = torch.empty_like(image), self.filled(image)
        result[..., :top, :] = result[..., top + rows :, :] = 0
        result[..., :left] = result[..., left + columns :] = 0
        target = result[self._inner(image)]
        sums = target.new_zeros(()) if plus is None else plus
        for tap, shifted in self._shifts(image):
            sums = torch.add(sums, shifted, alpha=tap, out=target)
        return result

    def filled(self, image: Tensor) -> tuple[int, int, int, int]:
        """The top, the left, the rows and the columns of the pixels that have all neighbours."""
        (top, left), (rows, columns) = np.shape(self.taps), image.shape[-2:]
        sides = max(rows - top + 1, 0), max(columns - left + 1, 0)
        return top - 1 - self.origin[0], left - 1 - self.origin[1], *sides

    def adjoint(self, image: Tensor) -> Tensor:
        result, source = torch.zeros_like(image), image[self._inner(image)]
        for tap, shifted in self._shifts(result):
            shifted.add_(source, alpha=tap)
        return result

    def reaches(self, usable: Tensor) -> Tensor:
        """The pixels that read only `usable` ones."""
        result, (rows, columns) = torch.zeros_like(usable), np.shape(self.taps)
        if (target := result[self._inner(usable)]).numel():
            target.copy_(whole_footprints(usable, (rows, columns), 1))
        return result

    def power(self, rows: int, columns: int, stride: int = 1) -> Array:
        """Its squared response on the grid of `rfft2`, with its taps `stride` apart."""
        return _power(tuple(map(tuple, self.dilated(stride).taps)), rows, columns)

    def _shifts(self, image: Tensor) -> Iterator[tuple[float, Tensor]]:
        flipped, (rows, columns) = np.flip(self.taps), image[self._inner(image)].shape[-2:]
        for down, across in np.argwhere(flipped).tolist() if rows and columns else ():
            yield flipped[down, across], image[..., down : down + rows, across : across + columns]

    def _inner(self, image: Tensor) -> tuple[Any, ...]:
        top, left, rows, columns = self.filled(image)
        return ..., slice(top, top + rows), slice(left, left + columns)


@lru_cache(maxsize=8)
def _power(taps: tuple[tuple[float, ...], ...], rows: int, columns: int) -> Array:
    down, across = (
        np.exp(-2j * np.pi * np.outer(cycles, np.arange(side)))
        for cycles, side in zip(
            (np.fft.fftfreq(rows), np.fft.rfftfreq(columns)), np.shape(taps), strict=True
        )
    )
    return np.asarray(abs(down @ taps @ across.T) ** 2)


def neighbourhoods(images: Tensor, weights: Tensor, reach: int) -> tuple[Array, float] | None:
    """The covariance of a pixel's neighbours above and to its left, and lastly of itself.

    It comes with the effective number of samples, and is None if those are too few.
    """
    shape = reach + 1, 2 * reach + 1
    taps = shape[0] * shape[1] - reach
    if min(images.shape[-2:]) < shape[1]:
        return None
    step = max(int((images.numel() / _SAMPLES) ** 0.5), 1)
    z, w = (
        each.unfold(-2, shape[0], step).unfold(-2, shape[1], step) for each in (images, weights)
    )
    w = w.flatten(-2).amin(-1).flatten().double()
    z = z.reshape(len(w), -1)[:, :taps].double()
    if not (count := float(w.sum() ** 2 / w.square().sum())) >= _LEAST_SAMPLES * taps:
        return None
    z -= w @ z / w.sum()
    return ((z.T * w) @ z / w.sum()).numpy(), count


def predictor(covariance: Array, blind_to: Array | None = None, origin: int = -1) -> Array:
    """The filter of least variance that is 1 at `origin`, and 0 on each row of `blind_to`."""
    demands = np.eye(len(covariance))[[origin]]
    demands = demands if blind_to is None else np.vstack([blind_to, demands])
    spread = np.linalg.solve(covariance, demands.T)
    return np.asarray(spread @ np.linalg.pinv(demands @ spread, 1e-13, hermitian=True)[:, -1])


def causal(taps: Array, reach: int) -> Filter:
    """The filter of a `predictor` of `neighbourhoods`."""
    return Filter(np.pad(taps, (0, reach))[::-1].reshape(reach + 1, -1).tolist(), (0, reach))
