"""From one band's patches to its kernel, with error bars that allow for the ground."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from blurid.rasters.base import Window
from blurid.result.measurement import Edges
from blurid.result.quality import Array, figures
from blurid.runtime.diagnostics import Diagnostic
from blurid.single_image.edges.doubts import ALIGNED, CLIPPED, ENOUGH_EDGES, TOO_WIDE, doubts
from blurid.single_image.edges.patches import Patches
from blurid.single_image.edges.pooling import Pooled, pool
from blurid.single_image.edges.selection import clean_steps, clipped, slanted
from blurid.single_image.edges.shape import RATIO, Shape
from blurid.single_image.edges.steps import CONTRAST, UNKNOWNS
from blurid.single_image.findings import Finding
from blurid.single_image.settings import Settings

SLACK = 1.3
"""How many times wider than a patch's radius the wanted one may be, with little harm."""

_MOST_TARGET_EDGES = 4
_LEAST_COSINE = math.cos(math.radians(35))  # Between an axis and the normal of an edge showing it.
_MOST_DEVIATIONS = 16
_MODEL_ERROR = 0.007  # Of a width: what the terms and the choice of edges miss on simulated scenes.
_GROUND_WIDTH = 1.4  # The FWHM in pixels up to which a kernel shows the ground's softness in full.
_NO_PRIOR = {"penalty": "quadratic", "order": 0, "lam": 0.0, "delta": 1.0, "nonnegative": False}


@dataclass(frozen=True)
class Verdict:
    radius: int
    finding: Finding | None = None
    wanted: float = 0.0
    """The radius that this kernel needs."""

    @property
    def error(self) -> float:
        """The relative error to expect of the kernel, or infinity if it has warnings."""
        if not self.finding or self.finding.warnings:
            return math.inf
        return float(np.linalg.norm(self.finding.deviations) / np.linalg.norm(self.finding.kernel))

    def improves_on(self, narrower: "Verdict") -> bool:
        """Wider patches are better, unless they leave too few edges."""
        now, before = (v.finding.edges if v.finding else None for v in (self, narrower))
        if not now or not before:
            return bool(now)
        return now.count >= ENOUGH_EDGES or sum(_lengths(now)) >= sum(_lengths(before)) / 2


def judge(patches: Patches, region: Window, settings: Settings) -> Verdict:
    radius = patches.radius
    start, flat = Shape.gaussian(radius / 6), clipped(patches.values)
    steps = clean_steps(patches[~flat], start)
    if saturated := len(steps) < min(ENOUGH_EDGES, flat.sum() / 4):
        steps = clean_steps(patches, start)
    aligned = slanted(steps).sum() < min(ENOUGH_EDGES, len(steps) / 4)
    if not len(steps) or not (pooled := pool(steps if aligned else steps[slanted(steps)], start)):
        return Verdict(radius)
    edges = _edges(pooled)
    target = edges.found <= _MOST_TARGET_EDGES and max(_lengths(edges)) >= min(region[2:]) / 2
    rows, columns = (RATIO * side + 1 for side in settings.size or (2 * radius, 2 * radius))
    widths = figures(pooled.shape.taps((rows, columns)), RATIO)["fwhm"]
    # Ordinary ground softens an edge by the same pixels, so it shows less under a wider kernel.
    ground_shown = min(_GROUND_WIDTH**2 / widths.prod(), 1.0)
    kernel, deviations = _kernel(pooled, (rows, columns), ground_shown, target=target)

    width = widths.max() * pooled.shape.widest / np.linalg.norm(pooled.shape.root, axis=0).max()
    core = 1.4 * width + 1.2  # Any wider, and a patch takes in more clutter than it gains.
    cramped = core > SLACK * radius or bool(np.less(settings.size or math.inf, 2 * widths).any())
    faults = {CLIPPED: saturated, ALIGNED: aligned, TOO_WIDE: cramped}
    warnings = [text for text, holds in faults.items() if holds]
    warnings += doubts(pooled, edges, ground_shown, settings, target=target)
    finding = Finding(
        kernel=kernel,
        deviations=deviations,
        ratio=RATIO,
        prior=_NO_PRIOR,
        warnings=warnings,
        edges=edges,
        **_fit(pooled),
    )
    tailed = _has_tails(finding, max(radius / 2, 1.25 * width))
    return Verdict(radius, finding, max(core, (radius + 1) * tailed))


def unmeasured(size: tuple[int, int] = (RATIO * 4 + 1,) * 2) -> Finding:
    """What keeps the place of a band with no edges: about a pixel, which deblurring ignores."""
    shape = Shape.gaussian(0.3)
    kernel = shape.taps(size)
    return Finding(
        kernel=kernel,
        deviations=(shape.stretched(1.0).taps(size) - kernel)[None],
        ratio=RATIO,
        noise=0.0,
        r_squared=0.0,
        pixels=0,
        converged=False,
        prior=_NO_PRIOR,
        warnings=[
            Diagnostic(
                "not-measured",
                "there is no straight, clean edge, so the kernel is a placeholder of one pixel",
            )
        ],
        edges=Edges(count=0, found=0, scatter=0.0, assumed=[True, True], map=[]),
    )


def _kernel(
    pooled: Pooled, size: tuple[int, int], ground_shown: float, *, target: bool
) -> tuple[Array, Array]:
    """The kernel and its deviations.

    Widths that scatter beyond their noise show that even the sharp edges are not all steps. Part of
    that is softness, which only widens: so the kernel is taken to lie below the cluster's centre,
    and to be in doubt by as much, however many edges there are.
    """
    population = pooled.population
    softness = 0.7 * ground_shown * max(population.scatter - 0.02, 0)
    ground = 0.6 * (population.scatter if target else population.possible_scatter)
    choice = 0.0 if target else population.doubt
    shape = pooled.shape.stretched(-softness)
    kernel = shape.taps(size)
    sideways = math.hypot(choice, ground / 2, _MODEL_ERROR * (not target))
    stretches = np.diag([math.hypot(choice, ground, _MODEL_ERROR), sideways, sideways])
    moves = [
        (shape.stretched(*move).taps(size) - shape.stretched(*-move).taps(size)) / 2
        for move in stretches
    ]
    changes = (shape.taps(size, 0.1 * pooled.changes()) - kernel).reshape(-1, kernel.size) / 0.1
    main = np.linalg.eigh(changes @ changes.T)[1][:, -_MOST_DEVIATIONS:].T @ changes
    return kernel, np.concatenate([moves, main.reshape(-1, *size)])


def _edges(pooled: Pooled) -> Edges:
    steps, numbers, members = pooled.steps, pooled.evidence.edges, pooled.population.members
    places, normals, lines = steps.places, steps.normals, []
    for number, chance in enumerate(members):
        points = places[numbers == number]
        way = normals[numbers == number][0, ::-1] * [-1, 1] * steps.patches.radius
        order = np.argsort(points @ way)
        ends = np.r_[points[order[0]] - way, points[order[-1]] + way]
        lines.append([*ends.round(1).tolist(), round(float(chance), 2)])
    # As many count as used as are expected to be sharp, though each may be less likely than not.
    used = np.argsort(np.argsort(-members)) < max(round(members.sum()), 1)
    shown = (abs(normals[used[numbers]]) > _LEAST_COSINE).any(0)
    return Edges(
        count=int(used.sum()),
        found=len(members),
        scatter=pooled.population.scatter,
        assumed=np.asarray(~shown).tolist(),
        map=lines,
    )


def _lengths(edges: Edges) -> list[float]:
    return [math.dist(ends[:2], ends[2:4]) for ends in edges.map]


def _fit(pooled: Pooled) -> dict[str, Any]:
    """How well the steps explain their patches. The SNR is a typical step over the noise."""
    steps = pooled.steps
    residuals = steps.linearised(pooled.shape).residuals
    misfits = np.sqrt((residuals**2).sum(1) / (residuals.shape[1] - UNKNOWNS)).clip(1e-6)
    clarity = steps.unknowns[:, CONTRAST] / misfits
    return {
        "noise": float(np.median(steps.heights / clarity)),
        "r_squared": float(1 - (residuals**2).mean()),
        "pixels": residuals.size,
        "snr": float(np.median(clarity)),
    }


def _has_tails(finding: Finding, reach: float) -> bool:
    """Whether the response to a step is clearly still changing this many pixels from it."""
    rows, columns = (abs(np.arange(n) - n // 2) > RATIO * reach for n in finding.kernel.shape)
    outer = rows[:, None] | columns
    share, error = finding.kernel[outer].sum(), np.linalg.norm(finding.deviations[:, outer].sum(1))
    return bool(abs(share) > 0.03 + 3 * error)
