"""Kernels on pixels of another size."""

import math
from dataclasses import replace
from functools import lru_cache
from numbers import Real

import numpy as np
import torch
from numpy.typing import NDArray

from blurid.filtering.kernel_files import pixel_angles
from blurid.filtering.kernels import LONGEST_SIDE
from blurid.rasters.base import Raster
from blurid.rasters.pair import pixel_size
from blurid.result.field import KernelField, Uncertainty
from blurid.runtime.diagnostics import warn
from blurid.runtime.errors import InputError

Array = NDArray[np.float64]

_SAME = 0.02  # Scales that differ by less are one. Pixels in degrees vary by that over a scene.
_LOBES = 4  # Of Lanczos's window.
_OVERRIDE = "pass --kernel-oversampling to say otherwise, 1 for the taps as they are"


def check_oversampling(oversampling: object) -> None:
    usable = isinstance(oversampling, Real) and 1 / 64 <= float(oversampling) <= 64
    if oversampling is not None and not usable:
        raise InputError(
            f"kernel_oversampling must be a number from 1/64 to 64, got {oversampling!r}"
        )


def at_scale(
    field: KernelField, raster: Raster | None, oversampling: float | None = None
) -> KernelField:
    """The kernels for the pixels of `raster`, if a file or `oversampling` gives another size."""
    if oversampling is not None:
        (down, across), why = (float(oversampling),) * 2, None
    elif stated := _stated(field, raster):
        (down, across), why = stated
    else:
        return field
    if max(abs(down - 1), abs(across - 1)) < _SAME:
        return field if field.ratio == 1 else _on_own_taps(field)
    name = raster.name if raster else "the image"
    if max(np.divide(field.taps.shape[-2:], (down, across))) > LONGEST_SIDE:
        raise InputError(
            f"at {down:.3g} taps to a pixel of {name}, the kernel would be over "
            f"{LONGEST_SIDE} pixels a side; {_OVERRIDE}"
        )
    if why:
        count = f"{down:.3g}" if math.isclose(down, across) else f"{down:.3g} x {across:.3g}"
        warn(
            "kernel-resampled",
            f"the kernel has {count} taps to a pixel of {name} by {why}, so it is resampled; "
            f"{_OVERRIDE}",
        )
    taps, matrices = field.taps.numpy(), []
    for axis, count_along in enumerate((down, across)):
        line = taps.sum((0, 1, 2, 4 - axis))
        # A fit leads from one image to another, so the pixel's own blur is in both and not in it.
        if field.pixel_sizes and field.ratio == 1 and count_along > 1:
            matrices.append(_low_pass(len(line), 1 / count_along, field.phase[axis]))
        else:
            start = field.phase[axis] if field.pixel_sizes else _half_step(line)
            matrices.append(_shares(len(line), 1 / count_along, start))
    scaled = torch.from_numpy(matrices[0] @ taps @ matrices[1].T)
    known = (_rescaled(each, down / field.ratio) for each in field.uncertainties)
    field = replace(field, taps=scaled, ratio=1, phase=(0.0, 0.0), uncertainties=tuple(known))
    return replace(field, pixel_sizes=(), oversampling=None, tap_angles=None)


def _stated(field: KernelField, raster: Raster | None) -> tuple[tuple[float, float], str] | None:
    """The taps to a pixel, down and across, and what says so. None if a fit's own grid serves."""
    if raster and field.pixel_sizes and (size := pixel_size(raster)):
        down, across = np.divide(size, field.pixel_sizes[0]).tolist()
        if max(abs(down - 1), abs(across - 1)) < _SAME:
            return None
        why = f"their sizes, {field.pixel_sizes[0][1] / field.ratio:.3g} m and {size[1]:.3g} m"
        return (down * field.ratio, across * field.ratio), why
    if raster and field.tap_angles and raster.annotations.fits_header:
        from astropy.io.fits import Header

        if angles := pixel_angles(Header.fromstring(raster.annotations.fits_header)):
            down, across = np.divide(angles, field.tap_angles).tolist()
            if field.oversampling and abs(across / field.oversampling - 1) > _SAME:
                raise InputError(
                    f"the kernel has OVERSAMP = {field.oversampling:g}, but {across:.3g} taps to a "
                    f"pixel of {raster.name} by their pixel scales; pass --kernel-oversampling"
                )
            return (down, across), "their pixel scales"
    return ((field.oversampling,) * 2, "its OVERSAMP") if field.oversampling else None


def _on_own_taps(field: KernelField) -> KernelField:
    """A fit of two resolutions, for an image whose pixels are those of its sharp image."""
    known = tuple(_rescaled(each, 1 / field.ratio) for each in field.uncertainties)
    return replace(field, ratio=1, uncertainties=known)


def _rescaled(known: Uncertainty, factor: float) -> Uncertainty:
    """For pixels that are `factor` times the fit's. Its residuals say nothing of those."""
    steps = np.linspace(0, 1, known.mtf_errors.shape[1])
    errors = np.array([np.interp(steps / factor, steps, line) for line in known.mtf_errors])
    return known._replace(mtf_errors=errors, residuals=None)


def _half_step(line: Array) -> float:
    """½ if an even count of taps is centred between the middle two, as optical models have it."""
    offset = line @ (np.arange(len(line)) - len(line) // 2) / line.sum()
    return 0.5 * (len(line) % 2 == 0 and offset < -0.25)


def _low_pass(length: int, factor: float, start: float) -> Array:
    """(new taps, old taps), which keeps the transfer function up to the new Nyquist frequency."""
    old = (np.arange(length) - length // 2 + start) * factor
    reach = math.ceil(abs(old).max()) + _LOBES
    distances = np.arange(-reach, reach + 1)[:, None] - old
    weights = np.sinc(distances) * np.sinc(distances / _LOBES) * (abs(distances) < _LOBES)
    return np.asarray(weights / weights.sum(0))


def stretched(taps: Array, factors: tuple[float, float]) -> Array:
    """Kernels that are `factors` times as tall and as wide, about their origins.

    Each new tap holds the light that falls on it, so a factor of 1 / 3 sums 3 x 3 taps.
    """
    if factors == (1, 1):
        return taps
    down, across = map(_shares, taps.shape[-2:], factors)
    return np.asarray(down @ taps @ across.T)


@lru_cache(128)
def _shares(length: int, factor: float, start: float = 0.0) -> Array:
    """(new taps, old taps), from a cubic spline through the cumulative sum of the old."""
    from scipy.interpolate import CubicSpline

    edges = (np.arange(-1, length + 2) - length // 2 - 0.5 + start) * factor
    sums = np.tri(length + 3, length, -2)
    reach = math.ceil(abs(edges[[1, -2]]).max() - 0.5 - 1e-9)
    new_edges = (np.arange(-reach, reach + 2) - 0.5).clip(edges[1], edges[-2])
    summed: Array = CubicSpline(edges, sums, bc_type="clamped")(new_edges)
    return np.diff(summed, axis=0)
