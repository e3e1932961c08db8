"""Edges and lines as references: the pixels beside one, with its own course and levels.

All that a straight reference shows of the kernel is one profile. So the terms are drawn once, at
nodes across it, and each pixel lies between two nodes.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.sparse import csr_array

from blurid.result.quality import Array
from blurid.single_image.drawn.basis import Basis
from blurid.single_image.drawn.fit import Equations, inverse
from blurid.single_image.drawn.noise import Drawing
from blurid.single_image.drawn.tracing import Segment

_STEPS = 2
_NODES_PER_SIGMA = 12  # At the edge. Linear interpolation then errs by 2e-4 of the step.
_LENGTH_PER_DEGREE = 100  # Slower than resampling makes an edge wobble: that is part of the blur.
_GRAINS = (2.5, 6.0, 15.0)
"""The scales of texture, in pixels. Beside a line there is water or land, which has as much at
each, and whose undulations would be taken for a halo. A target's panels have only the first."""
_PART = 16  # The length, in pixels, beyond which texture is taken to be independent.


@dataclass(eq=False)
class Strip:
    """Its arrays are flat, with one value for each pixel."""

    segment: Segment
    along: Array
    across: Array
    """From the middle of the segment, and then from the course that was fitted."""
    values: Array
    variances: Array
    reach: float
    """How far the clear ground goes on both sides."""
    texture: float
    """The standard deviation of that ground, less its noise."""
    height: float
    """Of the edge or the line, roughly."""
    width: float | None = None
    """Of a line. An edge has none."""
    shading: float = 0.0
    """The share of an edge's step that uneven light leaves in doubt."""
    furrows: float = 0.0
    """The standard deviation of ditches and tracks beside a line, which no length averages out."""
    free_width: bool = False
    facing: Array | None = None
    """The direction in which it is taken to show the kernel, if not its own normal."""
    contrasts: Array = field(init=False)
    grounds: Array = field(init=False)
    """The fitted level on the dark side of an edge, or under a line."""

    def place(self, basis: Basis, weights: Array, pixel_weights: Array | None) -> Drawing:
        own = 1 / self.variances if pixel_weights is None else pixel_weights
        trends = legvander(2 * self.along / self.segment.length, self._degree).T
        if pixel_weights is None or self.free_width:
            self._tabulate(basis)
        for step in range(_STEPS + 1):
            profile = self._table @ weights
            between = self._interpolation()
            response, slope = between @ profile, between @ np.gradient(profile, self._nodes)
            grounds = trends
            if self.width:  # The ground may slope, and be another on each side.
                sides = between @ (self._sides @ weights)
                grounds = np.r_[trends, [self.across / self.reach, sides]]
            linear = np.r_[grounds, trends * response]
            levels = _solved(linear, own, self.values)
            self.grounds = levels[: len(grounds)] @ grounds
            self.contrasts = levels[len(grounds) :] @ trends
            self._residuals = self.values - levels @ linear
            self._columns = np.r_[linear, -self.contrasts * slope * trends]
            if self.free_width:
                widening = between @ (self._widening @ weights)
                self._columns = np.r_[self._columns, [self.contrasts * widening]]
            if step == _STEPS:
                break
            move = _solved(self._columns, own, self._residuals)[len(linear) :]
            self.across = self.across - (move[: len(trends)] @ trends).clip(-basis.core, basis.core)
            if self.free_width and self.width:
                self.width += float(move[-1].clip(-self.width / 10, self.width / 10))
                self._tabulate(basis)
        self._between, self._detail = between, self.contrasts * slope * basis.core
        return Drawing(self._residuals, levels @ linear, self._detail, self.variances)

    def equations(self, basis: Basis, pixel_weights: Array) -> Equations:
        design = self._between.multiply(self.contrasts[:, None]).tocsr()
        weighted = self._columns * pixel_weights
        mixed = design.T @ weighted.T
        gram = (design.T @ design.multiply(pixel_weights[:, None])).toarray()
        explained = inverse(weighted @ self._columns.T) @ mixed.T
        gram -= mixed @ explained
        left = (
            self._residuals - _solved(self._columns, pixel_weights, self._residuals) @ self._columns
        )
        parts = ((self.along - self.along.min()) / _PART).astype(int)
        by_part = csr_array((pixel_weights * left, (parts, np.arange(len(parts)))))
        forces = (by_part @ design).toarray() - by_part @ self._columns.T @ explained
        shares = np.bincount(parts, pixel_weights * self._detail**2)
        # Texture is a random effect, which the length averages less well than it does noise.
        ground = sum(map(self._covariance, _GRAINS if self.width else _GRAINS[:1]))
        table = np.linalg.solve(np.eye(len(gram)) + ground @ gram, self._table)
        return Equations(self._table.T @ gram @ table, forces @ table, shares.astype(float))

    @property
    def roughness(self) -> float:
        return self.texture / self.height

    @property
    def stretch(self) -> float:
        """How much wider its own blur is than the kernel that it was placed under, as a share."""
        rim = np.sign(self.across) * (self.width or 0) / 2
        columns = np.r_[self._columns, [(rim - self.across) * self._detail / self._core]]
        return float(_solved(columns, 1 / self.variances, self._residuals)[-1])

    @property
    def _degree(self) -> int:
        """Of the polynomials for the course and the levels."""
        return 1 + round(self.segment.length / _LENGTH_PER_DEGREE)

    def _covariance(self, grain: float) -> Array:
        """Of the mean profile of a ground that is noise under a Gaussian whose σ is `grain`."""
        squares = ((self._nodes[:, None] - self._nodes) / (2 * grain)) ** 2
        patches = max(self.segment.length / (2 * np.sqrt(np.pi) * grain), 1)
        variance = max(self.texture**2 / patches, self.furrows**2) / self.contrasts.mean() ** 2
        return np.asarray(variance * np.exp(-squares.clip(max=50)))

    def _tabulate(self, basis: Basis) -> None:
        """Nodes that thin out away from the edge or each rim of a line, and the terms there."""
        rim, scale = (self.width or 0) / 2, 3 * basis.core
        normal = self.segment.normal if self.facing is None else self.facing
        far = np.arcsinh((abs(self.across).max() + 1) / scale)
        outward = scale * np.sinh(np.arange(0.5, 3 * _NODES_PER_SIGMA * far) / 3 / _NODES_PER_SIGMA)
        half = np.r_[rim - outward[outward < rim][::-1], rim + outward]
        self._nodes = nodes = np.r_[-half[::-1], half]
        self._core, self._table = basis.core, basis.steps(nodes + rim, normal)
        if rim:
            falls = basis.steps(nodes - rim, normal)
            self._sides = (self._table + falls) / 2
            self._widening = np.gradient(self._sides, nodes, axis=0)
            self._table -= falls

    def _interpolation(self) -> csr_array:
        """From values at the nodes to values at the pixels."""
        places = np.interp(self.across, self._nodes, np.arange(len(self._nodes)))
        before = np.minimum(places.astype(int), len(self._nodes) - 2)
        shares = np.stack([before + 1 - places, places - before], 1).ravel()
        nodes, starts = (before[:, None] + [0, 1]).ravel(), 2 * np.arange(len(places) + 1)
        return csr_array((shares, nodes, starts), (len(places), len(self._nodes)))


def _solved(columns: Array, weights: Array, values: Array) -> Array:
    weighted = columns * weights
    return np.asarray(inverse(weighted @ columns.T) @ (weighted @ values))
