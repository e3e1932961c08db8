"""The kernel as a sum of round Gaussians, whose images of a point or an edge have closed forms.

They lie on square lattices about the origin, each twice as coarse and as wide as the last, so a
few hundred describe both a sharp core and a halo a hundred times as wide. A last set is concentric.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import count

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve
from scipy.special import ndtr

from blurid.result.quality import Array

RATIO = 4
"""Taps to a pixel."""

_SPACING = 0.45  # Of the finest lattice, in the core's σ. It resolves all that the core passes.
_OVERLAP = 0.8  # A Gaussian's σ over its lattice's spacing. Their sum then ripples by under 1e-5.
_FINEST_CELLS, _CELLS = 6.5, 4.5  # The radius of a lattice.
_CONCENTRIC_STEP = 1.35
_RINGING, _RING_SPACING = 9.0, 0.6  # In pixels: as far as JPEG's blocks, as fine as Nyquist.
_RINGS_UNDER = 1.5  # A core with a greater σ passes nothing at Nyquist that could ring.


@dataclass(frozen=True)
class Basis:
    """Each term has unit sum, and is the product of one factor down and one across."""

    core: float
    """The σ of the kernel's core, in pixels."""
    reach: float
    """Next to nothing of any term lies further out."""
    places: Array
    sigmas: Array
    """Of the factors."""
    down: NDArray[np.int_]
    across: NDArray[np.int_]
    """The two factors of each term."""
    levels: NDArray[np.int_]
    """The lattice of each term, from the finest. The greatest stands for the concentric terms."""

    @staticmethod
    def of(
        core: float,
        reach: float,
        *,
        fineness: float = 1.0,
        ringing: bool = False,
        lattices: int = 0,
    ) -> "Basis":
        """`fineness` divides the spacing of the finest lattice, but not its radius.

        With `ringing`, fine terms go far along both axes, where a camera's filters ring. With a
        number of `lattices`, all that lies beyond them is round.
        """
        places: list[float] = []
        sigmas: list[float] = []
        terms = []
        for level in count():
            spacing = max(_SPACING * core / fineness, 1 / RATIO) * 2**level
            cells = min(
                max(_FINEST_CELLS * fineness / 2**level, _CELLS), reach / spacing - 1.5 * _OVERLAP
            )
            if level and (cells < 1.5 or level == lattices):
                break
            steps = np.arange(-int(cells), int(cells) + 1)
            inside = np.argwhere(np.hypot(steps[:, None], steps) <= cells) + len(places)
            terms += [(*pair, level) for pair in inside]
            places += list(spacing * steps)
            sigmas += [_OVERLAP * spacing] * len(steps)
        if ringing and core < _RINGS_UNDER:
            steps = np.arange(-(cells := int(min(_RINGING, reach - 1) / _RING_SPACING)), cells + 1)
            middle, arm = len(places) + cells, len(places) + np.flatnonzero(abs(steps) > 2)
            terms += [(*pair, level) for n in arm for pair in ((n, middle), (middle, n))]
            places += list(_RING_SPACING * steps)
            sigmas += [_OVERLAP * _RING_SPACING] * len(steps)
            level += bool(len(arm))
        sigma = max(0.55 * core, _OVERLAP / RATIO)
        while sigma <= max(reach / 2.5, core):
            terms.append((len(places), len(places), level))
            places.append(0.0)
            sigmas.append(sigma)
            sigma *= _CONCENTRIC_STEP
        return Basis(core, reach, np.array(places), np.array(sigmas), *np.array(terms).T)

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def centres(self) -> Array:
        """Of the terms, (N, 2)."""
        return np.stack([self.places[self.down], self.places[self.across]], 1)

    @property
    def widths(self) -> Array:
        """The σ of each term."""
        return np.asarray(self.sigmas[self.down])

    def factors(self, offsets: Array) -> Array:
        """Each factor at these offsets from the origin, on a new last axis."""
        # The floor keeps products from becoming subnormal, which is a hundred times slower.
        exponents = (((offsets[..., None] - self.places) / self.sigmas) ** 2).clip(max=150)
        return np.asarray(np.exp(-exponents / 2) / (np.sqrt(2 * np.pi) * self.sigmas))

    def slopes(self, offsets: Array, factors: Array) -> Array:
        """The derivatives of the `factors` at these offsets."""
        return np.asarray(factors * (self.places - offsets[..., None]) / self.sigmas**2)

    def table(self, weights: Array) -> Array:
        """(..., N) weights as (..., factors down, factors across)."""
        table = np.zeros((*weights.shape[:-1], len(self.places), len(self.places)))
        table[..., self.down, self.across] = weights
        return table

    def steps(self, distances: Array, normal: Array) -> Array:
        """Each term's image of a step from 0 to 1, (distances, N)."""
        return np.asarray(ndtr((distances[:, None] - self.centres @ normal) / self.widths))

    def taps(self, weights: Array, size: tuple[int, int], centre: Array) -> Array:
        """Kernels with `RATIO` taps to a pixel, in a window about `centre`."""
        down, across = (self.factors(offsets(n) + at) for n, at in zip(size, centre, strict=True))
        return np.asarray(down @ self.table(weights) @ across.T / RATIO**2)

    def nearest(self, taps: Array) -> Array:
        """The weights, (M, N), that come closest to each of these kernels."""
        down, across = (self.factors(offsets(n)) for n in taps.shape[1:])
        products = (down.T @ taps @ across)[:, self.down, self.across]
        # The terms are redundant. Of all good fits, the ridge picks one with small weights.
        ridged = self.overlaps + np.diag(1e-3 * self.overlaps.diagonal())
        return np.asarray(cho_solve(cho_factor(ridged), products.T).T)

    @cached_property
    def overlaps(self) -> Array:
        """The integrals of the terms' products."""
        spreads = self.sigmas[:, None] ** 2 + self.sigmas**2
        exponents = ((self.places[:, None] - self.places) ** 2 / spreads).clip(max=150)
        pairs = np.exp(-exponents / 2) / np.sqrt(2 * np.pi * spreads)
        return np.asarray(pairs[self.down][:, self.down] * pairs[self.across][:, self.across])


def offsets(taps: int) -> Array:
    """Of the taps along one side of a kernel, in pixels."""
    return (np.arange(taps) - taps // 2) / RATIO
