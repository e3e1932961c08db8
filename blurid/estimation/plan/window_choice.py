"""Choosing where the kernel's window lies, and how large it is, by quick fits on a sample."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch.nn.functional import avg_pool2d, pad

from blurid.convolution.outline import whole_footprints
from blurid.estimation.equations import Equations, Units
from blurid.estimation.geometry import Geometry
from blurid.estimation.plan.reweighting import Learnt, fit_robustly
from blurid.estimation.plan.sampling import measure_units, sample_tiles, usable_in
from blurid.estimation.plan.starts import votes
from blurid.estimation.settings import Settings
from blurid.rasters.base import Window
from blurid.rasters.loader import Images, Tile
from blurid.runtime.threads import map_ahead

_LOG = logging.getLogger(__name__)

LARGEST_CHOSEN_SIDE = 65

_LEAST_SIDE = 7  # In blurred pixels.
_FEWEST_PIXELS = 3  # Blurred ones that a window covers, however little room there is.
_LEAST_KEPT = 0.35  # The share of the equations that a window must leave between holes.
_FAINT = 0.01  # Of the highest tap. Two real sensors differ by a wide halo that no window holds.
_SIGNIFICANT = 5.0  # Noise takes one of a few thousand taps this far about once in a thousand.
_PRESSING = 0.05  # Of the heaviest line of taps, in one at the window's edge.


@dataclass(frozen=True)
class WindowTrial:
    """A robust fit of every band, with the kernel's window in one place."""

    images: Images
    geometry: Geometry
    settings: Settings
    windows: list[Window]
    units: list[tuple[Units, Units]]
    learnt: list[Learnt]

    @staticmethod
    def of(
        images: Images, geometry: Geometry, settings: Settings, before: "WindowTrial | None" = None
    ) -> "WindowTrial":
        """The fits start from those `before`, if there are any."""
        _LOG.info("fitting a %d x %d window, moved by %s", *geometry.size, geometry.compensated)
        tiles, bands = sample_tiles(images, geometry.footprint), range(len(images.blurred_bands))
        units = (
            before.units if before else [measure_units(tiles, images, n, settings) for n in bands]
        )

        def fit(band: int) -> Learnt:
            equations = Equations.of(tiles, band, geometry.footprint, units[band])
            equations.check(tiles, images, band, units[band])
            return fit_robustly(
                equations, settings, before._carried(band, geometry) if before else None
            )

        learnt = list(map_ahead(fit, bands) if len(bands) > 1 else map(fit, bands))
        return WindowTrial(images, geometry, settings, [t.window for t in tiles], units, learnt)

    def _carried(self, band: int, geometry: Geometry) -> Learnt:
        learnt, mine, theirs = self.learnt[band], self.geometry.footprint, geometry.footprint
        bottom, right = np.subtract(mine.corner, theirs.corner).tolist()
        top, left = (np.subtract(theirs.size, mine.size) - (bottom, right)).tolist()
        h = pad(learnt.fit.h, (left, right, top, bottom))
        return learnt._replace(model=replace(learnt.model, h=h.tolist()))

    @property
    def kernel(self) -> torch.Tensor:
        """The bands' mean kernel, without the taps that may be noise."""
        fits = [learnt.fit for learnt in self.learnt]
        kernels = [
            fit.h * (fit.h.abs() > _SIGNIFICANT * fit.tap_error) / fit.h.sum() for fit in fits
        ]
        return torch.stack(kernels).nan_to_num(0, 0, 0).mean(0)


def place_window(
    images: Images, home: Geometry, shift: tuple[int, int] | None, settings: Settings, room: int
) -> WindowTrial:
    """The trial with the window in its final place. A chosen side is at most `room`.

    `shift` is the misregistration that phase correlation found, if any.
    """
    if settings.size:
        return _placed(images, replace(home, size=settings.size), shift, settings)

    # An even side is the symmetric one when a blurred pixel's centre falls between sharp ones.
    odd, ratio = max(map(abs, home.phase)) < 0.25, home.ratio
    third = ratio * min(images.region(home.footprint)[2:]) // (3 * ratio + 1)
    largest = max(min(LARGEST_CHOSEN_SIDE, third, room), _FEWEST_PIXELS * ratio + 1)

    def sized(side: float) -> tuple[int, int]:
        whole = min(math.ceil(max(side, _LEAST_SIDE * ratio)), largest - (largest % 2 != odd))
        return whole + (whole % 2 != odd), whole + (whole % 2 != odd)

    trial = _placed(images, replace(home, size=sized(21)), shift, settings)
    while (chosen := sized(2.5 * _radius(trial) + 2 * ratio + 3)) > (tried := trial.geometry.size):
        wider = replace(trial.geometry, size=sized(max(chosen[0], 1.4 * tried[0])))
        trial = WindowTrial.of(images, wider, settings, trial)
    return (
        trial
        if chosen == tried
        else WindowTrial.of(images, replace(trial.geometry, size=chosen), settings, trial)
    )


def room_between_holes(tiles: list[Tile]) -> int:
    """The largest window that leaves a good share of the valid sharp pixels an equation."""
    masks = [mask for t in tiles for mask in ([] if t.sharp.valid is None else t.sharp.valid[:1])]
    if len(masks) < len(tiles):
        return LARGEST_CHOSEN_SIDE
    # Beyond a tile's border there may be more room.
    masks = [np.pad(mask, LARGEST_CHOSEN_SIDE // 2, "symmetric") for mask in masks]
    share = np.mean([mask.mean() for mask in masks])
    for side in range(3, LARGEST_CHOSEN_SIDE, 2):
        masks = [whole_footprints(mask, (3, 3), 1) for mask in masks]
        if np.mean([mask.mean() for mask in masks]) < _LEAST_KEPT * share:
            return side - 2
    return LARGEST_CHOSEN_SIDE


def _placed(
    images: Images, home: Geometry, shift: tuple[int, int] | None, settings: Settings
) -> WindowTrial:
    """A kernel that fits at `home` stays there. Any other window is moved onto its kernel."""
    if shift is None:
        return WindowTrial.of(images, home, settings)
    start = replace(home, compensated=shift)
    if all(3 * abs(n) <= side for n, side in zip(shift, home.size, strict=True)) or not _has_room(
        images, start
    ):
        start = home
    trial = WindowTrial.of(images, start, settings)
    if start != home and _home_fits_better(trial, home):
        trial = WindowTrial.of(images, home, settings)
    lines = [trial.kernel.sum(axis).abs() for axis in (0, 1)]
    pressing = any(max(line[0], line[-1]) > _PRESSING * line.max() for line in lines)
    if trial.geometry == home and not pressing:
        return trial
    margin = max(min(home.size) // 3, 2)
    wide = replace(trial.geometry, size=(home.size[0] + 2 * margin, home.size[1] + 2 * margin))
    view = (
        WindowTrial.of(images, wide, settings, trial)
        if pressing and _has_room(images, wide)
        else trial
    )
    best = replace(home, compensated=_best_place(view, home))
    if best == trial.geometry or not _has_room(images, best):
        return trial
    return WindowTrial.of(images, best, settings, view)


def _has_room(images: Images, geometry: Geometry) -> bool:
    region = images.region(geometry.footprint)
    if region.rows * region.columns < 4 * math.prod(geometry.size):
        return False
    return any(
        _equations(images.read(w, geometry.footprint), geometry)
        for w in images.sample(geometry.footprint, 128, 3)
    )


def _equations(tile: Tile, geometry: Geometry) -> bool:
    usable = usable_in(tile, 0, geometry.footprint)
    return usable is None or int(usable.sum()) > math.prod(geometry.size)


def _home_fits_better(trial: WindowTrial, home: Geometry) -> bool:
    """Phase correlation may have followed the clouds."""
    tiles = [trial.images.read(window, home.footprint) for window in trial.windows]
    equations = Equations.of(tiles, 0, home.footprint, trial.units[0])
    if equations.counts.sum() < 4 * math.prod(home.size):
        return False
    both = fit_robustly(equations, trial.settings), trial.learnt[0]
    spreads = (each.equations.spread(each.equations.residuals(each.fit.h)) for each in both)
    shared = equations.counts == both[1].equations.counts
    mine, theirs = votes(equations.spread(equations.y) * shared, *spreads)
    return bool(2 * mine.sum() > theirs.sum())


def _best_place(view: WindowTrial, home: Geometry) -> tuple[int, int]:
    """Of the places that cut off about the least of the kernel: home, or else the most central."""
    kernel, here = view.kernel, np.array(view.geometry.compensated)
    if not (total := float(kernel.square().sum())):
        return view.geometry.compensated
    energy = pad(kernel.square() / total, (home.size[1],) * 2 + (home.size[0],) * 2)
    lost = 1 - avg_pool2d(energy[None], home.size, 1, divisor_override=1)[0].numpy()
    places = np.argwhere(lost <= 2 * lost.min() + 1e-5) + here - np.array(lost.shape) // 2
    if (places == 0).all(1).any():
        return 0, 0
    steps = np.indices(kernel.shape).reshape(2, -1).T - (np.array(kernel.shape) - 1) / 2
    centre = here + np.average(steps, 0, kernel.abs().flatten().numpy())
    down, across = places[np.square(places - centre).sum(1).argmin()].tolist()
    return down, across


def _radius(trial: WindowTrial) -> float:
    """That of the outermost tap which is neither noise nor faint, in any band."""
    rows, columns = (
        (torch.arange(side) - side // 2 + phase).abs()
        for side, phase in zip(trial.geometry.size, trial.geometry.phase, strict=True)
    )
    radii, fits = rows[:, None].maximum(columns).ceil(), [learnt.fit for learnt in trial.learnt]
    telling = (
        f.h.abs() > max(_SIGNIFICANT * f.tap_error, _FAINT * float(f.h.abs().max())) for f in fits
    )
    return max(float((radii * taps).max()) for taps in telling)
