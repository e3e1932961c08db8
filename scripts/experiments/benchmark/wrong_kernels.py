"""Blurs of many shapes, each with a kernel that is right, or wrong in a random way."""

import io
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy.special import j1

from blurid.simulation import preset, simulate

Array = NDArray[Any]

FAULTS = ("none", "size", "shape")

_PHOTOGRAPHS = ("astronaut", "brick", "camera", "chelsea", "coffee", "gravel", "moon", "page")
_SIDE = 384
_DOWN, _ACROSS = np.mgrid[-12:13, -12:13]
_RADII = np.hypot(_DOWN, _ACROSS) + 1e-6


def _bell(sigma: float, down: int = 0, across: int = 0) -> Array:
    squares = np.square(_DOWN - down) + np.square(_ACROSS - across)
    return np.asarray(np.exp(-squares / (2 * sigma**2)) / sigma**2)


SHAPES: dict[str, Callable[[float, float], Array]] = {  # Of a size near 1, and an angle.
    "gaussian": lambda size, angle: preset(f"gaussian:{1.6 * size},{size},{angle}"),
    "disk": lambda size, _: preset(f"disk:{2.8 * size}"),
    "line": lambda size, angle: preset(f"line:{7 * size},{angle}"),
    "airy": lambda size, _: np.square(j1(_RADII / size) / _RADII),
    "moffat": lambda size, _: (1 + np.square(_RADII / (2.2 * size))) ** -2.5,
    "exponential": lambda size, _: np.exp(-_RADII / size),
    "halo": lambda size, _: 0.7 * _bell(0.8 * size) + 0.3 * _bell(3.5 * size),
    "ghost": lambda size, _: _bell(size) + _bell(size, 3, -2) / 2,
    "ring": lambda size, _: np.exp(-np.square(_RADII - 2.5 * size) / 0.8),
}


class Case(NamedTuple):
    fault: str
    sharp: Array
    blurred: Array
    kernel: Array


def drawn(seed: int) -> Case:
    """On one of scikit-image's photographs. Two in five are then saved as JPEG."""
    from skimage import data

    rng, fault = np.random.default_rng(seed), FAULTS[seed % len(FAULTS)]
    sharp = getattr(data, rng.choice(_PHOTOGRAPHS))()[:_SIDE, :_SIDE].astype(float)
    sharp = sharp if sharp.ndim == 2 else sharp[..., 1]
    shape, other = rng.choice(list(SHAPES), 2, replace=False)
    size, angle = rng.uniform(0.7, 1.5), rng.uniform(0, 180)
    true = given = SHAPES[shape](size, angle)
    if fault == "size":
        given = SHAPES[shape](size * rng.uniform(0.75, 1.8), angle)
    elif fault == "shape":
        given = SHAPES[other](size * rng.uniform(0.8, 1.35), angle)
    noise = sharp.std() * 10 ** rng.uniform(-2.3, -1.2)
    blurred = simulate(sharp, true / true.sum(), noise=noise, seed=seed)
    if quality := int(rng.choice([0, 0, 0, 70, 90])):
        picture = Image.fromarray(blurred.round().clip(0, 255).astype(np.uint8))
        picture.save(file := io.BytesIO(), "JPEG", quality=quality)
        blurred = np.asarray(Image.open(file), float)
    return Case(fault, sharp, blurred, given / given.sum())
