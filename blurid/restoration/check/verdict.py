"""From what the image and the fit say of a kernel, to the model that the band is restored by."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from blurid.restoration.check.blindness import chance_of_no_such_blur
from blurid.restoration.check.finding import ODDS, Finding
from blurid.restoration.check.phase import reversal_gain
from blurid.restoration.check.risk import least_risk
from blurid.restoration.check.scoring import SLIGHT, Scorer, any_shape, polar
from blurid.restoration.check.search import search
from blurid.restoration.check.stationarity import uneven_noise
from blurid.restoration.likelihood import AXES
from blurid.restoration.periodogram import Survey, passed_under_taper
from blurid.restoration.regridding import centroids
from blurid.restoration.spectrum import BandModel, Stray, regridded
from blurid.restoration.whittle import Array
from blurid.result.field import Uncertainty
from blurid.runtime.diagnostics import Diagnostic

_NEARLY_ALL = 0.85  # Beyond this share of the detail left alone, the rest is not worth restoring.
_RESCALING_ERROR = 0.05  # Of a kernel at a width that the image chose, relative to its norm.
_LOW, _ROUGHLY = 0.15, 1.5  # A periodogram's floor is about this factor above this quantile.
_UNEVEN = 0.1  # Of the contrast. The error of JPEG is uneven too, and reaches 0.08 at quality 70.
_SPARSER = 0.01  # What a turn must gain. The asymmetry of a scene's own blur gives less.


class Verdict(NamedTuple):
    finding: Finding
    model: BandModel
    evidence: float = 0.0
    """The logarithm of the finding's likelihood over that of the kernel as it was given."""
    support: float = 0.0
    """The same over that of any smooth blur."""
    blind: bool = False
    """Whether the kernel was guessed from one image."""
    chance_of_harm: float = 0.0
    """Had the likeliest kernel been used, or 0 if it is too low to tell of."""

    def diagnostics(self) -> list[Diagnostic]:
        finding, remedy = self.finding, "estimate it from a pair, or pass --trust-kernel"
        if self.evidence or (finding.stray == 1 and self.support < -ODDS):
            return finding.diagnostics()
        left = "all" if finding.stray == 1 else f"{finding.stray:.0%}"
        left = f"{left} of the image's detail is left as it is"
        if self.blind and finding.stray > self.chance_of_harm:
            message = (
                "the kernel is a blind estimate, and the image does not tell it from the scene's "
                f"own softness, so {left}; {remedy} to use it as it is"
            )
            return [Diagnostic("kernel-unconfirmed", message)]
        if not self.chance_of_harm:
            return finding.diagnostics()
        done = f"the kernel is used at {finding.widths[0]:.0%} of its width"
        if finding.stray == 1 or finding.widths == (1, 1):
            done = left if finding.stray else "look for halos at edges"
        message = (
            "the image cannot tell the kernel from a narrower blur, and the chance that it makes "
            f"the image worse is {self.chance_of_harm:.0%}, so {done}; {remedy} if you are sure"
        )
        turned = Finding(finding.turn).diagnostics()
        return [*turned, Diagnostic("kernel-width-unconfirmed", message)]


def judged(survey: Survey, known: Uncertainty | None, scale: float, stray: float = 0) -> Verdict:
    """Check a band's kernel.

    Args:
        known: What its fit knows.
        scale: Takes stored values to true ones.
        stray: The least share of the scene to leave as it is.
    """
    shape, plain = survey.shape, survey.model
    if min(shape) < 16 * AXES:
        return Verdict(Finding(), plain)
    residuals = errors = np.zeros_like(survey.power)
    if known:
        errors = _transfer_variance(known.mtf_errors, shape)
        if known.residuals is not None and survey.noise is None:
            residuals = _beyond_noise(known.residuals / (scale * plain.contrast) ** 2, survey)
    scorer = Scorer(survey, residuals)
    doubt = 2.0 if known and known.flagged else 1.0
    outcome = search(scorer, survey.taps, doubt)
    measured = bool(known and known.residuals is not None and not known.flagged)
    finding, trial, model, harm = least_risk(scorer, outcome, survey, doubt, measured=measured)
    model = replace(model, noise=survey.noise or model.noise)
    share = finding.stray * (finding.stray > SLIGHT)
    if known and known.guessed:
        unearned = chance_of_no_such_blur(survey.taps, known, outcome.support)
        share = max(share, unearned * (unearned > 1 - _NEARLY_ALL))
    share = 1.0 if share > _NEARLY_ALL else share
    if _takes_scene_for_noise(survey, finding, model):
        stray = 1
    finding = finding._replace(stray=max(stray, share))
    if finding.stray < 1 and _is_reversed(survey, finding, model):
        finding = finding._replace(turn=finding.turn._replace(reversed=True))

    taps = finding.applied(survey.taps)
    passed = passed_under_taper(taps, shape)
    if finding.widths != (1, 1):
        errors = errors + _RESCALING_ERROR**2 * passed.mean() * (1 - passed).clip(min=0)
    scene, noise = model.powers(shape)
    power = finding.stray * any_shape(passed, shape) + errors + scorer.aliases(trial)
    if finding.stray or (power / (power + passed + noise / scene)).max() > SLIGHT:
        down, across = np.rint(centroids(taps.mean(0))).astype(int).tolist()
        model = replace(model, stray=Stray(finding.stray, power, shape, (down, across)))
    blind = bool(known and known.guessed)
    return Verdict(finding, model, outcome.evidence, outcome.support, blind, harm)


def _takes_scene_for_noise(survey: Survey, finding: Finding, model: BandModel) -> bool:
    if survey.noise is not None or not any(model.colour) or model.noise < _UNEVEN:
        return False
    uneven = uneven_noise(survey, finding.reshaped(survey.taps), model)
    return uneven > _UNEVEN**2 + survey.least_noise**2


def _is_reversed(survey: Survey, finding: Finding, model: BandModel) -> bool:
    """After another turn, either way is as likely. Otherwise the gain must be beyond doubt."""
    gain, error = reversal_gain(survey, finding.reshaped(survey.taps), model)
    return gain > (0 if any(finding.turn) else max(_SPARSER, math.sqrt(2 * ODDS) * error))


def _transfer_variance(mtf_errors: Array, shape: tuple[int, int]) -> Array:
    """At every frequency, from the MTF's standard errors along the two axes."""
    sizes, angles = polar(shape)
    steps = np.linspace(0, 0.5, mtf_errors.shape[1])
    down, across = (np.interp(sizes, steps, errors) for errors in np.nan_to_num(mtf_errors))
    variance: Array = (down * np.sin(angles)) ** 2 + (across * np.cos(angles)) ** 2
    return variance


def _beyond_noise(residuals: Array, survey: Survey) -> Array:
    """A pair's residual power above its white part, which the image shows for itself.

    Another image may be cleaner or in other units, so it is lowered to what this one can hold.
    """
    rows, columns = residuals.shape
    half = np.log(residuals[:, : columns // 2 + 1] + 1e-30)
    power = np.exp(regridded(half, (rows, columns), survey.shape))
    if not (power := (power - _ROUGHLY * np.quantile(power, _LOW)).clip(min=0)).any():
        return np.asarray(power)
    room = survey.power / (power + 1e-30)
    power *= min(1, _ROUGHLY * np.quantile(room, _LOW, weights=power, method="inverted_cdf"))
    return np.asarray(power.clip(max=gaussian_filter(survey.power, 1, mode=("wrap", "nearest"))))
