"""What the final sample shows of one band: its model, the noise in its reference, and the rest."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from blurid.convolution.spectra import welch
from blurid.estimation.corrections.model import Model
from blurid.estimation.corrections.reference import Reference
from blurid.estimation.corrections.sharp_noise import SharpNoise
from blurid.estimation.corrections.stripes import Stripes
from blurid.estimation.equations import BIN, Units, pixels_of
from blurid.estimation.plan.checks import Checks, curve_likeness, seam_effect
from blurid.estimation.plan.mixing import Mixer
from blurid.estimation.plan.preparation import Preparation
from blurid.estimation.plan.reweighting import Learnt
from blurid.estimation.plan.sampling import places_of
from blurid.estimation.plan.spectra import Spectra
from blurid.estimation.solve.systematics import Remainder
from blurid.rasters.base import Window
from blurid.rasters.loader import Images
from blurid.runtime.errors import InputError
from blurid.runtime.threads import together

_UNLIKE = 0.03  # The share of unexplained detail at which a mix of the sharp bands is tried.
_MOST_MIXED = 32
_SPECTRUM_SIDE = 32


@dataclass(frozen=True, kw_only=True)
class BandPlan:
    """What the sample showed of one band."""

    units: tuple[Units, Units]
    model: Model
    stripes: Stripes = field(default_factory=Stripes)
    reference: Reference = field(default_factory=Reference)
    noise: SharpNoise = field(default_factory=SharpNoise)
    remainder: Remainder = field(default_factory=Remainder)
    stand_in_error: float = 0.0
    """The share by which the stand-in for X W Xᵀ is expected to miss it, over the whole region."""
    residual_spectrum: list[list[float]] | None = None
    """It averages to 1."""

    @staticmethod
    def of(record: dict[str, Any]) -> "BandPlan":
        readers: dict[str, Callable[[Any], Any]] = {
            "units": lambda pairs: tuple(Units(*pair) for pair in pairs),
            "model": Model.of,
            "stripes": lambda axes: Stripes(*axes),
            "reference": Reference.of,
            "noise": lambda fields: SharpNoise(**fields),
            "remainder": lambda fields: Remainder(**fields),
        }
        return BandPlan(**{k: readers[k](v) if k in readers else v for k, v in record.items()})


def plan_band(found: Preparation, images: Images, band: int, region: Window) -> BandPlan:
    trial, reference = found.trial, found.references[band]
    learnt, units, settings = trial.learnt[band], trial.units[band], trial.settings
    # Much of the stand-in's error is chance, and falls with the number of equations.
    sampled = max(math.sqrt(learnt.equations.counts.sum() / math.prod(region[2:])), 1 / 4)

    def plain() -> BandPlan:
        return BandPlan(
            units=units,
            model=learnt.model,
            stripes=learnt.stripes,
            reference=reference,
            stand_in_error=learnt.fit.stand_in_error() * sampled,
            residual_spectrum=_residual_spectrum(learnt),
        )

    if settings.sharp_noise == 0 and not settings.whiten:
        return plain()
    scale, offset = trial.images.calibration(band)[0]
    true = Units(scale * units[0].centre + offset, scale * units[0].spread)

    def by_spectra() -> tuple[BandPlan, float]:
        spectra = Spectra(learnt, warped=reference.displacement is not None)
        given = _given_noise(settings.sharp_noise, true.spread, reference, images)
        return replace(
            plain(), noise=SharpNoise() if given == 0 else spectra.noise(given)
        ), spectra.unlike

    learned, left = together(by_spectra, lambda: _checked(found, band, true))
    plan, unlike = learned
    mixable = not settings.mixed and 1 < images.sharp.bands <= _MOST_MIXED
    if mixable and (unlike > _UNLIKE or plan.model.whitening):
        every = replace(images, sharp_bands=tuple(range(images.sharp.bands)))
        windows, footprint = trial.windows, trial.geometry.footprint
        mixer = Mixer(every, band, windows, footprint, learnt.fit.h, reference.displacement)
        left = replace(left, mix_gain=mixer.gains()[images.sources(band)[0][1]])
    return replace(plan, remainder=replace(left, unlike=unlike))


def _residual_spectrum(learnt: Learnt) -> list[list[float]] | None:
    equations, (_, residuals, robust) = learnt.equations, learnt.weighing
    kept = equations.mask & pixels_of(robust > 0, equations.y)
    power = welch(residuals.plain, kept, _SPECTRUM_SIDE)
    return (power / power.mean()).tolist() if power is not None and power.any() else None


def _given_noise(
    sigma: float | None, spread: float, reference: Reference, images: Images
) -> float | None:
    """The variance of the reference's noise in its `Units`, of which one is `spread`."""
    if not sigma:
        return sigma
    variance = (sigma / spread) ** 2 * sum(weight**2 for weight in reference.mix or [1])
    if variance >= 1:
        raise InputError(
            f"--sharp-noise {sigma:g} is more than the standard deviation of "
            f"{images.sharp.name}, {abs(spread):.3g}; give it in that image's units"
        )
    return variance


def _checked(found: Preparation, band: int, true: Units) -> Remainder:
    trial, field = found.trial, found.references[band].displacement
    learnt, (down, across) = trial.learnt[band], found.unresolved[band].tolist()
    checks = Checks(learnt, places_of(trial.geometry.footprint, trial.windows, BIN), field)
    trend, parallax = checks.width_trend(), checks.parallax()
    return Remainder(
        down=down,
        across=across,
        curve=curve_likeness(learnt, true.spread, true.centre),
        bent_stripes=float(found.striped[band] and field is not None),
        rival=learnt.rival,
        trend_down=trend[0],
        trend_across=trend[1],
        parallax_down=parallax[0],
        parallax_across=parallax[1],
        seams=seam_effect(learnt),
    )
