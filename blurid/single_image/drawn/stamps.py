"""Points as references: a square of pixels about each, with its own place, flux and sky."""

from dataclasses import dataclass, field

import numpy as np

from blurid.result.quality import Array
from blurid.single_image.drawn.basis import Basis
from blurid.single_image.drawn.fit import Equations, inverse
from blurid.single_image.drawn.noise import Drawing

_STEPS = 2
_TAILS = 7.5  # In σ. A Gaussian is under 1e-12 of its peak there.


@dataclass
class Stamps:
    values: Array
    """(points, side, side), and finite. The side is odd."""
    variances: Array
    """As in a `Drawing`."""
    offsets: Array
    """Of each point from its stamp's middle pixel."""
    fluxes: Array
    skies: Array
    _factors: Array = field(init=False)
    _columns: Array = field(init=False)
    _residuals: Array = field(init=False)

    def place(self, basis: Basis, weights: Array, pixel_weights: Array | None) -> Drawing:
        table = basis.table(weights)
        own = 1 / self.variances if pixel_weights is None else pixel_weights
        for _ in range(_STEPS):
            self._draw(basis, table)
            weighted, covariance = self._normal(own)
            move = (covariance @ (weighted @ self._residuals[..., None]))[..., 0]
            self.skies, self.fluxes = self.skies + move[:, 0], self.fluxes + move[:, 1]
            self.offsets = self.offsets + move[:, 2:].clip(-basis.core / 2, basis.core / 2)
        light = self._draw(basis, table).ravel()
        # Each sky is left out of the level, since a given variance or the even part holds it.
        return Drawing(self._residuals.ravel(), light.clip(0), light, self.variances.ravel())

    def equations(self, basis: Basis, pixel_weights: Array) -> Equations:
        weights, (down, across) = pixel_weights.reshape(self.values.shape), self._factors
        weighted, covariance = self._normal(weights)
        residuals = weights.reshape(len(weights), 1, -1) * self._residuals[:, None]
        images = np.concatenate([weighted, residuals], 1).reshape(
            len(weights), -1, *weights[0].shape
        )
        products = (down.mT[:, None] @ images @ across[:, None])[..., basis.down, basis.across]
        products *= self.fluxes[:, None, None]
        explained = covariance @ products[:, :-1]
        forces = products[:, -1] - ((weighted @ self._residuals[..., None]) * explained).sum(1)
        astray = abs(self.offsets).max()
        gram = _gram(basis, down, across, weights * self.fluxes[:, None, None] ** 2, astray)
        gram -= np.tensordot(products[:, :-1], explained, ((0, 1), (0, 1)))
        return Equations(gram, forces, (weighted[:, 2:] * self._columns[:, 2:]).sum((1, 2)))

    @property
    def distances(self) -> Array:
        """Of each pixel from its point, down and across: (2, points, side)."""
        side = self.values.shape[1]
        return np.asarray(np.arange(side) - side // 2 - self.offsets.T[..., None])

    def _draw(self, basis: Basis, table: Array) -> Array:
        """The light of each point. The derivatives by its unknowns and the residuals are kept."""
        down, across = self._factors = basis.factors(self.distances)
        downward, sideways = basis.slopes(self.distances, self._factors)
        left, fluxes = down @ table, self.fluxes[:, None, None]
        unit = left @ across.mT
        moves = -fluxes * (downward @ table @ across.mT), -fluxes * (left @ sideways.mT)
        self._columns = np.stack([np.ones_like(unit), unit, *moves], 1).reshape(len(unit), 4, -1)
        light = fluxes * unit
        self._residuals = (self.values - self.skies[:, None, None] - light).reshape(len(unit), -1)
        return np.asarray(light)

    def _normal(self, weights: Array) -> tuple[Array, Array]:
        """The weighted derivatives, and the inverse of each point's normal matrix."""
        weighted = self._columns * weights.reshape(len(self.values), 1, -1)
        return weighted, inverse(weighted @ self._columns.mT)


def _gram(basis: Basis, down: Array, across: Array, weights: Array, astray: float) -> Array:
    """The weighted products of the terms over stamps whose points are at most this far `astray`.

    Both are separable, so the sums across are done once for each pair of factors.
    """
    gram = np.empty((len(basis), len(basis)))
    lattices = [np.flatnonzero(basis.levels == level) for level in np.unique(basis.levels)]
    for n, terms in enumerate(lattices):
        a, b = basis.down[terms], basis.across[terms]
        one = np.s_[a.min() : a.max() + 1]
        # A fine lattice covers only the middle of a stamp.
        reach = abs(basis.places[one]).max() + _TAILS * basis.sigmas[one].max() + astray + 1
        margin = max(int(weights.shape[1] / 2 - reach), 0)
        near = np.s_[margin : weights.shape[1] - margin]
        inner = weights[:, near, near]
        for others in lattices[n:]:
            c, d = basis.down[others], basis.across[others]
            other = np.s_[c.min() : c.max() + 1]
            rows, columns = (
                (each[:, near, one, None] * each[:, near, None, other]).reshape(
                    *inner.shape[:2], -1
                )
                for each in (down, across)
            )
            sums = np.tensordot(rows, inner @ columns, ((0, 1), (0, 1)))
            stride, start = np.ptp(c) + 1, one.start * (np.ptp(c) + 1) + other.start
            block = sums[a[:, None] * stride + c - start, b[:, None] * stride + d - start]
            places = np.s_[terms[0] : terms[-1] + 1], np.s_[others[0] : others[-1] + 1]
            gram[places], gram[places[::-1]] = block, block.T
    return gram
