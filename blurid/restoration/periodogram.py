"""Learning a band's spectrum and noise from excerpts spread over the image."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from blurid.convolution.correlation import fast_length
from blurid.rasters.base import Patch, Raster
from blurid.restoration.blockiness import compression_error
from blurid.restoration.clipping import Limits
from blurid.restoration.defects import DefectFinder, lone_lines
from blurid.restoration.excerpts import Excerpt, best_excerpts
from blurid.restoration.gaps import Mask, nearby_mean, nearness, settle
from blurid.restoration.likelihood import likeliest
from blurid.restoration.points import white_noise_bound
from blurid.restoration.profiles import Pixels
from blurid.restoration.spectrum import FAINTEST_NOISE, BandModel, Spectra
from blurid.restoration.whittle import Array
from blurid.result.field import KernelField

_SIDE = 128
_REFILLS = 3
_NOISIEST = 8.0  # The most noise power that a sound excerpt has, over the median's.
_LOUDEST_NOISE = 1e4  # Relative to the contrast. It leaves only the mean, and more would overflow.


class Survey(NamedTuple):
    """What the excerpts of one band show, in the units of `model`."""

    model: BandModel
    """The likeliest one, if the kernel is right."""
    shape: tuple[int, int]
    power: Array
    """The mean periodogram, on the half spectrum of a grid of this `shape`."""
    spectra: Tensor
    """The transforms of the tapered excerpts that it is the mean of."""
    taps: Array
    """The kernel under each excerpt, or just one if it is the same everywhere."""
    noise: float | None
    """What the caller says it is."""
    least_noise: float
    """What it is known to reach: that, or the error of compression."""
    most_noise: float
    """What the smoother half of the pixels allows it to be, if it is white."""
    limits: Limits = Limits()


def survey(
    raster: Raster,
    band: int,
    field: KernelField,
    noise: float | None = None,
    saturation: float | None = None,
) -> Survey | None:
    """Of one band, or None if it has no valid pixel. The levels are in stored units."""
    side = max(_SIDE, fast_length(3 * max(field.taps.shape[-2:])))
    if not (excerpts := best_excerpts(raster, band, side)):
        return None
    finder = DefectFinder.under(field.taps[:, :, band].flatten(0, 1))
    limits = Limits.of([Patch(each.values, each.valid) for each in excerpts], saturation)
    excerpts = _without(_without(excerpts, limits.unusable), finder.find)
    found = _fitted(excerpts, _kernels_under(excerpts, raster, field, band), side, noise)
    # A faulty line that passes for scene lays the same ridge in the spectrum as stripes on all
    # lines do. Removing stripes that are not there would cost detail everywhere.
    if any(found.model.stripes) and (rest := _without(excerpts, lone_lines)) is not excerpts:
        found = _fitted(rest, _kernels_under(rest, raster, field, band), side, noise)
    return found._replace(limits=limits)


def _fitted(excerpts: list[Excerpt], taps: Tensor, side: int, noise: float | None) -> Survey:
    values, valid = map(torch.from_numpy, _stacked(excerpts))
    pixels = values if (whole := bool(valid.numpy().all())) else values[valid]
    deviation, level = map(float, torch.std_mean(pixels, correction=0))
    contrast = deviation or abs(level) or 1.0
    values = values.sub_(level).div_(contrast).float()
    known = compression_error(excerpts) if noise is None else noise
    known = min(known / contrast, _LOUDEST_NOISE)
    loudest = white_noise_bound(values.numpy(), None if whole else valid.numpy())

    shape = excerpts[0].window[2:]
    passed = passed_under_taper(taps.numpy(), shape)
    # A margin keeps the two ends of an excerpt from being filled as if they were neighbours.
    frame = (fast_length(side + 16),) * 2
    if not whole:
        margins = (0, frame[1] - shape[1], 0, frame[0] - shape[0])
        values, valid = (torch.nn.functional.pad(each, margins) for each in (values, valid))
        values = nearby_mean(values, valid, nearness(frame, values.device))
    for refills_left in reversed(range(1 if whole else _REFILLS)):
        inside = np.s_[:, : shape[0], : shape[1]]
        power, spectra = _periodogram(values[inside], valid[inside], torch.from_numpy(passed))
        model = likeliest(power, passed, shape, (level, contrast), known)
        if refills_left:  # A rough fill passes for noise, so fill by the model and fit again.
            unexplained = Spectra.of(taps.float(), model, frame).unexplained
            values = settle(values, valid, unexplained, model.noise)
    given = None if noise is None else max(known, FAINTEST_NOISE)
    model = replace(model, noise=given or model.noise)
    return Survey(model, shape, power, spectra, taps.numpy(), given, known, loudest)


def _stacked(excerpts: list[Excerpt]) -> tuple[Pixels, Mask]:
    exact = np.promote_types(excerpts[0].values.dtype, np.float32)
    values = np.stack([excerpt.values for excerpt in excerpts], dtype=exact)
    return values, np.stack([excerpt.valid for excerpt in excerpts])


def _without(
    excerpts: list[Excerpt], find: Callable[[Pixels, Mask | None], Mask | None]
) -> list[Excerpt]:
    """The excerpts that have no defect if most have none, and else all, with theirs as gaps."""
    values, valid = _stacked(excerpts)
    if (defects := find(values, None if valid.all() else valid)) is None:
        return excerpts
    if not (valid & ~defects).any():
        return excerpts
    if (clean := ~defects.any((1, 2))).mean() > 0.75:
        return list(compress(excerpts, clean.flat))
    return [e._replace(valid=v) for e, v in zip(excerpts, valid & ~defects, strict=True)]


def _kernels_under(
    excerpts: list[Excerpt], raster: Raster, field: KernelField, band: int
) -> Tensor:
    """The kernel at the middle of each excerpt, or just one if it is the same everywhere."""
    if field.taps.shape[:2] == (1, 1):
        return field.taps[0, :, band]
    windows = np.array([excerpt.window for excerpt in excerpts])
    middles = (windows[:, :2] + windows[:, 2:] / 2) / raster.shape
    return torch.stack([field.at(row, column)[band] for row, column in middles])


def taper(shape: tuple[int, int]) -> Tensor:
    down, across = (torch.hann_window(length + 2, periodic=False)[1:-1] for length in shape)
    return torch.outer(down, across)


def _periodogram(values: Tensor, valid: Tensor, passed: Tensor) -> tuple[Array, Tensor]:
    """The mean power at each frequency, such that white noise shows its variance, and the spectra.

    Defects of any shape have power where the blur passes least. An excerpt is left out if it has
    more there than the others' noise explains, and more than even a field of stars could have.
    """
    window = taper((values.shape[-2], values.shape[-1]))
    means = values.flatten(1) @ window.flatten() / window.sum()
    spectra = torch.fft.rfft2((values - means[:, None, None]).mul_(window))
    powers = spectra.real.square().addcmul_(spectra.imag, spectra.imag).flatten(1)
    stopped = passed <= passed.quantile(0.1)
    leak = float(passed[stopped].mean() / passed.mean())
    faint = powers @ (stopped.flatten() / stopped.sum()).float()
    sound = ~(faint > _NOISIEST * faint.quantile(0.5) + 2 * leak * powers.mean(1))
    power: Tensor = (sound.float() @ powers).reshape(passed.shape)
    seen = torch.from_numpy(valid[sound].numpy().sum(0, np.int32))
    return (power.double() / (seen * window.square()).sum()).numpy(), spectra[sound]


def passed_under_taper(taps: Array, shape: tuple[int, int]) -> Array:
    """The mean share of power that a stack of kernels lets through, as `_periodogram` sees it.

    The taper smears the spectrum, which fills in its zeros. They would otherwise pass for noise.
    """
    size = [2 * length - 1 for length in taps.shape[-2:]]
    lags = np.fft.irfft2(np.square(abs(np.fft.rfft2(taps, size))).mean(0), size)
    down, across = map(_waves, size, shape)
    passed: Array = (down @ lags @ across[: shape[1] // 2 + 1].T).real
    return passed.clip(min=0)


@lru_cache(16)
def _waves(count: int, length: int) -> NDArray[np.complex128]:
    """The Fourier transform of `count` lags, each weighed by the taper's overlap with itself."""
    lags, window = np.fft.ifftshift(np.arange(count) - count // 2), np.hanning(length + 2)[1:-1]
    overlap = np.interp(
        lags, np.arange(1 - length, length), np.correlate(window, window, "full"), 0, 0
    )
    phases = -2j * np.pi * np.outer(np.fft.fftfreq(length), lags)
    return np.asarray(np.exp(phases) * overlap / overlap[0])
