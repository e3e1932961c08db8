"""Refining a kernel by the likelihood of the tiles, under a prior that favours thin trails.

A cartoon leaves out texture, so its kernel is too narrow and its bright taps are too bright.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from blurid.single_image.blind import taps
from blurid.single_image.blind.canvas import Canvas
from blurid.single_image.blind.scene import SOFTNESS, Scene

SPARSITY = 4.0
FAINT = 0.003
"""The prior is SPARSITY log(tap + FAINT peak), on taps that are pooled with their neighbours."""
_SMOOTHNESS = 3.0
_PATCH = 120.0  # The area, in taps, from which a kernel is a patch and no trail.
_POINT = 0.25  # The peak from which it is a point.
_PRUNED = 0.01
_TAP_PRICE = 2.0  # In log likelihood, of which each tap gains some by chance.


class Refined(NamedTuple):
    kernel: Tensor
    noise: Tensor
    """Its standard deviation in each tile."""
    last_move: Tensor
    """The relative size of the last step."""


def refine(canvas: Canvas, kernel: Tensor, steps: int, softness: float = SOFTNESS) -> Refined:
    scene = Scene(canvas, softness)
    for _ in range(3):
        scene.explain(kernel, 6)
        scene.find_edges()
    for _ in range(steps):
        scene.explain(kernel, 2)
        scene.find_edges()
        scene.explain(kernel, 2)
        before, kernel = kernel, taps.step(canvas, kernel, *scene.score(), *_prior(canvas, kernel))
    # Both can only err upwards: the first has a floor, and the second counts fine texture.
    noise = (scene.noise.sqrt().minimum(canvas.noise()) * canvas.contrast).flatten()
    move = (kernel - before).norm() / kernel.norm()
    return Refined(taps.pruned(kernel, _PRUNED), noise, move)


def likeliest(canvas: Canvas, kernels: Sequence[Tensor]) -> int:
    """Which of `kernels` best explains the tiles."""

    def cost(kernel: Tensor) -> Tensor:
        price = _TAP_PRICE * _pointedness(canvas, kernel).clamp(min=1)
        return Scene(canvas).surprise(kernel) + price * (kernel.count_nonzero() - 1)

    return int(torch.stack([cost(kernel) for kernel in kernels]).argmin())


def _prior(canvas: Canvas, kernel: Tensor) -> tuple[Tensor, Tensor]:
    """The weights of sparsity and of smoothness for each tap, in a majorant about `kernel`."""
    near, peak = taps.smoothed(kernel), kernel.max()
    # More pixels do not make the model of the scene any truer, so the prior keeps part of its say.
    weight = canvas.count**0.5 / 256
    # Sparsity would eat into a disk, so it fades with the kernel's area.
    thinness = (1 + _pointedness(canvas, kernel)) / (1 + (taps.area(kernel) / _PATCH) ** 2)
    sparsity = weight * SPARSITY * thinness / (near + FAINT * peak)
    # The taps sum to 1, so only differences in price count.
    return sparsity - (sparsity * kernel).sum(), weight * _SMOOTHNESS / (near + 0.05 * peak) ** 2


def _pointedness(canvas: Canvas, kernel: Tensor) -> Tensor:
    """How much dearer taps are round a bright point, whose faint halo is the scene's softness."""
    return (kernel.max() * canvas.scale**2 / _POINT) ** 4
