"""Measuring bands of one pixel size: the whole region, then each cell of a grid."""

from dataclasses import dataclass, replace
from importlib import import_module

import numpy as np
import torch

from blurid.rasters.base import Window
from blurid.rasters.image import warn_if_lossy
from blurid.rasters.loader import split
from blurid.rasters.opening import Source
from blurid.result.backdrop import Backdrop
from blurid.result.fit import Fit, with_diagnostics
from blurid.runtime.diagnostics import Diagnostic, noting
from blurid.runtime.errors import InputError
from blurid.single_image.findings import Finding, assemble, padded
from blurid.single_image.image import Image, open_image
from blurid.single_image.settings import Settings

_BACKDROP_SIDE = 768
_LEAST_DIFFERENCE = 0.2  # By which a borrowed kernel is taken to be in doubt, of its norm.


@dataclass(frozen=True, kw_only=True)
class Run:
    """How a measurement is carried out, and on what."""

    source: Source
    mask: Source | None
    device: torch.device
    progress: bool
    backdrops: dict[int, Backdrop] | None
    """For a report. Each band that is measured adds its own, under its number."""

    def measure(self, settings: Settings) -> Fit:
        with (
            noting() as notes,
            open_image(self.source, self.mask, settings, progress=self.progress) as image,
        ):
            if settings.method == "edges":
                warn_if_lossy(image.raster)
            findings = self._find(image, settings)
            if settings.grid:
                findings = self._with_cells(image, settings, findings, settings.grid)
            if self.backdrops is not None:
                for band, number, finding in zip(image.bands, image.numbers, findings, strict=True):
                    self.backdrops[number] = _backdrop(replace(image, bands=(band,)), finding)
            fit = assemble(image, settings, findings)
        return with_diagnostics(fit, notes + fit.diagnostics)

    def _find(self, image: Image, settings: Settings) -> list[Finding]:
        method = import_module(f"blurid.single_image.{settings.method}")
        return list(method.find_kernels(image, settings, self.device))

    def _with_cells(
        self, image: Image, settings: Settings, wholes: list[Finding], grid: tuple[int, int]
    ) -> list[Finding]:
        cells: list[list[Finding] | list[None]] = []
        for part in split(image.region, grid):
            try:
                cells.append(self._find(replace(image, region=part), settings))
            except InputError:  # The whole region passed, so this part holds nothing to measure.
                cells.append([None] * len(wholes))
        return [_lend(whole, [cell[n] for cell in cells]) for n, whole in enumerate(wholes)]


def _lend(whole: Finding, cells: list[Finding | None]) -> Finding:
    """The whole with its cells. One with fresh doubts borrows the whole's kernel."""
    kept = [
        cell if cell and cell.pixels and len(cell.warnings) <= len(whole.warnings) else None
        for cell in cells
    ]
    sound = [cell.kernel for cell in kept if cell]
    size = np.max([kernel.shape for kernel in (whole.kernel, *sound)], 0)
    kernel = padded(whole.kernel, size)
    # A cell may differ from the whole by as much as the others do.
    gaps = [(padded(other, size) - kernel) / len(sound) ** 0.5 for other in sound]
    if len(sound) < 2:
        rows, columns = np.indices(size) - size[:, None, None] // 2
        wider = -2 * kernel - (np.gradient(kernel) * np.array([rows, columns])).sum(0)
        gaps = [_LEAST_DIFFERENCE * wider]
    deviations = np.concatenate([padded(whole.deviations, size), gaps])
    loan = replace(whole, kernel=kernel, deviations=deviations, borrowed=True)
    warnings = list(whole.warnings)
    if lacking := len(cells) - len(sound):
        warnings.append(
            Diagnostic(
                "cells-borrow",
                f"{lacking} of {len(cells)} cells show too little, and borrow the kernel of the "
                "whole scene; choose a coarser --grid",
            )
        )
    return replace(whole, cells=[cell or loan for cell in kept], warnings=warnings)


def _backdrop(image: Image, finding: Finding) -> Backdrop:
    """The pixels about the middle one of the places that the kernel was fitted to."""
    region = image.region
    places = [(tile.top + tile.rows / 2, tile.left + tile.columns / 2) for tile in finding.tiles]
    places += [(row, column) for row, column, *_ in (finding.edges.map if finding.edges else [])]
    points = np.array(places or [region[:2]])
    centre = points[abs(points - np.median(points, 0)).sum(1).argmin()]
    sides = np.minimum(region[2:], _BACKDROP_SIDE)
    corner = (centre - sides / 2).clip(region[:2], np.add(region[:2], region[2:]) - sides)
    window = Window(*corner.astype(int).tolist(), *sides.tolist())
    return Backdrop(image.pixels(window)[0], window, region, list(finding.tiles))
