"""Fitting the model of the residuals to a sample: their variance, their limit, and the signal."""

import math
from dataclasses import replace
from statistics import NormalDist

import numpy as np
from torch import Tensor

from blurid.estimation.corrections.model import Model, Noise, Residuals
from blurid.estimation.corrections.whitening import ROUNDING
from blurid.estimation.equations import BIN, Equations
from blurid.estimation.settings import Settings
from blurid.optim.robust import fit_variance
from blurid.result.quality import Array
from blurid.runtime.arrays import typical

EXPLAINED = 0.5
"""A kernel explains a bin if it leaves less than this share of the blurred image's variance."""

_RARE = -NormalDist().inv_cdf(1e-12)
CHI_SQUARED = (1 - 2 / (9 * BIN**2) + _RARE * math.sqrt(2 / (9 * BIN**2))) ** 3
"""White noise takes a bin past this many times its variance once in 10¹², by Wilson-Hilferty."""
_FAR = _RARE / NormalDist().inv_cdf(0.75)  # As rare for one number, in medians of its size.
_FEW_DEGREES = 10.0  # A wrong kernel has about two in a bin: that passes its median so once in 10³.
_IN_THE_MEAN = 0.2  # Of a bin's mean squared residual.
_EFFICIENT = 0.97  # Even weights stay, if they keep this share of the information.
_MISLED = 0.1  # The share of their response that calm bins must lack, for noise to matter.
_MISLED_IN_CELLS = 0.3  # A blur that varies across the scene can take less than this.


def with_noise(
    model: Model, equations: Equations, residuals: Residuals, kept: Tensor, settings: Settings
) -> Model:
    """`model` with the variance and the limit that suit the bins that were `kept` so far."""
    counts = residuals.counts
    full = counts >= min(BIN**2 / 2, float(counts.max()) / 2)
    if not (full & (kept > 0)).any():
        return model
    sign = math.copysign(1, sum(map(sum, model.h)))
    darkest = sign * float((sign * equations.level[full]).quantile(0.02))
    means, given = residuals.bins(equations)
    left = equations.mean(residuals.white.square())
    explained = left < EXPLAINED * model.contrast(equations, residuals)
    # A bright star may fit worse than any noise, and must still have its say in the model.
    chosen = full & (explained | (kept > 0))
    mapped = isinstance(given, Tensor)
    level, texture, squares, precision = (
        each[chosen].double().numpy()
        for each in (*model.surroundings(equations, sign, darkest), means, given + 0 * means)
    )
    first = np.ones_like(level) if mapped else level
    terms = np.stack([precision, first, precision * texture], 1)
    squares = np.maximum(squares, ROUNDING * precision)
    floor, second, per_texture = fit_variance(squares, terms, _balanced(texture)).tolist()
    floor = max(floor, ROUNDING)

    def noise(factor: float, per_texture: float) -> Noise:
        by_level = 0.0 if mapped else math.copysign(factor * second, sign)
        return Noise(factor * floor, factor * second * mapped, by_level, darkest, per_texture)

    chance = terms[:, :2] @ (floor, second)
    expected = chance + per_texture * terms[:, 2]
    # Cells have kernels of their own, which take up what one kernel misses.
    variances = (chance if settings.grid else expected) / precision
    uneven = mapped or _efficiency(variances, texture) < _EFFICIENT
    model = replace(model, noise=noise(1, 0 if settings.grid else per_texture) if uneven else None)
    # A blur that differs over much of the scene is no outlier. It leaves the bins' means right.
    level_kept = equations.mean(residuals.white).square() < _IN_THE_MEAN * left
    misses = (squares - CHI_SQUARED * chance) / (terms[:, 2] + 1e-30) * level_kept[chosen].numpy()
    misses = misses[explained[chosen].numpy()]
    tolerated = max(per_texture, np.quantile(misses, 0.8) if misses.size else 0.0)
    limit = noise(CHI_SQUARED, float(_FEW_DEGREES * tolerated))
    offset = typical(equations.mean(residuals.plain).abs().numpy(), (counts * kept).numpy())
    return replace(
        model,
        limit=limit,
        offset_limit=(_FAR * offset) ** 2 + ROUNDING if model.whitening else None,
        sharp_floor=_sharp_floor(
            equations, residuals, chosen, _MISLED_IN_CELLS if settings.grid else _MISLED
        ),
    )


def _balanced(texture: Array) -> Array:
    """Weights under which a few stars are heard beside the sky, by the octave of their texture."""
    _, octaves, sizes = np.unique(
        np.log2(texture + 1e-30).round(), return_inverse=True, return_counts=True
    )
    return np.asarray(sizes[octaves] ** -0.5)


def _efficiency(variances: Array, texture: Array) -> float:
    """Of even weights, against the best ones."""
    texture = texture + 1e-30
    return float(texture.sum() ** 2 / (texture @ variances) / (texture @ (1 / variances)))


def _sharp_floor(
    equations: Equations, residuals: Residuals, chosen: Tensor, least_share: float
) -> float:
    """Noise in the reference is not in the blurred image, so calm bins follow the kernel less."""
    prediction = equations.y - residuals.plain
    texture, power, shared = (
        each[chosen].double().numpy()
        for each in (
            equations.texture,
            equations.spread(prediction),
            equations.covariance(prediction, equations.y),
        )
    )
    middle, high = np.quantile(texture, [0.3, 0.98])
    calm, busy = texture <= middle, texture >= high
    if min(power[calm].sum(), shared[busy].sum()) <= 0:
        return 0.0
    response = typical(shared[busy] / (power[busy] + 1e-30), np.sqrt(power[busy]))
    lacks = response * power[calm] - shared[calm]
    least = max(
        least_share * response * power[calm].sum(), 4 * np.linalg.norm(lacks - lacks.mean())
    )
    if lacks.sum() <= least:
        return 0.0
    return float(np.median(texture[calm]) * min(lacks.sum() / (response * power[calm].sum()), 1))
