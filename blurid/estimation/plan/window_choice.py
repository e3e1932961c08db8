"""Choosing where the kernel's window lies, and how large it is."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from blurid.convolution.outline import whole_footprints
from blurid.estimation.geometry import Geometry
from blurid.estimation.plan.sample_fit import SampleFit
from blurid.estimation.plan.window_trial import WindowTrial
from blurid.estimation.settings import Settings
from blurid.rasters.loader import Images, Tile
from blurid.runtime.devices import upload

LARGEST_CHOSEN_SIDE = 65

_LEAST_SIDE = 7  # In blurred pixels.
_FEWEST_PIXELS = 3  # Blurred ones that a window covers, however little room there is.
_LEAST_KEPT = 0.35  # The share of the equations that a window must leave between holes.
_MOST_MOVES = 6
_FAINT = 0.002  # Of the highest tap.
_WEIGHTY = 0.1  # A ring that takes this share off the residual counts however faint it is.
_WORTH_WHILE = 0.003  # The share of the residual that a move, or a ring of taps, must take off.


def place_window(
    images: Images, home: Geometry, shift: tuple[int, int] | None, settings: Settings, room: int
) -> WindowTrial:
    """The trial with the window in its final place. A chosen side is at most `room`.

    `shift` is the misregistration that phase correlation found, if any.
    """
    if settings.size:
        return _settle(images, replace(home, size=settings.size), shift, settings)

    # An even side is the symmetric one when a blurred pixel's centre falls between sharp ones.
    odd, ratio = max(map(abs, home.phase)) < 0.25, home.ratio
    third = ratio * min(images.region(home.footprint)[2:]) // (3 * ratio + 1)
    largest = max(min(LARGEST_CHOSEN_SIDE, third, room), _FEWEST_PIXELS * ratio + 1)

    def sized(side: float) -> Geometry:
        whole = min(math.ceil(max(side, _LEAST_SIDE * ratio)), largest - (largest % 2 != odd))
        return replace(home, size=(whole + (whole % 2 != odd),) * 2)

    tried = sized(21)
    while True:
        trial = _settle(images, tried, shift, settings)
        reach = max(_reach(fitted, trial.geometry) for fitted in trial.fits)
        chosen = sized(2.5 * reach + 2 * ratio + 3)
        if chosen.size <= tried.size:
            break
        tried = sized(max(chosen.size[0], 1.4 * tried.size[0]))
    if chosen == tried:
        return trial
    return WindowTrial(images, replace(chosen, compensated=trial.geometry.compensated), settings)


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


def _settle(
    images: Images, home: Geometry, shift: tuple[int, int] | None, settings: Settings
) -> WindowTrial:
    """Move the window onto the kernel, but only if it then fits clearly better than at `home`."""
    if shift is None:
        return WindowTrial(images, home, settings)
    near = all(3 * abs(n) <= side for n, side in zip(shift, home.size, strict=True))
    start = replace(home, compensated=shift)
    if near or 0 in images.region(start.footprint)[2:]:
        start = home
    first = trial = WindowTrial(images, start, settings)
    visited = {start.compensated}
    for _ in range(_MOST_MOVES):
        for place, needed in _moves(trial):
            if place in visited:
                continue
            visited.add(place)
            moved = trial.moved(replace(home, compensated=place))
            if moved and moved.lead_over(trial) > needed:
                trial = moved
                break
        else:
            break
    if trial.geometry == home:
        return trial
    at_home = first if start == home else trial.moved(home)
    # A window that is merely too small always gains a little from a nudge. That is no reason.
    nudged = max(map(abs, trial.geometry.compensated)) == 1
    needed = 0.5 if nudged else _reason_to_move(at_home or trial)
    return at_home if at_home and trial.lead_over(at_home) <= needed else trial


def _reason_to_move(trial: WindowTrial) -> float:
    """The lead that justifies leaving: any at all, if the kernel presses against an edge."""
    lines = trial.kernel.sum(0), trial.kernel.sum(1)
    return 0.0 if any(max(line[0], line[-1]) > line.max() / 20 for line in lines) else _WORTH_WHILE


def _moves(trial: WindowTrial) -> Iterator[tuple[tuple[int, int], float]]:
    """Places that may suit the window better, each with the lead that it must show."""
    kernel, (top, left) = trial.kernel.numpy(), trial.geometry.compensated
    offsets = [
        np.clip(kernel.sum(1 - axis) @ (np.arange(side) - (side - 1) / 2), -side / 2, side / 2)
        for axis, side in enumerate(kernel.shape)
    ]
    away = (top, left) != (0, 0)
    if max(map(abs, offsets)) >= (0.75 if away else 1.5):
        # Once the window has left home, it may as well be centred.
        place = top + round(offsets[0]), left + round(offsets[1])
        yield place, -0.05 if away else _reason_to_move(trial)
    edges = {(-1, 0): kernel[0], (1, 0): kernel[-1], (0, -1): kernel.T[0], (0, 1): kernel.T[-1]}
    for (down, across), edge in sorted(edges.items(), key=lambda item: -item[1].sum()):
        if edge.max() > kernel.max() / 5:
            yield (top + down, left + across), _WORTH_WHILE


def _reach(fitted: SampleFit, geometry: Geometry) -> float:
    """The radius of the outermost ring of taps that explains something the inner ones do not."""
    rows, columns = (
        (torch.arange(side) - side // 2 + phase).abs()
        for side, phase in zip(geometry.size, geometry.phase, strict=True)
    )
    rings, order = torch.maximum(rows[:, None], columns).flatten().ceil().long().sort(stable=True)
    problem, taken = fitted.problem, upload(order, fitted.equations.fitted_on)
    gram = problem.data.gram[taken][:, taken] / problem.count
    gram.diagonal().add_(1e-9)
    # With taps in order of rings, the Cholesky factor gives each tap's own share of the fit.
    cross = problem.data.cross[taken, None] / problem.count
    shares = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram)[0], cross, upper=False)
    gains, taps = torch.bincount(rings, shares.flatten().square().cpu()), torch.bincount(rings)
    needed = problem.noise * (fitted.chance * (taps + 6 * (2 * taps).sqrt()) + _WORTH_WHILE)
    # Two real sensors differ by a faint, wide halo too, which no window could hold.
    heights = torch.bincount(rings, fitted.h.flatten()[order]).abs() / taps
    marked = (heights > _FAINT * fitted.h.abs().max()) | (gains > _WEIGHTY * problem.noise)
    telling = ((gains > needed + 1e-9) & marked).nonzero()
    return float(telling.max()) if len(telling) else 0.0
