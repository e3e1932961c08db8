"""From an image to a finding for each band: sources, the stars among them, and their kernel."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import torch
from numpy.typing import NDArray

from blurid.result.assembly import standard_error
from blurid.result.features import Feature, Profile
from blurid.result.measurement import Stars
from blurid.result.quality import PER_SIGMA, Array
from blurid.result.shape import half_maximum, spread_across
from blurid.runtime.diagnostics import Diagnostic
from blurid.single_image.drawn.basis import RATIO, Basis
from blurid.single_image.drawn.clearing import MOST_REACH
from blurid.single_image.drawn.finding import finding_of, gaussian, with_width_error
from blurid.single_image.drawn.fit import Drawn, fit
from blurid.single_image.drawn.stamps import Stamps
from blurid.single_image.findings import Finding, each_band
from blurid.single_image.image import Image
from blurid.single_image.settings import Settings
from blurid.single_image.stars.cutting import cut_stamps
from blurid.single_image.stars.locus import Locus, locus_of, shapes
from blurid.single_image.stars.sources import MARGIN, Sources, sky_of, sources_in

LOOKED_FOR = "unsaturated star or other point that stands 10 times above the noise"

_TILE, _LEAST_TILES, _GLANCE = 512, 16, 4
_MOST_SOURCES = 600
_MOST_STARS, _MOST_PIXELS = 200, 250_000
_REACH = 4.5  # In FWHMs. A Moffat profile of index 2.5 has 1% of its light further out.
_FINEST = 0.33
"""A finer term could move every star by its place within a pixel, and no pixel would change
(Anderson and King 2000). So that much detail is left to the pixel's square."""
_UNDERSAMPLED = 0.42  # The σ under which a star in the middle of a pixel hardly lights the next.
_ENOUGH_STARS = 3
_MOST_SCATTER, _USUAL_MISFIT, _MOST_MISFIT = 0.08, 0.05, 0.15


def find_kernels(image: Image, settings: Settings, device: torch.device) -> list[Finding]:
    """A kernel for each band. The work is small and irregular, so it stays on the CPU."""
    return each_band(image, partial(_find, settings=settings), "stars", LOOKED_FOR)


def is_sky(image: Image, seed: int) -> bool:
    """Whether most of the image is an empty background, by a few tiles of its first band."""
    with closing(replace(image, bands=image.bands[:1]).tiles(_TILE, seed)) as tiles:
        skies = (sky_of(image.pixels(tile)[0]) for tile in tiles)
        votes = [sky.is_empty for sky in islice(filter(None, skies), _GLANCE)]
    return 2 * sum(votes) > len(votes)


def width_of_points(image: Image, seed: int) -> float:
    """The FWHM that the points share in a few tiles of the first band, or infinity if none do."""
    sources = _survey(replace(image, bands=image.bands[:1]), seed, _GLANCE)
    if not len(sources.snrs) or (locus := locus_of(sources)).members.sum() < _ENOUGH_STARS:
        return np.inf
    return float(PER_SIGMA * np.linalg.det(locus.covariance) ** 0.25)


def _find(image: Image, settings: Settings) -> Finding | None:
    if not len((sources := _survey(image, settings.seed)).snrs):
        return None
    locus = locus_of(sources)
    narrow, wide = np.sqrt(np.linalg.eigvalsh(locus.covariance))
    stars = sources.only(locus.members)
    on_nebula = bool(stars.on_nebula.mean() > 0.5)
    reach = min(_REACH, _clear_reach(stars, wide) if on_nebula else np.inf) * PER_SIGMA * wide + 2
    if settings.size:
        reach = max(*settings.size, 4) / 2
    reach = max(min(reach, MOST_REACH), 2.5 * wide)
    radius = int(np.ceil(reach))
    chosen = np.flatnonzero(locus.members)[: min(_MOST_STARS, _MOST_PIXELS // (2 * radius) ** 2)]
    stamps, clear = cut_stamps(image, sources.places[chosen], radius, wide, on_nebula=on_nebula)
    if not len(chosen := chosen[clear]):
        return None
    basis, first = Basis.of(narrow, reach), gaussian(locus.covariance)
    drawn = fit([stamps], basis, *first, _FINEST)
    if drawn.noise.misfit > _USUAL_MISFIT and narrow > 1:
        # A defocused or a shaken star has detail that is much finer than its width.
        finer = replace(stamps)
        other = fit([finer], Basis.of(narrow, reach, fineness=2.2), *first, _FINEST)
        if other.noise.misfit < 0.7 * drawn.noise.misfit:
            stamps, drawn = finer, other
    used = np.isin(np.arange(len(sources.snrs)), chosen)
    sources.places[chosen] = np.rint(sources.places[chosen]) + stamps.offsets
    finding = finding_of(
        drawn,
        settings.size,
        method="stars",
        warnings=list(_doubts(len(chosen), locus, drawn, settings)),
        profiles=partial(_profiles, stamps, drawn),
    )
    # Stars that are narrow for their pixels leave the width in doubt by up to 5%.
    aliased = np.interp(narrow, [_UNDERSAMPLED, 1.5 * _UNDERSAMPLED], [0.05, 0.0])
    finding = with_width_error(finding, first[1], float(aliased))
    return replace(
        finding,
        stars=_stars(finding, sources, used, locus),
        features=partial(_features, finding.kernel, sources, used, locus),
    )


def _clear_reach(stars: Sources, sigma: float) -> float:
    """How far the wings of stars on a nebula are worth following, in FWHMs.

    Within n of them the nebula's light errs by about 1.4 n² σ / SNR of the stars', and Moffat's
    wings have about 0.6 / n³ of it further out. This makes the two equal.
    """
    return float((0.6 * np.linalg.norm(stars.snrs) / (1.4 * sigma)) ** 0.2)


def _survey(image: Image, seed: int, most_tiles: int | None = None) -> Sources:
    """The brightest sources, brightest first, of as many tiles as it takes to find enough."""
    parts: list[Sources] = []
    share = _MOST_SOURCES // min(image.tile_count(_TILE), _LEAST_TILES)
    with closing(image.tiles(_TILE, seed, MARGIN)) as tiles:
        for number, tile in enumerate(islice(tiles, most_tiles), 1):
            window = image.around(tile, MARGIN)
            if sky := sky_of(pixels := image.pixels(window)[0]):
                found = sources_in(pixels, sky, tile.slices(window), share)
                parts.append(found._replace(places=found.places + window[:2]))
            if number >= _LEAST_TILES and sum(len(each.snrs) for each in parts) > _MOST_SOURCES / 2:
                break
    sources = Sources.joined(parts)
    return sources.only(np.argsort(-sources.snrs))


def _doubts(count: int, locus: Locus, drawn: Drawn, settings: Settings) -> Iterator[Diagnostic]:
    if np.linalg.eigvalsh(locus.covariance)[0] < _UNDERSAMPLED**2:
        yield Diagnostic(
            "undersampled",
            "the stars are hardly wider than one pixel, so their places within it are unknown and "
            "some look like cosmic rays; the blur may be less, so measure a slanted edge too",
        )
    if count < _ENOUGH_STARS:
        yield Diagnostic(
            "few-stars",
            f"there are too few points of one shape ({count}) to tell stars from galaxies, so the "
            "blur may be less; measure a larger field, unless they are known to be points",
        )
    elif locus.scatter > _MOST_SCATTER or drawn.noise.misfit > _MOST_MISFIT:
        yield Diagnostic(
            "blur-varies",
            f"the stars differ in width by {locus.scatter:.0%} and from the kernel by "
            f"{drawn.noise.misfit:.0%}, so they may not be points, or the blur may vary; see each "
            f"in --table{'' if settings.grid else ', or try --grid'}",
        )


def _stars(finding: Finding, sources: Sources, used: NDArray[np.bool_], locus: Locus) -> Stars:
    kernel, moves = finding.kernel, finding.deviations
    contours = half_maximum(np.r_[[kernel], kernel + moves, kernel - moves], RATIO)
    (fwhm, plus, cross), errors = contours[0], standard_error(contours)
    roundness = float(np.exp(-np.hypot(plus, cross)))
    return Stars(
        count=int(used.sum()),
        found=len(used),
        scatter=locus.scatter,
        fwhm=float(fwhm),
        fwhm_error=float(errors[0]),
        ellipticity=1 - roundness,
        ellipticity_error=roundness * float(np.sqrt(np.mean(errors[1:] ** 2))),
        angle=float(np.degrees(np.arctan2(cross, plus)) / 2 % 180),
        map=np.c_[sources.places.round(2), used].tolist(),
    )


def _features(
    kernel: Array, sources: Sources, used: NDArray[np.bool_], locus: Locus
) -> Iterator[Feature]:
    """Each has the kernel's shape, as much wider as its Gaussian is."""
    for place, own, is_used in zip(sources.places, sources.covariances, used, strict=True):
        zooms = np.sqrt(own.diagonal() / locus.covariance.diagonal())
        spread = np.mean([*map(partial(spread_across, kernel), np.eye(2), zooms)], 0)
        _, plus, cross = shapes(own)
        angle = np.degrees(np.arctan2(cross, plus)) / 2 % 180
        ellipticity = 1 - np.exp(-2 * np.hypot(plus, cross))
        yield Feature("star", place[0], place[1], angle, is_used, spread, ellipticity=ellipticity)


def _profiles(stamps: Stamps, drawn: Drawn) -> Iterator[Profile]:
    """Of the brightest."""
    light = drawn.drawing.detail.reshape(stamps.values.shape)
    peak = drawn.basis.taps(drawn.weights, (1, 1), np.zeros(2)).item() * RATIO**2
    shown = (
        np.isfinite(stamps.variances) & (stamps.fluxes >= stamps.fluxes.max() / 10)[:, None, None]
    )
    heights = stamps.fluxes[:, None, None] * max(peak, (light.max((1, 2)) / stamps.fluxes).max())
    down, across = stamps.distances
    distances = np.hypot(down[:, :, None], across[:, None])
    values = (stamps.values - stamps.skies[:, None, None]) / heights
    yield Profile("the brightest stars", distances[shown], values[shown], (light / heights)[shown])
