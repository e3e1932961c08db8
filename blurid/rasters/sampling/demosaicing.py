"""The green image of a colour mosaic, with none of the other colours' contrast left in it.

A viewer's demosaicing will not do. What it leaves of the colours is alike in a sharp and a blurred
frame, and so passes for detail that the blur has spared.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from blurid.rasters.sampling.carriers import Pattern, has_colour, spectrum
from blurid.rasters.sampling.kriging import Array, Periodic, Scene

Planes = list[tuple[Array, NDArray[np.bool_]]]
"""Each starts where a period of the image starts, as does every array here."""

REACH = 48
"""Of the interpolation, in pixels. It is a whole number of any pattern's periods."""

# Of the green pixels' noise. An image with no floor of noise seems sharper than its kernel.
# In a pair, what any floor lets through of the colours does more harm.
_FLOOR = 0.1
# Of that noise too. A filter for all of it smooths a blurred frame more than a sharp one, which
# widens the kernel. Across wider gaps than Bayer's, less of it does more harm.
_FEARED = 0.25
_STRAYS = 0.25  # Of the colours' spread in level: how far sites of one colour may differ.
_UNSCALED = 0.1  # The range of the gains.
_SMOOTH = 1.25  # In periods: the σ of a Gaussian that leaves nothing of the pattern.


@dataclass(frozen=True)
class Colours:
    """What the sites of one period of a mosaic have to do with its green image."""

    pattern: Pattern
    """Moved to where it lies in this image."""
    gains: Array
    offsets: Array
    """These give each site the mean and the contrast of green."""
    filters: tuple[Periodic, Array] | None = None
    """For the green pixels, and for what the others add. None if the scene is grey."""

    @staticmethod
    def of(planes: Planes, pattern: Pattern, *, paired: bool, colourful: bool) -> "Colours | None":
        """From a sample of the mosaic. None if it shows nothing, or does not have this pattern.

        It is known to be `colourful` if a blurred frame of its scene is, where colour shows better.
        """
        smooth, detail = _site_images(planes, pattern.period)
        if not smooth.size:
            return None
        pattern = _placed(pattern, smooth)
        alike = (pattern.colours.reshape(-1, 1) == pattern.colours.ravel()).astype(float)
        alike /= alike.sum(0)
        contrasts, means = (alike @ detail).std(1), alike @ smooth.mean(1)
        strays = (smooth.mean(1) - means).std()
        if not contrasts.all() or strays > max(_STRAYS * means.std(), 0.05 * smooth.std(1).mean()):
            return None
        grey = Colours._matching(pattern, means, contrasts)
        balanced = [(grey.balanced(values), valid) for values, valid in planes]
        power = spectrum(balanced, pattern.side)
        if power is None or not (colourful or has_colour(power, pattern)):
            return grey
        # Colours differ in contrast from scale to scale, and it is the finest that matters.
        rough = np.sqrt(alike @ _roughness(balanced, pattern.period))
        green = pattern.colours.ravel() % 2 == 1
        finer = np.where(green, 1, rough / rough[green].mean())
        colours = Colours._matching(pattern, means, contrasts * finer)
        balanced = [(colours.balanced(values), valid) for values, valid in planes]
        return replace(colours, filters=colours._design(balanced, paired=paired))

    @staticmethod
    def _matching(pattern: Pattern, means: Array, contrasts: Array) -> "Colours":
        green, shape = np.argmax(pattern.colours % 2), pattern.colours.shape
        gains = contrasts[green] / contrasts
        return Colours(pattern, gains.reshape(shape), (means[green] - gains * means).reshape(shape))

    @property
    def is_in_scene(self) -> bool:
        """Whether the pattern is in the scene, as a chessboard is: filters would scale detail."""
        return (
            not self.filters and self.pattern.period > 2 and float(np.ptp(self.gains)) < _UNSCALED
        )

    def balanced(self, mosaic: Array) -> Array:
        gains, offsets = (tiled(each, mosaic.shape) for each in (self.gains, self.offsets))
        return np.asarray(mosaic * gains + offsets)

    def green(self, mosaic: Array) -> Array:
        """Right from `REACH` pixels inside its border."""
        balanced = self.balanced(mosaic)
        if self.filters is None:
            return balanced
        kriging, kept = self.filters
        own = kriging.interpolated(balanced)
        return own + _filtered(self._directional(balanced) - own, kept)

    def _directional(self, balanced: Array) -> Array:
        """Green everywhere, after Zhang and Wu (2005).

        That is from the colours' difference along the row or the column, whichever is smoother.
        """
        colours, width = self.pattern.colours, self.pattern.period**0.5
        total, weights = np.zeros((2, *balanced.shape))
        for axis in (0, 1):
            green = _along(balanced, colours % 2 == 1, axis, 1.2 * width)
            for colour in (0, 2):
                here = tiled(colours == colour, balanced.shape)
                lines = tiled((colours == colour).any(axis, keepdims=True), balanced.shape)
                difference = lines * (
                    green - _along(balanced, colours == colour, axis, 1.2 * width)
                )
                slopes = np.gradient(difference, axis=axis) ** 2
                weight = here * (ndimage.gaussian_filter(slopes, 1.4 * width) + 1e-100) ** -2
                total += weight * difference
                weights += weight
        return np.asarray(balanced + total / np.maximum(weights, 1e-300))

    def _design(self, balanced: Planes, *, paired: bool) -> tuple[Periodic, Array] | None:
        """Wiener's interpolation of green, and how much of the directional estimate it lacks.

        That much follows from the green spectrum. Whatever has more power there is colour.
        """
        green = self.pattern.colours % 2 == 1
        sample = ((values, valid, tiled(green, values.shape)) for values, valid in balanced)
        if (scene := Scene.of(sample, self.pattern.side)) is None:
            return None
        if paired and self.pattern.period == 2:
            scene = scene._replace(noise=_FEARED * scene.noise)
        kriging, floor = Periodic(scene, green), 0 if paired else _FLOOR
        rests = ((self._directional(v) - kriging.interpolated(v), valid) for v, valid in balanced)
        rest = spectrum(rests, self.pattern.side)
        assert rest is not None
        return kriging, np.sqrt(np.minimum(kriging.missed(floor) / (rest + 1e-300), 1))


def tiled(sites: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    """A value for each site of a period, at every pixel."""
    rows, columns = (np.arange(n) % period for n, period in zip(shape, sites.shape, strict=True))
    return np.asarray(sites.take(rows, 0).take(columns, 1))


def filled(values: NDArray[Any], valid: NDArray[np.bool_], colours: NDArray[Any]) -> Array:
    """Each hole has the nearest valid pixel of its own colour."""
    result, colours = np.where(valid, values, 0).astype(float), tiled(colours, values.shape)
    for colour in np.unique(colours[~valid]):
        if (known := valid & (colours == colour)).any():
            holes = ~valid & (colours == colour)
            nearest = ndimage.distance_transform_edt(~known, None, False, True)
            result[holes] = result[tuple(nearest[:, holes])]
    return result


def _site_images(planes: Planes, period: int) -> tuple[Array, Array]:
    """Each site's smooth image and its detail, at the same places, none of them in a hole."""
    smooth, detail = [], []
    for values, valid in planes:
        places = [np.arange(5 * period, length - 5 * period, period) for length in values.shape]
        down, across = map(_site_weights, places, values.shape, (period, period))
        images = np.array([rows @ columns.T for rows in down @ values for columns in across])
        inner = ndimage.minimum_filter(valid, period + 1)[np.ix_(*places)]
        smooth.append(images[:, inner])
        detail.append((images - ndimage.gaussian_filter(images, (0, 4, 4)))[:, inner])
    return np.hstack(smooth), np.hstack(detail)


def _roughness(planes: Planes, period: int) -> Array:
    """The mean square of each site's steps to the next period."""
    sums, counts = np.zeros((2, period**2))
    for values, valid in planes:
        sites = tiled(np.arange(period**2).reshape(period, period), values.shape)
        for here, there in (
            (np.s_[:-period], np.s_[period:]),
            (np.s_[:, :-period], np.s_[:, period:]),
        ):
            both = valid[here] & valid[there]
            sums += np.bincount(
                sites[here][both], (values[here] - values[there])[both] ** 2, period**2
            )
            counts += np.bincount(sites[here][both], minlength=period**2)
    return np.asarray(sums / counts)


def _site_weights(places: NDArray[Any], length: int, period: int) -> Array:
    """(sites, places, pixels) along one axis."""
    pixels = np.arange(length)
    bell = np.exp(-(((pixels - places[:, None]) / (_SMOOTH * period)) ** 2) / 2)
    weights = bell * (pixels % period == np.arange(period)[:, None, None])
    return np.asarray(weights / weights.sum(-1, keepdims=True))


def _placed(pattern: Pattern, smooth: Array) -> Pattern:
    """At the phase at which the sites of each colour are most alike, in level and in detail."""
    products = smooth @ smooth.T

    def likeness(colours: NDArray[Any]) -> float:
        classes = colours.ravel() % 2 == 1, colours.ravel() == 0, colours.ravel() == 2
        return float(sum(sites @ products @ sites / sites.sum() for sites in classes))

    moved = (np.roll(pattern.colours, by, (0, 1)) for by in np.ndindex(pattern.colours.shape))
    return replace(pattern, colours=max(moved, key=likeness))


def _along(image: Array, sites: NDArray[np.bool_], axis: int, sigma: float) -> Array:
    """The local mean of these sites along `axis`. It is 0 on a line that has none."""
    weights = ndimage.gaussian_filter1d(sites.astype(float), sigma, axis, mode="wrap")
    sums = ndimage.gaussian_filter1d(image * tiled(sites, image.shape), sigma, axis, mode="mirror")
    return np.asarray(sums / tiled(np.maximum(weights, 1e-9), image.shape))


def _filtered(image: Array, response: Array) -> Array:
    """By the filter of one more tap a side that has this response."""
    taps = np.pad(np.fft.fftshift(np.fft.ifft2(response).real), (0, 1), "wrap")
    taps[[0, -1]] /= 2
    taps[:, [0, -1]] /= 2
    return np.asarray(signal.fftconvolve(image, taps, "same"))
