"""Recognising a test target among the edges, and measuring its whole profile.

The patches that find edges are small, so they miss halos and flare. A target has the clear ground
to show those, and its edges are known to be steps, so one is enough.
"""

from collections.abc import Iterator, Sequence
from itertools import chain, combinations

import numpy as np

from blurid.result.quality import PER_SIGMA, figures
from blurid.single_image.drawn.basis import RATIO
from blurid.single_image.drawn.clearing import cleared
from blurid.single_image.drawn.straight import MOST_STRIPS, is_slanted, measure_strips
from blurid.single_image.drawn.strips import Strip
from blurid.single_image.drawn.tracing import Segment, traced
from blurid.single_image.edges.doubts import ALIGNED, CLIPPED, ENOUGH_EDGES
from blurid.single_image.edges.pooling import Pooled
from blurid.single_image.edges.selection import clarities
from blurid.single_image.edges.showing import segments
from blurid.single_image.findings import Finding
from blurid.single_image.image import Image
from blurid.single_image.settings import Settings

_MOST_TEXTURE = 0.02  # Of the contrast: calibration sites are built for an SNR of at least 50.
_MOST_SITE_TEXTURE = 0.04  # Four edges in a cross are a target even when weathered.
_SOFTER = 1.15  # Natural edges are right to about a tenth, and can only be too soft.
_CHART_SIDE = 100  # Pixels. Nothing natural is as long, as even, and at right angles to another.
_MOST_MISSES = 6  # Of the longest edges. If these all have rough sides, there is no target.
_LEAST_CLARITY = 20
_ALIKE = 0.15  # The share within which the contrasts of a target's edges agree.
_MOST_UNLIKE = 3  # The ratio of two contrasts on a site that has a grey panel too.
_SQUARE = np.radians(3)


def with_target(image: Image, pooled: Pooled, found: Finding, settings: Settings) -> Finding:
    """The finding of a band's target, or else what was `found` from all its edges."""
    seeds = segments(pooled)
    if not (candidates := seeds if len(seeds) <= MOST_STRIPS else _cornered(pooled, seeds)):
        return found
    widths = figures(found.kernel, RATIO)["fwhm"] / PER_SIGMA
    assert found.edges
    core = float(
        widths[np.argmin(found.edges.assumed)] if any(found.edges.assumed) else min(widths)
    )
    cut = _cut(image, candidates, float(widths.max()), slanted=ALIGNED not in found.warnings)
    chosen = bool(settings.window) and len(seeds) <= 2
    strips = _first(cut, np.inf if chosen else _MOST_SITE_TEXTURE)
    even = [strip for strip in strips if chosen or strip.roughness < _MOST_TEXTURE]
    cross = _chequered(strips) if len(even) < MOST_STRIPS else []
    if not (used := cross or _filling(even, seeds, image) or _squared(even)):
        return found
    others = (s for s in chain(strips, cut) if s and s not in used and s.roughness < _MOST_TEXTURE)
    faults = [each for each in found.warnings if each in (ALIGNED, CLIPPED)]
    target = measure_strips(used, core, (found.kernel, found.deviations), settings, faults, others)
    return found if _shows_less(target, found) else target


def _shows_less(target: Finding, found: Finding) -> bool:
    """Whether a target lacks an axis that the other edges show, or is softer than they are."""
    assert target.edges and found.edges
    if any(target.edges.assumed) and not any(found.edges.assumed):
        return True
    own, theirs = (figures(each.kernel, RATIO)["fwhm"] for each in (target, found))
    outnumbered = found.edges.count >= ENOUGH_EDGES + target.edges.count
    return bool(outnumbered and (own > _SOFTER * theirs).all())


def _cornered(pooled: Pooled, seeds: Sequence[Segment]) -> list[Segment]:
    """The clear edges that meet a like one at a right angle. Only these are worth reading again."""
    steps, numbers = pooled.steps, pooled.evidence.edges
    heights, clarity = (
        np.bincount(numbers, each) / np.bincount(numbers)
        for each in (steps.heights, clarities(steps, pooled.shape))
    )
    centres, normals, lengths = map(np.array, zip(*seeds, strict=True))
    meets = np.linalg.norm(centres[:, None] - centres, axis=-1) < 2 * (lengths[:, None] + lengths)
    meets &= abs(normals @ normals.T) < np.sin(_SQUARE)
    meets &= abs(np.log(heights[:, None] / heights)) < np.log(_MOST_UNLIKE)
    clear = clarity > _LEAST_CLARITY
    return [seeds[n] for n in np.flatnonzero(clear & meets[:, clear].any(1)).tolist()]


def _cut(
    image: Image, seeds: Sequence[Segment], sigma: float, *, slanted: bool
) -> Iterator[Strip | None]:
    """Each edge's strip, longest first, or None if it has no clear ground on both sides."""
    tried: list[Segment] = []
    for seed in sorted(seeds, key=lambda seed: -seed.length):
        if any(each.holds(seed) for each in tried):
            continue
        segment = traced(image, seed, sigma, None)
        if segment and any(each.holds(segment) for each in tried):
            continue
        tried.append(segment or seed)
        if not slanted or is_slanted(segment or seed):
            yield segment and cleared(image, segment, sigma, None)


def _first(strips: Iterator[Strip | None], most_roughness: float) -> list[Strip]:
    """As many as one fit takes, unless too many turn out to be rough."""
    kept: list[Strip] = []
    for tried, strip in enumerate(strips, 1):
        if strip and strip.roughness < most_roughness:
            kept.append(strip)
        if tried - len(kept) == _MOST_MISSES or len(kept) == MOST_STRIPS:
            break
    return kept


def _filling(strips: list[Strip], seeds: Sequence[Segment], image: Image) -> list[Strip]:
    """The strips, if the picture is of them: they span much of it, and there is little else."""
    longest = max((strip.segment.length for strip in strips), default=0)
    others = [s.length for s in seeds if not any(strip.segment.holds(s) for strip in strips)]
    spanning = longest >= min(min(image.region[2:]) / 4, _CHART_SIDE)
    if spanning and sum(others) < sum(strip.segment.length for strip in strips) / 2:
        return [strip for strip in strips if strip.segment.length >= longest / 4]
    return []


def _chequered(strips: list[Strip]) -> list[Strip]:
    """The four that meet in a cross, as the panels of a calibration site do."""
    segments = [strip.segment for strip in strips]
    for one, other in combinations(segments, 2):
        if abs(one.normal @ other.normal) < np.sin(_SQUARE):
            middle = one.centre + one.way * (one.way @ (other.centre - one.centre))
            arms = [
                strip
                for strip, (centre, normal, length) in zip(strips, segments, strict=True)
                if abs((centre - middle) @ normal) < 2
                and length / 2 < np.linalg.norm(centre - middle) < 1.5 * length
            ]
            if len(arms) == 4:
                return arms
    return []


def _squared(strips: list[Strip]) -> list[Strip]:
    """Those of one contrast that lie at right angles, as on a chart or a chequered site."""
    normals = np.array([strip.segment.normal for strip in strips]).reshape(-1, 2)
    contrasts = np.array(
        [np.median(s.values[s.across > 0]) - np.median(s.values[s.across < 0]) for s in strips]
    )
    best: list[Strip] = []
    for normal, contrast in zip(normals, contrasts, strict=True):
        cosines, alike = abs(normals @ normal), abs(contrasts - contrast) < _ALIKE * contrast
        crossing, parallel = (
            alike & (cosines < np.sin(_SQUARE)),
            alike & (cosines > np.cos(_SQUARE)),
        )
        group = [strips[n] for n in np.flatnonzero(crossing | parallel)]
        lengths = [strip.segment.length for strip in group]
        built = min(crossing.sum(), parallel.sum()) >= 2 or (
            crossing.any() and min(lengths) >= _CHART_SIDE
        )
        if built and sum(lengths) > sum(strip.segment.length for strip in best):
            best = group
    # On a chart of many squares, each may be turned by another angle.
    return strips if best and len(strips) == MOST_STRIPS else best
