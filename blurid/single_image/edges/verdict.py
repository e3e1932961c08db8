"""From one band's patches to its kernel, with error bars that allow for the ground."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from blurid.result.measurement import Edges
from blurid.result.quality import Array, figures
from blurid.single_image.drawn.basis import RATIO
from blurid.single_image.drawn.finding import CRAMPED, with_unseen
from blurid.single_image.drawn.straight import assumed_axes
from blurid.single_image.edges import showing
from blurid.single_image.edges.doubts import ALIGNED, CLIPPED, ENOUGH_EDGES, doubts
from blurid.single_image.edges.patches import Patches
from blurid.single_image.edges.pooling import Pooled, pool
from blurid.single_image.edges.selection import clean_steps, clipped, slanted
from blurid.single_image.edges.shape import Shape
from blurid.single_image.edges.steps import CONTRAST, UNKNOWNS
from blurid.single_image.findings import NO_PRIOR, Finding
from blurid.single_image.image import Image
from blurid.single_image.settings import Settings

SLACK = 1.3
"""How many times wider than a patch's radius the wanted one may be, with little harm."""

_MOST_TARGET_EDGES = 4
_MOST_DEVIATIONS = 16
_MODEL_ERROR = 0.007  # Of a width: what the terms and the choice of edges miss on simulated scenes.
_GROUND_WIDTH = 1.4  # The FWHM in pixels up to which a kernel shows the ground's softness in full.


@dataclass(frozen=True)
class Verdict:
    radius: int
    finding: Finding | None = None
    wanted: float = 0.0
    """The radius that this kernel needs."""
    pooled: Pooled | None = None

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


def judge(patches: Patches, image: Image, settings: Settings) -> Verdict:
    radius = patches.radius
    start, flat = Shape.gaussian(radius / 6, image.pixel_size), clipped(patches.values)
    steps = clean_steps(patches[~flat], start)
    if saturated := len(steps) < min(ENOUGH_EDGES, flat.sum() / 4):
        steps = clean_steps(patches, start)
    aligned = slanted(steps).sum() < min(ENOUGH_EDGES, len(steps) / 4)
    if not len(steps) or not (pooled := pool(steps if aligned else steps[slanted(steps)], start)):
        return Verdict(radius)
    edges = _edges(pooled)
    target = edges.found <= _MOST_TARGET_EDGES and max(_lengths(edges)) >= min(image.region[2:]) / 2
    rows, columns = (RATIO * side + 1 for side in settings.size or (2 * radius, 2 * radius))
    widths = figures(pooled.shape.taps((rows, columns)), RATIO)["fwhm"]
    # Ordinary ground softens an edge by the same pixels, so it shows less under a wider kernel.
    ground_shown = min(_GROUND_WIDTH**2 / widths.prod(), 1.0)
    kernel, deviations = _kernel(pooled, (rows, columns), ground_shown, target=target)

    width = widths.max() * pooled.shape.widest / np.linalg.norm(pooled.shape.root, axis=0).max()
    core = 1.4 * width + 1.2  # Any wider, and a patch takes in more clutter than it gains.
    cramped = core > SLACK * radius or bool(np.less(settings.size or math.inf, 2 * widths).any())
    faults = {CLIPPED: saturated, ALIGNED: aligned, CRAMPED: cramped}
    warnings = [text for text, holds in faults.items() if holds]
    warnings += doubts(pooled, edges, ground_shown, settings)
    finding = Finding(
        kernel=kernel,
        deviations=deviations,
        ratio=RATIO,
        prior=NO_PRIOR,
        warnings=warnings,
        edges=edges,
        features=partial(showing.features, pooled, kernel),
        profiles=partial(showing.profiles, pooled),
        **_fit(pooled),
    )
    tailed = _has_tails(finding, max(radius / 2, 1.25 * width))
    return Verdict(radius, with_unseen(finding, radius), max(core, (radius + 1) * tailed), pooled)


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
    members, used = pooled.population.members, pooled.used
    return Edges(
        count=int(used.sum()),
        found=len(members),
        scatter=pooled.population.scatter,
        assumed=assumed_axes(pooled.steps.normals[used[pooled.evidence.edges]]),
        map=[
            [*segment.ends.ravel().round(1).tolist(), round(float(chance), 2)]
            for segment, chance in zip(showing.segments(pooled), members, strict=True)
        ],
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
