"""Filling what lies beyond the borders and under nodata, so that neither rings.

Deconvolution amplifies whatever the blur could not have produced, such as the crease of a mirrored
border. So missing pixels get the values that the model of the scene expects, given the valid ones.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from blurid.convolution.correlation import fast_length
from blurid.filtering.kernels import filtered

Mask = NDArray[np.bool_]
Box = tuple[slice, slice]

_WEAKEST = 3.0
_RELAXATION = 1.6
_FOR_LIGHTS = 3  # Times the steps. A clipped light lies far above its start, and more gain little.


def occupied(valid: Mask | None) -> tuple[Box, Mask | None]:
    """The least box that holds every valid pixel, and its mask unless all of it is valid."""
    if valid is None:
        return (slice(None), slice(None)), None
    rows, columns = (np.flatnonzero(valid.any(axis)) for axis in (1, 0))
    box = slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
    return box, None if valid[box].all() else valid[box]


def surroundings(valid: Mask, margin: int) -> list[tuple[Box, Mask]]:
    """Boxes that hold every gap with this margin, and the pixels that each box is to fill.

    Most gaps are a border or two, and a strip along each is far less work than the whole tile.
    """
    rows, columns = np.any(valid, 1, keepdims=True), np.any(valid, 0, keepdims=True)
    gaps: list[Mask] = [~rows, ~columns]
    if np.count_nonzero(valid) < np.count_nonzero(rows) * np.count_nonzero(columns):
        gaps.append(~valid & rows & columns)
    boxes = [(_around(gap, valid.shape, margin), gap) for gap in gaps if gap.any()]
    if sum(valid[box].size for box, _ in boxes) >= valid.size:
        boxes = [(_around(~valid, valid.shape, margin), ~valid)]
    return [(box, np.broadcast_to(gap, valid.shape)[box]) for box, gap in boxes]


def _around(gap: Mask, shape: tuple[int, ...], margin: int) -> Box:
    """A box that transforms quickly and holds the gap, with a margin where there is room."""
    spans = []
    for axis, side in enumerate(shape):
        first, last = np.flatnonzero(np.broadcast_to(gap.any(1 - axis), side))[[0, -1]].tolist()
        start, stop = max(first - margin, 0), min(last + 1 + margin, side)
        length = min(fast_length(max(stop - start, 2 * margin)), side)
        start = min(start, side - length)
        spans.append(slice(start, start + length))
    return spans[0], spans[1]


def nearness(shape: tuple[int, int], device: torch.device) -> Tensor:
    """The half spectrum of weights that fall as the fourth power of distance."""
    down, across = (torch.arange(length, device=device, dtype=torch.float32) for length in shape)
    down, across = down.minimum(shape[0] - down), across.minimum(shape[1] - across)
    weights = (1 + down[:, None].square() + across.square()).square().reciprocal()
    spectrum: Tensor = torch.fft.rfft2(weights).real.contiguous()
    return spectrum


def nearby_mean(image: Tensor, valid: Tensor, nearness: Tensor) -> Tensor:
    """`image` with each missing pixel at a mean of the nearest valid ones, or 0 far from any.

    This is where `settle` starts. Unlike that of `convolution.filling`, which is quicker, its
    result does not depend on the tile, so it leaves no seams.
    """
    known = valid.to(image.dtype)
    sums, weights = filtered(torch.stack([kept := image * known, known]), nearness)
    return kept.addcmul_(sums.div_(weights.add_(1e-4)), 1 - known)


def settle(
    image: Tensor, valid: Tensor, unexplained: Tensor, noise: float, floor: Tensor | None = None
) -> Tensor:
    """Move the missing pixels of `image` to where the whole is most likely.

    This is ADMM between two easy problems: being likely, which is one filter, and agreeing with the
    valid pixels. The filter starts strong and weakens, so coarse shapes settle before fine detail.
    The schedule is fixed beforehand, so a pixel's result does not depend on the tile around it.

    Args:
        unexplained: The share of the image's power that is noise, on the half spectrum.
        noise: Relative to the contrast. The less there is, the more steps it takes.
        floor: What each pixel is known to reach, as a clipped one does. Elsewhere it is −∞.
    """
    steps = max(2, round(1.5 / math.sqrt(noise))) * (1 if floor is None else _FOR_LIGHTS)
    strongest = max(_WEAKEST, 0.25 / noise**2)
    easing = (_WEAKEST / strongest) ** (1 / (steps - 1))
    dual, missing = torch.zeros_like(image), (~valid).to(image.dtype)
    held = (1 - missing).mul_(easing)
    for step in range(steps):
        likely = filtered(image - dual, (1 + strongest * easing**step * unexplained).reciprocal_())
        move = likely.sub_(image).mul_(_RELAXATION).add_(dual)
        if floor is None:
            image, dual = image.addcmul(move, missing), move.mul_(held)
        else:
            wanted = move.add_(image)
            image = image.where(valid, wanted.maximum(floor))
            dual = wanted.sub_(image).mul_(easing)
    return image
