"""Finding values at which an image is filled in or clipped, though nothing marks them."""

from collections.abc import Sequence
from dataclasses import replace

from blurid.estimation.corrections.reference import Reference, prepared
from blurid.estimation.corrections.residuals import BIN
from blurid.estimation.corrections.whitening import DETAIL
from blurid.estimation.equations import Equations
from blurid.estimation.geometry import Geometry
from blurid.estimation.plan.robust_fit import fit_robustly
from blurid.estimation.plan.sample_fit import SampleFit
from blurid.estimation.plan.sampling import measure_units, pick_tiles, stack
from blurid.estimation.settings import Settings
from blurid.rasters.loader import Images, Tile
from blurid.rasters.plateaus import Plateaus
from blurid.runtime.threads import map_ahead

NONE = (Plateaus(), Plateaus())

_SIDE = 7  # Of the window that tries them, in blurred pixels.
_TILES = 128, 3  # Their side and count, so that they lie inside those that were just decoded.
_OF_THE_RESIDUAL, _OF_THE_SIGNAL = 0.1, 0.005
_RIM = (
    0.3  # Of a heap's equations. If as many others fail too, it is taken for the core of a cloud.
)


def without(images: Images, plateaus: tuple[Plateaus, Plateaus]) -> Images:
    sharp, blurred = plateaus
    return replace(
        images, sharp=sharp.without(images.sharp), blurred=blurred.without(images.blurred)
    )


def find(
    images: Images,
    tiles: list[Tile],
    references: Sequence[Reference],
    geometry: Geometry,
    settings: Settings,
) -> tuple[Plateaus, Plateaus]:
    """The least and the greatest values of `tiles`, if pixels heap up there and spoil the kernel.

    A black background or a white highlight that the blur has seen does no harm, and stays.
    """
    heaps = (
        Plateaus.of([tile.sharp for tile in tiles]),
        Plateaus.of([tile.blurred for tile in tiles]),
    )
    side = min(_SIDE * geometry.ratio, 21)
    footprint = replace(geometry, size=(side, side)).footprint
    if heaps == NONE or min(images.region(footprint)[2:]) < 4 * BIN:
        return NONE
    if heaps[1].stand_apart([tile.blurred for tile in tiles]):
        return heaps
    made = prepared(images, references)
    picked = pick_tiles(made, footprint, *_TILES)
    every = stack(picked, footprint, BIN)
    # An empty sky heaps up too, and would leave nothing to judge the clipped stars by.
    clips = Plateaus(clip=heaps[0].clip), Plateaus(clip=heaps[1].clip)
    for suspects in dict.fromkeys((heaps, clips)):
        screened = prepared(without(images, suspects), references)
        some = stack([screened.read(tile.window, footprint) for tile in picked], footprint, BIN)
        verdicts = []
        for band in range(len(images.blurred_bands)):
            units = measure_units(every, made, band, settings)
            whole, kept = (Equations.of(tile, band, footprint, units) for tile in (every, some))
            whole.check(made.names(band))
            if max(30 * side**2, whole.count / 15) <= kept.count < whole.count:
                # A far fill would leave the rest of the scene no contrast in its units.
                units = measure_units(some, made, band, settings)
                whole, kept = replace(whole, units=units), replace(kept, units=units)
                verdicts.append(_does_harm(whole, kept, suspects, settings))
        if verdicts:
            return suspects if any(verdicts) else NONE
    return NONE


def _does_harm(
    whole: Equations, kept: Equations, suspects: tuple[Plateaus, Plateaus], settings: Settings
) -> bool:
    """Whether `suspects` spoil the kernel, unless they are clouds that the screen can cope with.

    A cloud that only one image has may heap up where it is opaque. Without that core, the screen
    would miss the cloud's rim.
    """

    def robust(equations: Equations) -> Equations:
        return fit_robustly(equations, settings).conditioned.plain

    sharp, blurred = (each != Plateaus() for each in suspects)
    if blurred:  # A robust fit is worth its time, in case hot pixels hide the harm.
        return _is_spoilt(whole if sharp else robust(whole), robust(kept))
    if not (spoilt := _is_spoilt(whole, kept)) or suspects[0].clip is None:
        return spoilt
    rest = robust(kept)
    rimmed = kept.count - rest.outline.count > _RIM * (whole.count - kept.count)
    return not rimmed or _is_spoilt(robust(whole), rest)


def _is_spoilt(every: Equations, some: Equations) -> bool:
    """Whether the kernel of `every` equation fits `some` of them clearly less well than theirs."""
    whole, kept = map_ahead(_detail_fit, (every, some))
    if min(kept.problem.variances) < 1e-9:
        return False
    noise, chance = kept.problem.noise, kept.h.numel() / kept.problem.count
    # Between stars the residual is nearly all the sky's noise, and hardly rises.
    allowed = min(_OF_THE_RESIDUAL, _OF_THE_SIGNAL * (1 - noise) / noise + 10 * chance)
    return kept.gain_over(whole.h) > allowed


def _detail_fit(equations: Equations) -> SampleFit:
    fit = SampleFit(DETAIL.apply(equations))
    fit.h  # noqa: B018  It is worked out here, on this thread.
    return fit
