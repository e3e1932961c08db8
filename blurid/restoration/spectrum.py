"""A model of one band: a scene with a smooth power spectrum, blurred, aliased and noisy."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from blurid.filtering.kernels import transfer
from blurid.runtime.devices import upload

FAINTEST_NOISE = 1e-3
"""As a share of the contrast. Assuming less would gain little, and gaps would ring."""

KNEE = 2e-3
"""Of the Laplacian's response: the scene's spectrum levels off for waves over 140 pixels."""

_AVERAGED_DROOP = -1.0  # That of a scene whose power falls as 1 / f², averaged over pixels.
_MOST_ALIASING = math.log(2)  # At Nyquist, a frequency and its alias are equally strong.
_LAST = 20  # The power of a sine that rises only over the last quarter of the frequencies.


class Curve(NamedTuple):
    """The logarithm of the sharp scene's power, as a parabola in that of the squared frequency."""

    height: float
    slope: float
    bend: float
    droop: float
    """What is added at each axis's Nyquist frequency, where even a sharp sensor passes less."""


class Rises(NamedTuple):
    """Three ways to go from 0 to 1 between a constant and the Nyquist frequency of one axis."""

    gentle: Tensor
    steep: Tensor
    last: Tensor

    @staticmethod
    def along(shape: tuple[int, int], like: Tensor) -> tuple["Rises", "Rises"]:
        """Down and across the half spectrum of a grid, shaped to broadcast."""
        rows, columns = (
            torch.arange(count, dtype=like.dtype, device=like.device).mul(math.pi / length).sin()
            for count, length in ((shape[0], shape[0]), (shape[1] // 2 + 1, shape[1]))
        )
        down, across = (Rises(sine**2, sine**6, sine**_LAST) for sine in (rows[:, None], columns))
        return down, across

    def mixed(self, weights: tuple[float, float, float]) -> Tensor:
        return weights[0] * self.gentle + weights[1] * self.steep + weights[2] * self.last


class Stray(NamedTuple):
    """The image's power that is neither noise nor the scene under the kernel. It is left alone."""

    share: float
    """Of the scene, the part that some other blur has acted on."""
    power: NDArray[np.float64]
    """Over the scene's, on the half spectrum of a small grid of this `shape`."""
    shape: tuple[int, int]
    shift: tuple[int, int] = (0, 0)
    """The kernel's whole pixels of shift, which are undone for this part too."""


@dataclass(frozen=True)
class BandModel:
    """What is known of a band before it is restored.

    Filters work on ``(value − level) / contrast``. The noise and the power are in those units.
    """

    level: float
    contrast: float
    noise: float
    """Its standard deviation."""
    curve: Curve
    colour: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """The logarithm of the noise's power, as weights of the `Rises` of each axis."""
    stripes: tuple[float, float] = (0.0, 0.0)
    """The variance of the offsets of whole rows, and of whole columns."""
    aliasing: float = 0.0
    """At an axis's Nyquist frequency, the logarithm of the image's power over the scene's part."""
    stray: Stray | None = None

    def powers(self, shape: tuple[int, int]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The sharp scene's and the noise's, on the half spectrum of a grid."""
        unblurred = Spectra.of(torch.ones(1, 1).double(), replace(self, stray=None), shape)
        scene = (unblurred.whitening * (unblurred.laplacian + KNEE)).reciprocal()
        return scene.numpy(), unblurred.noise_power.expand_as(scene).numpy()

    def with_aliases(self) -> "BandModel":
        """The model of an image whose pixels are coarser than the detail that reached the sensor.

        Such detail folds back as aliases. Once a product is resampled they no longer match what a
        sharp image on its grid would show, and sharpening them does harm. They give themselves away
        as more power near Nyquist than a scene has that is averaged over each pixel.
        """
        excess = self.curve.droop - _AVERAGED_DROOP
        return replace(self, aliasing=min(max(excess, 0.0), _MOST_ALIASING))


class Spectra(NamedTuple):
    """A kernel and a scene on the half spectrum of one periodic grid.

    Aliases grow with the local contrast, as the scene does, so they do not count as noise. The
    transfer is raised by their share instead, and undoing it gives the part that is not alias.
    """

    shape: tuple[int, int]
    transfer: Tensor
    passed: Tensor
    """The share of power that the blur lets through."""
    laplacian: Tensor
    """The response of DᵀD, with D the differences between neighbours."""
    whitening: Tensor
    """The squared response of the filter after which the scene's gradient has unit power."""
    noise: float
    noise_power: Tensor
    explained: Tensor
    """`passed`, with the stray power in it: all but the noise, over the scene's power."""
    believed: float = 1.0
    """The share of the scene that the kernel has blurred."""
    kept: Tensor | None = None
    """With stray power, the filter for the part of the image that is added to the result."""

    @staticmethod
    def of(taps: Tensor, model: BandModel, shape: tuple[int, int]) -> "Spectra":
        down, across = Rises.along(shape, taps)
        laplacian = 4 * down.gentle + 4 * across.gentle
        octave = (laplacian + KNEE).log_()
        height, slope, bend, droop = model.curve
        aliases = [model.aliasing / 2 * (axis.steep + axis.last) for axis in (down, across)]
        rims = droop * down.steep - aliases[0], droop * across.steep - aliases[1]
        gradient_power = (bend * octave).add_(slope + 1).mul_(octave).add_(rims[0] + height)
        whitening = gradient_power.add_(rims[1]).neg_().clamp_(-30, 30).exp_()
        response = transfer(taps, shape)
        if model.aliasing:
            response *= aliases[0].exp() * aliases[1].exp()
        passed = response.real.square().addcmul_(response.imag, response.imag)
        noise_power = torch.full_like(passed[:1, :1], model.noise**2)
        if any(model.colour):
            colour = down.mixed(model.colour).exp() * across.mixed(model.colour).exp()
            noise_power = (noise_power / mean_colour(model.colour) * colour).clamp_(
                min=FAINTEST_NOISE**2
            )
        spectra = Spectra(
            shape, response, passed, laplacian, whitening, model.noise, noise_power, passed
        )
        return spectra._with(model.stray) if model.stray else spectra

    def _with(self, stray: Stray) -> "Spectra":
        """The Wiener filter for stray power as noise, topped up with the image to a gain of 1.

        That power may well be scene, so removing it could do harm, as amplifying it would.
        """
        device, believed = self.passed.device, 1 - stray.share
        table = regridded(np.log(stray.power + 1e-30), stray.shape, self.shape)
        power = upload(np.exp(table, dtype=np.float32), device).to(self.passed.dtype)
        spectra = self._replace(explained=power + believed * self.passed, believed=believed)
        short = (1 - spectra.wiener().abs()).clamp_(min=0).minimum(1 - spectra.supported)
        back = np.zeros([2 * abs(by) + 1 for by in stray.shift], np.float32)
        back[*(abs(by) - by for by in stray.shift)] = 1
        return spectra._replace(kept=transfer(upload(back, device), self.shape) * short)

    @property
    def damping(self) -> Tensor:
        """The noise's power over the scene's. It is 0 for a constant, which is never damped."""
        return (self.noise_power * self.whitening).mul_(self.laplacian)

    @property
    def unexplained(self) -> Tensor:
        """The share of the blurred image's power that is noise."""
        damping = self.damping
        return damping / (self.explained + damping)

    @property
    def supported(self) -> Tensor:
        """What stray power leaves of the Wiener filter's gain, as a share."""
        damping = self.damping
        return self.believed * (self.passed + damping) / (self.explained + damping)

    def wiener(self, weight: float = 1.0) -> Tensor:
        """The linear filter of least error, or one with `weight` times its damping."""
        gain = self.explained.add(self.damping, alpha=weight).reciprocal_().mul_(self.believed)
        return self.transfer.conj_physical().mul_(gain)


def regridded(
    half: NDArray[np.float64], shape: tuple[int, int], onto: tuple[int, int]
) -> NDArray[np.float64]:
    """A smooth function on the half spectrum of one grid, interpolated onto that of another."""
    rows = np.arange(onto[0]) * shape[0] / onto[0]
    columns = (np.arange(onto[1] // 2 + 1) * shape[1] / onto[1]).clip(max=half.shape[1] - 1)
    for places in (rows, columns):
        below, above = places.astype(int), (places % 1)[:, None]
        half = ((1 - above) * half[below] + above * half[(below + 1) % len(half)]).T
    return half


def mean_colour(colour: tuple[float, float, float]) -> float:
    """The variance of noise of this colour, if its longest waves have unit power."""
    sines = [math.sin(math.pi * step / 64) for step in range(64)]
    powers = (colour[0] * s**2 + colour[1] * s**6 + colour[2] * s**_LAST for s in sines)
    return (sum(map(math.exp, powers)) / len(sines)) ** 2
