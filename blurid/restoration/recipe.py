"""How one band is restored, and with how wide a halo."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from blurid.convolution.correlation import fast_length
from blurid.restoration.clipping import Limits
from blurid.restoration.defects import DefectFinder
from blurid.restoration.gaps import Mask, occupied
from blurid.restoration.methods import Method
from blurid.restoration.profiles import Pixels, Stripes
from blurid.restoration.spectrum import BandModel, Spectra

FADE = 16
"""The outer pixels of a halo fade out, or the jump between a tile's ends would ring."""

# The norm of a filter's response beyond its halo: what is aimed for, and what is put up with.
# Neighbouring tiles differ by less than this times the noise.
_TAILS = (0.05, 0.2)
_LEAST_REACH, _WIDEST_REACH = 16, 240


class Recipe(NamedTuple):
    """How one band is restored."""

    taps: NDArray[np.float32]
    """(grid rows, grid columns, rows, columns)."""
    model: BandModel
    method: Method
    halo: int
    finder: DefectFinder
    stripes: Stripes | None
    limits: Limits

    @staticmethod
    def choose(grid: Tensor, model: BandModel, method: Method, limits: Limits) -> "Recipe":
        """The recipe for a band under a `grid` of kernels.

        The less noise, the further a filter reaches. Where that would outgrow the widest halo,
        more noise is assumed than there is.
        """
        kernels, size = grid.flatten(0, 1), max(grid.shape[-2:])
        least, widest = max(_LEAST_REACH, size // 2 + 1), max(_WIDEST_REACH, 2 * size)
        while True:
            reaches = [_reach(taps.float(), model, method, least, widest) for taps in kernels]
            wanted, needed = np.max(reaches, axis=0).tolist()
            if needed <= widest or model.noise > 1:
                break
            model = replace(model, noise=1.3 * model.noise)
        halo, stripes = min(max(wanted, least), widest) + FADE, Stripes.of(kernels.mean(0), model)
        finder = DefectFinder.under(kernels)
        return Recipe(grid.float().numpy(), model, method, halo, finder, stripes, limits)

    def prepared(self, values: NDArray[Any], valid: Mask | None) -> tuple[Pixels, Mask | None]:
        """A tile in the model's units, without its stripes and with gaps at 0, and its defects."""
        exact = np.promote_types(values.dtype, np.float32)
        with np.errstate(over="ignore", invalid="ignore"):  # Gaps may hold anything.
            image = np.subtract(values, self.model.level, dtype=exact)
            image = np.divide(image, self.model.contrast, out=image).astype(np.float32, copy=False)
        if valid is not None:
            np.copyto(image, 0, where=~valid)
        box, usable = occupied(valid)
        found = self.finder.find(image[None, *box], None if usable is None else usable[None])
        defects = None
        if found is not None:
            defects = np.zeros(image.shape, bool)
            defects[box], usable = found[0], ~found[0] if usable is None else usable & ~found[0]
        if self.stripes:
            self.stripes.remove(image[box], usable)
        return image, defects


def _reach(taps: Tensor, model: BandModel, method: Method, least: int, widest: int) -> list[int]:
    """The radii beyond which the response is within each of `_TAILS`, or any above `widest`."""
    side = fast_length(max(160, 4 * least))
    while True:
        shape = side, side
        impulse = torch.fft.irfft2(method.response(Spectra.of(taps, model, shape)), shape)
        distance = torch.arange(side).minimum(side - torch.arange(side))
        radii = distance[:, None].maximum(distance).flatten()
        beyond = radii.bincount(impulse.double().square().flatten()).flip(0).cumsum(0)
        reaches = [int((beyond > tail**2).sum()) for tail in _TAILS]
        # Near the edge of the grid, the response overlaps its own repeats.
        if reaches[0] <= 0.4 * side or 0.4 * side > widest:
            return reaches
        side *= 2
