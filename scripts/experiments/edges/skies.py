"""Star fields under a known blur. Nothing here uses blurid."""

from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage, special

from experiments.edges.scenes import Array, Optics

_STAMP = 96
_SKY = 200.0


class Field(NamedTuple):
    image: Array
    stars: Array
    """The row and the column of each single, unsaturated star."""


def seeing(fwhm: float, index: float = 3.0, elongation: float = 1.0, degrees: float = 0) -> Optics:
    """Moffat's profile and a square pixel. Its long axis is turned anticlockwise from the rows."""
    radius, turn = fwhm / (2 * np.sqrt(2 ** (1 / index) - 1)), np.radians(degrees)

    def transfer(down: Any, across: Any) -> Any:
        long = (np.cos(turn) * across - np.sin(turn) * down) * elongation**0.5
        short = (np.sin(turn) * across + np.cos(turn) * down) / elongation**0.5
        z = np.maximum(2 * np.pi * radius * np.hypot(long, short), 1e-9)
        lens = 2 * (z / 2) ** (index - 1) * special.kv(index - 1, z) / special.gamma(index - 1)
        return lens * np.sinc(down) * np.sinc(across)

    return transfer


def nebula(optics: Optics, seed: int, side: int, *, fronts: bool = False) -> Array:
    """Log-normal clouds of about 1, or shells with soft fronts, under the blur."""
    random = np.random.default_rng([seed, 2])
    down, across = fft.fftfreq(side)[:, None], fft.rfftfreq(side)
    cycles = np.maximum(np.hypot(down, across), 1 / side)
    field = fft.irfft2(fft.rfft2(random.standard_normal((side, side))) * cycles**-2.5)
    field = (field - field.mean()) / field.std()
    light = ndimage.gaussian_filter(1.0 + (field > -0.5) + (field > 0.5), 1.5) if fronts else None
    spectrum = fft.rfft2(np.exp(field) if light is None else light)
    return np.asarray(fft.irfft2(spectrum * optics(down, across)).clip(0))


def star_field(
    optics: Optics, seed: int, count: int = 60, side: int = 384, *, cluttered: bool = False
) -> Field:
    """Stars of 3,000 to 300,000 photons on a sky of 200, with the photons' noise.

    If it is `cluttered`, there are also as many galaxies and cosmic rays, a fifth as many close
    pairs, and as many stars as that which saturate.
    """
    random = np.random.default_rng(seed)
    # The pixels' own frequencies and their first aliases, which an undersampled star has.
    cycles = fft.fftfreq(3 * _STAMP, 1 / 3)
    down, across = cycles[:, None], cycles
    transfer = optics(down, across)
    light = np.zeros((side + _STAMP, side + _STAMP))

    def add(place: Array, flux: float, spectrum: Any = transfer) -> None:
        (top, left), (y, x) = place.astype(int), place % 1 + _STAMP // 2
        moved = spectrum * np.exp(-2j * np.pi * down * y) * np.exp(-2j * np.pi * across * x)
        folded = moved.reshape(3, _STAMP, 3, _STAMP).sum((0, 2))
        light[top : top + _STAMP, left : left + _STAMP] += flux * fft.ifft2(folded).real

    def sources(number: int) -> list[tuple[Array, float]]:
        places, fluxes = random.uniform(4, side - 4, (number, 2)), random.uniform(3.5, 5.5, number)
        return list(zip(places, 10**fluxes, strict=True))

    for place, flux in (stars := sources(count)):
        add(place, flux)
    ceiling = 1.5 * light.max() if cluttered else np.inf
    for place, flux in sources(count * cluttered):
        radii, skew = random.uniform(0.7, 3, 2), random.uniform(-1, 1)
        disc = 1 + (2 * np.pi) ** 2 * (
            (radii[0] * down) ** 2 + (radii[1] * (across + skew * down)) ** 2
        )
        add(place, flux / 3, transfer * disc**-1.5)
    for place, flux in sources(count // 5 * cluttered):
        add(place, flux)
        add(place + np.roll([random.uniform(1.5, 3.5), 0.5], random.integers(2)), flux / 2)
    for place, _ in sources(count // 5 * cluttered):
        add(place, 10 ** random.uniform(6, 6.7))
    image = random.poisson(
        _SKY + light[_STAMP // 2 : -_STAMP // 2, _STAMP // 2 : -_STAMP // 2].clip(0)
    ).astype(float)
    for place, flux in sources(count * cluttered):
        track = place + np.outer(np.arange(random.integers(1, 6)), random.uniform(-1, 1, 2))
        image[tuple(track.clip(0, side - 1).astype(int).T)] += flux**0.75
    return Field(image.clip(max=ceiling), np.array([place for place, _ in stars]))
