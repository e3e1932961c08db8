"""Streaming an image for edges, with patches as wide as its blur turns out to need."""

from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from itertools import islice

import numpy as np
import torch

from blurid.rasters.base import Patch, Window
from blurid.runtime.threads import map_ahead
from blurid.single_image.edges.patches import RADII, Patches, cut_out, margin_for
from blurid.single_image.edges.target import with_target
from blurid.single_image.edges.verdict import SLACK, Verdict, judge
from blurid.single_image.findings import Finding, each_band
from blurid.single_image.image import Image
from blurid.single_image.settings import Settings

LOOKED_FOR = "straight, clean edge"

_TILE = 512
_FIRST_TILES = 16  # These settle the radius before a large image is read.
_KEPT_PIXELS = 200_000  # In the patches of one band.


def find_kernels(image: Image, settings: Settings, device: torch.device) -> list[Finding]:
    """A kernel for each band. The work is small and irregular, so it stays on the CPU."""
    radius = int(np.clip(max(settings.size or [0]) // 2, RADII[0], RADII[-1]))
    verdicts = {band: Verdict(radius) for band in image.bands}
    for turn, tiles in enumerate(_budgets(image, settings)):
        radii = {band: verdict.radius for band, verdict in verdicts.items()}
        verdicts = _settle(image, settings, radii, tiles, first=turn == 0)
        if settings.tolerance and all(v.error <= settings.tolerance for v in verdicts.values()):
            break

    def find(band: Image) -> Finding | None:
        verdict = verdicts[band.bands[0]]
        if not verdict.finding or not verdict.pooled:
            return None
        return with_target(band, verdict.pooled, verdict.finding, settings)

    return each_band(image, find, "edges", LOOKED_FOR)


def natural_edges(image: Image, settings: Settings) -> Finding | None:
    """Of a small image of one band, with no search for a target."""
    radii = dict.fromkeys(image.bands, RADII[0])
    (verdict,) = _settle(image, settings, radii, image.tile_count(_TILE), first=False).values()
    return verdict.finding


def _budgets(image: Image, settings: Settings) -> Iterator[int]:
    """How many tiles each attempt reads. The last reads them all."""
    tiles, total = _FIRST_TILES, image.tile_count(_TILE)
    while 2 * tiles <= total:
        yield tiles
        tiles = 8 * tiles if settings.tolerance else total
    yield total


def _settle(
    image: Image, settings: Settings, radii: Mapping[int, int], tiles: int, *, first: bool
) -> dict[int, Verdict]:
    """Each band's verdict, after widening its patches for as long as that is called for.

    The `first` tiles are cheap to read again. So they are also tried wider if they show nothing,
    or if that would gain only a little.
    """
    verdicts = {band: Verdict(radius) for band, radius in radii.items()}
    while radii:
        harvests, wider = _harvest(image, radii, tiles, settings.seed), {}
        for band, patches in zip(radii, harvests, strict=True):
            verdict = judge(patches, image, settings)
            if verdict.improves_on(verdicts[band]):
                verdicts[band] = verdict
            elif verdicts[band].finding or not first:
                continue
            wanted = verdict.wanted if verdict.finding else 1.7 * verdict.radius
            enough = verdict.radius * (1 if first else SLACK)
            if wanted > enough and verdict.radius < RADII[-1] and not settings.size:
                wider[band] = next((radius for radius in RADII if radius >= wanted), RADII[-1])
        radii = wider
    return verdicts


def _harvest(image: Image, radii: Mapping[int, int], tiles: int, seed: int) -> list[Patches]:
    """A sample of the good patches of each band in the first `tiles`."""
    image, margin = replace(image, bands=tuple(radii)), margin_for(max(radii.values()))
    quotas = [_KEPT_PIXELS // min(3 * radius**2, 300) for radius in radii.values()]

    def read(tile: Window) -> tuple[Window, Patch]:
        around = Window(*(n - margin for n in tile[:2]), *(n + 2 * margin for n in tile[2:]))
        return around, image.read(around)

    def scan(item: tuple[Window, Patch]) -> list[Patches]:
        (top, left, _, _), (values, valid) = item
        found = []
        for band, (radius, quota) in enumerate(zip(radii.values(), quotas, strict=True)):
            pixels = values[band].astype(np.result_type(values, np.float32))
            if valid is not None:
                pixels[~valid[band]] = np.nan
            # No tile may supply them all, or a large scene would be judged by its oddest corner.
            share = min(quota, max(4 * quota // tiles, 26))
            found.append(cut_out(pixels, margin, radius, share).moved(top, left))
        return found

    random = np.random.default_rng(seed)
    held: list[list[Patches]] = [[] for _ in radii]
    with (
        closing(image.tiles(_TILE, seed, margin)) as windows,
        closing(map_ahead(lambda tile: scan(read(tile)), islice(windows, tiles))) as results,
    ):
        for found in results:
            for parts, patches, quota in zip(held, found, quotas, strict=True):
                # The very best of a large image are oddities, so the scores only set the odds.
                lots = random.exponential(size=len(patches)) if tiles > _FIRST_TILES else 1
                parts.append(replace(patches, scores=patches.scores**2 / lots))
                if len(parts) > 64:
                    parts[:] = [Patches.joined(parts).best(quota)]
    return [Patches.joined(parts).best(quota) for parts, quota in zip(held, quotas, strict=True)]
