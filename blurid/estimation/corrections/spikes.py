"""Cosmic rays and hot pixels, found in each image alone after van Dokkum (2001).

In the sharp image they have a vast leverage: a fit widens its kernel until no robust weight finds
them. In the blurred one each would cost all the bins around it, and the stars in those.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from blurid.convolution.filling import filled
from blurid.estimation.corrections.model import Model
from blurid.estimation.equations import Equations
from blurid.rasters.base import Patch, Raster, View, Window
from blurid.runtime.arrays import either, is_narrow
from blurid.runtime.devices import HOST, upload

REACH = 3
"""How far away a pixel has a say in whether another is a spike."""

INNER = ..., slice(REACH, -REACH), slice(REACH, -REACH)

_SIGNIFICANT, _BY_CHANCE = 5.0, 3.0  # Standard errors, of each of many pixels and of one sum.
_CONTRAST = 2.0  # Over the structure around it. A star whose FWHM is 1.8 pixels has less.
_WORTH_WHILE = 0.02  # The spikes' power, over that of the image's usual detail or noise.
_SHOWN = 0.25  # With more of them in the other image, many are of the scene.


def spikes_of(values: Tensor, valid: Tensor | None, least: Tensor | float) -> Tensor:
    """By how much each pixel stands out, if that is by more than `least`, and else 0."""
    excess, structure = _excess(values, valid)
    return excess.mul_(excess.abs() > structure.add_(least))


class Spikes(NamedTuple):
    """The least height of those to take out of each image, unless they are of the scene."""

    sharp: float | None = None
    blurred: float | None = None

    @staticmethod
    def learn(equations: Equations, model: Model) -> "Spikes":
        """In the images' `Units`. Spikes that follow the kernel say the most about it, and stay."""
        sharp, blurred = _found(equations.x, equations.valid), _found(equations.y, equations.usable)
        if blurred and _foretold(blurred.excess, equations, model):
            blurred = None
        # A hot pixel that both images have must not vouch for itself.
        rest = equations.only(blurred.excess == 0) if blurred else equations
        if sharp and _shown(sharp.excess, rest, model):
            sharp = None
        return Spikes(*(each.least if each else None for each in (sharp, blurred)))


class WithoutSpikes(View):
    """In which they are not valid. `leasts` has their least height in some bands, as stored."""

    def __init__(self, source: Raster, leasts: dict[int, float]) -> None:
        super().__init__(source)
        self.masked, self._leasts = True, leasts

    def reserve(self, rows: int, columns: int) -> None:
        super().reserve(rows + 2 * REACH, columns + 2 * REACH)

    def fetch(self, window: Window, bands: Sequence[int], device: torch.device) -> Patch:
        values, valid = self.source.fetch(widened(window), bands, device)
        planes = upload(values, device)
        leasts = np.array([self._leasts.get(band, np.inf) for band in bands])[:, None, None]
        spikes = spikes_of(
            planes.float() if is_narrow(planes) else planes.double(),
            None if valid is None else upload(valid, device),
            upload(leasts, device),
        )
        inner = Patch(values[INNER], None if valid is None else valid[INNER])
        return inner.only(either(spikes[INNER] == 0))

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        return self.fetch(window, bands, HOST)


def widened(window: Window) -> Window:
    """With all that decides on its spikes. `INNER` takes that off again."""
    top, left, rows, columns = window
    return Window(top - REACH, left - REACH, rows + 2 * REACH, columns + 2 * REACH)


class _Found(NamedTuple):
    least: float
    """A height that noise does not reach."""
    excess: Tensor


def _found(values: Tensor, valid: Tensor | None) -> _Found | None:
    """The spikes of a sample, if they are worth a thought."""
    excess, structure = _excess(values, valid)
    sizes, known = excess.abs(), excess.numel() if valid is None else max(int(valid.sum()), 1)
    winsorised = sizes.clamp(max=_SIGNIFICANT * sizes.sum() / known)
    usual = math.sqrt(math.pi / 2) * float(winsorised.sum()) / known
    spikes = excess * (sizes > structure.add_(least := _SIGNIFICANT * usual))
    many = spikes.square().sum() > _WORTH_WHILE * known * usual**2
    return _Found(least, spikes) if many else None


def _shown(spikes: Tensor, equations: Equations, model: Model) -> bool:
    """Whether the blurred image holds what the kernel makes of the sharp one's `spikes`."""
    residuals = model.residuals(equations)
    due = replace(equations, x=spikes).predicted(model.kernel)
    due = residuals.masked(model.whitening.apply(due) if model.whitening else due)
    count = residuals.counts.sum().clamp(min=1)
    due = residuals.masked(due - due.sum() / count)
    power, noise = due.square().sum(), residuals.white.square().sum() / count
    shown = (due * residuals.white).sum() + power
    return bool(shown > max(_SHOWN * power, _BY_CHANCE * (noise * power).sqrt()))


def _foretold(spikes: Tensor, equations: Equations, model: Model) -> bool:
    """Whether the prediction has the blurred image's `spikes` too."""
    predicted, _ = _excess(equations.predicted(model.kernel), equations.usable)
    return bool((predicted * spikes).sum() > _SHOWN * spikes.square().sum())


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
