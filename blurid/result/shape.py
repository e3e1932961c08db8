"""Figures of a kernel in any direction, where `quality.py` has those of the two axes."""

import numpy as np
from scipy import ndimage

from blurid.result.quality import Array

_RAYS = 24
_SAMPLES_PER_TAP = 8


def spread_across(kernel: Array, normal: Array, zoom: float = 1.0) -> Array:
    """The line spread along this unit vector, magnified by `zoom`, by the Fourier slice theorem."""
    length = 2 * max(kernel.shape) + 1
    cycles = np.fft.rfftfreq(length) * zoom
    down, across = (
        np.exp(-2j * np.pi * np.outer(cycles * part, np.arange(n) - n // 2))
        for part, n in zip(normal, kernel.shape, strict=True)
    )
    spectrum = (down @ kernel * across).sum(1) * (cycles <= 0.5)
    return np.fft.fftshift(np.fft.irfft(spectrum, length))


def angle_of(way: Array) -> float:
    """Of a direction given down and across: degrees anticlockwise from the rows, from 0 to 180."""
    return float(np.degrees(np.arctan2(-way[0], way[1])) % 180)


def half_maximum(kernels: Array, ratio: int) -> Array:
    """The contour at half the peak of each kernel, as astronomers quote it: (kernels, 3).

    First is the diameter in pixels of a circle of its area. The others are the components of its
    elongation, log(a / b) cos 2θ and log(a / b) sin 2θ, for axes a > b and the `angle_of` a.
    """
    turns = np.arange(_RAYS) * 2 * np.pi / _RAYS
    middle = np.array(kernels.shape[1:]) // 2
    reach = min(abs(np.argwhere(kernels[0] > kernels[0].max() / 4) - middle).max() + 4, *middle)
    radii = np.arange(reach * _SAMPLES_PER_TAP) / _SAMPLES_PER_TAP
    points = np.multiply.outer([-np.sin(turns), np.cos(turns)], radii) + reach
    top, left = middle - reach
    found = []
    for kernel in kernels[:, top : top + 2 * reach + 1, left : left + 2 * reach + 1]:
        rays = ndimage.map_coordinates(kernel, points, mode="nearest")
        rays -= rays.max() / 2
        # The last crossing, so that a defocused star is as wide as its ring.
        last = (len(radii) - 1 - (rays[:, ::-1] > 0).argmax(1)).clip(max=len(radii) - 2)
        inside, outside = rays[np.arange(_RAYS), [last, last + 1]]
        part = (inside / np.maximum(inside - outside, 1e-300)).clip(0, 1)
        lengths = np.where((rays > 0).any(1), last + part, 1) / (_SAMPLES_PER_TAP * ratio)
        # For an ellipse, 1 / r² has just a mean and a second harmonic.
        inverse = (lengths + np.roll(lengths, _RAYS // 2)) ** -2
        harmonic = -2 * (inverse * np.exp(2j * turns)).mean() / inverse.mean()
        elongation = np.arctanh(min(abs(harmonic), 0.999)) * np.exp(1j * np.angle(harmonic))
        found.append([2 * np.sqrt((lengths**2).mean()), elongation.real, elongation.imag])
    return np.array(found)
