"""The linear mix of the sharp image's bands that a blurred band resembles most."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from blurid.estimation.corrections.displacement import Displacement
from blurid.estimation.corrections.reference import Reference, prepared
from blurid.estimation.corrections.residuals import BIN, Residuals, pixels_of
from blurid.estimation.corrections.whitening import DETAIL, Whitening
from blurid.estimation.equations import Equations, Units, Values
from blurid.estimation.plan.sampling import stack
from blurid.rasters.base import Window
from blurid.rasters.loader import Footprint, Images
from blurid.runtime.arrays import typical

_ROUNDS = 4
_RIDGE = 1e-6  # Twin bands share their weight.
# The best mix changes with the frequency, and matters most where the MTF is read.
_FINEST = Whitening(np.outer([-0.5, 1, -0.5], [-0.5, 1, -0.5]).tolist())
_TELLING = 0.6  # The share of that detail which a mix must explain. A wide blur leaves none.


class _Mix(NamedTuple):
    weights: list[float]
    gains: list[float]
    explained: float


class Mixer:
    """Robust fits of one blurred band's detail by all `images.sharp_bands`, each through `h`."""

    def __init__(
        self,
        images: Images,
        band: int,
        windows: Sequence[Window],
        footprint: Footprint,
        h: Tensor,
        field: Displacement | None,
    ) -> None:
        self._h, self._bands = h, _equations(images, band, windows, footprint, field)

    def weights(self) -> list[float]:
        """Of the sharp bands' true values. Their magnitudes sum to 1."""
        mix = _fitted(self._bands, self._h, _FINEST)
        return (mix if mix.explained > _TELLING else _fitted(self._bands, self._h, DETAIL)).weights

    def gains(self) -> list[float]:
        """The residual with each band alone, over that with the mix."""
        return _fitted(self._bands, self._h, DETAIL).gains


def _equations(
    images: Images,
    band: int,
    windows: Sequence[Window],
    footprint: Footprint,
    field: Displacement | None,
) -> list[Equations]:
    count = len(images.sharp_bands)
    one = replace(images, blurred_bands=images.blurred_bands[band : band + 1] * count)
    each = prepared(one, [Reference(row, field) for row in np.eye(count).tolist()])
    sample = stack([each.read(window, footprint) for window in windows], footprint, BIN)
    raw = [Equations.of(sample, n, footprint, (Units(0, 1),) * 2) for n in range(count)]
    return [replace(e, units=(_units(e.filled), _units(e.blurred, e.usable))) for e in raw]


def _fitted(bands: list[Equations], h: Tensor, high_pass: Whitening) -> _Mix:
    count, details = len(bands), [high_pass.apply(equations) for equations in bands]
    usable = np.asarray(np.array([equations.usable for equations in details]).all(0))
    predictions = [Residuals(equations.only(usable), h / h.sum(), 0.0) for equations in details]
    z = torch.stack([each.prediction for each in predictions] + [predictions[0].seen]).double()

    judge, weights = predictions[0], np.ones(count)
    misfit = np.mean([each.texture for each in predictions], 0) + judge.variance
    for _ in range(_ROUNDS):
        say = 1 / np.maximum(misfit, 2 * typical(misfit, judge.counts) + 1e-30)
        weighed = z * torch.from_numpy(pixels_of(say, usable.shape))
        table = (weighed.flatten(1) @ z.flatten(1).T).numpy()
        gram, cross = table[:-1, :-1], table[-1, :-1]
        weights = np.linalg.lstsq(gram + _RIDGE * np.diag(gram.diagonal()), cross)[0]
        errors = (z[-1] - torch.tensordot(torch.from_numpy(weights), z[:-1], 1)).float()
        misfit = judge.covariance(errors, errors)
    alone = table[-1, -1] - cross**2 / np.maximum(gram.diagonal(), 1e-300)
    together = max(table[-1, -1] - cross @ weights, 1e-9 * table[-1, -1], 1e-300)
    weights = weights / [equations.units[0].spread for equations in bands]
    total = abs(weights).sum()
    weights = weights / total if total else np.full(count, 1 / count)
    return _Mix(weights.tolist(), (alone / together).tolist(), 1 - together / (table[-1, -1] or 1))


def _units(pixels: Values, valid: np.ndarray | None = None) -> Units:
    values = np.asarray(pixels if valid is None or not valid.any() else pixels[valid])
    return Units(float(values.mean(dtype=float)), float(values.std(dtype=float)) or 1.0)
