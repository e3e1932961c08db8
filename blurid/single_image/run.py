"""Measuring bands of one pixel size: the whole region, then each cell of a grid."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch

from blurid.rasters.image import warn_if_lossy
from blurid.rasters.loader import split
from blurid.rasters.opening import Source
from blurid.result.backdrop import Backdrop
from blurid.result.features import Feature
from blurid.result.fit import Fit, with_diagnostics
from blurid.runtime.diagnostics import Diagnostic, noting
from blurid.runtime.errors import InputError
from blurid.single_image.backdrop import backdrop_of
from blurid.single_image.choice import find_kernels
from blurid.single_image.colour import LUMINANCE, luminance_of
from blurid.single_image.findings import Finding, NothingFound, assemble, measurement_of, padded
from blurid.single_image.image import Image, open_image
from blurid.single_image.pitch import pitch_of
from blurid.single_image.settings import Settings

_LEAST_DIFFERENCE = 0.2  # By which a borrowed kernel is taken to be in doubt, of its norm.


@dataclass(frozen=True, kw_only=True)
class Run:
    """How a measurement is carried out, and on what."""

    source: Source
    mask: Source | None
    variance: Source | None
    device: torch.device
    progress: bool
    backdrops: dict[int, Backdrop] | None
    """For a report. Each band that is measured adds its own, under its number."""
    features: dict[int, list[Feature]] | None = None
    """The same for a table."""
    tabled: bool = False
    """Whether a table or curves are wanted, which have a colour image's luminance too."""
    findings: dict[int, Finding] = field(default_factory=dict)
    """Of each band that has been measured, under its number."""

    def measure(self, settings: Settings) -> Fit:
        with (
            noting() as notes,
            open_image(
                self.source, self.mask, settings, variance=self.variance, progress=self.progress
            ) as image,
        ):
            if settings.method != "blind":
                warn_if_lossy(image.raster)
            findings = find_kernels(image, settings, self.device)
            chosen = replace(settings, method=findings[0].method)
            if settings.grid:
                findings = self._with_cells(image, chosen, findings, settings.grid)
            for number, finding in zip(image.numbers, findings, strict=True):
                self._keep(number, finding)
            if self.backdrops is not None:
                for band, number, finding in zip(image.bands, image.numbers, findings, strict=True):
                    self.backdrops[number] = backdrop_of(replace(image, bands=(band,)), finding)
            fit = assemble(image, settings, findings)
            given = settings.pixel_pitch
            pitch = [given] * 2 if given else pitch_of(self.source, image.raster)
            fit = replace(fit, layout=replace(fit.layout, pixel_pitch=pitch))
            if self.tabled or any(each.edges and each.edges.target for each in findings):
                fit = self._with_luminance(fit, image, chosen)
        return with_diagnostics(fit, notes + fit.diagnostics)

    def _keep(self, band: int, finding: Finding) -> None:
        self.findings[band] = finding
        if self.features is not None:
            self.features[band] = list(finding.features())

    def _with_luminance(self, fit: Fit, image: Image, settings: Settings) -> Fit:
        if not (grey := luminance_of(image)):
            return fit
        try:
            (finding,) = find_kernels(grey, settings, self.device)
        except NothingFound:  # An edge between two colours may have no contrast in grey.
            return fit
        self._keep(LUMINANCE, finding)
        layout = replace(fit.layout, size=list(finding.kernel.shape))
        found = measurement_of(finding, LUMINANCE, abs(grey.raster.scales[0]), layout, settings)
        return replace(fit, bands=[replace(fit.bands[0], luminance=found), *fit.bands[1:]])

    def _with_cells(
        self, image: Image, settings: Settings, wholes: list[Finding], grid: tuple[int, int]
    ) -> list[Finding]:
        cells: list[list[Finding] | list[None]] = []
        for part in split(image.region, grid):
            try:
                cells.append(find_kernels(replace(image, region=part), settings, self.device))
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
