"""The kernel as a Gaussian plus Hermite functions, whose response to any edge has a closed form.

The Gaussian's covariance maps the plane to one where it is round. There, each term is a derivative
of a Gaussian across the edge, times a harmonic of the edge's direction. Terms at the Gaussian's own
scale give skew, flat tops and ringing. Wider ones give halos and the lobes of sharpening.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.fft import next_fast_len
from scipy.special import factorial, ndtr

from blurid.result.quality import Array
from blurid.single_image.drawn.basis import RATIO

_PROFILES = np.array(
    [(1, order) for order in range(2, 11)] + [(2, order) for order in range(5)] + [(4, 0), (4, 2)]
)
"""The scale and the order of each function across the edge."""

_TERMS = np.array(
    [
        (profile, harmonic, turn)
        for profile, (_, order) in enumerate(_PROFILES)
        for harmonic in range(order % 2, min(order, 6) + 1, 2)
        for turn in range(1 + (harmonic > 0))
    ]
)
PROFILE, HARMONIC, SINE = _TERMS.T
SCALE, ORDER = _PROFILES[PROFILE].T
WAVE = 2 * HARMONIC - SINE
"""Of each term. The first is the Laplacian of the Gaussian."""

_STEP, _REACH = 0.04, 14.0  # Of the tables of profiles, in standard deviations.


@dataclass(frozen=True)
class Shape:
    root: Array
    """The symmetric square root of the Gaussian's covariance, in pixels."""
    weights: Array
    """Of the terms."""

    @staticmethod
    def gaussian(sigma: float, pixel_size: tuple[float, float] | None = None) -> "Shape":
        """It is round on the ground, where the pixels need not be square."""
        sides = np.array(pixel_size or (1.0, 1.0))
        return Shape(np.diag(sigma * np.sqrt(sides.prod()) / sides), np.zeros(len(_TERMS)))

    @property
    def widest(self) -> float:
        return float(np.linalg.eigvalsh(self.root)[-1])

    def seen_from(self, angles: Array) -> tuple[Array, Array]:
        """Across edges with these normals: the Gaussian's σ, and the angle where it is round."""
        down, across = self.root @ np.stack([np.cos(angles), np.sin(angles)])
        return np.hypot(down, across), np.arctan2(across, down)

    def stretched(self, mean: float, cosine: float = 0.0, sine: float = 0.0) -> "Shape":
        """Wider by the exponential of mean + cosine cos 2ψ + sine sin 2ψ, at the angle ψ."""
        logarithm = np.array([[mean + cosine, sine], [sine, mean - cosine]])
        covariance = self.root @ _applied(np.exp, 2 * logarithm) @ self.root
        return replace(self, root=_applied(np.sqrt, covariance))

    def simplified(self) -> "Shape":
        """The nearest Gaussian less a multiple of its Laplacian.

        The Gaussian that best fits a sharpened edge is far narrower than the one that was
        sharpened, and would need many terms to undo.
        """
        rates, zooms = np.linspace(0, 3, 60), np.linspace(1, 2.4, 29)
        core, terms = _radial(rates)
        mean = core + terms.real @ (self.weights * (HARMONIC == 0))
        cores, terms = _radial(np.outer(zooms, rates))
        gaps, laplacians = mean - cores, terms[..., 0].real
        amounts = (gaps * laplacians).sum(1) / (laplacians**2).sum(1)
        misfits = ((gaps - amounts[:, None] * laplacians) ** 2).mean(1)
        best = np.argmin(np.sqrt(misfits) + 0.03 * zooms)
        return Shape(self.root * zooms[best], amounts[best] * np.eye(len(_TERMS))[0])

    def responses(self, turned: Array) -> "Responses":
        """To edges at these angles, as `seen_from` gives them."""
        step, profiles = _tables()
        if not self.weights.any():
            return Responses(step[None])
        owners = PROFILE[:, None] == np.arange(len(_PROFILES))
        return Responses(
            step
            + ((waves(turned)[:, WAVE] * self.weights) @ owners).astype(np.float32) @ profiles.T
        )

    def taps(self, size: tuple[int, int], changes: Array | None = None) -> Array:
        """The kernel at `RATIO` taps to a pixel, or one for each of these changes of its weights.

        Edges cannot show a shift, so it is centred.
        """
        weights = self.weights + (0 if changes is None else changes)
        side = next_fast_len(max(size) + round(16 * RATIO * self.widest), real=True)
        grid = np.meshgrid(np.fft.fftfreq(side), np.fft.rfftfreq(side), indexing="ij")
        rates = np.stack(grid, -1) @ self.root * (2 * np.pi * RATIO)
        held = np.linalg.norm(rates, axis=-1) < 7
        core, terms = spectra(rates[held])
        delays = (weights * SCALE)[..., ORDER == 1] @ rates[held].T
        rows, columns = (np.arange(n) - n // 2 for n in size)

        def inverse(values: NDArray[Any]) -> Array:
            transform = np.zeros(held.shape, complex)
            transform[held] = values
            return np.fft.irfft2(transform, (side, side))[rows[:, None], columns]

        transforms = (core + weights @ terms.T) * np.exp(-1j * delays)
        kernels = np.apply_along_axis(inverse, -1, transforms)
        return np.asarray(kernels / kernels.sum((-2, -1), keepdims=True))


@dataclass(frozen=True)
class Responses:
    """Tables of the response to a step from -½ to ½: one for each edge, or one for all."""

    tables: Array

    def at(self, distances: Array) -> tuple[Array, Array]:
        """The value and the slope at (edges, N) distances, in standard deviations."""
        index, part = _locate(distances)
        index += np.arange(len(self.tables))[:, None] * self.tables.shape[1]
        before = self.tables.take(index)
        rise = self.tables.take(index + 1) - before
        return before + part * rise, rise / _STEP


def profiles_at(distances: Array) -> Array:
    """What each profile adds to the response, on a new last axis."""
    (index, part), profiles = _locate(distances), _tables()[1]
    before = profiles[index]
    return np.asarray(before + part[..., None] * (profiles[index + 1] - before))


def waves(turned: Array) -> Array:
    """1, sin ψ, cos ψ, sin 2ψ and so on, at each angle ψ."""
    index = np.arange(WAVE.max() + 1)
    return np.asarray(np.cos(turned[:, None] * ((index + 1) // 2) - index % 2 * np.pi / 2))


def spectra(rates: Array) -> tuple[Array, NDArray[Any]]:
    """The transforms of the Gaussian and of each term, at (N, 2) radians per σ."""
    down, across = rates.T
    core, profiles = _radial(np.hypot(down, across))
    return core, profiles * waves(np.arctan2(across, down))[:, WAVE]


def _radial(rates: Array) -> tuple[Array, NDArray[Any]]:
    """The Gaussian's transform at radians per σ, and on a new last axis each term's profile's."""
    core, (scales, orders) = np.exp(-(rates[..., None] ** 2) / 2), _PROFILES.T
    profiles = (1j * scales * rates[..., None]) ** orders * core ** (scales**2)
    profiles = profiles / np.sqrt(factorial(orders)) - core * (orders == 0)
    return core[..., 0], profiles[..., PROFILE]


def _locate(distances: Array) -> tuple[NDArray[np.int_], Array]:
    places = (distances.clip(-_REACH, _REACH) + _REACH) / _STEP
    whole = np.floor(places)
    return whole.astype(int), places - whole


@cache
def _tables() -> tuple[Array, Array]:
    distances = np.arange(round(2 * _REACH / _STEP) + 2) * _STEP - _REACH
    profiles = []
    for scale, order in _PROFILES:
        u = distances / scale
        if order == 0:
            profiles.append(ndtr(u) - ndtr(distances))
            continue
        hermite = np.polynomial.HermiteE.basis(order - 1)(-u)
        profiles.append(hermite * np.exp(-u * u / 2) / np.sqrt(2 * np.pi * factorial(order)))
    return (ndtr(distances) - 0.5).astype(np.float32), np.stack(profiles, -1, dtype=np.float32)


def _applied(function: np.ufunc, symmetric: Array) -> Array:
    values, axes = np.linalg.eigh(symmetric)
    return np.asarray(axes * function(values) @ axes.T)
