"""Fitting one kernel to references whose shape is known, but not their places and levels.

Each round places the references, weighs their pixels, and takes a Gauss-Newton step in the kernel
with every reference's own unknowns projected out (Golub and Pereyra's variable projection).
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from blurid.result.quality import Array
from blurid.single_image.drawn.basis import Basis
from blurid.single_image.drawn.noise import Drawing, Noise, noise_of
from blurid.single_image.drawn.prior import BELIEF, Posterior, Prior

_log = logging.getLogger(__name__)

_MOST_ROUNDS = 8
_SETTLED = 0.003  # The step, relative to the kernel's norm, after which the next would not matter.
_TRUSTED_PARTS = 8  # The scatter of this many parts counts as much as the model of the noise.


class Equations(NamedTuple):
    gram: Array
    """The curvature of the log-likelihood by the kernel's weights."""
    forces: Array
    """Its gradient from each independent part, (parts, N): a star, or a length of an edge."""
    shares: Array
    """How much each part shows, in any unit."""


def inverse(normal: Array) -> Array:
    """Of the normal matrix of a reference's own unknowns, even if nothing shows one."""
    return np.asarray(np.linalg.inv(normal + (1e-13 * normal + 1e-100) * np.eye(normal.shape[-1])))


class Reference(Protocol):
    """Pixels that show something known. `pixel_weights` is flat, as its drawing is."""

    def place(self, basis: Basis, weights: Array, pixel_weights: Array | None) -> Drawing:
        """Improve its own unknowns, under the kernel with these `weights`."""

    def equations(self, basis: Basis, pixel_weights: Array) -> Equations:
        """About the kernel that it was last placed under."""


@dataclass(frozen=True)
class Drawn:
    basis: Basis
    weights: Array
    changes: Array
    """Of the weights, (M, N), whose outer products sum to their covariance."""
    drawing: Drawing
    noise: Noise
    converged: bool


def fit(
    references: Sequence[Reference],
    basis: Basis,
    first: Array,
    errors: Array,
    finest: float = 0.0,
    belief: float = BELIEF,
) -> Drawn:
    """The kernel, from a `first` one and the moves of its standard `errors`.

    It departs from that by no term whose σ is under `finest`, and `belief` is the prior's.
    """
    prior = Prior.about(first, errors, basis, finest)
    weights = prior.first
    pixel_weights: Sequence[Array | None] = [None] * len(references)
    noise, posterior = None, None
    for turn in range(_MOST_ROUNDS):
        pairs = zip(references, pixel_weights, strict=True)
        drawings = [each.place(basis, weights, own) for each, own in pairs]
        drawing = Drawing(*map(np.concatenate, zip(*drawings, strict=True)))
        noise = noise_of(drawing, noise)
        ends = np.cumsum([len(each.levels) for each in drawings])
        pixel_weights = owns = np.split(noise.weights, ends[:-1])
        grams, pulls, amounts = zip(
            *(each.equations(basis, own) for each, own in zip(references, owns, strict=True)),
            strict=True,
        )
        gram, forces = np.sum(grams, 0), np.concatenate(pulls)
        cross = gram @ weights + forces.sum(0)
        prior, posterior = prior.given(gram, cross, belief)
        change, weights = posterior.weights - weights, posterior.weights
        step = np.sqrt(abs(change @ basis.overlaps @ change) / (weights @ basis.overlaps @ weights))
        _log.info("round %d: step %.2g, misfit %.2g", turn, step, noise.misfit)
        if turn > 1 and step < _SETTLED:
            break
    assert posterior and noise
    changes = _sandwich(posterior, forces, np.concatenate(amounts))
    return Drawn(basis, weights, changes, drawing, noise, bool(step < 10 * _SETTLED))


def _sandwich(posterior: Posterior, forces: Array, shares: Array) -> Array:
    """Changes of the weights for the sandwich covariance, as far as there are parts to show it.

    It counts texture, and a blur that differs between the references, which the noise does not.
    """
    shares = shares / shares.sum()
    parts, root = 1 / (shares @ shares), posterior.root  # Kish's effective number.
    scatter = (forces - np.outer(shares, forces.sum(0))) @ root.T @ root
    unseen = posterior.whitener.T @ root
    amounts = np.sqrt(
        np.array([parts, max(parts - 1, 0), _TRUSTED_PARTS]) / (parts - 1 + _TRUSTED_PARTS)
    )
    return np.concatenate([amounts[0] * scatter, amounts[1] * unseen, amounts[2] * root])
