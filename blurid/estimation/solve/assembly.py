"""Putting a fit together from the moments of a scene."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np
import torch

from blurid import __version__
from blurid.estimation.settings import Settings
from blurid.estimation.solve.anchoring import Again
from blurid.estimation.solve.diagnosis import diagnose, diagnose_cells
from blurid.estimation.solve.figures import measurable, measure, reference_of
from blurid.estimation.solve.kernels import Solver
from blurid.estimation.solve.scene import SceneMoments
from blurid.result.assembly import with_cells
from blurid.result.fit import Fit, with_diagnostics
from blurid.result.measurement import Dropped
from blurid.runtime.devices import HOST
from blurid.runtime.diagnostics import Diagnostic


def fit_scene(
    scene: SceneMoments,
    settings: Settings,
    *,
    again: Again | None = None,
    dropped: Sequence[Dropped] | None = None,
) -> Fit:
    """Solve, measure and judge every band."""
    layout, kernels, bands, diagnostics = scene.layout, [], [], _inherited(scene)
    for band, group in groupby(Solver(scene, settings, again).solved(), lambda s: s.task.band):
        (whole, *parts), known = group, scene.systematics[band]
        limits = measurable(whole.task.problem, layout.ratio)
        kernel, found = measure(whole, scene, settings, limits)
        if dropped:
            found = replace(found, dropped=dropped[band].share, dropped_map=dropped[band].by_area)
        if known.record:
            found = replace(found, corrections=replace(known.record, measurable=limits))
        if known.residual_spectrum:
            found = replace(
                found,
                residual_spectrum=np.multiply(known.residual_spectrum, found.noise**2).tolist(),
            )
        remarks = diagnose(kernel, found, whole, scene, settings)
        if reference := reference_of(scene, settings, band):
            remarks += reference.warnings
        if cells := [measure(each, scene, settings) for each in parts]:
            found = with_cells(found, kernel, [cell for _, cell in cells], layout)
            remarks += diagnose_cells(cells, layout.grid[1] if layout.grid else 1)
        kernels.append([taps for taps, _ in cells] or [kernel])
        name = found.band if len(scene.units) > 1 else None
        diagnostics += [remark.about(found.band, name) for remark in remarks]
        bands.append(replace(found, doubted=any(each.band == found.band for each in diagnostics)))

    taps = layout.shaped(torch.from_numpy(np.stack(kernels, 1)))
    origin = {"blurid": __version__, "images": scene.names, "settings": settings.record()}
    own = scene.diagnostics if len(scene.names) > 1 else [diagnostics]
    stored = replace(scene.to(HOST), settings=settings, diagnostics=own)
    return with_diagnostics(Fit(taps, bands, [], layout, origin, stored), diagnostics)


def _inherited(scene: SceneMoments) -> list[Diagnostic]:
    """What is known of the inputs of one scene, or all that was said of the scenes of a sum."""
    if len(scene.names) == 1:
        return [each for each in scene.diagnostics[0] if each.band is None]
    return [
        replace(each, message=f"in scene {number}, {names[1]}: {each.message}")
        for number, (names, own) in enumerate(zip(scene.names, scene.diagnostics, strict=True), 1)
        for each in own
    ]
