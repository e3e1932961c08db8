"""One band of one tile, seen as equations for the kernel."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from blurid.convolution.gram import exact_moments
from blurid.convolution.outline import Mask, Outline, Weights, whole_footprints
from blurid.convolution.packed import Packed, Packing
from blurid.convolution.pixels import Pixels
from blurid.rasters.base import Window
from blurid.rasters.loader import Footprint, Tile
from blurid.runtime.caching import cached
from blurid.runtime.devices import HOST, upload
from blurid.runtime.errors import InputError

Values = NDArray[Any] | Tensor
"""Pixels as they were read, or as a filter has left them."""

FARTHEST = 1e9
"""A pixel this many times larger than the others is an unmarked nodata value."""


class Units(NamedTuple):
    """Pixels enter the sums as (value − centre) / spread, which keeps them near 0 and 1."""

    centre: float
    spread: float

    def holds(self, value: float) -> bool:
        return abs(float(value)) <= FARTHEST * max(abs(self.spread), abs(self.centre))

    def pixels(self, values: Values, device: torch.device) -> Pixels:
        """`values` in these units. They travel to `device` in their own type."""
        return Pixels(upload(values, device), self.centre, 1 / self.spread)

    def check(self, name: str, values: Iterable[Any]) -> None:
        """Refuse values so far from the rest that the sums would keep nothing else."""
        for value in values:
            if np.isfinite(value) and not self.holds(value):
                raise InputError(
                    f"{name} has pixels of {value!s}, far from all others; "
                    f"if they mark missing data, pass --nodata={value!s}"
                )


@dataclass(frozen=True)
class Equations:
    """Each usable blurred pixel gives one equation. A mask that is None is true everywhere.

    On a GPU these are the equations of a batch of tiles, and the masks are tensors there too.
    """

    sharp: Values
    sharp_valid: Mask | None
    blurred: Values
    usable: Mask | None
    footprint: Footprint
    units: tuple[Units, Units]
    weights: Weights | None = None
    """Of each blurred pixel, unless all are 1."""
    fitted_on: torch.device = HOST
    """Where the moments of equations on the host are taken."""

    @classmethod
    def of(
        cls, tile: Tile, band: int, footprint: Footprint, units: tuple[Units, Units]
    ) -> "Equations":
        (sharp, valid), (blurred, _) = tile.band(band)
        return cls(sharp, valid, blurred, usable_in(tile, band, footprint), footprint, units)

    @property
    def count(self) -> int:
        return math.prod(self.shape) if self.usable is None else int(np.count_nonzero(self.usable))

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.blurred.shape[-2:]
        return rows, columns

    @property
    def device(self) -> torch.device:
        return self.blurred.device if isinstance(self.blurred, Tensor) else HOST

    @property
    def packing(self) -> Packing:
        return Packing(self.footprint.size, self.footprint.stride)

    def pixels(self) -> tuple[Pixels, Pixels]:
        """The sharp and the blurred ones."""
        device = self.device
        return self.units[0].pixels(self.filled, device), self.units[1].pixels(self.blurred, device)

    def check(self, names: Sequence[str]) -> None:
        """`Units.check` for both images."""
        planes = (np.asarray(self.sharp), self.sharp_valid), (np.asarray(self.blurred), self.usable)
        for name, (values, valid), units in zip(names, planes, self.units, strict=True):
            if values.dtype.kind != "f":
                continue
            low, high = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
            if valid is not None and not (units.holds(low) and units.holds(high)):
                low, high = values[valid].min(initial=np.inf), values[valid].max(initial=-np.inf)
            units.check(name, (low, high))

    def within(self, window: Window) -> "Equations":
        """Those of a window of this tile's blurred pixels."""
        inner, halo = window.slices(), self.footprint._replace(corner=(0, 0)).halo(window).slices()
        valid, usable = self.sharp_valid, self.usable
        return replace(
            self,
            sharp=self.sharp[..., *halo],
            sharp_valid=None if valid is None else valid[..., *halo],
            blurred=self.blurred[..., *inner],
            usable=None if usable is None else usable[..., *inner],
            weights=None if self.weights is None else self.weights[..., *inner],
        )

    def only(self, kept: Mask) -> "Equations":
        return replace(self, usable=kept if self.usable is None else self.usable & kept)

    @cached
    def outline(self) -> Outline:
        usable, weights = self.usable, self.weights
        if weights is None:
            return Outline.of(usable, self.shape)
        return Outline.of(weights if usable is None else weights * usable, self.shape)

    @cached
    def filled(self) -> Values:
        """The sharp pixels, with a typical value in place of those that are not valid."""
        if self.sharp_valid is None:
            return self.sharp
        if isinstance(self.sharp, Tensor):
            return self.sharp.where(torch.as_tensor(self.sharp_valid), self.units[0].centre)
        typical = (
            np.asarray(self.sharp).flat[self.sharp_valid.argmax()] if self.sharp_valid.any() else 0
        )
        return np.where(self.sharp_valid, self.sharp, typical)


def usable_in(tile: Tile, band: int, footprint: Footprint) -> Mask | None:
    """The valid blurred pixels whose whole footprint is valid too. None if all are."""
    (_, valid), (_, usable) = tile.band(band)
    if valid is None:
        return usable
    whole: Mask = whole_footprints(valid, footprint.size, footprint.stride)
    return whole if usable is None else usable & whole


def moments_of(batch: Sequence[Equations]) -> Packed:
    """The moments of each of some tiles of one band on the host, which share an outline."""
    first, device = batch[0], batch[0].fitted_on
    if not first.outline.count:
        return Packed.zeros(first.packing, torch.empty(0, device=device), len(batch))
    planes = zip(*((equations.filled, equations.blurred) for equations in batch), strict=True)
    x, y = (
        units.pixels(_stacked(tiles), device)
        for units, tiles in zip(first.units, planes, strict=True)
    )
    return exact_moments(x, y, first.outline, first.packing)


def _stacked(tiles: Sequence[Any]) -> Values:
    if len(tiles) == 1:
        return tiles[0][None]  # type: ignore[no-any-return]
    return torch.stack(list(tiles)) if isinstance(tiles[0], Tensor) else np.stack(tiles)
