"""How the kernel may depart from a first one, and Bayes' rule for the departures.

They come in families: round ones and local ones, at each scale. The size of each family is the one
that makes the data likeliest (MacKay 1992, "Bayesian interpolation"). So noisy data keep the first
kernel, and clear data can show any shape.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky
from scipy.linalg.lapack import dtrtri

from blurid.result.quality import Array
from blurid.single_image.drawn.basis import Basis

_USUAL = 0.01  # The share of the light that a family moves, where the data cannot tell.
BELIEF, FIRM_BELIEF = 0.5, 2.0
"""In that share, as a number of well-measured departures."""
_ROUNDS = 2
_START = 0.1  # Sizes fall quickly to what the data need, but rise slowly.


class Posterior(NamedTuple):
    weights: Array
    root: Array
    """Changes of the weights, (M, N), whose outer products sum to their covariance."""
    whitener: Array
    """W, such that W Wᵀ is the prior's share of the curvature along those changes."""


@dataclass(frozen=True)
class Prior:
    """The departures are each term by itself, and then some sums of terms.

    Each takes its light from the first kernel, so the weights always sum to 1.
    """

    first: Array
    """The weights of the first kernel."""
    spreads: Array
    """Of each term by itself, in its family's size."""
    sums: Array
    """(M, N), in their families' sizes."""
    families: NDArray[np.int_]
    """Of each departure. Family 0 is the first kernel's own errors, whose size is 1."""
    sizes: Array

    @staticmethod
    def about(taps: Array, moves: Array, basis: Basis, finest: float) -> "Prior":
        """For a first kernel's `taps`, and the `moves` of its standard errors.

        No term whose σ is under `finest` departs.
        """
        first, *errors = basis.nearest(np.r_[[taps], moves])
        radii, widths, levels = np.hypot(*basis.centres.T), basis.widths, basis.levels
        concentric = levels == levels.max()
        spreads = 1 / (1 + (radii / (3 * widths)) ** 2)
        spreads /= np.sqrt(np.bincount(levels, spreads**2))[levels]
        spreads[concentric] = 1
        spreads[widths < finest] = 0
        # The concentric terms are a family for the core, one for its skirt, and one for halos.
        families = 1 + levels + concentric * np.digitize(widths / basis.core, [2, 6])

        rings = []
        for level in np.unique(levels[~concentric & (widths >= finest)])[:2]:
            own = levels == level
            for radius in np.arange(0, radii[own].max(), 1.25 * (width := widths[own][0])):
                ring = own * np.exp(-(((radii - radius) / width) ** 2))
                rings.append(ring / ring.sum())
        last = families.max() + 1
        every = np.r_[families, np.full(len(rings), last), np.zeros(len(errors), int)]
        return Prior(
            first / first.sum(),
            spreads,
            np.array([*rings, *errors]),
            every,
            np.r_[1, np.full(last, _START)],
        )

    def given(self, gram: Array, cross: Array, belief: float) -> tuple["Prior", Posterior]:
        """After a log-likelihood of cross · w - w · gram · w / 2, with the sizes learnt from it."""
        curvature = self._on_departures(self._on_departures(gram).T)
        pull, sizes = self._on_departures(cross - gram @ self.first), self.sizes
        for _ in range(_ROUNDS):
            scales = sizes[self.families]
            system = scales[:, None] * curvature * scales
            system.flat[:: len(system) + 1] += 1 + 1e-12 * system.diagonal().max()
            root = dtrtri(cholesky(system, lower=True, check_finite=False), lower=True)[0]
            departures = scales * (root.T @ (root @ (scales * pull)))
            measured = np.bincount(self.families, 1 - np.einsum("ij,ij->j", root, root))
            squares = np.bincount(self.families, departures**2)
            sizes = np.sqrt((squares + belief * _USUAL**2) / (measured + belief))
            sizes[0] = 1
        weights = self.first + self._on_terms(departures)
        return replace(self, sizes=sizes), Posterior(weights, self._on_terms(root * scales), root)

    def _on_departures(self, rows: Array) -> Array:
        rows = rows - (rows @ self.first)[..., None]
        return np.concatenate([rows * self.spreads, rows @ self.sums.T], -1)

    def _on_terms(self, rows: Array) -> Array:
        terms = len(self.first)
        rows = rows[..., :terms] * self.spreads + rows[..., terms:] @ self.sums
        return np.asarray(rows - rows.sum(-1, keepdims=True) * self.first)
