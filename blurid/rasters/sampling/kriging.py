"""Wiener's interpolation of the pixels that an image lacks, from the spectrum of the others."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from blurid.rasters.sampling.carriers import SIDE, frequencies, hann, squares

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

REACH = 3
"""Of `Kriging.fill`. Which pixels are known so near fits in one integer."""

_PERIODIC_REACH = 7
_ROUNDS = 10  # Of Richardson and Lucy's kind, which free the spectrum from its formula.


class Scene(NamedTuple):
    """A model of an image's spectrum."""

    power: Array
    noise: float

    @staticmethod
    def of(planes: Iterable[tuple[Array, Mask, Mask]], side: int = SIDE) -> "Scene | None":
        """A power law times a Gaussian, and white noise, whose aliases add up to what is seen.

        Each plane has its values, those that are valid, and those that are known among them.
        """
        from scipy import optimize  # It is slow to import.

        seen, window = np.zeros((2, side, side))
        for values, valid, known in planes:
            tapers = hann(side) * squares(known, valid, side)
            pixels = squares(np.where(known & valid, values, 0), valid, side)
            totals = tapers.sum((1, 2), keepdims=True) + 1e-300
            pixels = pixels - (tapers * pixels).sum((1, 2), keepdims=True) / totals
            seen += (abs(np.fft.fft2(tapers * pixels)) ** 2).sum(0)
            window += (abs(np.fft.fft2(tapers)) ** 2).sum(0)
        if not seen.all():
            return None
        overlaps = np.fft.ifft2(window).real
        seen, overlaps = (
            seen * np.square(hann(side)).sum() / overlaps[0, 0],
            overlaps / overlaps[0, 0],
        )

        def aliased(power: NDArray[Any]) -> Array:
            return np.asarray(np.fft.fft2(overlaps * np.fft.ifft2(power)).real)

        down, across = frequencies(side)
        skew = np.sin(2 * np.pi * down) * np.sin(2 * np.pi * across)
        radius = np.log(down**2 + across**2 + side**-2)
        terms = np.stack([np.ones_like(down), radius, down**2, across**2, skew], -1)
        # The mean is gone from the lowest frequencies, and from their aliases.
        clear, unit = aliased(np.hypot(down, across) < 1.5 / side) < 1e-3, np.median(seen)

        def misfit(factors: Array) -> Array:
            power = aliased(np.exp(terms @ factors[:-1]) + np.exp(factors[-1]))
            return np.asarray(np.log(np.maximum(power, 1e-12) * unit / seen)[clear])

        bounds = [-50, -4, -200, -200, -10, -12], [50, 0, 5, 5, 10, 10]
        factors = optimize.least_squares(misfit, [-3, -1, -5, -5, 0, -3], bounds=bounds).x
        power, noise = unit * np.exp(terms @ factors[:-1]), float(unit * np.exp(factors[-1]))
        for _ in range(_ROUNDS):
            expected = aliased(power + noise)
            power = (
                power
                * aliased(np.where(clear, seen, expected) / expected**2)
                / aliased(1 / expected)
            )
        return Scene(power, noise)

    def covariance(self, reach: int) -> Array:
        """Between the pixels of a square, row by row."""
        by_lag = np.fft.ifft2(self.power + self.noise).real
        down, across = np.indices((2 * reach + 1,) * 2).reshape(2, -1)
        return np.asarray(by_lag[down[:, None] - down, across[:, None] - across] / by_lag[0, 0])


class Kriging:
    """For pixels that are missing anywhere. It keeps the taps of each neighbourhood it has met."""

    def __init__(self, scene: Scene) -> None:
        self._covariance, self._taps = scene.covariance(REACH), dict[int, Array]()

    def fill(self, plane: Array, known: Mask, wanted: Mask) -> None:
        """In place, from `REACH` pixels inside the border."""
        inner, size = np.s_[REACH:-REACH, REACH:-REACH], 2 * REACH + 1
        around, there = (
            sliding_window_view(each, (size, size))[wanted[inner]].reshape(-1, size**2)
            for each in (np.where(known, plane, 0), known)
        )
        codes, first, kinds = np.unique(there @ (1 << np.arange(size**2)), True, True)
        for code, example in zip(codes.tolist(), there[first], strict=True):
            if code not in self._taps:
                self._taps[code] = _weights(self._covariance, example)
        taps = np.reshape([self._taps[code] for code in codes.tolist()], (-1, size**2))
        found = np.einsum("nk,nk->n", around, taps[kinds])
        plane[inner][wanted[inner]] = np.where(there.any(1), found, plane[inner][wanted[inner]])


class Periodic:
    """For pixels that are known on the same sites of each period. Others have a filter each."""

    def __init__(self, scene: Scene, known: Mask) -> None:
        self._scene, self._period = scene, len(known)
        covariance, size = scene.covariance(_PERIODIC_REACH), 2 * _PERIODIC_REACH + 1
        around = sliding_window_view(np.pad(known, _PERIODIC_REACH, "wrap"), (size, size))
        self._taps = {
            (row, column): _weights(covariance, around[row, column].ravel()).reshape(size, size)
            for row, column in np.argwhere(~known).tolist()
        }

    def interpolated(self, image: Array) -> Array:
        result, size = image.copy(), 2 * _PERIODIC_REACH + 1
        around = sliding_window_view(np.pad(image, _PERIODIC_REACH, "reflect"), (size, size))
        for (row, column), taps in self._taps.items():
            site = np.s_[row :: self._period, column :: self._period]
            result[site] = np.einsum("ijkl,kl->ij", around[site], taps)
        return result

    def missed(self, floor: float) -> Array:
        """The spectrum of the error, in a scene with this share of the noise."""
        power, period = self._scene.power + floor * self._scene.noise, self._period
        errors = np.zeros((period, period, *power.shape), complex)
        for site, taps in self._taps.items():
            centred = np.roll(np.pad(taps, (0, len(power) - len(taps))), -_PERIODIC_REACH, (0, 1))
            errors[site] = 1 - np.fft.fft2(centred).conj()
        lines = abs(np.fft.fft2(errors, axes=(0, 1)) / period**2) ** 2 * power
        step = len(power) // period
        moved = (
            np.roll(lines[n], np.multiply(n, step), (0, 1)) for n in np.ndindex(period, period)
        )
        return np.asarray(sum(moved))


def _weights(covariance: Array, known: Mask) -> Array:
    """Of the `known` pixels of a square, in the best estimate of its middle. They sum to 1."""
    result = np.zeros(len(known))
    if known.any():
        system = np.pad(covariance[np.ix_(known, known)], (0, 1), constant_values=1)
        system[-1, -1] = 0
        sought = np.append(covariance[known, len(known) // 2], 1)
        result[known] = np.linalg.solve(system, sought)[:-1]
    return result
