"""Test targets and bridges under a known blur. Nothing here uses blurid."""

from typing import Any

import numpy as np
from scipy import fft, ndimage

from experiments.edges.scenes import Array, Optics, line_spread

_FINE = 4


def haloed(optics: Optics, share: float, sigma: float) -> Optics:
    """With a `share` of the light scattered into a Gaussian halo. A negative share sharpens."""

    def transfer(down: Any, across: Any) -> Any:
        halo = np.exp(-2 * (np.pi * sigma) ** 2 * (down**2 + across**2))
        return optics(down, across) * (1 - share + share * halo)

    return transfer


def normal_of(degrees: float) -> Array:
    """Of an edge or a line that leans by this much from the columns."""
    return np.array([-np.sin(np.radians(degrees)), np.cos(np.radians(degrees))])


def straight(
    optics: Optics, degrees: float, width: float | None = None, shape: tuple[int, int] = (160, 128)
) -> Array:
    """A step from 0 to 1 through the middle, or a line of this `width`."""
    normal = normal_of(degrees)
    places, line = line_spread(optics, np.arctan2(normal[1], normal[0]))
    distances = np.tensordot(normal, np.indices(shape), 1) - normal @ shape / 2
    rises, falls = (
        np.interp(distances + way * (width or 0) / 2, places, line.cumsum()) for way in (1, -1)
    )
    return np.asarray(rises if width is None else rises - falls)


def exposed(scene: Array, snr: float, seed: int, texture: float = 0.0) -> Array:
    """With noise of 1 / `snr`, and waves or stains of this standard deviation."""
    noise, grain = np.random.default_rng(seed).standard_normal((2, *scene.shape))
    grain = ndimage.gaussian_filter(grain, 1.5)
    return np.asarray(0.3 + scene + noise / snr + texture * grain / grain.std())


def chequered_site(
    optics: Optics, ground: Array, side: float, degrees: float, grey: float = 0.0
) -> Array:
    """Four squares of this `side`, 1, 0, 1 and `grey`, amid a `ground`, all blurred together."""
    shape, normal = np.multiply(ground.shape, _FINE), normal_of(degrees)
    points = np.moveaxis(np.mgrid[: shape[0], : shape[1]], 0, -1) - shape / 2
    one, other = points @ normal, points @ (normal[::-1] * [1, -1])
    inside = (0.5 + _FINE * side - np.maximum(abs(one), abs(other))).clip(0, 1)
    board = (1 + (2 * one).clip(-1, 1) * (2 * other).clip(-1, 1)) / 2
    board += grey * (1 - board) * (one > other)
    scene = inside * board + (1 - inside) * np.kron(ground, np.ones((_FINE, _FINE)))
    down, across = fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])
    drawn = np.sinc(np.hypot(down, across))  # Drawing has blurred each border by one fine pixel.
    blurred = fft.irfft2(fft.rfft2(scene) * optics(_FINE * down, _FINE * across) / drawn)
    return np.asarray(blurred[::_FINE, ::_FINE])


def mtf_of(taps: Array, ratio: int, normal: Array, cycles: Array) -> Array:
    """Of a kernel, in the direction of a unit vector."""
    down, across = (
        np.exp(-2j * np.pi * np.outer(cycles * part / ratio, np.arange(side)))
        for part, side in zip(normal, taps.shape, strict=True)
    )
    return np.asarray(abs((down @ taps * across).sum(1) / taps.sum()))
