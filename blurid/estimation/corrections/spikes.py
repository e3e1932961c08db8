"""Cosmic rays and hot pixels that only the sharp image has.

They have a vast leverage. A fit widens its kernel until they hardly show in the residuals, so no
robust weight finds them. They are found in the image instead, after van Dokkum (2001).
"""

import math
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from blurid.convolution.filling import filled
from blurid.estimation.corrections.model import Model
from blurid.estimation.equations import Equations

REACH = 3
"""How far away a pixel has a say in whether another is a spike."""

_SIGNIFICANT, _BY_CHANCE = 5.0, 3.0  # Standard errors, of each of many pixels and of one sum.
_CONTRAST = 2.0  # Over the structure around it. A star whose FWHM is 1.8 pixels has less.
_WORTH_WHILE = 0.02  # The spikes' power, over that of the sharp image's usual detail or noise.
_SHOWN = 0.25  # Of their blurred image. With more of it there, many of them are of the scene.


def spikes_of(values: Tensor, valid: Tensor | None, least: float) -> Tensor:
    """By how much each pixel stands out, if that is by more than `least`, and else 0."""
    excess, structure = _excess(values, valid)
    return excess.mul_(excess.abs() > structure.add_(least))


def least_false_spike(equations: Equations, model: Model) -> float | None:
    """A `least` that noise does not reach, if the blurred image fails to show what lies beyond it.

    Spikes that it does show are of the scene, and say the most about the kernel.
    """
    excess, structure = _excess(equations.x, equations.valid)
    known = excess.numel() if equations.valid is None else max(int(equations.valid.sum()), 1)
    sizes = excess.abs()
    usual = float(sizes.clamp(max=_SIGNIFICANT * sizes.sum() / known).sum()) / known  # Winsorised.
    usual *= math.sqrt(math.pi / 2)
    least = _SIGNIFICANT * usual
    spikes = excess * (sizes > structure.add_(least))
    if not spikes.square().sum() > _WORTH_WHILE * known * usual**2:
        return None
    residuals, due = (
        model.residuals(equations),
        replace(equations, x=spikes).predicted(model.kernel),
    )
    due = residuals.masked(model.whitening.apply(due) if model.whitening else due)
    power = float(due.square().sum())
    shown = float((due * residuals.white).sum()) + power
    noise = float(residuals.white.square().sum() / residuals.counts.sum().clamp(min=1))
    return least if shown < max(_SHOWN * power, _BY_CHANCE * math.sqrt(noise * power)) else None


def _excess(values: Tensor, valid: Tensor | None) -> tuple[Tensor, Tensor]:
    """Over the median of 3 x 3 pixels, and what the range of that median nearby can explain."""
    values = values if valid is None else filled(values, valid)
    wide = pad(values.reshape(-1, *values.shape[-2:]), (REACH,) * 4, "replicate")
    median = _median(wide.view(*values.shape[:-2], *wide.shape[1:]))
    high, low = (
        reduce(pick, _shifts(reduce(pick, _shifts(median, -2, 5)), -1, 5))
        for pick in (torch.maximum, torch.minimum)
    )
    excess = values - median[..., 2:-2, 2:-2]
    return excess if valid is None else excess.mul_(valid), high.sub_(low).mul_(_CONTRAST)


def _median(image: Tensor) -> Tensor:
    """By a sorting network, which is many times quicker than a sort."""
    lines = _shifts(image, -2, 3)
    lows, middles, highs = (
        _shifts(each, -1, 3)
        for each in (reduce(torch.minimum, lines), _middle(*lines), reduce(torch.maximum, lines))
    )
    return _middle(reduce(torch.maximum, lows), _middle(*middles), reduce(torch.minimum, highs))


def _middle(one: Tensor, two: Tensor, three: Tensor) -> Tensor:
    return three.clamp(one.minimum(two), one.maximum(two))


def _shifts(image: Tensor, axis: int, count: int) -> list[Tensor]:
    return [image.narrow(axis, n, image.shape[axis] - count + 1) for n in range(count)]
