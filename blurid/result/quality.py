"""Image-quality figures of a kernel, per axis and in pixels of the blurred image.

The line spread function is the kernel summed along the other axis. Widths and edge responses come
from its band-limited interpolation, which is exact for a blur that the sharp grid resolves.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

Transfer = Callable[[NDArray[Any]], NDArray[Any]]
"""A sharp image's own transfer function along one axis, at cycles per sharp pixel."""

FREQUENCIES = np.arange(26) / 50
"""Where MTF curves are given, in cycles per blurred pixel. The last is Nyquist."""

PER_SIGMA = math.sqrt(8 * math.log(2))
"""The FWHM of a Gaussian over its standard deviation."""

_SAMPLES_PER_PIXEL, _LEAST_UPSAMPLING = 32, 8
_INCH = 0.0254


def figures(
    kernel: Array, ratio: int = 1, reference_mtf: Sequence[float | Transfer] | None = None
) -> dict[str, Array]:
    """The figures of docs/quality.md, and the centroid, of a kernel that sums to 1.

    Each is [vertical, horizontal]; the centroid is in taps from the origin. `ratio` is the number
    of taps to a blurred pixel. `reference_mtf` makes the figures absolute. For each axis it is a
    `Transfer`, or the MTF at the sharp image's Nyquist frequency of a Gaussian. Leading axes
    of `kernel` count several kernels.
    """
    lines = kernel.sum(-1), kernel.sum(-2)
    references = (1.0, 1.0) if reference_mtf is None else reference_mtf
    axes = [
        _along(line, ratio, own if callable(own) else partial(_gaussian, at_nyquist=own))
        for line, own in zip(lines, references, strict=True)
    ]
    return {name: np.stack([axis[name] for axis in axes], kernel.ndim - 2) for name in axes[0]}


def transfer(kernel: Array, ratio: int) -> Array:
    """The MTF of the kernel alone, at `FREQUENCIES`, for both axes."""
    return np.array([_modulus(kernel.sum(1), ratio), _modulus(kernel.sum(0), ratio)])


def niirs(rer: Sequence[float], pixel_size: Sequence[float], snr: float) -> float:
    """The rating by version 5 of the General Image Quality Equation. Sizes are in metres."""
    sharpness = math.log10(max(rer) * min(rer) ** 2) / 3
    inches = math.sqrt(math.prod(pixel_size)) / _INCH
    softness = 3.32 * (1 - math.exp(-1.9 / snr)) * sharpness - 2 * sharpness**4
    return 9.57 - 3.32 * math.log10(inches) + softness - 1.8 / snr


def _modulus(line: Array, ratio: int) -> Array:
    return np.asarray(abs(np.einsum("fn,...n", _waves(line.shape[-1], ratio), line)))


@lru_cache(maxsize=8)
def _waves(taps: int, ratio: int) -> NDArray[np.complex128]:
    return np.asarray(np.exp(-2j * np.pi * np.outer(FREQUENCIES / ratio, np.arange(taps))))


def _along(line: Array, ratio: int, reference: Transfer) -> dict[str, Any]:
    taps = line.shape[-1]
    centroid = line @ (np.arange(taps) - taps // 2)
    mtf = _modulus(line, ratio) * abs(reference(FREQUENCIES / ratio))

    # Odd, so that there is no lone Nyquist term, and quick to transform.
    length = min(b * 3**n for b in (5, 7, 9) for n in range(9) if b * 3**n > taps + 64 + ratio)
    before, wide = length // 2 - taps // 2, np.zeros((*line.shape[:-1], length))
    wide[..., before : before + taps] = line
    spectrum = np.fft.rfft(wide)
    absolute = reference(np.array([0.5]))[0] != 1
    if absolute:
        spectrum = _continued(spectrum, length, centroid[..., None])
        spectrum *= reference(np.arange(spectrum.shape[-1]) / length)
    upsampling = max(_SAMPLES_PER_PIXEL // ratio, _LEAST_UPSAMPLING)
    fine = np.fft.irfft(spectrum, length * upsampling)
    pixel = ratio * upsampling

    half = fine.max(-1, keepdims=True) / 2
    width = fine.shape[-1] - 1 - _first_reach(fine[..., ::-1], half) - _first_reach(fine, half)
    edge = fine.cumsum(-1)
    low, middle, high = (_first_reach(edge, level) for level in (0.4, 0.5, 0.6))
    # Interpolation rings about a kernel that the grid does not resolve, and the image does not.
    levels = edge if absolute else line.cumsum(-1)
    moduli = abs(spectrum)
    falls = np.where(moduli.min(-1) <= 0.5, _first_reach(-moduli, -0.5), moduli.shape[-1] - 0.5)
    return {
        "mtf": mtf,
        "mtf_nyquist": mtf[..., -1],
        "mtf50": falls * ratio / length,
        "fwhm": width / pixel,
        "rer": _at(edge, middle + pixel / 2) - _at(edge, middle - pixel / 2),
        "edge_slope": 0.2 * pixel / np.maximum(high - low, 1e-3),
        "overshoot": np.maximum(levels.max(-1) - 1, -levels.min(-1)).clip(min=0),
        "centroid": centroid,
    }


def _continued(spectrum: NDArray[Any], length: int, centroid: Array) -> NDArray[Any]:
    """A spectrum carried on as a Gaussian past the sharp image's Nyquist frequency.

    A pair shows nothing there, but a reference that is not band-limited still passes some of it.
    """
    last, end = spectrum.shape[-1] - 1, spectrum[..., -1:]
    further = np.arange(last + 1, 4 * last)
    decay = abs(end).clip(max=1) ** ((further / last) ** 2 - 1)
    delay = np.exp(-2j * np.pi * (further - last) * (length // 2 + centroid) / length)
    return np.concatenate([spectrum, end * decay * delay], -1)


def _gaussian(frequencies: NDArray[Any], at_nyquist: float) -> Array:
    return np.asarray(at_nyquist ** (2 * frequencies) ** 2)


def _first_reach(curves: NDArray[Any], level: float | Array) -> Array:
    """The fractional index at which each of `curves` first rises to `level`."""
    index = np.argmax(curves >= level, -1, keepdims=True)
    before, after = (np.take_along_axis(curves, at, -1) for at in (index - 1, index))
    past = np.divide(after - level, after - before, out=np.zeros(index.shape), where=index > 0)
    return np.asarray(index - past)[..., 0]


def _at(curves: NDArray[Any], places: Array) -> Array:
    """Each of `curves` at its fractional index, and level beyond its ends."""
    last = curves.shape[-1] - 1
    places = np.clip(places, 0, last)[..., None]
    index = np.minimum(np.nan_to_num(places).astype(np.intp), last - 1)
    before, after = (np.take_along_axis(curves, at, -1) for at in (index, index + 1))
    return np.asarray(before + (places - index) * (after - before))[..., 0]
