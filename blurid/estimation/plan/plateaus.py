"""Telling whether the values at which pixels heap up are clipping or fill, or of the scene."""

import math
from dataclasses import replace

import torch

from blurid.estimation.corrections.whitening import ROUNDING
from blurid.estimation.equations import Equations, pixels_of, pool
from blurid.estimation.plan.sampling import usable_in
from blurid.estimation.plan.window_choice import WindowTrial
from blurid.rasters.loader import Footprint, Images, Tile
from blurid.rasters.plateaus import Plateaus
from blurid.runtime.arrays import typical

Both = tuple[Plateaus, Plateaus]
"""Of the sharp and of the blurred image."""

NONE = (Plateaus(), Plateaus())

_LEAST_LEFT = 1 / 15  # Of the equations, to judge the others by.
_FITS, _REJECTED = 1.5, 0.1


def without(images: Images, plateaus: Both) -> Images:
    sharp, blurred = plateaus
    return replace(
        images, sharp=sharp.without(images.sharp), blurred=blurred.without(images.blurred)
    )


def heaps_of(tiles: list[Tile]) -> Both:
    return Plateaus.of([tile.sharp for tile in tiles]), Plateaus.of(
        [tile.blurred for tile in tiles]
    )


def fit_well(heaps: Plateaus, trial: WindowTrial, images: Images) -> bool:
    """Whether the bins at the sharp image's `heaps` fit like the rest, or are outliers anyway."""
    if heaps == Plateaus():
        return True
    if trial.images is not images:
        return False
    for learnt, (units, _) in zip(trial.learnt, trial.units, strict=True):
        equations, (_, residuals, robust) = learnt.equations, learnt.weighing
        for value in (each for each in heaps if each is not None):
            at = (equations.sharp - (value - units.centre) / units.spread).abs() < 1e-5
            if not (bins := pool(at.float()) > 0).any():
                return False
            near, kept = (pixels_of(each, at) & equations.mask for each in (bins, robust > 0))
            rejected = robust[bins].mean() < _REJECTED
            if not rejected and _is_worse(residuals.white.square(), near, kept & ~near):
                return False
    return True


def spared(heaps: Both, images: Images, tiles: list[Tile], footprint: Footprint) -> Both:
    """Those of `heaps` that `tiles` can do without, for a window of this `footprint`."""
    if heaps[1].stand_apart([tile.blurred for tile in tiles]):
        return heaps

    def count(images: Images) -> int:
        windows = [tile.window for tile in tiles]
        masks = (usable_in(images.read(window, footprint), 0, footprint) for window in windows)
        return sum(
            w.rows * w.columns if m is None else int(m.sum())
            for w, m in zip(windows, masks, strict=True)
        )

    # An empty sky heaps up too, and would leave nothing to judge the clipped stars by.
    least = max(_LEAST_LEFT * count(images), 30 * math.prod(footprint.size))
    clips = Plateaus(clip=heaps[0].clip), Plateaus(clip=heaps[1].clip)
    return next((each for each in (heaps, clips) if count(without(images, each)) >= least), NONE)


def do_harm(found: Both, trial: WindowTrial, whole: Images) -> bool:
    """Whether the equations that `trial` was made without would spoil its kernel, in any band.

    A black background or a white highlight that the blur has seen fits like the rest. The opaque
    core of a cloud in the sharp image fits so badly that its weight is zero anyway.
    """
    footprint = trial.geometry.footprint
    tiles = [whole.read(window, footprint) for window in trial.windows]
    if found[1].stand_apart([tile.blurred for tile in tiles]):
        return True
    for band, learnt in enumerate(trial.learnt):
        every = Equations.of(tiles, band, footprint, trial.units[band])
        every.check(tiles, whole, band, trial.units[band])
        touched, model = every.counts > learnt.equations.counts, learnt.model
        if not touched.any() or model.limit is None:
            return True
        _, residuals, robust = model.weigh(every)
        if found[1] == Plateaus() and robust[touched].mean() < _REJECTED:
            continue
        weights = replace(model, limit=None).weigh(every, residuals).weighted.weights
        squares, new = residuals.white.square() * weights, every.mask & ~learnt.equations.mask
        if _is_worse(squares, new, learnt.equations.mask):
            return True
    return False


def _is_worse(squares: torch.Tensor, some: torch.Tensor, others: torch.Tensor) -> bool:
    """By the upper quartiles of the bins' means of `squares`, over two sets of pixels."""

    def usual(among: torch.Tensor) -> float:
        counts = pool(among.float())
        means = pool(squares * among) / counts.clamp(min=1)
        return typical(means.numpy(), counts.numpy(), 0.75) + ROUNDING

    return usual(some) > _FITS * usual(others)
