"""The linear mix of the sharp image's bands that a blurred band resembles most."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from blurid.convolution.filters import Filter
from blurid.estimation.corrections.displacement import Displacement
from blurid.estimation.corrections.reference import Reference, prepared
from blurid.estimation.corrections.whitening import DETAIL
from blurid.estimation.equations import Equations, pixels_of
from blurid.estimation.plan.sampling import measure_units
from blurid.estimation.settings import Settings
from blurid.rasters.base import Window
from blurid.rasters.loader import Footprint, Images
from blurid.runtime.arrays import typical

_ROUNDS = 4
_RIDGE = 1e-6  # Twin bands share their weight.
# The best mix changes with the frequency, and matters most where the MTF is read.
_FINEST = Filter(np.outer([-0.5, 1, -0.5], [-0.5, 1, -0.5]).tolist(), (1, 1))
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
) -> list[tuple[Equations, float]]:
    """Those with each sharp band, and its unit."""
    count = len(images.sharp_bands)
    one = replace(images, blurred_bands=images.blurred_bands[band : band + 1] * count)
    each = prepared(one, [Reference(row, field) for row in np.eye(count).tolist()])
    tiles = [each.read(window, footprint) for window in windows]
    units = [measure_units(tiles, each, n, Settings()) for n in range(count)]
    return [(Equations.of(tiles, n, footprint, u), u[0].spread) for n, u in enumerate(units)]


def _fitted(bands: list[tuple[Equations, float]], h: Tensor, high_pass: Filter) -> _Mix:
    every, spreads = zip(*bands, strict=True)
    judge, count = every[0], len(every)
    usable = high_pass.reaches(torch.stack([equations.mask for equations in every]).all(0))
    images = [equations.predicted(h / h.sum()) for equations in every] + [judge.y]
    z = torch.stack([high_pass.apply(each) * usable for each in images]).double()
    variances, weights = judge.spread(z), np.ones(count)
    misfit = variances[:-1].mean(0) + variances[-1]
    for _ in range(_ROUNDS):
        usual = typical(misfit.numpy(), judge.counts.numpy())
        weighed = z / pixels_of(misfit.clamp(min=2 * usual + 1e-30), usable)
        table = (weighed.flatten(1) @ z.flatten(1).T).numpy()
        gram, cross = table[:-1, :-1], table[-1, :-1]
        weights = np.linalg.lstsq(gram + _RIDGE * np.diag(gram.diagonal()), cross)[0]
        misfit = judge.spread(z[-1] - torch.tensordot(torch.from_numpy(weights), z[:-1], 1))
    alone = table[-1, -1] - cross**2 / np.maximum(gram.diagonal(), 1e-300)
    together = max(table[-1, -1] - cross @ weights, 1e-9 * table[-1, -1], 1e-300)
    weights = weights / spreads
    total = abs(weights).sum()
    weights = weights / total if total else np.full(count, 1 / count)
    return _Mix(weights.tolist(), (alone / together).tolist(), 1 - together / (table[-1, -1] or 1))
