"""Testing the residuals of the final sample for what the model leaves out."""

import math
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from blurid.convolution.interpolation import curvature, derivative
from blurid.convolution.products import Products
from blurid.estimation.corrections.displacement import Displacement
from blurid.estimation.equations import BIN, pool
from blurid.estimation.plan.fitting import SampleFit
from blurid.estimation.plan.reweighting import Learnt
from blurid.result.assembly import normalised
from blurid.result.quality import Array, transfer
from blurid.runtime.arrays import typical

_EXPONENT = 2.2
_TELLING = 0.75  # The quantile of the bins from which the curve would show most.
_LEAST_BINS, _LEAST_AREAS = 32, 8
_BY_CHANCE = 7.8  # Three terms take more than this many variances once in 20 times.
_SIGNIFICANT = 4.0
_BRIGHT = 0.75  # The quantile of the bins from which they may be cloud.
_ABRUPT = 1.5  # A seam's mean step, over those of the lines beside it.


def curve_likeness(learnt: Learnt, scale: float, offset: float) -> float:
    """The correlation of the residuals with what a curve would leave, in a typical busy bin.

    Blurring the light behind encoded values gives more than blurring the values, wherever they
    vary. `scale` and `offset` turn the sharp image's `Units` into true values, of which 0 is black.
    """
    equations, h = learnt.equations, learnt.fit.h
    coded, whole = (equations.x * scale + offset).clamp_(min=0), equations.counts == BIN**2
    if whole.sum() < _LEAST_BINS or min(white := float(coded.max()), float(h.sum())) <= 0:
        return 0.0
    both = torch.stack([coded.div_(white), coded**_EXPONENT])
    plain, light = Products(both, equations.size, equations.stride).forward(h / h.sum())
    excess, errors = light.clamp_(min=0) ** (1 / _EXPONENT) - plain, learnt.weighing.residuals.plain
    shared, expected, left = (
        equations.covariance(*pair)[whole].numpy()
        for pair in ((excess, errors), (excess, excess), (errors, errors))
    )
    busy = expected >= np.quantile(expected, _TELLING)
    return float(np.median((shared / np.sqrt(abs(expected * left) + 1e-30))[busy]))


class Checks:
    """Score tests on the final sample: how far would a part of it move the kernel, and which way?

    The bins lie at `places`, which are their rows and their columns in the sharp image.
    """

    def __init__(
        self, learnt: Learnt, places: tuple[Array, Array], field: Displacement | None
    ) -> None:
        self.learnt, self.field, self.equations = learnt, field, learnt.equations
        self.places = np.stack(np.broadcast_arrays(*places), -1)
        self.errors, h = learnt.weighing.residuals.white, learnt.fit.h
        kernels = [
            h,
            *(-derivative(h, axis) for axis in (0, 1)),
            *(curvature(h, axis) / 2 for axis in (0, 1)),
        ]
        # The changes are of the gain, of the shift and of the kernel's variance on each axis.
        images = torch.stack([*map(self._seen, kernels), self.errors])
        self.weights = learnt.weighing.weighted.weights
        sums = pool(images * self.weights)
        self.counts = pool(self.weights).clamp(min=1e-30)
        table = torch.stack([pool(images * (each * self.weights)) for each in images])
        table -= sums[:, None] * sums / self.counts
        self.tables = table.movedim((0, 1), (-2, -1)).double().numpy()

    def _seen(self, h: Tensor) -> Tensor:
        return self.learnt.weighing.weighted.filtered(self.equations.predicted(h))

    def _changes(self, groups: NDArray[np.intp]) -> tuple[Array, Array]:
        """The five changes that each group of bins asks for, and the information in each."""
        sums = np.zeros((groups.max() + 1, 6, 6))
        np.add.at(sums, groups, self.tables)
        scales = np.sqrt(sums[:, :5, :5].sum(0).diagonal() + 1e-300)
        inverses = (
            np.linalg.inv(sums[:, :5, :5] / scales / scales[:, None] + 1e-7 * np.eye(5))
            / scales
            / scales[:, None]
        )
        return (inverses @ sums[:, :5, 5:])[..., 0], 1 / inverses.diagonal(0, 1, 2)

    def _areas(self) -> NDArray[np.intp]:
        """The quarters of the tiles."""
        tile, row, column = np.indices(shape := self.counts.shape)
        return np.asarray(4 * tile + 2 * (2 * row // shape[1]) + 2 * column // shape[2])

    def width_trend(self) -> tuple[float, float]:
        """By how much the kernel's variance changes smoothly across the scene, RMS on each axis.

        A plane and a bowl are fitted to the areas, and what their scatter explains is taken off.
        """
        areas = self._areas()
        changes, information = self._changes(areas)
        places = np.stack(
            [
                np.bincount(areas.ravel(), p.ravel()) / np.bincount(areas.ravel()).clip(min=1)
                for p in np.moveaxis(self.places, -1, 0)
            ],
            1,
        )
        places = (places - places.mean(0)) / (places.std(0).max() + 1e-9)
        terms, trends = np.c_[np.ones(len(places)), places, np.square(places).sum(1)], []
        for values, weights in zip(changes.T[3:], information.T[3:], strict=True):
            weights = np.minimum(weights, np.quantile(weights, 0.6))
            weights, count = weights / weights.sum(), weights.sum() ** 2 / (weights @ weights)
            if not count >= _LEAST_AREAS:
                return 0.0, 0.0
            fitted = (
                terms @ np.linalg.lstsq(terms * weights[:, None] ** 0.5, values * weights**0.5)[0]
            )
            explained = weights @ (fitted - weights @ values) ** 2
            left = weights @ (values - fitted) ** 2
            trends.append(math.sqrt(max(explained - _BY_CHANCE * left / (count - 4), 0)))
        return trends[0], trends[1]

    def parallax(self) -> tuple[float, float]:
        """How far the bright bins lie from the dark ones, as clouds do, if that is beyond doubt."""
        equations, say = self.equations, self.tables[..., 1, 1] + self.tables[..., 2, 2]
        levels = equations.mean(equations.y).numpy()
        kept = (equations.counts * self.learnt.weighing.robust).numpy()
        bright = levels > typical(levels, kept, _BRIGHT)
        groups = 2 * self._areas() + bright
        if not bright.any() or len(equations.y) < 2:
            return 0.0, 0.0
        changes, information = (
            np.pad(each, ((0, len(each) % 2), (0, 0)))[:, 1:3] for each in self._changes(groups)
        )
        if self.field:
            moved = self.field.at(self.places.reshape(-1, 2)) * say.reshape(-1, 1)
            totals = np.bincount(groups.ravel(), say.ravel(), len(changes)) + 1e-300
            changes = changes + np.stack(
                [np.bincount(groups.ravel(), each, len(changes)) / totals for each in moved.T], 1
            )
        gaps = changes[1::2] - changes[::2]
        weights = np.minimum(information[1::2], information[::2])
        weights = np.minimum(weights, np.quantile(weights, 0.75, 0)) + 1e-300
        weights /= weights.sum(0)
        gap = (weights * gaps).sum(0)
        found = abs(gap) > _SIGNIFICANT * np.linalg.norm(weights * (gaps - gap), axis=0)
        if self.field:  # It has smoothed the gap over, so its own range tells more.
            gap = np.maximum(abs(gap), 2 * self.field.at(self.places.reshape(-1, 2)).std(0))
        down, across = (abs(gap) * found).tolist()
        return down, across


def seam_effect(learnt: Learnt) -> float:
    """By how much the MTF falls without the straight steps that are one sharp pixel wide.

    No lens makes those. A mosaic's seams lie on the axes of the spectrum, where the MTF is read,
    so the kernel follows them there and leaves no residual. Only a fit without them shows it.
    """
    weighted = learnt.weighing.weighted
    equations, weights = weighted.equations, weighted.weights
    for axis, side in enumerate(equations.size, 1):
        seams = _abrupt_lines(equations.x, equations.valid, axis)
        if equations.stride == 1 and side > 1:  # A lens would have blurred them.
            seen = _abrupt_lines(equations.y, equations.usable, axis).float()
            seams &= max_pool1d(pad(seen, (side - 1, side - 1)), side, 1) > 0
        if side > 1 and seams.any():
            near = max_pool1d(seams.float(), side - 1, equations.stride)
            weights = weights * (1 - near).unsqueeze(3 - axis)
    if not weighted.weights.sum() / 10 < weights.sum() < weighted.weights.sum():
        return 0.0
    fits = learnt.fit, SampleFit(replace(weighted, weights=weights), learnt.fit.h)
    whole, rest = (transfer(normalised(fit.h.numpy()), equations.stride) for fit in fits)
    noise = fits[1].tap_error * math.sqrt(fits[1].h.numel()) / abs(float(fits[1].h.sum()) or 1)
    return float(effect) if (effect := (whole - rest).max()) > 2 * noise else 0.0


def _abrupt_lines(images: Tensor, valid: Tensor | None, axis: int) -> Tensor:
    """For each tile, whether the step from each line to the next stands out along most of it."""
    steps = images.diff(dim=axis).abs_()
    if valid is not None:
        count = steps.shape[axis]
        steps *= valid.narrow(axis, 0, count) & valid.narrow(axis, 1, count)
    lines = pad(steps.sqrt_().mean(3 - axis).square_(), (1, 1), value=math.inf)
    return lines[:, 1:-1] > _ABRUPT * lines[:, :-2].maximum(lines[:, 2:])
