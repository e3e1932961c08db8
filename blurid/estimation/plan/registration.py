"""Finding a shift that varies across the scene: first a plane, then a spline if more is left."""

import math
from dataclasses import replace

import numpy as np
import torch

from blurid.estimation.corrections.displacement import Displacement
from blurid.estimation.corrections.lighting import Lighting
from blurid.estimation.corrections.reference import Reference, prepared
from blurid.estimation.corrections.residuals import BIN, Residuals
from blurid.estimation.equations import Equations
from blurid.estimation.plan import shifts
from blurid.estimation.plan.mixing import Mixer
from blurid.estimation.plan.robust_fit import Learnt, fit_robustly
from blurid.estimation.plan.sampling import pitch_of, stack
from blurid.estimation.plan.shifts import AREA, Shifts
from blurid.estimation.plan.window_trial import WindowTrial
from blurid.rasters.base import Window
from blurid.rasters.loader import Images, lattice
from blurid.result.quality import Array

_WORTH_WHILE = 0.05  # RMS, in blurred pixels. It takes 1.2% off the MTF at Nyquist.
_WORTH_WHILE_IN_CELLS = 0.15  # Cells are there to show how the kernel moves.
_SETTLED = 0.02
_SIGNIFICANT = 4.0
_MOST_ROUNDS = 6
_SURVEY_SIDE, _SURVEY_TILES = 256, 16
_MOST_SPANS = 64


class Registration:
    """One band of a `trial`, which was made on `images` with this `reference`."""

    def __init__(self, trial: WindowTrial, band: int, images: Images, reference: Reference) -> None:
        sharp_bands = images.sharp_bands if reference.mix else (images.sources(band)[0][1],)
        blurred_bands = images.blurred_bands[band : band + 1]
        self.images = replace(images, sharp_bands=sharp_bands, blurred_bands=blurred_bands)
        self.reference, self.learnt, self.settings = reference, trial.learnt[band], trial.settings
        self.footprint, self.units = trial.geometry.footprint, trial.samples[band].units
        self.windows = [tile.window for tile in trial.tiles]
        self.region = images.region(self.footprint)
        self.extent = self.footprint.halo(self.region)
        self._scale = trial.images.calibration(band)[0][0]
        self._seen: tuple[Learnt, Shifts] | None = None

    def unresolved(self) -> Array:
        """The variance of the shift that is left in the sample, per axis, in sharp pixels."""
        variance, error = self._on_sample().spread()
        return np.asarray(np.where(variance > 2 * error, variance, 0))

    def field(self) -> Displacement | None:
        """The whole field, about its mean, if it is worth undoing."""
        if self._varies(self._on_sample()):
            self._refine(self.windows, None)
            if self._varies(self._on_sample()):
                side = _SURVEY_SIDE // math.isqrt(self.footprint.stride)
                spacing = max(2 * AREA * self.footprint.stride, max(self.extent[2:]) / _MOST_SPANS)
                self._refine(lattice(self.region, side, _SURVEY_TILES), spacing)
        if (field := self.reference.displacement) is None:
            return None
        seen = self._on_sample()
        weights = np.trace(seen.information, axis1=1, axis2=2) + 1e-30
        found = field.at(seen.places)
        deviations = found - np.average(found, 0, weights)
        spread = np.average(np.square(deviations), 0, weights).max() ** 0.5
        return field.centred() if spread > _WORTH_WHILE * self.footprint.stride / 2 else None

    def lighting(self) -> Lighting | None:
        """How the contrast varies across the scene, if that is worth undoing."""
        conditioned = self.learnt.conditioned
        plain = conditioned.residuals
        places, level = self._places(plain, self.windows, BIN), self.units[0].centre * self._scale
        return Lighting.learn(plain, conditioned.weights, places, self.extent, level)

    def best_mix(self) -> list[float]:
        """Of the sharp bands, under the kernel and the field as they now are."""
        h, field = torch.tensor(self.learnt.conditioner.h), self.reference.displacement
        return Mixer(self.images, 0, self.windows, self.footprint, h, field).weights()

    def _varies(self, seen: Shifts) -> bool:
        cells, least = None, _WORTH_WHILE
        if grid := self.settings.grid:
            places = (seen.places - self.extent[:2]) / self.extent[2:] * grid
            cells = np.ravel_multi_index(tuple(places.astype(np.intp).T), grid, "clip")
            least = _WORTH_WHILE_IN_CELLS
        variance, error = seen.spread(cells)
        limit = np.maximum((least * self.footprint.stride) ** 2, _SIGNIFICANT * error)
        return bool((variance > limit).any())

    def _refine(self, windows: list[Window], spacing: float | None) -> None:
        """Measure, smooth, warp and fit again, until the field settles."""
        for _ in range(_MOST_ROUNDS):
            if spacing is None:
                seen = self._on_sample()
            else:
                seen = shifts.joined(
                    [self._survey(windows[n : n + 8]) for n in range(0, len(windows), 8)]
                )
            before = self.reference.displacement or Displacement.none(self.extent)
            old = before.at(seen.places)
            if spacing is None:
                field = before.plus(shifts.plane_through(seen, self.extent))
            else:
                pull = seen.pull + np.einsum("pij,pj->pi", seen.information, old)
                field = shifts.spline_through(seen._replace(pull=pull), self.extent, spacing)
            self.reference = replace(self.reference, displacement=field)
            sample = self._read(self.windows)
            self.learnt = fit_robustly(sample, self.settings, self.learnt.conditioner)
            weights = np.trace(seen.information, axis1=1, axis2=2)
            moved = np.average(np.square(field.at(seen.places) - old), 0, weights).max() ** 0.5
            if moved < _SETTLED * self.footprint.stride:
                break

    def _read(self, windows: list[Window]) -> Equations:
        images = prepared(self.images, [self.reference])
        tiles = [images.read(window, self.footprint) for window in windows]
        # A reference that is made is in true values, which the trial's need not have been.
        x, y = self.units
        scale = self._scale / images.calibration(0)[0][0]
        units = x._replace(centre=x.centre * scale, spread=x.spread * scale), y
        equations = Equations.of(stack(tiles, self.footprint, BIN), 0, self.footprint, units)
        return replace(equations, fitted_on=images.device)

    def _survey(self, windows: list[Window]) -> Shifts:
        return self._measure(self.learnt.conditioner.residuals(self._read(windows)), windows)

    def _on_sample(self) -> Shifts:
        if self._seen is None or self._seen[0] is not self.learnt:
            self._seen = self.learnt, self._measure(self.learnt.conditioned.residuals, self.windows)
        return self._seen[1]

    def _measure(self, plain: Residuals, windows: list[Window]) -> Shifts:
        """From the residuals of the stack of these `windows`."""
        residuals = self.learnt.conditioner.whitened(plain, plain.equations)
        return shifts.measure(residuals, *self._places(plain, windows, AREA))

    def _places(self, plain: Residuals, windows: list[Window], side: int) -> tuple[Array, Array]:
        """The rows and the columns of the sharp image at which squares of this `side` lie."""
        shape = plain.equations.blurred.shape
        down, across = (np.arange(side / 2, n + side / 2, side) for n in shape)
        numbers, down = np.divmod(down, pitch_of(windows[0].rows, self.footprint, BIN))
        corners = np.array(windows)[numbers.astype(int).clip(max=len(windows) - 1), :2]
        size, stride, corner = self.footprint
        rows, columns = (
            corner[axis] + size[axis] / 2 + stride * (corners[:, axis, None] + within)
            for axis, within in enumerate((down[:, None], across))
        )
        return rows, columns
