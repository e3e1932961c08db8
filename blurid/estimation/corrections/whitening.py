"""One filter for both images, which leaves the kernel as it is and makes the residuals white.

Haze, uneven light and unlike bands differ at low frequencies, where a scene has most of its power,
and would shape the kernel from there. The filter is the error of predicting each residual from
those above it and to its left, so white residuals get none.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from blurid.convolution.outline import whole_footprints
from blurid.estimation.corrections.residuals import Bins, Residuals, pixels_of
from blurid.estimation.corrections.stripes import Stripes
from blurid.estimation.equations import Equations, Units
from blurid.result.quality import Array
from blurid.runtime.arrays import either

_REACH = 2
_SAMPLES = 40_000
_WORTH_WHILE = 0.02  # The share of the residuals' variance that a filter must take off.
_WHITE_SHARE = 0.02  # Added to the spectrum, so that no frequency is raised without bound.
_ROUNDING = 1e-7  # In units of the image's variance.


@dataclass(frozen=True)
class Whitening:
    taps: list[list[float]]
    """On the blurred image's grid. The largest is the origin."""
    removed: float = 0.0
    """The share of the residuals' variance that it takes off."""

    @staticmethod
    def learn(residuals: Residuals, weights: Bins, stripes: Stripes) -> "Whitening | None":
        """The filter for the residuals in bins of these `weights`, if they call for one.

        It passes nothing of `stripes`.
        """
        fallback = Whitening.for_detail(stripes) if any(stripes) else None
        shape, usable = (_REACH + 1, 2 * _REACH + 1), residuals.equations.usable
        if min(residuals.errors.shape) < 2 * shape[1]:
            return fallback
        counted = pixels_of(weights, residuals.errors.shape)
        kept = counted > 0 if usable is None else usable & (counted > 0)
        rows, columns = np.nonzero(whole_footprints(kept, shape, 1))
        picks = slice(None, None, len(rows) // _SAMPLES | 1)
        rows, columns = rows[picks], columns[picks]
        lags = shape[0] * shape[1] - _REACH
        if len(rows) < 50 * lags:
            return fallback
        patches = np.lib.stride_tricks.sliding_window_view(residuals.errors.numpy(), shape)
        z = patches[rows, columns].reshape(len(rows), -1)[:, :lags].astype(float)
        w = counted[rows + _REACH, columns + _REACH].astype(float)
        z -= w @ z / w.sum()
        table = (z.T * w) @ z / w.sum() + _ROUNDING * np.eye(lags)
        blind_to = stripes.patterns(shape)[:, :lags]
        taps = _predictor(table, blind_to)
        taps = _predictor(table + _WHITE_SHARE * (taps @ table @ taps) * np.eye(lags), blind_to)
        removed = max(float(1 - taps @ table @ taps / table[-1, -1]), 0.0)
        if not any(stripes) and removed < _WORTH_WHILE + 3 * lags * (w @ w) / w.sum() ** 2:
            return None
        return Whitening(np.pad(taps, (0, _REACH))[::-1].reshape(shape).tolist(), removed)

    @staticmethod
    def for_detail(stripes: Stripes) -> "Whitening":
        """A plain high-pass that passes nothing of `stripes` either."""
        blind_to = np.vstack([np.ones(25), stripes.patterns((5, 5))])
        return Whitening(_predictor(np.eye(25), blind_to, 12).reshape(5, 5).tolist())

    @property
    def gain(self) -> float:
        """What it leaves of a constant."""
        return float(np.sum(self.taps))

    def spread(self, stride: int) -> Tensor:
        """The taps on a grid that is `stride` times finer."""
        taps = torch.tensor(self.taps, dtype=torch.float32)
        spread = taps.new_zeros([stride * (side - 1) + 1 for side in taps.shape])
        spread[::stride, ::stride] = taps
        return spread

    def apply(self, equations: Equations) -> Equations:
        """The same equations between the filtered images, less those that lack a neighbour."""
        x, y = (pixels.as_type(torch.float32) for pixels in equations.pixels())
        return self._between(x, y, equations)

    def of(self, residuals: Residuals, equations: Equations) -> Residuals:
        """The `residuals` after this filter, on those of their `equations` that are left."""
        filtered = self._between(residuals.x, residuals.seen, equations)
        white = Residuals(filtered, residuals.kernel, residuals.intercept * self.gain)
        # Convolutions commute, and this one is far cheaper than the kernel's.
        white.prediction = white.masked(self._filter(residuals.prediction, 1))
        return white

    def _between(self, x: Tensor, y: Tensor, equations: Equations) -> Equations:
        (rows, columns), usable = np.shape(self.taps), equations.usable
        inner, place = either(torch.zeros_like(y, dtype=torch.bool)), self._inner(y, 1)
        if 0 not in inner[place].shape:
            inner[place] = usable is None or whole_footprints(usable, (rows, columns), 1)
        x, y = self._filter(x, equations.footprint.stride), self._filter(y, 1)
        units = Units(0.0, 1.0), Units(0.0, 1.0)
        return replace(equations, sharp=x, sharp_valid=None, blurred=y, usable=inner, units=units)

    def _filter(self, image: Tensor, stride: int) -> Tensor:
        """With zeros in the margins. So few taps are quicker to add up than to transform."""
        result = torch.zeros_like(image)
        target, flipped = result[self._inner(image, stride)], np.flip(self.taps)
        for down, across in np.argwhere(flipped).tolist() if target.numel() else ():
            shifted = image[..., stride * down :, stride * across :]
            target.add_(
                shifted[..., : target.shape[-2], : target.shape[-1]], alpha=flipped[down, across]
            )
        return result

    def _inner(self, image: Tensor, stride: int) -> tuple[Any, ...]:
        """The pixels that have all the neighbours that the filter reads."""
        shape = np.shape(self.taps)
        origin = map(int, np.unravel_index(np.argmax(self.taps), shape))
        return ..., *(
            slice(stride * (side - 1 - at), max(length - stride * at, 0))
            for side, at, length in zip(shape, origin, image.shape[-2:], strict=True)
        )


def _predictor(covariance: Array, blind_to: Array, origin: int = -1) -> Array:
    """The filter of least variance that is 1 at `origin`, and 0 on each row of `blind_to`."""
    demands = np.vstack([blind_to, np.eye(len(covariance))[origin]])
    spread = np.linalg.solve(covariance, demands.T)
    return np.asarray(spread @ np.linalg.pinv(demands @ spread, 1e-13, hermitian=True)[:, -1])


DETAIL = Whitening.for_detail(Stripes())
"""For looking at a pair before anything is known of it."""
