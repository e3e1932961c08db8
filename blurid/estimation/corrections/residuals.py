"""What a first kernel leaves unexplained in one tile, in small bins.

This is in single precision: all that comes of it is weights, and the report's map. On a GPU it
serves a batch of tiles, and the maps of bins stay there.
"""

import math
from functools import lru_cache
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from blurid.convolution.correlation import convolve, convolve_sparsely
from blurid.convolution.outline import Mask
from blurid.convolution.pixels import Pixels
from blurid.estimation.equations import Equations
from blurid.runtime.arrays import (
    Either,
    anywhere,
    either,
    is_narrow,
    magnified,
    padded,
    surely,
    total,
)
from blurid.runtime.caching import cached
from blurid.runtime.devices import upload

BIN = 8
"""The side of a bin, in blurred pixels."""

LEAST_FLOOR = 1e-5  # In units of the image's variance; keeps rounding error from counting.

Bins: TypeAlias = Either
"""A floating-point value for each bin."""


class Residuals:
    """Sums over the bins of one tile, of a prediction and of what it leaves."""

    def __init__(self, equations: Equations, kernel: Tensor, intercept: float) -> None:
        self.footprint, self._stride = equations.footprint, equations.footprint.stride
        self.equations, self.kernel, self.intercept = equations, kernel.float(), intercept
        self.device = equations.device
        if equations.usable is None:
            sides = (np.minimum(n - np.arange(0, n, BIN), BIN) for n in equations.shape)
            self.counts: Bins = np.outer(*sides).astype(np.float32)
        else:
            self.counts = pool(upload(equations.usable, self.device).view(torch.uint8).float())

    def is_level(self, limit: float) -> Either:
        """Whether most bins are whole, and the squared mean residual of each is within `limit`."""
        whole = self.counts == BIN**2
        sparse = 2 * BIN**2 * total(whole) <= total(self.counts)
        if surely(sparse):
            return ~sparse
        return ~(sparse | anywhere(whole & ~(abs(self._levels()) <= math.sqrt(limit))))

    def _levels(self) -> Either:
        """The mean residual of each whole bin.

        That takes one output of a convolution for each: a tenth of the cost of all of them. A GPU
        cannot stop at a quick look, so it has them all anyway.
        """
        if self.device.type != "cpu":
            predicted, seen = self.means()
            return seen - predicted
        x, y = (
            p if is_narrow(p.stored) else Pixels(p.as_type(torch.float32))
            for p in self.equations.pixels()
        )
        down, across = (_bin_mean(side, self._stride) for side in self.kernel.shape)
        kernel = down @ self.kernel @ across.T
        blurred = convolve_sparsely(x.stored.float(), kernel, BIN * self._stride).numpy()
        rows, columns = blurred.shape
        predicted = blurred - x.centre * float(kernel.sum())
        with np.errstate(all="ignore"):  # What is not valid may be anything.
            seen = pool(y.stored[: rows * BIN, : columns * BIN].float()) / BIN**2 - y.centre
            levels = seen * y.scale - predicted * x.scale - self.intercept
        return padded(levels, (0, len(self.counts) - rows), (0, self.counts.shape[1] - columns))

    @cached
    def squares(self) -> Bins:
        """The sum of the squared residuals."""
        return pool(self.errors.square())

    @cached
    def _sums(self) -> tuple[Bins, Bins]:
        return pool(self.prediction), pool(self.seen)

    def _spread(self, image: Tensor, sums: Bins) -> Bins:
        counts = self.counts.clip(min=1)
        return ((pool(image.square()) - sums**2 / counts) / counts).clip(min=0)

    @cached
    def residual(self) -> Bins:
        """The mean squared residual. A few pixels can stray by chance, so they count for less."""
        return self.squares / self.counts.clip(min=BIN**2 / 2)

    @cached
    def texture(self) -> Bins:
        """The variance of the prediction."""
        return self._spread(self.prediction, self._sums[0])

    @cached
    def variance(self) -> Bins:
        """The variance of the blurred image."""
        return self._spread(self.seen, self._sums[1])

    def likeness(self) -> Bins:
        """The correlation of the blurred image with the prediction."""
        spread = np.sqrt(self.variance) * np.sqrt(self.texture) + 1e-9
        return np.asarray(self.covariance(self.seen, self.prediction) / spread)

    def means(self) -> tuple[Bins, Bins]:
        """The mean of the prediction, and that of the blurred image."""
        counts = self.counts.clip(min=1)
        return self._sums[0] / counts, self._sums[1] / counts

    @cached
    def telling(self) -> Bins:
        """Near 1 where the prediction explains the bin, and near 0 where it is noise or wrong."""
        explained = self.texture / (self.texture + self.residual + 1e-30)
        return np.square(explained) * self.counts / BIN**2

    @cached
    def errors(self) -> Tensor:
        """The residual of each pixel, and zero where there is no equation."""
        return self.seen - self.prediction

    def predicted(self, kernel: Tensor) -> Tensor:
        """The sharp pixels through another kernel, and zero where there is no equation."""
        return self.masked(convolve(self.x, kernel.float(), self._stride))

    def redness(self) -> float:
        """The residuals' power at low frequencies over that of white noise, and at least 1."""
        sums = pool(self.errors, 4 * BIN)
        return max(float(np.square(sums).sum() / max(self.squares.sum(), 1e-30)), 1.0)

    @cached
    def prediction(self) -> Tensor:
        kernel = upload(self.kernel.numpy(), self.device)
        return self.masked(convolve(self.x, kernel, self._stride).add_(self.intercept))

    @cached
    def x(self) -> Tensor:
        """The sharp pixels."""
        pixels = self.equations.units[0].pixels(self.equations.filled, self.device)
        return pixels.as_type(torch.float32)

    @property
    def sharp(self) -> Tensor:
        """The sharp pixel in the middle of each window."""
        (top, left), step = (side // 2 for side in self.kernel.shape), self._stride
        rows, columns = self.equations.blurred.shape
        return self.x[top::step, left::step][:rows, :columns]

    @cached
    def seen(self) -> Tensor:
        """The blurred pixels, and zero where there is no equation."""
        pixels = self.equations.units[1].pixels(self.equations.blurred, self.device)
        return self.masked(pixels.as_type(torch.float32))

    def masked(self, image: Tensor) -> Tensor:
        """`image`, set to zero in place where there is no equation."""
        return image if self._unusable is None else image.masked_fill_(self._unusable, 0)

    @cached
    def _unusable(self) -> Tensor | None:
        usable = self.equations.usable
        return None if usable is None else upload(~usable, self.device)

    def covariance(self, first: Tensor, second: Tensor) -> Bins:
        """Of two images that are zero where there is no equation."""
        counts = np.maximum(self.counts, 1)
        return (pool(first * second) - pool(first) * pool(second) / counts) / counts


def pixels_of(bins: Either, shape: tuple[int, ...]) -> Either:
    """A map of bins as a map of pixels."""
    return magnified(bins, BIN)[..., : shape[-2], : shape[-1]]


def full_bins(counts: Bins) -> Mask:
    """Those with half of their equations, or with as many as most bins have."""
    return np.asarray(counts >= min(BIN**2 / 2, float(np.median(counts[counts > 0]))))


@lru_cache(maxsize=8)
def _bin_mean(side: int, stride: int) -> Tensor:
    """The matrix that averages a line of taps over a bin's pixels."""
    pixels = torch.zeros(side + (BIN - 1) * stride, side, dtype=torch.float32)
    for start in range(0, BIN * stride, stride):
        pixels[start : start + side] += torch.eye(side) / BIN
    return pixels


def pool(pixels: Tensor, side: int = BIN) -> Bins:
    """The sum over each square of this `side`."""
    rows, columns = pixels.shape[-2:]
    if rows % side or columns % side:
        pixels = padded(pixels, (0, -rows % side), (0, -columns % side))
    return either(pixels.unflatten(-2, (-1, side)).sum(-2).unflatten(-1, (-1, side)).sum(-1))
