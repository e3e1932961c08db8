"""Correlation of large images at a few lags, through the spectra of cache-sized tiles."""

import math
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad

from blurid.convolution.pixels import Pixels
from blurid.runtime.devices import batch_bytes

_FAST_LENGTHS = sorted(odd << power for odd in (1, 3, 5, 9) for power in range(24))
_TILE = 256  # Three transforms of this side fit a core's cache.
_GPU_TILE = 4096  # A whole block, so that few operations are launched.
_ODD_FACTOR_COST = 1.25  # Per pixel, against a length that is a power of two.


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


def correlate(x: Tensor, y: Pixels, weights: Tensor | None, margin: int) -> Correlations:
    """Correlate `y` (blocks, rows, columns) and `x` itself with `x` (blocks, channels, ...).

    `x` is larger, and its excess gives the lags. The tiles' spectra are summed before one inverse
    transform.
    """
    (blocks, height, width), channels = y.stored.shape, x.shape[1]
    lags, firsts = (x.shape[2] - height + 1, x.shape[3] - width + 1), channels + 1
    rows, fft_rows = tiling(height, lags[0], channels, x.is_cuda)
    columns, fft_columns = tiling(width, lags[1], channels, x.is_cuda)
    corners = list(product(range(0, height, rows), range(0, width, columns)))
    shape = (blocks, firsts + channels, fft_rows, fft_columns)
    batch = min(max(1, batch_bytes(x.device) // (8 * math.prod(shape))), len(corners))
    tiles, unshifted = x.new_zeros(batch, *shape), x[:, :, :height, margin : margin + width]
    spectral = (blocks, firsts, channels, fft_rows, fft_columns // 2 + 1)
    total = x.new_zeros(spectral, dtype=torch.complex128)
    sums, energy = x.new_zeros(blocks, firsts), x.new_zeros(blocks)
    unusable = None if weights is None else weights.logical_not()
    graded = weights if weights is not None and weights.is_floating_point() else None

    for at in range(0, len(corners), batch):
        some = corners[at : at + batch]
        for tile, (top, left) in zip(tiles, some, strict=False):
            core = slice(top, top + rows), slice(left, left + columns)
            part = y.part(*core)
            canvas = _corner(tile[:, :firsts, :rows, :columns], part.stored)
            canvas[:, :-1] = unshifted[..., *core]
            part.into(canvas[:, -1])
            if unusable is not None:
                canvas.masked_fill_(unusable[..., None, *core], 0)
            if graded is not None:
                energy += (canvas[:, -1].square() * graded[..., *core]).sum((1, 2))
                canvas.mul_(graded[..., None, *core])
            _paste(tile[:, firsts:], x[..., top : top + fft_rows, left : left + fft_columns])
        filled = tiles[: len(some)]
        if graded is None:
            energy += torch.linalg.vector_norm(filled[:, :, channels], dim=(0, 2, 3)).square_()
        for spectra in torch.fft.rfft2(filled):
            sums += spectra[:, :firsts, 0, 0].real
            total.addcmul_(spectra[:, :firsts, None], spectra[:, None, firsts:].conj_physical_())
    # The sum holds the conjugate spectrum, so a forward transform down the columns inverts it.
    lines = torch.fft.fft(total, dim=-2, norm="forward")[..., : lags[0], :].conj_physical()
    return Correlations(torch.fft.irfft(lines, fft_columns)[..., : lags[1]], sums, energy)


def convolve(image: Tensor, kernel: Tensor, stride: int = 1) -> Tensor:
    """``convolve2d(image, kernel, "valid")[::stride, ::stride]``, a cache-sized tile at a time.

    `image` may have leading axes.
    """
    batch, reach = image.shape[:-2], [side - 1 for side in kernel.shape]
    sides = [side - lag for side, lag in zip(image.shape[-2:], reach, strict=True)]
    (rows, fft_rows), (columns, fft_columns) = (
        tiling(*lengths, 1, image.is_cuda) for lengths in zip(sides, kernel.shape, strict=True)
    )
    full, lefts = image.new_empty(*batch, *sides), range(0, sides[1], columns)
    tiles = image.new_empty(len(lefts), *batch, fft_rows, fft_columns)
    spectrum = torch.fft.rfft2(kernel, (fft_rows, fft_columns), norm="forward")
    for top in range(0, sides[0], rows):
        for tile, left in zip(tiles, lefts, strict=True):
            _paste(tile, image[..., top : top + fft_rows, left : left + fft_columns])
        spectra = torch.fft.rfft2(tiles).mul_(spectrum)
        results = torch.fft.irfft2(spectra, tiles.shape[-2:], norm="forward")
        for result, left in zip(results[..., reach[0] :, reach[1] :], lefts, strict=True):
            target = full[..., top : top + rows, left : left + columns]
            target.copy_(result[..., : target.shape[-2], : target.shape[-1]])
    return full[..., ::stride, ::stride]


def convolve_sparsely(image: Tensor, kernel: Tensor, stride: int) -> Tensor:
    """`convolve`, for a stride so long that transforms would mostly make outputs to be dropped.

    The image is cut into squares of that side and the kernel too. One convolution pairs them all,
    and each output is the sum of a few of the results.
    """
    outputs = [(n - side) // stride + 1 for n, side in zip(image.shape, kernel.shape, strict=True)]
    above, before = (-side % stride for side in kernel.shape)
    whole = pad(kernel.flip(0, 1), (before, 0, above, 0))
    pieces = whole.unfold(0, stride, stride).unfold(1, stride, stride)
    pairs = conv2d(image[None], pieces.flatten(0, 1)[:, None], None, stride, (above, before))
    (plane, pitch, step), (down, across) = pairs.stride(), pieces.shape[:2]
    steps = (across * plane + pitch, plane + step, pitch, step)
    return pairs.as_strided((down, across, *outputs), steps).sum((0, 1))


@lru_cache(maxsize=256)
def tiling(length: int, lags: int, channels: int = 1, gpu: bool = False) -> tuple[int, int]:
    """The outputs a tile covers along one axis, and the length of its transform: the cheapest."""
    side = (_GPU_TILE if gpu else _TILE) / math.sqrt(channels)

    whole = fast_length(length + lags - 1)
    if gpu and whole <= side:
        return whole - lags + 1, whole

    def cost(fft_length: int) -> float:
        tiles = math.ceil(length / (fft_length - lags + 1))
        unfit = math.exp(0.3 * abs(math.log(fft_length / side)))  # Too large, or too many calls.
        return tiles * fft_length * unfit * (_ODD_FACTOR_COST if fft_length.bit_count() > 1 else 1)

    best = min((n for n in _FAST_LENGTHS if lags <= n <= 2 * whole), key=cost)
    return best - lags + 1, best


def _paste(canvas: Tensor, picture: Tensor) -> None:
    _corner(canvas, picture).copy_(picture)


def _corner(canvas: Tensor, picture: Tensor) -> Tensor:
    """The top-left part of `canvas` that `picture` would cover. The rest is set to zero."""
    rows, columns = picture.shape[-2:]
    return canvas if canvas.shape[-2:] == (rows, columns) else canvas.zero_()[..., :rows, :columns]
