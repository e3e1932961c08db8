"""A contrast that varies smoothly across the scene, as vignetting or uneven light makes it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyvander, polyvander2d
from numpy.typing import ArrayLike
from torch import Tensor

from blurid.convolution.interpolation import curvature
from blurid.estimation.equations import Equations
from blurid.rasters.base import Window
from blurid.result.quality import Array
from blurid.runtime.arrays import typical
from blurid.runtime.devices import upload

_WORTH_WHILE = 0.03  # RMS, as a share of the gain.
_SMOOTH = 0.4  # The share of the local gains' variance that the surface must explain.
_LEAST_BINS = 100
_RANGE = 0.2, 5.0  # Where there is no texture, the surface is only an extrapolation.
_QUADRATIC = np.add.outer(np.arange(3), np.arange(3)) <= 2


@dataclass(frozen=True)
class Lighting:
    """The factor by which the sharp image's contrast about `level` is raised."""

    extent: Window
    coefficients: list[list[float]]
    """Of a polynomial in the row and the column, which run from -1 to 1 over `extent`."""
    level: float
    spread: float
    """The factor's RMS about its mean of 1."""

    @staticmethod
    def of(record: dict[str, Any]) -> "Lighting":
        return replace(Lighting(**record), extent=Window(*record["extent"]))

    @staticmethod
    def learn(
        equations: Equations,
        h: Tensor,
        kept: Tensor,
        places: tuple[Array, Array],
        extent: Window,
        level: float,
    ) -> "Lighting | None":
        """From the gain in each bin that is `kept`. The bins lie at `places` of the sharp image."""
        texture, shared = _beside_a_change_of_blur(equations, h)
        usual = typical(texture, equations.telling(equations.residuals(h)).numpy())
        say = np.minimum(texture, usual) * equations.counts.numpy()
        if np.count_nonzero(known := say * kept.numpy() > 0) < _LEAST_BINS:
            return None
        gains = shared[known] / texture[known]
        say = say[known] / say[known].sum()
        rows, columns = (
            _scaled(np.broadcast_to(places[axis], known.shape)[known], extent, axis)
            for axis in (0, 1)
        )
        terms = polyvander2d(rows, columns, [2, 2]) * _QUADRATIC.ravel()
        fitted = np.linalg.lstsq((terms.T * say) @ terms, (terms.T * say) @ gains, 1e-4)[0]
        mean = say @ gains
        smooth, total = (say @ np.square(each - mean) for each in (terms @ fitted, gains))
        if mean <= 0 or smooth < max((_WORTH_WHILE * mean) ** 2, _SMOOTH * total):
            return None
        coefficients = (fitted / mean).reshape(3, 3).tolist()
        return Lighting(extent, coefficients, level, float(smooth**0.5 / mean))

    def apply(self, values: Tensor, window: Window) -> Tensor:
        """To the sharp pixels of `window`."""
        down, across = (
            polyvander(_scaled(window[axis] + np.arange(window[axis + 2]), self.extent, axis), 2)
            for axis in (0, 1)
        )
        factors = upload(down @ self.coefficients, values.device) @ upload(across.T, values.device)
        return (values - self.level).mul_(factors.to(values).clamp_(*_RANGE)).add_(self.level)


def _beside_a_change_of_blur(equations: Equations, h: Tensor) -> tuple[Array, Array]:
    """In each bin, the prediction's variance and its covariance with the blurred image.

    A wider blur lowers the contrast too. So the part that looks like one is left out of both.
    """
    widening, prediction = map(equations.predicted, (curvature(h, 0) + curvature(h, 1), h))
    pairs = [(widening, each) for each in (widening, prediction, equations.y)]
    own, predicted, seen, texture, shared = (
        equations.covariance(*pair).double().numpy()
        for pair in (*pairs, (prediction, prediction), (prediction, equations.y))
    )
    share = predicted / np.maximum(own, 1e-30)
    return (texture - share * predicted).clip(min=0), shared - share * seen


def _scaled(positions: ArrayLike, extent: Window, axis: int) -> Array:
    return np.asarray(2 * (np.asarray(positions) - extent[axis]) / extent[axis + 2] - 1)
