"""Figures of a kernel in any direction, where `quality.py` has those of the two axes."""

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import NdBSpline, make_interp_spline

from blurid.result.quality import Array

_RAYS = 24
_SAMPLES_PER_TAP = 3


def transfer_across(kernels: Array, normal: Array, cycles: Array) -> NDArray[np.complex128]:
    """The transfer function of each kernel along this unit vector, at `cycles` to a tap."""
    down, across = (
        np.exp(-2j * np.pi * np.outer(cycles * part, np.arange(n) - n // 2))
        for part, n in zip(normal, kernels.shape[-2:], strict=True)
    )
    return np.asarray(((down.real @ kernels + 1j * (down.imag @ kernels)) * across).sum(-1))


def spread_across(kernel: Array, normal: Array, zoom: float = 1.0) -> Array:
    """The line spread along this unit vector, magnified by `zoom`, by the Fourier slice theorem."""
    length = 2 * max(kernel.shape) + 1
    cycles = np.fft.rfftfreq(length) * zoom
    spectrum = transfer_across(kernel, normal, cycles) * (cycles <= 0.5)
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
    rays = _rays(kernels, turns)
    rays -= rays.max((1, 2), keepdims=True) / 2
    # The last crossing, so that a defocused star is as wide as its ring.
    samples = rays.shape[-1]
    last = (samples - 1 - (rays[..., ::-1] > 0).argmax(-1)).clip(max=samples - 2)
    inside, outside = np.moveaxis(np.take_along_axis(rays, last[..., None] + [0, 1], -1), -1, 0)
    part = (inside / np.maximum(inside - outside, 1e-300)).clip(0, 1)
    lengths = np.where((rays > 0).any(-1), last + part, 1) / (_SAMPLES_PER_TAP * ratio)
    # For an ellipse, 1 / r² has just a mean and a second harmonic.
    inverse = (lengths + np.roll(lengths, _RAYS // 2, 1)) ** -2
    harmonic = -2 * (inverse * np.exp(2j * turns)).mean(1) / inverse.mean(1)
    elongation = np.arctanh(abs(harmonic).clip(max=0.999)) * np.exp(1j * np.angle(harmonic))
    return np.stack([2 * np.sqrt((lengths**2).mean(1)), elongation.real, elongation.imag], 1)


def _rays(kernels: Array, turns: Array) -> Array:
    """Cubic splines of the cores, sampled outward from the origin: (kernels, turns, samples)."""
    middle = np.array(kernels.shape[1:]) // 2
    reach = min(abs(np.argwhere(kernels[0] > kernels[0].max() / 4) - middle).max() + 4, *middle)
    (top, left), places = middle - reach, np.arange(-reach, reach + 1)
    cores = kernels[:, top : top + len(places), left : left + len(places)]
    spline = make_interp_spline(places, np.eye(len(places)))
    coefficients = np.moveaxis(spline.c @ cores @ spline.c.T, 0, -1)
    radii = np.arange(reach * _SAMPLES_PER_TAP) / _SAMPLES_PER_TAP
    points = radii[:, None] * np.stack([-np.sin(turns), np.cos(turns)], 1)[:, None]
    rays: Array = NdBSpline((spline.t, spline.t), coefficients, 3)(points)
    return np.moveaxis(rays, -1, 0)
