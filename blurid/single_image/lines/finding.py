"""From an image to a finding for each band: its lines, their width, and their kernel."""

import logging
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch

from blurid.rasters.base import Window
from blurid.result.quality import PER_SIGMA, figures
from blurid.runtime.diagnostics import Diagnostic
from blurid.runtime.errors import InputError
from blurid.single_image.drawn.clearing import cleared
from blurid.single_image.drawn.finding import gaussian, with_width_error
from blurid.single_image.drawn.straight import MOST_STRIPS, is_slanted, measure_strips
from blurid.single_image.drawn.tracing import Segment, traced
from blurid.single_image.edges.doubts import ENOUGH_EDGES
from blurid.single_image.edges.search import natural_edges
from blurid.single_image.findings import Finding, each_band
from blurid.single_image.image import Image
from blurid.single_image.lines.outline import Outline, outline_of
from blurid.single_image.lines.ridges import Ridge, ridges_in
from blurid.single_image.settings import Settings, Width

_log = logging.getLogger(__name__)

LOOKED_FOR = "straight line of an even width, with even ground on both sides"

_TILE, _MARGIN, _MOST_TILES = 512, 16, 64
_MOST_TRIED = 24
_ALIKE = 0.1  # The share within which lines agree, in their spread or their blur.
_ROUGH = 0.05  # Texture beside a line, over its height, from which it is no bridge over water.
_SOFTER = 1.25  # Natural edges are right to about a tenth.

_SOFT = Diagnostic(
    "soft-edges",
    "the lines lie on rough ground or are softer than the edges about them, so they may be roads "
    "or hedges with soft sides, and the blur may be less; choose a bridge over water by --window",
)
_ALIGNED = Diagnostic(
    "edges-aligned",
    "the lines run along rows and columns, where they cannot show detail finer than a pixel; "
    "measure lines that are slanted by a few degrees",
)


class WidthNeeded(InputError):
    """There is a line, but it is too narrow to show its own width."""


class _Line(NamedTuple):
    segment: Segment
    outline: Outline
    """With its width fitted."""


def find_kernels(image: Image, settings: Settings, device: torch.device) -> list[Finding]:
    """A kernel for each band. The work is small and irregular, so it stays on the CPU."""
    if settings.width and settings.width.in_metres and not image.pixel_size:
        raise InputError(
            f"{image.raster.name} has no pixel size, so --width {settings.width.name} cannot be "
            "used; give the width in pixels"
        )
    return each_band(image, partial(_find, settings=settings), "lines", LOOKED_FOR)


def _find(image: Image, settings: Settings) -> Finding | None:
    lines = sorted(_lines(image, settings.seed), key=_merit, reverse=True)
    if not lines:
        return None
    most = _widest_blur(image, lines[0].segment, settings)
    if settings.width:
        chosen, warnings = _of_width(image, lines, settings.width, most)
    else:
        chosen, warnings = _resolved(image, lines), []
    strips = []
    for segment, outline in chosen[:MOST_STRIPS]:
        if strip := cleared(image, segment, outline.sigma, outline.width):
            strip.free_width = settings.width is None
            strips.append(strip)
    if not strips and warnings:
        raise InputError(warnings[0].message)
    if not strips:
        return None
    slanted = [strip for strip in strips if is_slanted(strip.segment)]
    warnings += [_ALIGNED] * (not slanted)
    sigma = max(float(np.median([line.outline.sigma for line in chosen])), 0.35)
    roughness = min(strip.roughness for strip in strips)
    if roughness > _ROUGH or (sigma > most and not settings.width):
        warnings.append(_SOFT)
    first, moves = gaussian(sigma**2 * np.eye(2))
    found = measure_strips(slanted or strips, sigma, (first, moves), settings, warnings)
    # Lines that differ, or lie on rough ground, have verges that no number of them averages out.
    assert found.edges
    verges = np.hypot(found.edges.scatter, roughness)
    return with_width_error(found, moves, float(verges))


def _widest_blur(image: Image, segment: Segment, settings: Settings) -> float:
    """The greatest σ that the natural edges about a line allow, as they can only be too soft."""
    sides = np.minimum(image.region[2:], _TILE)
    last = np.add(image.region[:2], image.region[2:]) - sides
    corner = (segment.centre - sides / 2).clip(image.region[:2], last).astype(int)
    near = replace(image, region=Window(*corner.tolist(), *sides.tolist()))
    found = natural_edges(near, replace(settings, size=None))
    if not found or not found.edges or found.edges.count < ENOUGH_EDGES:
        return np.inf
    return float(_SOFTER * figures(found.kernel, found.ratio)["fwhm"].max() / PER_SIGMA)


def _merit(line: _Line) -> float:
    return float(line.outline.clarity * line.segment.length**0.5)


def _lines(image: Image, seed: int) -> Iterator[_Line]:
    """The clear ones among the best ridges, each followed to its ends."""
    ridges: list[Ridge] = []
    with closing(image.tiles(_TILE, seed, _MARGIN)) as tiles:
        for tile in islice(tiles, _MOST_TILES):
            window = image.around(tile, _MARGIN)
            ridges += ridges_in(image.pixels(window)[0], window[:2])
    tried: list[Segment] = []
    for seed_segment, scale, _ in sorted(ridges, key=lambda ridge: -ridge.merit):
        if len(tried) == _MOST_TRIED:
            return
        if any(each.holds(seed_segment) for each in tried):
            continue
        rough = outline_of(image, seed_segment, scale, None)
        segment = rough and traced(image, seed_segment, rough.sigma, rough.width)
        if segment and any(each.holds(segment) for each in tried):
            continue
        tried.append(segment or seed_segment)
        outline = rough and segment and outline_of(image, segment, 1.3 * rough.spread, None)
        _log.debug("%s: %s", segment, outline)
        if segment and outline and outline.is_clear:
            yield _Line(segment, outline)


def _of_width(
    image: Image, lines: list[_Line], given: Width, most: float
) -> tuple[list[_Line], list[Diagnostic]]:
    """The best line that can have this width under a σ of at `most`, and those like it."""
    widths = [given.pixels(line.segment.normal.tolist(), image.pixel_size) for line in lines]
    fits = [_can_have(line.outline, n, most) for line, n in zip(lines, widths, strict=True)]
    best, warnings = lines[int(np.argmax(fits))].outline, []
    if not any(fits):
        seen = f"about {best.width:.3g}" if best.resolved else f"under {12**0.5 * best.spread:.3g}"
        if not best.resolved and _can_have(best, widths[0], np.inf):
            seen = f"over {(12 * (best.spread**2 - most**2)) ** 0.5:.3g}, by the edges about it"
        message = (
            f"no line can be {widths[0]:.3g} pixels wide: the clearest is {seen}; "
            "check --width, or choose the line with --window"
        )
        warnings.append(Diagnostic("width-mismatch", message))
    chosen = [
        _Line(segment, outline)
        for (segment, free), width in zip(lines, widths, strict=True)
        if abs(free.spread / best.spread - 1) < _ALIKE
        and (outline := outline_of(image, segment, 1.3 * free.spread, width))
    ]
    return chosen, warnings


def _can_have(outline: Outline, width: float, most: float) -> bool:
    if outline.resolved:
        return abs(outline.width - width) < _ALIKE * width
    # What the width leaves of the spread must be at least a pixel's square, and hide the width.
    left = outline.spread**2 - width**2 / 12
    if not 1 / 12 < left < most**2:
        return False
    return not outline._replace(sigma=1.3 * left**0.5, width=width).resolved


def _resolved(image: Image, lines: list[_Line]) -> list[_Line]:
    """The sharpest of those that show their own width."""
    if not (wide := [line for line in lines if line.outline.resolved]):
        (row, column), outline = lines[0].segment.centre, lines[0].outline
        raise WidthNeeded(
            f"the line at row {row:.0f}, column {column:.0f} of {image.raster.name} is too narrow "
            f"to tell its width from the blur, as together they span "
            f"{PER_SIGMA * outline.spread:.2g} pixels; its width is needed: give --width in "
            "pixels, or in metres such as 12m"
        )
    return [line for line in wide if line.outline.sigma < (1 + _ALIKE) * wide[0].outline.sigma]
