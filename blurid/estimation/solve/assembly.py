"""Putting a fit together from the moments of a scene."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor

from blurid import __version__
from blurid.estimation.settings import Settings
from blurid.estimation.solve.diagnosis import cell_doubts, doubts
from blurid.estimation.solve.figures import measurable, measure, reference_of
from blurid.estimation.solve.kernels import solve
from blurid.estimation.solve.scene import SceneMoments
from blurid.result.fit import Fit, with_diagnostics
from blurid.result.measurement import Dropped


def fit_scene(
    scene: SceneMoments,
    settings: Settings,
    *,
    running: Tensor | None = None,
    dropped: Sequence[Dropped] | None = None,
) -> Fit:
    """Solve, measure and judge every band. `running` is the sweep's last estimate."""
    layout = scene.layout
    kernels, bands, warnings = [], [], []
    for band, group in groupby(solve(scene, settings, running), lambda solved: solved.task.band):
        whole = next(group)
        kernel, found = measure(whole, scene, settings)
        if dropped:
            found = replace(found, dropped=dropped[band].share, dropped_map=dropped[band].by_area)
        known = scene.systematics[band]
        if known.record:
            limits = measurable(whole.task.problem, layout.size, layout.ratio)
            found = replace(found, corrections=replace(known.record, measurable=limits))
        remarks = doubts(kernel, found, whole, scene, settings)
        if reference := reference_of(scene, settings, band):
            remarks += reference.warnings
        if cells := [measure(each, scene, settings, n) for n, each in enumerate(group)]:
            columns = layout.grid[1] if layout.grid else 1
            rows = [[m for _, m in cells[n : n + columns]] for n in range(0, len(cells), columns)]
            found = replace(found, cells=rows, scene_kernel=kernel.tolist())
            remarks += cell_doubts(cells, columns)
        kernels.append([taps for taps, _ in cells] or [kernel])
        bands.append(replace(found, doubted=bool(remarks)))
        warnings += [
            r.about(found.band, found.band if len(scene.units) > 1 else None) for r in remarks
        ]

    taps = layout.shaped(torch.from_numpy(np.stack(kernels, 1)))
    origin: dict[str, Any] = {
        "blurid": __version__,
        "images": scene.names,
        "settings": settings.record(),
    }
    stored = scene.to(torch.device("cpu"))
    fit = Fit(taps, bands, [], layout, origin, replace(stored, settings=settings))
    return with_diagnostics(fit, warnings)
