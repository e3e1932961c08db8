"""Correlation of large images at a few lags, through the spectra of cache-sized tiles."""

import math
from functools import lru_cache
from itertools import product, repeat
from typing import NamedTuple

import torch
from torch import Tensor

from blurid.convolution.pixels import Pixels
from blurid.runtime.devices import batch_bytes

_FAST_LENGTHS = sorted(odd << power for odd in (1, 3, 5, 9) for power in range(24))
_TILE = 256  # Three transforms of this side fit a core's cache.
_GPU_TILE = 4096  # A whole block, so that few operations are launched.
_ODD_FACTOR_COST = 1.06  # Per pixel, against a length that is a power of two.


def fast_length(length: int) -> int:
    """The shortest transform of at least this length that the FFT libraries are quick at."""
    return next(fast for fast in _FAST_LENGTHS if fast >= length)


class Correlations(NamedTuple):
    """Weighted sums over p. The firsts are x(p + (0, margin)) for each channel, and then y(p)."""

    lags: Tensor
    """Σ first(p) x(p + d), shaped (blocks, firsts, channels, *lags)."""
    sums: Tensor
    """Σ first(p), shaped (blocks, firsts)."""
    energy: Tensor
    """Σ y(p)², shaped (blocks,)."""


def correlate(x: Pixels, y: Pixels, weights: Tensor | None, margin: int) -> Correlations:
    """Correlate `y` (blocks, rows, columns) and `x` itself with `x` (blocks, channels, ...).

    `x` is larger, and its excess gives the lags. `weights` are for each block, or one map for all.
    """
    (height, width), (blocks, channels, *sides) = y.stored.shape[1:], x.stored.shape
    lags, gpu = (sides[0] - height + 1, sides[1] - width + 1), x.stored.is_cuda
    down, across = (
        tiling(*axis, channels, gpu) for axis in zip((height, width), lags, strict=True)
    )
    if gpu:
        return _correlate(x, y, weights, margin, down, across, blocks)
    at_once = max(batch_bytes(x.stored.device) // (8 * (2 * channels + 1) * down[1] * across[1]), 1)
    own = weights.split(at_once) if weights is not None and weights.ndim > 2 else repeat(weights)
    groups = zip(x.split(at_once), y.split(at_once), own, strict=False)
    found = [_correlate(*group, margin, down, across, at_once) for group in groups]
    return Correlations(*map(torch.cat, zip(*found, strict=True)))


def _correlate(
    x: Pixels,
    y: Pixels,
    weights: Tensor | None,
    margin: int,
    down: tuple[int, int],
    across: tuple[int, int],
    at_once: int,
) -> Correlations:
    """With `at_once` tiles in a transform. Their spectra are summed before one inverse."""
    (rows, fft_rows), (columns, fft_columns) = down, across
    (blocks, height, width), channels = y.stored.shape, x.stored.shape[1]
    corners, firsts = list(product(range(0, height, rows), range(0, width, columns))), channels + 1
    batch = min(at_once // blocks, len(corners))
    tiles = x.stored.new_zeros(
        batch, blocks, firsts + channels, fft_rows, fft_columns, dtype=torch.float64
    )
    sums, energy, total = tiles.new_zeros(blocks, firsts), tiles.new_zeros(blocks), None
    unusable = None if weights is None else weights.logical_not()
    graded = weights if weights is not None and weights.is_floating_point() else None

    for at in range(0, len(corners), batch):
        some = corners[at : at + batch]
        for tile, (top, left) in zip(tiles, some, strict=False):
            halo = x.part(slice(top, top + fft_rows), slice(left, left + fft_columns))
            seconds = halo.into(_corner(tile[:, firsts:], halo.stored))
            core = slice(top, top + rows), slice(left, left + columns)
            part = y.part(*core)
            canvas = _corner(tile[:, :firsts, :rows, :columns], part.stored)
            canvas[:, :-1] = seconds[..., : canvas.shape[2], margin : margin + canvas.shape[3]]
            part.into(canvas[:, -1])
            if unusable is not None:
                canvas.masked_fill_(unusable[..., None, *core], 0)
            if graded is not None:
                energy += (canvas[:, -1].square() * graded[..., *core]).sum((1, 2))
                canvas.mul_(graded[..., None, *core])
        filled = tiles[: len(some)]
        if graded is None:
            energy += torch.linalg.vector_norm(filled[:, :, channels], dim=(0, 2, 3)).square_()
        for spectra in torch.fft.rfft2(filled):
            sums += spectra[:, :firsts, 0, 0].real
            pair = spectra[:, :firsts, None], spectra[:, None, firsts:].conj_physical_()
            total = torch.mul(*pair) if total is None else total.addcmul_(*pair)
    # The sum holds the conjugate spectrum, so a forward transform down the columns inverts it.
    lines = torch.fft.fft(total, dim=-2, norm="forward")[..., : fft_rows - rows + 1, :]
    lags = torch.fft.irfft(lines.conj_physical(), fft_columns)[..., : fft_columns - columns + 1]
    return Correlations(lags, sums, energy)


@lru_cache(maxsize=256)
def tiling(length: int, lags: int, channels: int = 1, gpu: bool = False) -> tuple[int, int]:
    """The outputs a tile covers along one axis, and the length of its transform: the cheapest."""
    # A GPU's limit is the memory for the spectra of all pairs of channels.
    side = _GPU_TILE / channels if gpu else _TILE / math.sqrt(channels)
    whole = fast_length(length + lags - 1)
    if gpu and whole <= side:
        return whole - lags + 1, whole

    def cost(fft_length: int) -> float:
        tiles = math.ceil(length / (fft_length - lags + 1))
        unfit = math.exp(0.3 * abs(math.log(fft_length / side)))  # Too large, or too many calls.
        return tiles * fft_length * unfit * (_ODD_FACTOR_COST if fft_length.bit_count() > 1 else 1)

    best = min((n for n in _FAST_LENGTHS if lags <= n <= 2 * whole), key=cost)
    return best - lags + 1, best


def _corner(canvas: Tensor, picture: Tensor) -> Tensor:
    """The top-left part of `canvas` that `picture` would cover. The rest is set to zero."""
    rows, columns = picture.shape[-2:]
    if canvas.shape[-2:] == (rows, columns):
        return canvas
    canvas[..., rows:, :] = canvas[..., columns:] = 0
    return canvas[..., :rows, :columns]
