"""Trying one size and place of the kernel's window, by quick fits on a sample of the pair."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from blurid.estimation.corrections.conditioning import weighted
from blurid.estimation.corrections.residuals import BIN
from blurid.estimation.corrections.whitening import Whitening
from blurid.estimation.equations import Equations
from blurid.estimation.geometry import Geometry
from blurid.estimation.plan.robust_fit import Learnt, fit_robustly
from blurid.estimation.plan.sample_fit import SampleFit
from blurid.estimation.plan.sampling import measure_units, pick_tiles, stack
from blurid.estimation.settings import Settings
from blurid.rasters.loader import Images, Tile
from blurid.runtime.caching import cached

_TILES_A_SIDE = 5


class WindowTrial:
    """A robust fit of every band, with the kernel's window in one place."""

    def __init__(
        self,
        images: Images,
        geometry: Geometry,
        settings: Settings,
        tiles: list[Tile] | None = None,
    ) -> None:
        self.images, self.geometry, self.settings = images, geometry, settings
        footprint, longest = geometry.footprint, max(geometry.size)
        side = max(96 if geometry.ratio == 1 else 64, 4 * longest // geometry.ratio, longest)
        self.tiles = tiles or pick_tiles(images, footprint, side, _TILES_A_SIDE)
        sample = stack(self.tiles, footprint, BIN)
        self.samples: list[Equations] = []
        for band in range(len(images.blurred_bands)):
            units = measure_units(sample, images, band, settings)
            equations = Equations.of(sample, band, footprint, units)
            equations.check(images.names(band))
            self.samples.append(replace(equations, fitted_on=images.device))
        self.learnt = [fit_robustly(equations, settings) for equations in self.samples]
        self.fits = [learnt.fit for learnt in self.learnt]

    def moved(self, geometry: Geometry) -> "WindowTrial | None":
        """The trial on the same blurred pixels with another window, if that leaves it equations."""
        tiles = [self.images.read(tile.window, geometry.footprint) for tile in self.tiles]
        for band, sample in enumerate(self.samples):
            counts = (Equations.of(t, band, geometry.footprint, sample.units).count for t in tiles)
            if sum(counts) < 2 * math.prod(geometry.size):
                return None
        return WindowTrial(self.images, geometry, self.settings, tiles)

    def lead_over(self, other: "WindowTrial") -> float:
        """By what share its residuals are smaller, where both fit, beyond what chance gives."""
        leads = []
        for pair in zip(self.learnt, other.learnt, strict=True):
            whitening = pair[0].conditioner.whitening
            mine, theirs = (_shared(*both, whitening) for both in (pair, pair[::-1]))
            taps, count = math.prod(self.geometry.size), mine.problem.count
            if count < 2 * taps:
                mine, theirs = (learnt.fit for learnt in pair)
            spreads = (learnt.conditioned.plain.units[1].spread for learnt in pair)
            noises = [fit.noise * n**2 for fit, n in zip((mine, theirs), spreads, strict=True)]
            leads.append(1 - noises[0] / noises[1] - 3 * math.sqrt(2 * taps) * mine.chance)
        return float(np.mean(leads))

    @cached
    def kernel(self) -> Tensor:
        """The bands' mean kernel."""
        return torch.stack([s.h / s.h.sum() for s in self.fits]).mean(0).nan_to_num(0, 0, 0)


def _shared(learnt: Learnt, other: Learnt, whitening: Whitening | None) -> SampleFit:
    """Its fit again, under one `whitening` and on those of its equations that `other` has too."""
    mine, theirs = learnt.conditioned, other.conditioned
    weights, usable = np.minimum(mine.weights, theirs.weights), theirs.plain.usable
    equations = mine.plain if usable is None else mine.plain.only(usable)
    alike = equations.count == mine.plain.count and (weights == mine.weights).all()
    if alike and whitening == learnt.conditioner.whitening:
        return learnt.fit
    equations = weighted(replace(equations, weights=None), weights)
    return SampleFit(whitening.apply(equations) if whitening else equations)
