"""Making a pair's figures absolute with the sharp image's own blur, and rating an image."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blurid.result import wording
from blurid.result.layout import Layout
from blurid.result.measurement import Measurement
from blurid.result.quality import FREQUENCIES, Array, Transfer, figures, niirs, transfer
from blurid.result.reference import MeasuredReference, ReferenceMtf
from blurid.runtime.diagnostics import Diagnostic
from blurid.runtime.errors import InputError

_MOST_RESCALING = 1.55  # Warping a sharp image to a whole ratio changes its pixels by less.
_LEAST_SHARE = 0.15  # Of a mix, for a band's warnings to matter.


@dataclass(frozen=True)
class Reference:
    """The measured blur of the sharp image that one band is paired with."""

    kernel: Array
    spacing: Array
    """Of its taps along each axis, in sharp pixels."""
    width_errors: Array
    """Relative to the FWHM."""
    mtf_errors: Array
    warnings: list[Diagnostic]

    @property
    def transfers(self) -> list[Transfer]:
        return [partial(self._along, axis) for axis in (0, 1)]

    def _along(self, axis: int, frequencies: NDArray[Any]) -> NDArray[Any]:
        line, cycles = self.kernel.sum(1 - axis), frequencies * self.spacing[axis]
        delays = np.exp(-2j * np.pi * cycles)
        centred = np.polyval(line[::-1], delays) / delays ** (len(line) // 2)
        return np.asarray(centred * (cycles <= 0.5))


def reference_for(
    given: ReferenceMtf | None, layout: Layout, band: int, mix: Sequence[float] | None = None
) -> Reference | None:
    """What a kernel file says of the sharp image of the band at this index. None with no file."""
    if not isinstance(given, MeasuredReference):
        return None
    fit, numbers = given.fit, layout.mixed_bands or layout.band_pairs[band][:1]
    shares = dict(zip(numbers, np.abs(mix or np.ones(len(numbers))), strict=True))
    places = {found.band: n for n, found in enumerate(fit.bands) if found.measured}
    if len(fit.bands) == 1:
        places = dict.fromkeys(shares, 0)
    if not (known := [number for number in shares if number in places and shares[number]]):
        raise InputError(
            f"{given.name} has no measured kernel for sharp band {', '.join(map(str, shares))}; "
            "measure that band, or give --reference-mtf an MTF at Nyquist"
        )
    weights = np.array([shares[number] for number in known])
    weights, indexes = weights / weights.sum(), [places[number] for number in known]
    bands = [fit.bands[n] for n in indexes]
    kernels = [fit.bands[n].scene_kernel or fit.field.taps[0, 0, n].numpy() for n in indexes]
    # The bands were measured on the same ground, so their errors do not average out.
    return Reference(
        kernel=np.tensordot(weights, np.array(kernels), 1),
        spacing=_zoom(given.name, bands[0], layout) / fit.layout.ratio,
        width_errors=weights @ [np.divide(b.standard_errors.fwhm, b.fwhm) for b in bands],
        mtf_errors=np.tensordot(weights, [b.standard_errors.mtf for b in bands], 1),
        warnings=_warnings(given, indexes, weights) + _mistaken(given, layout),
    )


def _zoom(name: str, found: Measurement, layout: Layout) -> Array:
    """The pixels that were measured, in those of the pair's sharp grid."""
    if not (found.pixel_size and layout.pixel_size):
        return np.ones(2)
    zoom = np.divide(found.pixel_size, layout.pixel_size) * layout.ratio
    if abs(np.log(zoom)).max() > np.log(_MOST_RESCALING):
        raise InputError(
            f"{name} was measured on pixels {zoom.mean():.3g} times as large as the sharp "
            "image's; give --reference-mtf the kernel of the sharp image"
        )
    return np.asarray(zoom)


def _mistaken(given: MeasuredReference, layout: Layout) -> list[Diagnostic]:
    """With no pixel sizes to compare, only an image's shape hints at which one was measured."""
    own = given.fit.layout
    if (own.pixel_size and layout.pixel_size) or layout.ratio == 1 or own.shape != layout.shape:
        return []
    return [
        Diagnostic(
            "reference-mistaken",
            f"{given.name} was measured on an image of the blurred one's size, so it may not be "
            "the sharp image's; give --reference-mtf the kernel of the sharp image",
        )
    ]


def _warnings(given: MeasuredReference, indexes: list[int], weights: Array) -> list[Diagnostic]:
    fit = given.fit
    if fit.bands[0].method == "blind":
        return [
            Diagnostic(
                "reference-blind",
                f"{given.name} is a blind kernel, which leaves out the blur that any sharp image "
                "has, so the true blur is wider; measure the sharp image with --method edges",
            )
        ]
    doubted = {
        n: weight for n, weight in zip(indexes, weights, strict=True) if fit.bands[n].doubted
    }
    if sum(doubted.values()) < _LEAST_SHARE:
        return []
    names = ", ".join(wording.band_name(fit, n) for n in doubted)
    whose = f"band {names}" if len(fit.bands) > 1 else "the sharp image"
    message = f"the figures rest on the kernel of {whose}, which has a warning of its own; see that"
    return [Diagnostic("reference-doubted", message)]


def with_errors_of(
    reference: Reference, found: Measurement, kernel: Array, ratio: int
) -> Measurement:
    """A pair's measurement, with the errors of its reference added to its own."""
    wide, narrow = (
        figures(kernel, ratio, replace(reference, spacing=reference.spacing * zoom).transfers)
        for zoom in (np.exp(reference.width_errors), np.exp(-reference.width_errors))
    )
    added = {name: (wide[name] - narrow[name]) / 2 for name in wide if name != "centroid"}
    curves = [np.interp(FREQUENCIES / ratio, FREQUENCIES, each) for each in reference.mtf_errors]
    added["mtf"] = transfer(kernel, ratio) * curves
    added["mtf_nyquist"] = added["mtf"][:, -1]
    own = found.standard_errors
    both = {name: np.hypot(getattr(own, name), added[name]).tolist() for name in added}
    return replace(found, standard_errors=replace(own, **both))


def snr_of(found: Measurement) -> float:
    """The standard deviation of a pair's blurred image over its noise.

    It stands in for the SNR of GIQE 5, which is for a set difference of reflectance.
    """
    explained = min(max(found.r_squared, 0.0), 1 - 1e-8)
    return float((explained / (1 - explained)) ** 0.5)


def rated(found: Measurement, snr: float | None) -> Measurement:
    """A measurement with its NIIRS, if its pixel size and `snr` are known."""
    size, rer = found.pixel_size, np.array(found.rer)
    found = replace(found, snr=float(snr) if snr else None)
    if not (size and snr and rer.min() > 0):
        return found
    rating = niirs(found.rer, size, snr)
    error = niirs((rer + found.standard_errors.rer).tolist(), size, snr) - rating
    errors = replace(found.standard_errors, niirs=abs(error))
    return replace(found, niirs=rating, standard_errors=errors)
