"""Seeded scenes under seeded shake and defocus. Nothing here uses the blind method."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.io import loadmat
from scipy.signal import correlate, fftconvolve

from blurid.rasters.opening import open_raster

Array = NDArray[np.float64]

PHOTOGRAPHS = ("camera", "astronaut", "coffee", "chelsea", "rocket", "stereo_motorcycle", "coins")
SIDES = range(13, 28, 2)

_INSTANTS = 2000
_GAMMA = 2.2


class Case(NamedTuple):
    scene: str
    blur: str
    sharp: Array
    blurred: Array
    kernel: Array


def shake(side: int, rng: np.random.Generator) -> Array:
    """The trail of a trembling hand, which spans the window but for a pixel at each end.

    The velocity is a drift plus smooth noise. The hand lingers here and there, so the trail is
    uneven, and it lies anywhere between the pixels.
    """

    def wander(time: float, *shape: int) -> Array:
        noise = rng.standard_normal((*shape, 3 * _INSTANTS))
        smooth = ndimage.gaussian_filter1d(noise, time * _INSTANTS)[..., _INSTANTS:-_INSTANTS]
        return np.asarray(smooth * np.sqrt(2 * np.sqrt(np.pi) * time * _INSTANTS))

    velocity = wander(rng.uniform(0.04, 0.14), 2) + 0.4 * rng.standard_normal((2, 1))
    path = (velocity * np.exp(0.5 * wander(0.06))).cumsum(1)
    path -= (path.min(1, keepdims=True) + path.max(1, keepdims=True)) / 2
    path = path * (side - 3) / np.ptp(path, axis=1).max() + rng.uniform(-0.5, 0.5, (2, 1))
    down, across = np.maximum(1 - abs(np.arange(side)[:, None] - side // 2 - path[:, None]), 0)
    trail = ndimage.gaussian_filter(down @ across.T, rng.uniform(0, 0.6), mode="constant")
    return np.asarray(trail / trail.sum())


def defocus(side: int, rng: np.random.Generator) -> Array:
    """A slightly oval aperture that nearly fills the window, lit a little more on one side."""
    offsets = np.arange(side) - side // 2
    places = (offsets[:, None] + 1j * offsets) * np.exp(2j * np.pi * rng.random())
    radius = side / 2 - rng.uniform(0.5, 1.5)
    inside = (radius + 0.5 - np.hypot(places.real, places.imag * rng.uniform(1, 1.15))).clip(0, 1)
    disk = inside * (1 + rng.uniform(0, 0.2) * places.real / radius)
    return np.asarray(disk / disk.sum())


def levin(path: Path) -> Case:
    """A real shake from Levin, Weiss, Durand and Freeman (2009), with the authors' own kernel."""
    held = loadmat(path)
    sharp, blurred, kernel = (held[name].astype(float) for name in "xyf")
    return Case(path.stem, "shake", sharp, blurred, kernel[::-1, ::-1])


def photographs() -> dict[str, Array]:
    """Those that scikit-image installs, in grey from 0 to 1."""
    from skimage import color, data

    pictures = {name: getattr(data, name)() for name in PHOTOGRAPHS}
    pictures["stereo_motorcycle"] = pictures["stereo_motorcycle"][0]
    return {name: color.rgb2gray(p) if p.ndim == 3 else p / 255 for name, p in pictures.items()}


def satellite_scenes(paths: Sequence[Path] = ()) -> dict[str, Array]:
    """The shipped Sentinel-2 crop and the first band of each file, stretched from 0 to 1."""
    scenes = {}
    for path in (Path(str(files("blurid") / "data" / "sentinel2_B08.tif")), *paths):
        with open_raster(path) as raster:
            counts = raster.read(raster.extent, [0]).values[0].astype(float)
        low, high = np.percentile(counts, [0.5, 99.5])
        scenes[f"{path.parent.name}/{path.stem}"] = ((counts - low) / (high - low)).clip(0, 1)
    return scenes


@dataclass(frozen=True)
class Recipe:
    """Of every six seeds, three are photographs, and two are defocus."""

    photographs: dict[str, Array]
    satellite_scenes: dict[str, Array]
    side: int = 255
    """A scene that is smaller is taken whole."""
    noise: float = 0.01
    camera: bool = False
    """Blur in linear light, then encode with a gamma in 8 bits."""
    trails: Sequence[Array] = ()
    """If there are any, these stand in for every blur, turned and mirrored at random."""

    def case(self, seed: int) -> Case:
        rng = np.random.default_rng(seed)
        scenes = self.satellite_scenes if seed % 2 else self.photographs
        name = list(scenes)[seed // 2 % len(scenes)]
        blur = shake if seed % 3 else defocus
        kernel = blur(int(rng.choice(SIDES)), rng)
        if self.trails:
            blur, kernel = shake, self.trails[int(rng.integers(len(self.trails)))]
            kernel = np.rot90(kernel.T if rng.integers(2) else kernel, int(rng.integers(4)))
        part = crop(scenes[name], self.side + len(kernel) - 1, rng)
        exponent = _GAMMA if self.camera else 1
        blurred = fftconvolve(part**exponent, kernel, "valid").clip(0) ** (1 / exponent)
        blurred += self.noise * rng.standard_normal(blurred.shape)
        if self.camera:
            blurred = (255 * blurred.clip(0, 1)).round() / 255
        inner = slice(len(kernel) // 2, -(len(kernel) // 2))
        return Case(name, blur.__name__, part[inner, inner], blurred, kernel)


def crop(scene: Array, side: int, rng: np.random.Generator) -> Array:
    """A part at random, drawn again if it has next to no contrast, as open water has."""
    shape = np.minimum(scene.shape, side)
    while True:
        top, left = (rng.random(2) * (scene.shape - shape + 1)).astype(int)
        part = scene[top : top + shape[0], left : left + shape[1]]
        if part.std() >= scene.std() / 4:
            return part


def peak_correlation(kernel: Array, truth: Array) -> float:
    """The largest normalised correlation over shifts by whole pixels."""
    return float(correlate(kernel, truth).max() / np.linalg.norm(kernel) / np.linalg.norm(truth))


def aligned_psnr(image: Array, sharp: Array, reach: int = 10) -> float:
    """In decibels, at the best shift by whole pixels, since one image cannot show a shift."""
    inner = image[reach:-reach, reach:-reach]
    energies = correlate(sharp**2, np.ones_like(inner), "valid")
    misfits = energies - 2 * correlate(sharp, inner, "valid") + np.sum(inner**2)
    return float(-10 * np.log10(misfits.min() / inner.size))
