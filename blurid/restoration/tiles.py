"""Restoring an image tile by tile, with halos wide enough to leave no seams."""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from blurid.convolution.correlation import fast_length
from blurid.filtering.tiles import Cell, TileFilter
from blurid.rasters.base import Patch, Raster
from blurid.restoration.gaps import Mask, nearby_mean, nearness, settle, surroundings
from blurid.restoration.methods import Restorer
from blurid.restoration.recipe import FADE, Recipe
from blurid.restoration.spectrum import Spectra
from blurid.result.field import KernelField
from blurid.runtime.devices import upload

_RAMPS = np.hanning(2 * FADE + 2)[1:-1].astype(np.float32)
_CACHE_BYTES = 64 << 20
_PLAN_BYTES_PER_PIXEL = 16


class Restoration(TileFilter):
    """Fills each tile's gaps, then restores it. A band with no recipe is left as it is."""

    _restorer: Callable[[Cell, int, tuple[int, ...]], Restorer]
    _filler: Callable[[Cell, int, tuple[int, ...]], tuple[Tensor, Tensor]]

    def __init__(
        self,
        raster: Raster,
        field: KernelField,
        recipes: Mapping[int, Recipe],
        device: torch.device,
    ) -> None:
        halo = max((recipe.halo for recipe in recipes.values()), default=0)
        super().__init__(raster, field, halo, device)
        self._recipes = recipes
        # Single precision holds the rest exactly, and halves what comes back from the device.
        narrow = raster.dtype.itemsize <= 2 or raster.dtype == np.float32
        self._dtype = torch.float32 if narrow else torch.float64
        self.__setstate__({})

    def __getstate__(self) -> dict[str, Any]:
        return {name: held for name, held in vars(self).items() if not callable(held)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Each copy works out its own filters, on its own device."""
        vars(self).update(state)
        frame_pixels = fast_length(self.side + 2 * self.halo) ** 2
        plans = max(4, _CACHE_BYTES // (_PLAN_BYTES_PER_PIXEL * frame_pixels))
        self._restorer = lru_cache(plans)(self._make_restorer)
        self._filler = lru_cache(plans)(self._make_filler)

    def apply(self, patch: Patch, cell: Cell, inner: tuple[slice, slice]) -> Tensor:
        size = patch.values[0][inner].shape
        restored = torch.empty(len(patch.values), *size, dtype=self._dtype, device=self.device)
        for band, (plane, values) in enumerate(zip(restored, patch.values, strict=True)):
            valid = None if patch.valid is None else patch.valid[band]
            if band not in self._recipes or (valid is not None and not valid[inner].any()):
                plane.copy_(upload(values[inner], self.device))
                continue
            model = self._recipes[band].model
            blank, clipped = self._recipes[band].limits.find(values, valid)
            if blank is not None:
                valid = ~blank if valid is None else valid & ~blank
            sharp = self._restore(values, valid, clipped, cell, band)
            plane.fill_(model.level).add_(sharp[inner], alpha=model.contrast)
            if blank is not None:
                given = upload(values[inner], self.device).to(plane)
                plane.copy_(given.where(upload(blank[inner], self.device), plane))
        return restored

    def _restore(
        self, values: NDArray[Any], valid: Mask | None, clipped: Mask | None, cell: Cell, band: int
    ) -> Tensor:
        """Defects are filled like gaps, and added back afterwards, neither amplified nor erased."""
        pixels, defects = self._recipes[band].prepared(values, valid)
        image = upload(pixels, self.device)
        restore = self._restorer(cell, band, image.shape)
        floor, excess = None, None if defects is None else image.clone()
        if clipped is not None:
            bounded = clipped if defects is None else clipped & ~defects
            floor = image.where(upload(bounded, self.device), -math.inf)
        for gaps in (defects, clipped):
            if gaps is not None:
                valid = ~gaps if valid is None else valid & ~gaps
        if valid is not None and not valid.all():
            self._fill(image, valid, floor, cell, band)
        if excess is None or defects is None:
            return restore(_faded(image))
        excess = excess.sub_(image).mul_(upload(defects, self.device))
        return restore(_faded(image)).add_(excess)

    def _fill(
        self, image: Tensor, valid: Mask, floor: Tensor | None, cell: Cell, band: int
    ) -> None:
        """Fill the gaps of `image` in place."""
        noise = self._recipes[band].model.noise
        for box, gap in surroundings(valid, self.halo):
            part, usable = image[box], upload(valid[box], self.device)
            near, unexplained = self._filler(cell, band, part.shape)
            rough, least = nearby_mean(_faded(part.clone()), usable, near), None
            if floor is not None:
                least = _faded(floor[box].clone())
                rough = rough.maximum(least)
            settled = settle(rough, usable, unexplained, noise, least)
            part.copy_(settled.where(upload(gap, self.device), part))

    def _spectra(self, cell: Cell, band: int, shape: tuple[int, int]) -> Spectra:
        recipe = self._recipes[band]
        return Spectra.of(upload(recipe.taps[cell], self.device), recipe.model, shape)

    def _make_restorer(self, cell: Cell, band: int, shape: tuple[int, int]) -> Restorer:
        return self._recipes[band].method.prepare(self._spectra(cell, band, shape))

    def _make_filler(self, cell: Cell, band: int, shape: tuple[int, int]) -> tuple[Tensor, Tensor]:
        return nearness(shape, self.device), self._spectra(cell, band, shape).unexplained


def _faded(image: Tensor) -> Tensor:
    """`image` with its rim taken smoothly to zero, in place."""
    ramps = upload(_RAMPS, image.device)
    for lines in (image, image.T):
        lines[:, :FADE].mul_(ramps[:FADE])
        lines[:, -FADE:].mul_(ramps[FADE:])
    return image
