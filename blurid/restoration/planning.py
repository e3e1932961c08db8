"""Settling how each band is restored: its survey, the check of its kernel, and its method."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import NamedTuple

import torch
from torch import Tensor

from blurid.convolution.correlation import fast_length
from blurid.filtering.kernels import for_raster
from blurid.optim.potentials import Potential
from blurid.rasters.base import Raster
from blurid.restoration.check import Finding, Verdict, judged
from blurid.restoration.excerpts import extremes
from blurid.restoration.methods import EdgePreserving, Method, Restrained, RichardsonLucy, Wiener
from blurid.restoration.periodogram import Survey, survey
from blurid.restoration.recipe import Recipe
from blurid.restoration.regridding import CoarsenedField, on_blurred_grid
from blurid.restoration.spectrum import BandModel, Spectra
from blurid.restoration.tiles import Restoration
from blurid.result.field import KernelField
from blurid.runtime import parsers
from blurid.runtime.diagnostics import announce
from blurid.runtime.errors import InputError, check_noise, known_name

METHODS = ("edge-preserving", "wiener", "richardson-lucy")

_log = logging.getLogger(__name__)


class Examined(NamedTuple):
    """What was learnt of one band before it was restored."""

    survey: Survey
    verdict: Verdict


@dataclass(frozen=True)
class Options:
    """The caller's choices, checked. `deblur` says what they mean."""

    method: str = "edge-preserving"
    noise: float | None = None
    iterations: int | None = None
    penalty: str | Potential | None = None
    keep_shift: bool = False
    trust_kernel: bool = False
    saturation: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "method", known_name("method", self.method, METHODS))
        method, noise, iterations = self.method, self.noise, self.iterations
        if noise is not None:
            check_noise(noise)
        if iterations is not None and not (isinstance(iterations, Integral) and iterations >= 1):
            raise InputError(f"iterations must be a whole number of at least 1, got {iterations!r}")
        if iterations is not None and method == "wiener":
            raise InputError("the wiener method does not iterate; leave out the iterations")
        if self.penalty is not None:
            Potential.named(self.penalty)
            if method != "edge-preserving":
                raise InputError(
                    f"only edge-preserving takes a penalty, and the method is {method}"
                )
        if self.saturation is not None:
            object.__setattr__(self, "saturation", parsers.level("saturation", self.saturation))

    def plan(
        self,
        raster: Raster,
        field: KernelField,
        device: torch.device,
        examined: dict[int, Examined] | None = None,
    ) -> Restoration:
        """Settle how each band of `raster` is restored. `examined` is filled in for a report."""
        field = for_raster(on_blurred_grid(field, keep_shift=self.keep_shift), raster)
        colours = 3 if raster.rgb and raster.bands >= 3 else 1
        groups = [range(colours), *([band] for band in range(colours, raster.bands))]
        recipes, empty = {}, True
        for group in groups:
            for band, found in self._examine(raster, group, field).items():
                _tell(raster, band, found)
                empty = False
                if examined is not None:
                    examined[band] = found
                if found.verdict.finding.stray < 1:
                    recipes[band] = self._recipe(raster, band, field, found)
        if empty:
            raise InputError(f"{raster.name} has no valid pixels; check its nodata value and mask")
        return Restoration(raster, field, recipes, device)

    def _examine(
        self, raster: Raster, bands: Iterable[int], field: KernelField
    ) -> dict[int, Examined]:
        """Of those that have valid pixels. They are restrained alike, or edges would be fringed."""
        surveys = {band: seen for band in bands if (seen := self._survey(raster, band, field))}

        def judge(band: int, stray: float = 0) -> Verdict:
            if self.trust_kernel:
                return Verdict(Finding(), surveys[band].model)
            known = field.uncertainties[band] if field.uncertainties else None
            return judged(surveys[band], known, abs(raster.scales[band]), stray)

        verdicts = {band: judge(band) for band in surveys}
        most = max((each.finding.stray for each in verdicts.values()), default=0)
        return {
            band: Examined(surveys[band], each if each.finding.stray == most else judge(band, most))
            for band, each in verdicts.items()
        }

    def _survey(self, raster: Raster, band: int, field: KernelField) -> Survey | None:
        noise = None if self.noise is None else float(self.noise) / abs(raster.scales[band])
        saturation = raster.saturation if self.saturation is None else self.saturation
        seen = survey(raster, band, field, noise, saturation)
        if seen and self.saturation is not None and self.saturation <= seen.limits.low:
            raise InputError(
                f"saturation must be above the darkest value of {raster.name}, "
                f"{seen.limits.low:g}, got {self.saturation:g}"
            )
        return seen

    def _recipe(self, raster: Raster, band: int, field: KernelField, found: Examined) -> Recipe:
        grid = torch.from_numpy(found.verdict.finding.applied(field.taps[:, :, band].numpy()))
        kernels, model = grid.flatten(0, 1), found.verdict.model
        if isinstance(field, CoarsenedField):
            model = model.with_aliases()
        method: Method = Wiener()
        if self.method == "edge-preserving":
            method = EdgePreserving.of(self.penalty, self.iterations)
        elif self.method == "richardson-lucy":
            iterations = self.iterations or _best_iterations(kernels, replace(model, stray=None))
            method = RichardsonLucy(iterations, _black(raster, band, kernels, model))
        return Recipe.choose(grid, model, Restrained(method), found.survey.limits)


def _tell(raster: Raster, band: int, found: Examined) -> None:
    (seen, verdict), number = found, raster.number(band)
    name = (raster.band_names and raster.band_names[band]) or number
    noise = verdict.model.noise * verdict.model.contrast * abs(raster.scales[band])
    clipping = "not clipped" if seen.limits.clip is None else f"clipped at {seen.limits.clip:g}"
    _log.info(
        "band %s: noise %.3g, %s; log likelihood of the kernel over any smooth blur %.1f, "
        "and of the change to it %.1f",
        *(name, noise, clipping, verdict.support, verdict.evidence),
    )
    notes = verdict.diagnostics()
    announce(note.about(number, name if raster.bands > 1 else None) for note in notes)


def _best_iterations(kernels: Tensor, model: BandModel) -> int:
    side = fast_length(max(64, 2 * max(kernels.shape[-2:])))
    counts = [RichardsonLucy.best_iterations(Spectra.of(k, model, (side, side))) for k in kernels]
    return sorted(counts)[len(counts) // 2]


def _black(raster: Raster, band: int, kernels: Tensor, model: BandModel) -> float:
    """The level from which light is counted: 0, or lower if the image or its blur can be."""
    low, high = extremes(raster, band)
    darkest = low + float(kernels.clamp(max=0).sum((-2, -1)).min()) * (high - low)
    # Counting from further down would change nothing but the rounding error.
    black = max(min(0.0, darkest), darkest - 100 * model.contrast)
    return (black - model.level) / model.contrast
