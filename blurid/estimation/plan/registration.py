"""Finding a shift that varies across the scene: first a plane, then a spline if more is left."""

import logging
import math
from dataclasses import replace

import numpy as np

from blurid.estimation.corrections.displacement import Displacement
from blurid.estimation.corrections.lighting import Lighting
from blurid.estimation.corrections.reference import Reference, prepared
from blurid.estimation.equations import BIN, Equations
from blurid.estimation.plan import shifts
from blurid.estimation.plan.mixing import Mixer
from blurid.estimation.plan.reweighting import Learnt, fit_robustly
from blurid.estimation.plan.sampling import places_of
from blurid.estimation.plan.shifts import AREA, Plane, Shifts
from blurid.estimation.plan.window_choice import WindowTrial
from blurid.rasters.base import Window
from blurid.rasters.loader import Images, lattice
from blurid.result.quality import Array

_LOG = logging.getLogger(__name__)

_WORTH_WHILE = 0.05  # RMS, in blurred pixels. It takes 1.2% off the MTF at Nyquist.
_WORTH_WHILE_IN_CELLS = 0.15  # Cells are there to show how the kernel moves.
_SETTLED = 0.02
_SIGNIFICANT = 4.0
_TILTED = 33.0  # Chance takes a χ² of four degrees this far once in 10⁶.
_MOST_ROUNDS = 6
_SURVEY_SIDE, _SURVEY_TILES = 256, 16
_MOST_SPANS = 64
_CORE, _HALF_WAY = 0.05, 0.42  # Of the highest tap, and of a pixel.


class Registration:
    """One band of a `trial`, which was made on `images` with this `reference`."""

    def __init__(self, trial: WindowTrial, band: int, images: Images, reference: Reference) -> None:
        sharp_bands = images.sharp_bands if reference.mix else (images.sources(band)[0][1],)
        blurred_bands = images.blurred_bands[band : band + 1]
        self.images = replace(images, sharp_bands=sharp_bands, blurred_bands=blurred_bands)
        self.reference, self.learnt, self.settings = reference, trial.learnt[band], trial.settings
        self.footprint, self.units = trial.geometry.footprint, trial.units[band]
        self.windows, self.geometry = trial.windows, trial.geometry
        self.region = images.region(self.footprint)
        self.extent = self.footprint.halo(self.region)
        self._scale = trial.images.calibration(band)[0][0]
        self._seen: tuple[Learnt, Shifts] | None = None

    def unresolved(self) -> Array:
        """The variance of the shift that is left in the sample, per axis, in sharp pixels."""
        variance, error = self._on_sample().spread()
        return np.asarray(np.where(variance > 2 * error, variance, 0))

    def field(self) -> Displacement | None:
        """The whole field, about its mean or nearly so, if it is worth undoing."""
        if self._varies(seen := self._on_sample()) or self._tilts(seen):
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
        if spread <= _WORTH_WHILE * self.footprint.stride / 2:
            return None
        return field.centred().plus(np.vstack([self._fraction(field), np.zeros((2, 2))]))

    def _fraction(self, field: Displacement) -> Array:
        """The part of a pixel that the field should take off the kernel's shift.

        At ratio 1, half a pixel hides the MTF at Nyquist. A kernel near home keeps a small shift.
        """
        h, geometry = self.learnt.fit.h.numpy(), self.geometry
        core = (h / h.flat[abs(h).argmax()] - _CORE).clip(min=0)
        steps = np.indices(h.shape).reshape(2, -1).T - np.array(h.shape) // 2 + geometry.phase
        shift = np.average(steps, 0, core.ravel()) + field.mean
        fraction = shift - shift.round()
        harmful = any(geometry.compensated) or abs(fraction).max() > _HALF_WAY
        return np.asarray(fraction * (harmful and geometry.ratio == 1))

    def lighting(self) -> Lighting | None:
        """How the contrast varies across the scene, if that is worth undoing."""
        if self.learnt.rival:  # The area of another kernel would pass for a dim one.
            return None
        learnt, level = self.learnt, self.units[0].centre * self._scale
        places, kept = places_of(self.footprint, self.windows, BIN), learnt.weighing.robust
        return Lighting.learn(learnt.equations, learnt.fit.h, kept, places, self.extent, level)

    def best_mix(self) -> list[float]:
        """Of the sharp bands, under the kernel and the field as they now are."""
        h, field = self.learnt.fit.h, self.reference.displacement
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

    def _tilts(self, seen: Shifts) -> bool:
        """A few stars cannot show that neighbours share their shift, but they do show a plane."""
        plane, least = Plane.through(seen, self.extent), _WORTH_WHILE * self.footprint.stride
        return not self.settings.grid and plane.evidence > _TILTED and plane.spread > least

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
                field = before.plus(Plane.through(seen, self.extent).coefficients)
            else:
                pull = seen.pull + np.einsum("pij,pj->pi", seen.information, old)
                field = shifts.spline_through(seen._replace(pull=pull), self.extent, spacing)
            self.reference = replace(self.reference, displacement=field)
            sample = self._read(self.windows)
            self.learnt = fit_robustly(sample, self.settings, self.learnt)
            weights = np.trace(seen.information, axis1=1, axis2=2)
            moved = np.average(np.square(field.at(seen.places) - old), 0, weights).max() ** 0.5
            _LOG.info("the displacement moved by %.3f sharp pixels RMS", moved)
            if moved < _SETTLED * self.footprint.stride:
                break

    def _read(self, windows: list[Window]) -> Equations:
        images = prepared(self.images, [self.reference])
        tiles = [images.read(window, self.footprint) for window in windows]
        # A reference that is made is in true values, which the trial's need not have been.
        x, y = self.units
        scale = self._scale / images.calibration(0)[0][0]
        units = x._replace(centre=x.centre * scale, spread=x.spread * scale), y
        return Equations.of(tiles, 0, self.footprint, units)

    def _survey(self, windows: list[Window]) -> Shifts:
        return shifts.measure(
            self.learnt, self._read(windows), *places_of(self.footprint, windows, AREA)
        )

    def _on_sample(self) -> Shifts:
        if self._seen is None or self._seen[0] is not self.learnt:
            places = places_of(self.footprint, self.windows, AREA)
            self._seen = self.learnt, shifts.measure(self.learnt, self.learnt.equations, *places)
        return self._seen[1]
