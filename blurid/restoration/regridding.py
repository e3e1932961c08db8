"""Moving kernels from the sharp image's grid to that of the image to be restored."""

import math

import numpy as np
import torch
from numpy.typing import NDArray

from blurid.result.field import KernelField
from blurid.runtime.diagnostics import warn

Array = NDArray[np.float64]

_MARGIN = 6  # In blurred pixels: room for the tails of interpolation.
_NEGLIGIBLE_SHIFT = 1e-3
_WHOLE = 0.02  # In pixels. One measured centroid in 600 lies this near to a pixel's centre.


class CoarsenedField(KernelField):
    """Kernels that were found on a finer grid, so the image that they blur may be aliased."""


def on_blurred_grid(field: KernelField, *, keep_shift: bool = False) -> KernelField:
    """The blur that leads to the blurred image from a sharp image with the same pixels.

    With `keep_shift`, each kernel's centroid is moved to its origin, so undoing it moves nothing.
    """
    taps = field.taps.numpy()
    for axis, phase in zip((-2, -1), field.phase, strict=True):
        lines = np.moveaxis(taps, axis, -1)
        if field.ratio > 1:
            lines = lines @ _coarsening(lines.shape[-1], field.ratio, phase)
        taps = np.moveaxis(lines, -1, axis)
    if keep_shift:
        taps = moved(taps, -centroids(taps))
    elif field.ratio == 1:
        taps = moved(taps, np.array(field.phase))
    kind = CoarsenedField if field.ratio > 1 else KernelField
    regridded = torch.from_numpy(taps.copy())
    return kind(regridded, extent=field.extent, uncertainties=field.uncertainties)


def warn_if_off_centre(field: KernelField) -> None:
    """No image shows a shift. But bare taps that are off by whole pixels were likely cut amiss."""
    offsets = centroids(field.taps.numpy()).reshape(2, -1)
    whole = np.rint(offsets[:, :1])
    if not field.uncertainties and whole.any() and abs(offsets - whole).max() < _WHOLE:
        down, across = whole[:, 0].astype(int)
        warn(
            "kernel-off-centre",
            f"the kernel's centre is {down} taps down and {across} across from its origin, so "
            "the image is moved back by as much; pass --keep-shift to leave it in place",
        )


def centroids(taps: Array) -> Array:
    """Of kernels that sum to 1, from their origins: down and across, along a new first axis."""
    lines = taps.sum(-1), taps.sum(-2)
    return np.stack([line @ _offsets(line.shape[-1]) for line in lines])


def moved(taps: Array, by: Array) -> Array:
    """Kernels shifted down and across, by amounts that are shaped like `centroids`."""
    for axis, shift in zip((-2, -1), by, strict=True):
        if abs(shift).max() > _NEGLIGIBLE_SHIFT:
            lines = _shifted(np.moveaxis(taps, axis, -1), np.asarray(shift)[..., None, None])
            taps = np.moveaxis(lines, -1, axis)
    return taps


def _offsets(length: int) -> Array:
    return np.arange(length, dtype=np.float64) - length // 2


def _coarsening(length: int, ratio: int, phase: float) -> Array:
    """The matrix, (fine taps, coarse taps), that converts a kernel along one axis.

    A coarse sharp pixel is the mean of the fine ones that it covers, so that mean is divided out
    of the kernel. Several fine frequencies fold onto each coarse one and cannot be told apart:
    they are weighed by least squares, for a scene whose power falls as 1 / f².
    """
    coarse = _offsets(2 * (math.ceil(length / ratio / 2) + _MARGIN) + 1)
    frequencies = np.fft.fftfreq(len(coarse))
    aliases = frequencies + np.arange(-ratio, ratio + 1)[:, None]
    held = np.heaviside(ratio / 2 - abs(aliases), 0.5)
    aperture = np.sinc(aliases) / np.sinc((aliases / ratio).clip(-0.5, 0.5))
    weights = held * aperture / (aliases**2 + 1e-12)
    weights /= (weights * aperture).sum(0)
    positions = (_offsets(length) + phase) / ratio
    spectra = (weights * np.exp(-2j * np.pi * positions[:, None, None] * aliases)).sum(1)
    return np.fft.fftshift(np.fft.ifft(spectra).real, -1)


def _shifted(lines: Array, shift: Array) -> Array:
    """`lines` moved along their last axis, without any change to their MTF."""
    whole, length = np.rint(shift), lines.shape[-1]
    margin = _MARGIN + int(abs(whole).max())
    padded = np.pad(lines, [(0, 0)] * (lines.ndim - 1) + [(margin, margin + 1 - length % 2)])
    frequencies = np.fft.rfftfreq(padded.shape[-1])
    # A fraction's phase fades out just short of Nyquist, where a jump would give endless tails.
    delay = whole + (shift - whole) * (1 - (2 * frequencies) ** 12)
    spectra = np.fft.rfft(padded) * np.exp(-2j * np.pi * frequencies * delay)
    return np.fft.irfft(spectra, padded.shape[-1])
