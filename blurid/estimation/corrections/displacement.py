"""A shift that varies smoothly across the scene, as a cubic spline."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from blurid.rasters.base import Window
from blurid.result.quality import Array
from blurid.runtime.caching import cached


@dataclass(frozen=True)
class Displacement:
    """How far the blurred content lies from the sharp, down and across. All is in sharp pixels."""

    extent: Window
    """Beyond it, the field keeps its value at the rim."""
    knots: list[list[list[float]]]
    """The B-splines' coefficients, (2, rows, columns). The outermost lie beyond `extent`."""

    @staticmethod
    def none(extent: Window) -> "Displacement":
        return Displacement(extent, np.zeros((2, 4, 4)).tolist())

    @staticmethod
    def of(record: dict[str, Any]) -> "Displacement":
        return Displacement(Window(*record["extent"]), record["knots"])

    def over(self, rows: ArrayLike, columns: ArrayLike) -> Array:
        """The field on a lattice, (2, rows, columns)."""
        return self._basis(0, rows) @ self._knots @ self._basis(1, columns).T

    def source_columns(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """Two thin matrices whose product is each column of a lattice less the field."""
        down, (_, across) = self._factors(rows, columns)
        return np.c_[np.ones(len(rows)), down], np.r_[[columns], -across]

    def source_rows(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """The same for the rows, where the `columns` are sources that are yet to be moved.

        Each takes the field of the place that it moves to, to first order about the middle row.
        """
        down, (_, across) = self._factors(rows, columns)
        ahead = down[len(rows) // 2] @ across
        here, beyond = (self._factors(rows, columns + ahead + step)[1][0] for step in (0, 1))
        slope = down[len(rows) // 2] @ (beyond - here)
        return np.c_[rows, down], np.r_[[np.ones(len(columns))], -here - slope * (across - ahead)]

    def _factors(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """`over` as a product, without the splines that miss these rows."""
        down = self._basis(0, rows)
        near = down.any(0)
        return down[:, near], self._knots[:, near] @ self._basis(1, columns).T

    def at(self, places: Array) -> Array:
        """The field at some (row, column), shaped like them."""
        down, across = (self._basis(axis, places[:, axis]) for axis in (0, 1))
        return np.asarray((down @ self._knots * across).sum(-1).T)

    def plus(self, plane: Array) -> "Displacement":
        """With the field (1, row, column) @ `plane` added."""
        rows, columns = (
            self.extent[axis] + self.extent[axis + 2] * np.arange(-1, count - 1) / (count - 3)
            for axis, count in enumerate(self._knots.shape[1:])
        )
        terms = np.stack(np.broadcast_arrays(1, rows[:, None], columns), -1)
        return replace(self, knots=(self._knots + np.moveaxis(terms @ plane, -1, 0)).tolist())

    @property
    def mean(self) -> Array:
        steps = (np.arange(64) + 0.5) / 64
        field = self.over(*(self.extent[axis] + self.extent[axis + 2] * steps for axis in (0, 1)))
        return np.asarray(field.mean((1, 2)))

    def centred(self) -> "Displacement":
        return replace(self, knots=(self._knots - self.mean[:, None, None]).tolist())

    @cached
    def _knots(self) -> Array:
        return np.array(self.knots)

    def _basis(self, axis: int, positions: ArrayLike) -> Array:
        count = self._knots.shape[axis + 1]
        first, values = splines(self.extent, axis, count, positions)
        basis = np.zeros((len(first), count))
        np.put_along_axis(basis, first[:, None] + np.arange(4), values, 1)
        return basis


def splines(
    extent: Window, axis: int, count: int, positions: ArrayLike
) -> tuple[NDArray[np.intp], Array]:
    """For each position, the first of the four B-splines that reach it, and their values."""
    spans = count - 3
    places = ((np.asarray(positions) - extent[axis]) * spans / extent[axis + 2]).clip(0, spans)
    first = np.minimum(places.astype(np.intp), spans - 1)
    distances = abs((places - first)[:, None] - np.arange(-1, 3))
    return first, ((2 - distances) ** 3 - 4 * (1 - distances).clip(min=0) ** 3) / 6
