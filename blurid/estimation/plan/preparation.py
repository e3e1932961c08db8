"""Bringing the two images as close to the model as they can come, before any window is fixed."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from blurid.estimation.corrections.reference import Reference, prepared
from blurid.estimation.corrections.spikes import Spikes
from blurid.estimation.geometry import Geometry
from blurid.estimation.plan import plateaus
from blurid.estimation.plan.alignment import Alignment, align, wide_tiles
from blurid.estimation.plan.mixing import Mixer
from blurid.estimation.plan.registration import Registration
from blurid.estimation.plan.sampling import pick_tiles
from blurid.estimation.plan.window_choice import (
    LARGEST_CHOSEN_SIDE,
    WindowTrial,
    place_window,
    room_between_holes,
)
from blurid.estimation.settings import Settings
from blurid.rasters.loader import Images, Tile
from blurid.rasters.plateaus import Plateaus
from blurid.result.quality import Array

_LOG = logging.getLogger(__name__)


class Preparation(NamedTuple):
    plateaus: tuple[Plateaus, Plateaus]
    references: list[Reference]
    trial: WindowTrial
    """On the images so prepared, with the window in its final place."""
    unresolved: list[Array]
    """For each band, the variance of the shift that is left."""
    striped: list[bool]
    """For each band, whether it showed stripes before it was warped in full."""


def prepare(images: Images, home: Geometry, settings: Settings) -> Preparation:
    """Plateaus are left out at first, and taken back if they fit the kernel of the rest."""
    looking = settings.align or settings.screen or not settings.size
    tiles = wide_tiles(images, home) if looking else []
    heaps, whole = plateaus.heaps_of(tiles) if settings.screen else plateaus.NONE, None
    if heaps[1] == Plateaus():
        whole = _prepared(images, home, settings, tiles)
        if plateaus.fit_well(heaps[0], whole.trial, images):
            return whole
    small = replace(home, size=settings.size or (min(7 * home.ratio, 21),) * 2).footprint
    if (heaps := plateaus.spared(heaps, images, tiles, small)) == plateaus.NONE:
        return whole or _prepared(images, home, settings, tiles)
    screened = plateaus.without(images, heaps)
    found = _prepared(screened, home, settings, wide_tiles(screened, home))
    if plateaus.do_harm(heaps, found.trial, prepared(images, found.references)):
        return found._replace(plateaus=heaps)
    _LOG.info("the pixels at %s fit like the rest", heaps)
    return whole or _prepared(images, home, settings, tiles)


def _prepared(
    images: Images,
    home: Geometry,
    settings: Settings,
    tiles: list[Tile],
    spikes: Sequence[Spikes] = (),
) -> Preparation:
    """Align by `wide_tiles`, mix the bands, place the window, and undo a displacement.

    Spikes mislead each of those steps, so it begins again once it has found some.
    """
    bands = range(len(images.blurred_bands))
    even = [1 / len(images.sharp_bands)] * len(images.sharp_bands) if settings.mixed else None
    references = [Reference(even, spikes=each) for each in spikes or [Spikes() for _ in bands]]
    made = prepared(images, references)
    tiles = wide_tiles(made, home) if tiles and made is not images else tiles
    shift, turn = align(made, home, tiles, turning=settings.warp) if settings.align else Alignment()
    room = LARGEST_CHOSEN_SIDE if settings.size else room_between_holes(tiles)
    _LOG.info("phase correlation gives a shift of %s%s", shift, ", which varies" if turn else "")
    references = [replace(each, displacement=turn) for each in references]
    if settings.mixed:
        guess = replace(home, size=(3 * home.ratio,) * 2, compensated=shift or (0, 0))
        windows = [tile.window for tile in pick_tiles(images, guess.footprint, 96, 5)]
        line = torch.hann_window(guess.size[0] + 2, periodic=False)[1:-1]
        spot = torch.outer(line, line)
        mixers = (Mixer(images, n, windows, guess.footprint, spot, turn) for n in bands)
        references = [
            replace(each, mix=mixer.weights())
            for each, mixer in zip(references, mixers, strict=True)
        ]

    trial = place_window(prepared(images, references), home, shift, settings, room)
    if (
        settings.screen
        and not spikes
        and any(map(any, found := [_spikes(trial, n) for n in bands]))
    ):
        _LOG.info("beginning again, without the spikes that the other image does not show")
        return _prepared(images, home, settings, tiles, found)
    registrations = [Registration(trial, n, images, references[n]) for n in bands]
    striped = [any(learnt.stripes) for learnt in trial.learnt]
    better = references
    if settings.warp:
        better = [
            replace(old, displacement=each.field())
            for old, each in zip(references, registrations, strict=True)
        ]
    if settings.mixed:
        better = [
            replace(reference, mix=each.best_mix())
            for reference, each in zip(better, registrations, strict=True)
        ]
    if settings.whiten and settings.gain and not settings.grid:  # Each cell has a gain of its own.
        better = [
            replace(reference, lighting=each.lighting())
            for reference, each in zip(better, registrations, strict=True)
        ]
    if better != references:
        references, made = better, prepared(images, better)
        if settings.align and any(reference.displacement for reference in references):
            shift = align(made, home, wide_tiles(made, home), turning=False).shift
        trial = place_window(made, home, shift, settings, room)
        registrations = [Registration(trial, n, images, references[n]) for n in bands]
    plain = not (settings.warp or settings.whiten or settings.screen)
    unresolved = [np.zeros(2) if plain else each.unresolved() for each in registrations]
    return Preparation(plateaus.NONE, references, trial, unresolved, striped)


def _spikes(trial: WindowTrial, band: int) -> Spikes:
    """In true values. Stripes are left whole, for the filter that is blind to them."""
    learnt = trial.learnt[band]
    found = Spikes() if any(learnt.stripes) else Spikes.learn(learnt.equations, learnt.model)
    parts = zip(found, trial.units[band], trial.images.calibration(band), strict=True)
    return Spikes(*(n and n * abs(scale * units.spread) for n, units, (scale, _) in parts))
