"""Signed sums of patches, and of their products, over the edges and corners of a usable region.

`phases` is shaped (b, c, rows, columns), and a patch of `shape` starts at each point.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from blurid.convolution.outline import Outline, Points, Size
from blurid.convolution.pixels import Pixels
from blurid.runtime.devices import batch_bytes, upload

_LEAST_POINTS = 256  # In one matrix product.


def edge_sums(
    phases: Pixels, outline: Outline, axis: int, shape: Size, skip: int = 0
) -> tuple[Tensor, Tensor]:
    """Σ line ⊗ patch and Σ patch, over the edges that a step along `axis` crosses.

    The line is the patch's first one along that axis, less `skip` pixels at its start. The sums
    are shaped (b, c, line, c, *shape) and (b, c, *shape).
    """
    if outline.usable is None and axis == 0:
        return _rectangle_sums(phases, outline.shape, shape, skip)
    if outline.usable is None:
        turned = phases.like(phases.stored.mT)
        products, sums = _rectangle_sums(turned, outline.shape[::-1], shape[::-1], skip)
        return products.mT, sums.mT
    blocks, channels = phases.stored.shape[:2]
    sides = channels * (shape[axis] - skip) + 1, channels * math.prod(shape)
    total = phases.stored.new_zeros(blocks, *sides, dtype=torch.float64)
    for patches, signs in _patches(phases, outline.edges[axis], shape):
        lines = patches.select(4 - axis, 0)[..., skip:].flatten(2)
        total.baddbmm_((pad(lines, (0, 1), value=1) * signs).mT, patches.flatten(2))
    total = total.unflatten(2, (channels, *shape))
    return total[:, :-1].unflatten(1, (channels, -1)), total[:, -1]


def corner_sums(phases: Pixels, corners: Points, out: Tensor) -> None:
    """Σ patch ⊗ patch for the pairs of rows that `Packed` holds, into `out` (b, i, c, j, d, c, j).

    A patch leaves out the first row and the first column of the window.
    """
    blocks, rows, channels, columns, lags = out.shape[:5]
    line = channels * columns
    for number, (patches, signs) in enumerate(_patches(phases, corners, (rows - 1, columns - 1))):
        lines = pad(patches.transpose(2, 3), (1, 0, 0, 0, 1, 0)).flatten(3)
        ring = torch.cat([lines, lines[:, :, : lags - 1]], 2).flatten(2)
        paired = ring.unfold(2, lags * line, line).transpose(1, 2)
        signed = lines.mul_(signs[..., None]).movedim(1, 3)
        for total, left, right in zip(
            out.view(blocks, rows, line, -1), signed, paired, strict=True
        ):
            total.baddbmm_(left, right, beta=min(number, 1))


def _patches(phases: Pixels, points: Points, shape: Size) -> Iterator[tuple[Tensor, Tensor]]:
    """At least one batch of patches, (b, points, c, *shape), with their signs, (b, points, 1)."""
    stored = phases.stored
    (blocks, channels, height, width), (block, plane, pitch, _) = stored.shape, stored.stride()
    starts = upload(points.rows * pitch + points.columns, stored.device)
    starts = starts.add(torch.arange(blocks, device=stored.device)[:, None], alpha=block)
    signs = upload(points.signs, stored.device)[..., None]
    last = block * (blocks - 1) + (height - shape[0]) * pitch + width - shape[1]
    every = stored.as_strided((last + 1, channels, *shape), (1, plane, pitch, 1))
    each = 8 * blocks * channels * math.prod(shape)
    batch = max(_LEAST_POINTS, batch_bytes(stored.device) // each)
    for some, signed in zip(starts.split(batch, 1), signs.split(batch, 1), strict=True):
        patches = every.index_select(0, some.flatten()).unflatten(0, some.shape)
        yield phases.like(patches).as_type(torch.float64), signed


def _rectangle_sums(phases: Pixels, sides: Size, shape: Size, skip: int) -> tuple[Tensor, Tensor]:
    """`edge_sums` for the top and the bottom of a rectangle.

    Along a straight edge the sum is a correlation, which short transforms do three times faster.
    """
    (height, width), (lines, lags) = sides, shape
    fft_length = 1 << (2 * lags + 1).bit_length()
    step = fft_length - lags + 1
    edges = [phases.stored[:, :, at : at + lines, : width + lags - 1] for at in (0, height)]
    strips = phases.like(torch.stack(edges)).as_type(torch.float64)
    firsts = pad(strips[..., skip:, :width], (0, -width % step)).unflatten(-1, (-1, step))
    seconds = pad(strips, (0, -width % step)).unfold(-1, fft_length, step)
    left, right = torch.fft.rfft(firsts, fft_length).conj_physical_(), torch.fft.rfft(seconds)
    left[0].neg_()
    spectra = torch.einsum("ebclkf,ebdmkf->bcldmf", left, right)
    running = pad((strips[1] - strips[0]).cumsum(-1), (1, 0))
    return torch.fft.irfft(spectra)[..., :lags], running[..., width:] - running[..., :lags]
