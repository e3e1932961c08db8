"""Local shifts between the images: measuring them in small areas, and smoothing them to a field."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from blurid.convolution.interpolation import derivative
from blurid.estimation.corrections.displacement import Displacement, splines
from blurid.estimation.equations import BIN, Equations
from blurid.estimation.plan.reweighting import Learnt
from blurid.rasters.base import Window
from blurid.result.quality import Array
from blurid.runtime.arrays import typical

AREA = 2 * BIN
"""The side of an area, in blurred pixels."""

_STIFFNESSES = 10.0 ** np.arange(3, -4, -1)  # Against the information in one typical area.


class Shifts(NamedTuple):
    """For each area, the normal equations `information` @ shift = `pull`, in sharp pixels."""

    places: Array
    """(areas, 2), on the sharp image."""
    information: Array
    pull: Array
    neighbours: NDArray[np.intp]
    """(pairs, 2): areas that lie side by side."""
    dark: NDArray[np.bool_]
    """The areas' colours on a chessboard."""

    def spread(self, cells: NDArray[np.intp] | None = None) -> tuple[Array, Array]:
        """The shifts' variance about the mean of their cell, per axis, and its standard error.

        Neighbours share their shift and not their noise, so their product is free of noise.
        """
        cells = np.zeros(len(self.places), np.intp) if cells is None else cells
        weights = self.information.diagonal(0, 1, 2)
        sums = [
            np.stack([np.bincount(cells, column) for column in values.T], 1)
            for values in (self.pull, weights)
        ]
        pull = self.pull - weights * (sums[0] / np.maximum(sums[1], 1e-30))[cells]
        products = pull[self.neighbours].prod(1)
        total = np.maximum(weights[self.neighbours].prod(1).sum(0), 1e-30)
        return products.sum(0) / total, np.linalg.norm(products, axis=0) / total


def measure(learnt: Learnt, equations: Equations, rows: Array, columns: Array) -> Shifts:
    """By Lucas and Kanade, in areas that lie at these `rows` and `columns` of the sharp image.

    A small shift d leaves the residual −d · ∇ prediction. No area has more say than a typical one.
    """
    model, h = learnt.model, learnt.model.kernel
    residuals = model.residuals(equations)
    images = [equations.y, *(equations.predicted(-derivative(h, axis)) for axis in (0, 1))]
    if model.whitening:
        images = [residuals.masked(model.whitening.apply(each)) for each in images]
    (seen, *slopes), errors = images, residuals.white
    pairs = [(slopes[i], slopes[j]) for i, j in ((0, 0), (0, 1), (1, 1))]
    pairs += [
        (slopes[0], errors),
        (slopes[1], errors),
        (errors, errors),
        (seen, seen),
        (seen, errors),
    ]
    *sums, left, variance, missed = (equations.covariance(*pair).double().numpy() for pair in pairs)
    counts, squares = equations.counts.numpy(), equations.mean(errors.square()).numpy()
    texture = (variance - 2 * missed + left).clip(min=0)
    telling = counts * np.square(texture / (texture + squares + 1e-30))
    usual = typical(squares, telling) + 1e-12
    # The rim of a cloud that only one image has would pass for a large shift.
    shared = 2 * (variance - missed).clip(min=0)
    alike = np.square(shared / np.maximum(variance + texture, shared + 1e-9))
    bins = np.stack(sums, -1) * (alike * counts / np.maximum(squares, usual))[..., None]
    bins = np.concatenate([bins, (alike * telling)[..., None]], -1)
    bins = np.pad(bins, [(0, 0), *((0, side % 2) for side in bins.shape[1:3]), (0, 0)])
    areas = bins.reshape(len(bins), bins.shape[1] // 2, 2, -1, 2, 6).sum((2, 4))
    known = (strength := areas[..., 0] + areas[..., 2]) > 0
    areas, strength = areas[known], strength[known]
    if len(areas):  # An empty sky is no measure of what is typical.
        areas /= np.maximum(strength, typical(strength, areas[:, 5], 0.75))[:, None]
    numbers = np.full(known.shape, -1)
    numbers[known] = np.arange(len(areas))
    sides = [np.stack([n[:, :-1], n[:, 1:]], -1).reshape(-1, 2) for n in (numbers, numbers.mT)]
    neighbours = np.concatenate(sides)
    places = np.stack(np.broadcast_arrays(rows, columns), -1)[known]
    dark = np.indices(known.shape).sum(0)[known] % 2 == 0
    information = areas[:, [[0, 1], [1, 2]]]
    return Shifts(places, information, areas[:, 3:5], neighbours[neighbours.min(1) >= 0], dark)


def joined(parts: Sequence[Shifts]) -> Shifts:
    starts = np.cumsum([0] + [len(part.places) for part in parts])
    parts = [p._replace(neighbours=p.neighbours + n) for p, n in zip(parts, starts, strict=False)]
    return Shifts(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


class Plane(NamedTuple):
    """The affine field that fits some shifts best."""

    coefficients: Array
    """As `Displacement.plus` takes them."""
    spread: float
    """Its RMS about its mean, along the axis on which that is greater."""
    evidence: float
    """Wald's statistic for its four slopes, by the areas' own scatter."""

    @staticmethod
    def through(shifts: Shifts, extent: Window) -> "Plane":
        sides, middle = np.array(extent[2:]), np.add(extent[:2], np.divide(extent[2:], 2))
        terms = np.c_[np.ones(len(shifts.places)), (shifts.places - middle) / sides]
        normal = np.einsum("pa,pij,pb->aibj", terms, shifts.information, terms).reshape(6, 6)
        inverse = np.linalg.pinv(normal, 1e-6, hermitian=True)
        plane = (inverse @ (terms.T @ shifts.pull).ravel()).reshape(3, 2)
        misses = shifts.pull - np.einsum("pij,pj->pi", shifts.information, terms @ plane)
        moves = (terms[:, :, None] * misses[:, None]).reshape(-1, 6) @ inverse[:, 2:]
        tilt, slopes = plane[1:].ravel(), plane[1:] / sides[:, None]
        return Plane(
            np.vstack([plane[0] - middle @ slopes, slopes]),
            float(np.linalg.norm(plane[1:], axis=0).max()) / 12**0.5,
            float(tilt @ np.linalg.pinv(moves.T @ moves, hermitian=True) @ tilt),
        )


def spline_through(shifts: Shifts, extent: Window, spacing: float) -> Displacement:
    """A thin-plate fit, as stiff as lets the dark areas and the light ones predict each other."""
    from scipy import sparse
    from scipy.linalg import solveh_banded

    counts = [math.ceil(side / spacing) + 3 for side in extent[2:]]
    (top, down), (left, across) = (
        splines(extent, axis, counts[axis], shifts.places[:, axis]) for axis in (0, 1)
    )
    steps = np.arange(4)
    knots = (top[:, None, None] + steps[:, None]) * counts[1] + left[:, None, None] + steps
    values = down[:, :, None] * across[:, None]
    starts = np.arange(0, values.size + 1, 16)
    basis = sparse.csr_array((values.ravel(), knots.ravel(), starts), (len(top), math.prod(counts)))
    design, width = sparse.kron(basis, sparse.eye_array(2), "csr"), 6 * counts[1] + 8

    def banded(matrix: "sparse.sparray") -> Array:
        lower, rows = sparse.tril(matrix).tocsr().tocoo(), np.zeros((width, matrix.shape[0]))
        rows[lower.row - lower.col, lower.col] = lower.data
        return rows

    halves = []
    for half in (shifts.dark, ~shifts.dark):
        places = np.arange(len(half) + 1)
        weights = sparse.bsr_array((shifts.information * half[:, None, None], places[:-1], places))
        normal = design.T @ weights.tocsr() @ design
        halves.append((normal, banded(normal), design.T @ (shifts.pull * half[:, None]).ravel()))
    bending = banded(_bending(*counts))

    def solve(normal: Array, pull: Array, stiffness: float) -> Array:
        return np.asarray(solveh_banded(normal + stiffness * bending, pull, lower=True))

    best, chosen = math.inf, _STIFFNESSES[0]
    for stiffness in _STIFFNESSES:
        fits = [solve(normal, pull, stiffness) for _, normal, pull in halves[::-1]]
        score = sum(c @ (m @ c - 2 * pull) for c, (m, _, pull) in zip(fits, halves, strict=True))
        if score >= best:
            break
        best, chosen = score, stiffness
    found = solve(halves[0][1] + halves[1][1], halves[0][2] + halves[1][2], chosen)
    return Displacement(extent, np.moveaxis(found.reshape(*counts, 2), -1, 0).tolist())


@lru_cache(maxsize=2)
def _bending(rows: int, columns: int) -> "object":
    """The sum of the squared second differences of both components, as a sparse matrix."""
    from scipy import sparse

    def squares(count: int, order: int) -> Array:
        differences = np.diff(np.eye(count), order, 0)
        return differences.T @ differences

    terms = (
        math.comb(2, order) * sparse.kron(squares(rows, order), squares(columns, 2 - order), "csr")
        for order in range(3)
    )
    total = sum(terms) + 1e-9 * sparse.eye_array(rows * columns)
    return sparse.kron(total, sparse.eye_array(2), "csr")
