"""The green image of a Bayer mosaic, with none of the other colours' contrast left in it.

A viewer's demosaicing will not do. What it leaves of the colours is alike in a sharp and a blurred
frame, and so passes for detail that the blur has spared.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from blurid.rasters.sampling.carriers import ACROSS, DOWN, SIDE, has_colour, spectrum

Array = NDArray[np.float64]
Planes = list[tuple[Array, NDArray[np.bool_]]]
"""Each starts at an even row and an even column, as does every array here."""

REACH = 28
"""Of the interpolation, in pixels."""

_SITES = [np.s_[row::2, column::2] for row in (0, 1) for column in (0, 1)]
_DIFFERENCE = (-0.25, 0.5, -0.5, 0.5, -0.25)  # Hamilton and Adams's: the other colour less this.
# Of the green pixels' least power. An image with no floor of noise seems sharper than its kernel.
# In a pair, what any floor lets through of the colours does more harm.
_FLOOR = 0.1
_UNALIASED = (abs(DOWN) + abs(ACROSS) < 0.42) & (np.hypot(DOWN, ACROSS) > 2 / SIDE)


@dataclass(frozen=True)
class Colours:
    """What the four sites of one mosaic, row by row, have to do with its green image."""

    gains: Array
    offsets: Array
    """These give each site the mean and the contrast of green."""
    parity: int
    """Of row plus column, where the green pixels are."""
    filters: tuple[Array, Array] | None = None
    """For the green pixels and for the directional estimate. None if the scene is grey."""

    @staticmethod
    def of(planes: Planes, *, paired: bool) -> "Colours | None":
        """From a sample of the mosaic. None if a site shows nothing."""
        smooth, detail = _site_images(planes)
        if not smooth.size or not (contrasts := detail.std(1)).all():
            return None
        # The two sites of a diagonal that are most alike, in level and in detail, are the greens.
        parity = int(
            np.square(smooth[1] - smooth[2]).sum() < np.square(smooth[0] - smooth[3]).sum()
        )
        gains, means = contrasts[parity] / contrasts, smooth.mean(1)
        grey = Colours(gains, means[parity] - gains * means, parity)
        balanced = [(grey.balanced(values), valid) for values, valid in planes]
        if (power := spectrum(balanced)) is None or not has_colour(power):
            return grey
        return replace(grey, filters=grey._design(balanced, 0 if paired else _FLOOR))

    def balanced(self, mosaic: Array) -> Array:
        gains, offsets = (tiled(each, mosaic.shape) for each in (self.gains, self.offsets))
        return np.asarray(mosaic * gains + offsets)

    def green(self, mosaic: Array) -> Array:
        """Right from `REACH` pixels inside its border."""
        balanced = self.balanced(mosaic)
        if self.filters is None:
            return balanced
        own, directional = self._estimates(balanced)
        return _filtered(own, self.filters[0]) + _filtered(directional, self.filters[1])

    def _estimates(self, balanced: Array) -> tuple[Array, Array]:
        """The green pixels alone, doubled; and green everywhere, as Zhang and Wu (2005) find it.

        That is from the colours' difference along the row or the column, whichever is smoother.
        """
        green = tiled(np.array([0, 1, 1, 0]) == self.parity, balanced.shape)
        total, weights = np.zeros((2, *balanced.shape))
        for axis in (0, 1):
            difference = np.where(green, -1, 1) * ndimage.convolve1d(balanced, _DIFFERENCE, axis)
            roughness = ndimage.gaussian_filter(np.gradient(difference, axis=axis) ** 2, 2)
            weight = (roughness + 1e-100) ** -2
            total += weight * ndimage.gaussian_filter1d(difference, 1.5, axis)
            weights += weight
        return 2 * green * balanced, np.where(green, balanced, balanced + total / weights)

    def _design(self, balanced: Planes, floor: float) -> tuple[Array, Array]:
        """Wiener's interpolation of green, plus as much of the directional estimate as it lacks.

        That much follows from the green spectrum. Whatever has more power there is colour.
        """
        level = np.mean([values[valid].mean() for values, valid in balanced if valid.any()])
        pairs = [(self._estimates(values - level), valid) for values, valid in balanced]
        seen = spectrum((own, valid) for (own, _), valid in pairs)
        assert seen is not None
        power = _continued(seen) + floor * np.quantile(seen, 0.05)
        share = power / (power + np.fft.fftshift(power))  # Each frequency has one alias.
        rest = spectrum((full - _filtered(own, share), valid) for (own, full), valid in pairs)
        assert rest is not None
        kept = np.sqrt(np.minimum(power * (1 - share) / (rest + 1e-300), 1))
        share[0, 0], share[SIDE // 2, SIDE // 2] = 1, 0
        return share * (1 - kept), kept


def tiled(sites: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    """A value for each of the four sites, at every pixel."""
    return sites.reshape(2, 2)[np.arange(shape[0]) % 2][:, np.arange(shape[1]) % 2]


def filled(values: NDArray[Any], valid: NDArray[np.bool_] | None) -> Array:
    """Each hole has the nearest valid pixel of its own site."""
    if valid is None or valid.all():
        return values.astype(float)
    result = np.where(valid, values, 0).astype(float)
    for site in _SITES:
        if valid[site].any():
            nearest = ndimage.distance_transform_edt(~valid[site], None, False, True)
            result[site] = result[site][tuple(nearest)]
    return result


def _site_images(planes: Planes) -> tuple[Array, Array]:
    """Each site's smooth image and its detail, at the same places, all far from any hole."""
    smooth, detail = [], []
    for values, valid in planes:
        masks = [tiled(np.arange(4) == site, values.shape) for site in range(4)]
        images = np.array([ndimage.gaussian_filter(4.0 * values * mask, 1.5) for mask in masks])
        inner = ndimage.minimum_filter(valid, 3, mode="constant")
        inner[:16] = inner[-16:] = inner[:, :16] = inner[:, -16:] = False
        smooth.append(images[:, inner])
        detail.append((images - ndimage.gaussian_filter(images, (0, 3, 3)))[:, inner])
    return np.hstack(smooth), np.hstack(detail)


def _continued(power: Array) -> Array:
    """A power law times a Gaussian, fitted where the green pixels have little aliasing."""
    skew = np.sin(2 * np.pi * DOWN) * np.sin(2 * np.pi * ACROSS)
    radius = np.log(DOWN**2 + ACROSS**2 + SIDE**-2)
    terms = np.stack([np.ones_like(DOWN), radius, DOWN**2, ACROSS**2, skew], -1)
    weights = np.linalg.lstsq(terms[_UNALIASED], np.log(power[_UNALIASED] + 1e-300))[0]
    return np.asarray(np.exp(terms @ weights))


def _filtered(image: Array, response: Array) -> Array:
    """By the filter of SIDE + 1 taps a side that has this response."""
    taps = np.pad(np.fft.fftshift(np.fft.ifft2(response).real), (0, 1), "wrap")
    taps[[0, -1]] /= 2
    taps[:, [0, -1]] /= 2
    return np.asarray(signal.fftconvolve(np.pad(image, SIDE // 2, "reflect"), taps, "valid"))
