"""Finding the kernel of some tiles, from coarse to fine."""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from blurid.single_image.blind import taps
from blurid.single_image.blind.canvas import Canvas
from blurid.single_image.blind.cartoon import fit_to_cartoons
from blurid.single_image.blind.refinement import Refined, likeliest, refine

_ZOOM = math.sqrt(2)
_COARSEST = 40  # Pixels along a side of a tile.
_THIN = 1.35  # How many times a trail's area grows, at least, when it is smoothed.
_SPIKINESS, _SOFTNESSES = (0.15, 0.45), (0.43, 0.2)
"""The share of a trail's energy in its brightest tap, and the scene's own softness that it shows.

A trail has no width, so a smooth one holds some of the scene's softness. But a lens spreads it over
several pixels, so one with a spike has made up for a scene that is crisper than was assumed.
"""
_STEPS, _LAST_STEPS, _POLISHING = 4, 8, 16


def search(tiles: Tensor, limit: tuple[int, int]) -> Refined:
    """A kernel for `tiles` that reaches at most `limit` taps from its centre."""
    levels = max(0, int(math.log(math.sqrt(tiles[0].numel()) / _COARSEST, _ZOOM)))
    kernel = taps.smoothed(tiles.new_tensor([[0, 0, 0], [0, 1, 0], [0, 0, 0]]).double())
    for level in range(levels, -1, -1):
        found = _at_scale(tiles, kernel, limit, _ZOOM**-level, 1.0 if level == levels else _ZOOM)
        kernel = found.kernel
    return found


def best_of(
    tiles: Tensor, found: Refined, rivals: Sequence[Tensor], limit: tuple[int, int]
) -> tuple[Refined, list[Tensor]]:
    """What was `found` for `tiles`, or a rival that explains them better, and those that lost.

    A search can go astray at a coarse scale where one on other pixels does not. But tiles that
    were found sharp stay so: a rival can only have come from a part that is out of focus.
    """
    if found.kernel.max() > taps.SHARP_PEAK:
        return found, list(rivals)
    kernels = [found.kernel, *rivals]
    canvas = Canvas(tiles, (2 * limit[0] + 1, 2 * limit[1] + 1))
    winner = kernels.pop(index := likeliest(canvas, kernels))
    return _at_scale(tiles, winner, limit) if index else found, kernels


def polished(tiles: Tensor, found: Refined) -> Refined:
    """A trail after more steps, in which the places where the hand lingered reach their height.

    A patch, such as defocus, is left alone: the same steps would break it into specks.
    """
    kernel = pad(found.kernel, (1, 1, 1, 1))
    if kernel.max() > taps.SHARP_PEAK or taps.area(taps.smoothed(kernel)) < _THIN * taps.area(
        kernel
    ):
        return found
    spikiness = float(kernel.max() ** 2 * taps.area(kernel))
    softness = float(np.interp(spikiness, _SPIKINESS, _SOFTNESSES))
    return refine(Canvas(tiles, kernel.shape), kernel, _POLISHING, softness)


def _at_scale(
    tiles: Tensor, kernel: Tensor, limit: tuple[int, int], scale: float = 1.0, zoom: float = 1.0
) -> Refined:
    """Improve `kernel`, enlarged by `zoom`, on the tiles shrunk by `scale`."""
    reach = math.ceil(limit[0] * scale), math.ceil(limit[1] * scale)
    kernel = taps.reframed(kernel, reach, zoom)
    kernel = taps.reframed(fit_to_cartoons(Canvas(tiles, kernel.shape, scale), kernel), reach)
    canvas = Canvas(tiles, kernel.shape, scale)
    found = refine(canvas, kernel, _STEPS if scale < 1 else _LAST_STEPS)
    # Small steps lead from none of these to another. A half turn passes the same power at every
    # frequency, and in a sharp texture a kernel can grow into a copy of the pattern.
    choices = found.kernel, found.kernel.flip(0, 1), kernel.new_ones(1, 1)
    return found._replace(kernel=choices[likeliest(canvas, choices)])
