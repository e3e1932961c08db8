"""The exact moments of a block of convolution equations, without its design matrix.

With w the map of the outputs' weights, a and b offsets in the window, and e one step down or right:

    G[a, b]         = Σ w(p) x(p + a) x(p + b)
    G[a + e, b + e] = G[a, b] + Σ (w(p − e) − w(p)) x(p + a) x(p + b)

One correlation gives G[0, ·], and the second sum runs over the edges of the usable region alone.
That sum has the same form as G, so the same step applies to it and leaves only the corners to pay
the full N x N product. Borders, holes and ragged blocks are all just edges.

A stride s turns the image into s² phases, each with a kernel s times smaller, at stride 1. Axes
named b count blocks, c counts phases, i runs down their window and j across it, and d counts the
rows that row i is paired with in `Packed` moments.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from blurid.convolution.correlation import correlate
from blurid.convolution.edges import corner_sums, edge_sums
from blurid.convolution.outline import Outline
from blurid.convolution.packed import Packed, Packing, places_of
from blurid.convolution.pixels import Pixels
from blurid.runtime.arrays import is_narrow
from blurid.runtime.devices import allocate, upload


def exact_moments(x: Pixels, y: Pixels, outline: Outline, packing: Packing) -> Packed:
    """The moments of y ≈ (kernel ∗ x)[::stride, ::stride], over the outputs in `outline`.

    Both are batches of blocks, (b, rows, columns). `x` has the halo, and must be finite.
    The unknowns are the kernel's taps in row-major order.
    """
    (rows, columns), taps = packing.window, packing.taps
    phases, device = _split_phases(x, y.stored.shape[1:], packing), x.stored.device
    weights = None if outline.usable is None else upload(outline.usable, device)
    lags, totals, energy = correlate(phases, y, weights, columns - 1)

    (blocks, channels), places = phases.stored.shape[:2], places_of(packing, device)
    sums = lags.new_zeros(blocks, channels, rows, columns)
    sums[:, :, 0, 0] = totals[:, :-1]
    first = _first_row(sums, phases, lags[:, :-1], outline)
    inner = phases.part(slice(None), slice(columns - 1, None))
    half = _steps_down(sums, inner, outline, places.partners)
    _descend(half, first, places.partners)

    sides = lags.new_empty(blocks, 2, taps + 2)
    both = torch.stack([lags[:, -1, :, :, columns - 1 :], sums.cumsum(2)], 1)
    sides[..., places.own] = both.transpose(2, 3).flatten(-2)
    total, count = totals[:, -1], torch.zeros_like(energy).add_(outline.count)
    sides[..., taps:] = torch.stack([energy, total, total, count], 1).view(-1, 2, 2)
    return Packed(half.view(blocks, *packing.shape), sides, packing)


def _split_phases(x: Pixels, outputs: Sequence[int], packing: Packing) -> Pixels:
    """The phases of `x`, (b, c, ...), with a margin to their left for the negative lags to read."""
    window, stride = packing.window, packing.stride
    (blocks, rows, columns), left = x.stored.shape, stride * (window[1] - 1)
    shape = stride * (outputs[0] + window[0] - 1), stride * (outputs[1] + window[1] - 1) + left
    dtype = torch.float32 if is_narrow(x.stored) else torch.float64
    padded = x.stored.new_empty(blocks, 1, *shape, dtype=dtype)
    padded[:, 0, :rows, left : left + columns] = x.stored
    padded[..., :left] = x.centre
    if stride == 1:
        return x.like(padded)
    padded[:, :, rows:] = padded[..., left + columns :] = x.centre
    return x.like(torch.nn.functional.pixel_unshuffle(padded, stride))


def _first_row(sums: Tensor, phases: Pixels, seed: Tensor, outline: Outline) -> Tensor:
    """G for a in the window's first row, (b, c, j, i, c, j), by steps right from a = 0."""
    blocks, channels, rows, columns = sums.shape
    row = seed.new_zeros(blocks, channels, columns, channels, rows, 2 * columns - 1)
    row[:, :, 0] = seed
    if margin := columns - 1:
        row[:, :, 1:, :, :, 1:], steps = edge_sums(phases, outline, 1, (rows, 2 * margin), margin)
        sums[:, :, 0, 1:] = sums[:, :, 0, :1] + steps[:, :, 0, margin:].cumsum(-1)
        _accumulate_diagonals(row, 2, 5)
    return row[..., margin:].transpose(3, 4)


def _steps_down(sums: Tensor, phases: Pixels, outline: Outline, partners: Tensor) -> Tensor:
    """What the step down to each pair of rows adds to G, (b, i, c, j, d, c, j)."""
    blocks, channels, rows, columns = sums.shape
    shape = blocks, rows, channels, columns, partners.shape[1], channels, columns
    steps = allocate(sums, *shape)
    if rows == 1:
        return steps
    if columns > 1:
        corner_sums(phases, outline.corners, steps)
    side, sums[:, :, 1:] = edge_sums(phases, outline, 0, (rows - 1, columns))
    side, own = pad(side.movedim((2, 4), (1, 2)), (0,) * 6 + (1, 0, 1, 0)), partners[:, :1]
    steps[:, :, :, 0] = side[:, own, partners].transpose(2, 3)
    steps[..., 0] = side[:, partners, own].movedim((2, 3), (4, 5))
    _accumulate_diagonals(steps, 3, 6)
    return steps


def _descend(steps: Tensor, first: Tensor, partners: Tensor) -> None:
    """Turn `steps` into G, in place. Each diagonal starts from a pair with the `first` row."""
    rows, lags = partners.shape
    steps[:, 0] = first[:, :, :, :lags]
    wrapped = steps[:, rows - lags + 1 :, :, :, 1:]
    if lags > 1:
        wrapped_rows = partners[0, 1:] - 1
        mirrored = first[:, :, :, rows - lags + 1 :].permute(3, 0, 4, 5, 1, 2)
        wrapped[:, wrapped_rows, :, :, lags - 2 - wrapped_rows] = mirrored
    going_on = (partners > 0).to(steps)[..., None, None]
    for before, after, kept in zip(
        steps.unbind(1), steps.unbind(1)[1:], going_on[1:], strict=False
    ):
        after.addcmul_(before, kept)


def _accumulate_diagonals(steps: Tensor, axis: int, other: int) -> None:
    """Turn steps into running sums, in place, along the diagonals of two axes."""
    paired = steps.movedim((axis, other), (0, 1))
    for before, after in zip(paired[:-1, :-1].unbind(), paired[1:, 1:].unbind(), strict=True):
        after += before
