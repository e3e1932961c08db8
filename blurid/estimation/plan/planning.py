"""What is settled before the sweep, so that any block can be measured alone and in any order."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import torch

from blurid.convolution.gram import whole_tiles
from blurid.estimation.corrections.conditioning import Conditioner
from blurid.estimation.corrections.influence import Ceiling
from blurid.estimation.corrections.reference import Reference, prepared
from blurid.estimation.corrections.residuals import BIN
from blurid.estimation.corrections.screening import Screen
from blurid.estimation.corrections.sharp_noise import SharpNoise
from blurid.estimation.corrections.stripes import Stripes
from blurid.estimation.corrections.whitening import Whitening
from blurid.estimation.equations import Units
from blurid.estimation.geometry import Geometry
from blurid.estimation.limits import LARGE_TAPS, MOST_BLOCKS, check_limits, fold_count
from blurid.estimation.plan import plateaus
from blurid.estimation.plan.encoding import curve_likeness
from blurid.estimation.plan.mixing import Mixer
from blurid.estimation.plan.preparation import Preparation, prepare
from blurid.estimation.plan.spectra import Spectra
from blurid.estimation.settings import Settings
from blurid.estimation.solve.priors import guess_prior
from blurid.estimation.solve.systematics import Remainder
from blurid.rasters.base import Window
from blurid.rasters.loader import Images, blocks, split
from blurid.rasters.pair import Pair
from blurid.rasters.plateaus import Plateaus
from blurid.runtime.caching import cached
from blurid.runtime.errors import InputError
from blurid.runtime.threads import together

_UNLIKE = 0.03  # The share of unexplained detail at which a mix of the sharp bands is tried.
_MOST_MIXED = 32


@dataclass(frozen=True, kw_only=True)
class BandPlan(Conditioner):
    """What the sample showed of one band. `h` and `intercept` predict it, in `units`."""

    units: tuple[Units, Units]
    lam: float
    delta: float
    """The prior that the sweep runs under, until the moments allow a better choice."""
    reference: Reference = field(default_factory=Reference)
    noise: SharpNoise = field(default_factory=SharpNoise)
    remainder: Remainder = field(default_factory=Remainder)

    @staticmethod
    def of(record: dict[str, Any]) -> "BandPlan":
        """What version 1 of a checkpoint lacks is left at its default, which does nothing."""
        readers: dict[str, Callable[[Any], Any]] = {
            "units": lambda pairs: tuple(Units(*pair) for pair in pairs),
            "screen": lambda fields: Screen(**fields),
            "whitening": lambda fields: fields and Whitening(**fields),
            "ceiling": lambda fields: fields and Ceiling(**fields),
            "stripes": lambda axes: Stripes(*axes),
            "reference": Reference.of,
            "noise": lambda fields: SharpNoise(**fields),
            "remainder": lambda fields: Remainder(**fields),
        }
        return BandPlan(**{k: readers[k](v) if k in readers else v for k, v in record.items()})


class Slot(NamedTuple):
    """A block, and the cell of the grid and the fold that its moments go to."""

    window: Window
    cell: int
    fold: int


@dataclass(frozen=True)
class Plan:
    geometry: Geometry
    region: Window
    """The blurred pixels that give equations."""
    grid: tuple[int, int]
    block: tuple[int, int]
    folds: int
    bands: tuple[BandPlan, ...]
    plateaus: tuple[Plateaus, Plateaus]

    def prepared(self, images: Images) -> Images:
        """The images as the sweep reads them."""
        references = [band.reference for band in self.bands]
        return prepared(plateaus.without(images, self.plateaus), references)

    @property
    def whitened(self) -> bool:
        return any(band.whitening for band in self.bands)

    @cached
    def slots(self) -> list[Slot]:
        return [
            Slot(window, cell, self._fold(number, window, area))
            for cell, area in enumerate(split(self.region, self.grid))
            for number, window in enumerate(blocks(area, self.block))
        ]

    def _fold(self, number: int, window: Window, area: Window) -> int:
        """Blocks are dealt out in turn. In a grid they go by place, which shows a drift."""
        if self.grid == (1, 1):
            return number % self.folds
        side = math.isqrt(self.folds)
        row, column = (
            side * (window[axis] - area[axis] + window[axis + 2] // 2) // area[axis + 2]
            for axis in (0, 1)
        )
        return row * side + column

    def record(self) -> dict[str, Any]:
        record = asdict(self)
        record["guides"] = record.pop("bands")  # The name that checkpoints have for them.
        return record

    @staticmethod
    def of(record: dict[str, Any]) -> "Plan":
        """The plan whose `record` went through JSON."""
        geometry: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in record["geometry"].items()
        }
        sharp, blurred = record.get("plateaus", plateaus.NONE)
        return Plan(
            Geometry(**geometry),
            Window(*record["region"]),
            tuple(record["grid"]),
            tuple(record["block"]),
            record["folds"],
            tuple(map(BandPlan.of, record["guides"])),
            (Plateaus(*sharp), Plateaus(*blurred)),
        )


def make_plan(pair: Pair, images: Images, settings: Settings) -> Plan:
    grid, bands, device = settings.grid or (1, 1), len(images.blurred_bands), images.device
    check_limits(settings.size or (1, 1), grid, bands, pair.ratio, device)
    found = prepare(images, Geometry(settings.size or (1, 1), pair.ratio, pair.origin), settings)
    geometry = found.trial.geometry
    check_limits(geometry.size, grid, bands, pair.ratio, device)

    region = images.region(geometry.footprint)
    if region.rows < grid[0] or region.columns < grid[1]:
        sides = f"{region.rows} x {region.columns}"
        raise InputError(f"a {grid[0]}x{grid[1]} grid is too fine for an overlap of {sides} pixels")
    cell = [math.ceil(side / parts) for side, parts in zip(region[2:], grid, strict=True)]
    folds = fold_count(math.prod(geometry.size), math.prod(grid) * bands)
    side = _largest_side(geometry, bands, device)
    if images.sparing:  # Enough blocks to fill the folds then fit in the chunks of the samples.
        side //= 3
    block = settings.block_size or _block(cell, side, folds, geometry, even=grid != (1, 1))
    each = _count(cell, block)
    if each * math.prod(grid) > MOST_BLOCKS:
        raise InputError(f"the limit is {MOST_BLOCKS:,} blocks; choose a larger --block-size")
    plans = tuple(_plan_band(found, images, band, region) for band in range(bands))
    folds = min(folds, each) if grid == (1, 1) else folds
    return Plan(geometry, region, grid, block, folds, plans, found.plateaus)


def _largest_side(geometry: Geometry, bands: int, device: torch.device) -> int:
    """Larger blocks have less edge, and take more memory."""
    # Each block also costs a few passes over an N x N table, so a large kernel needs large blocks.
    side = 2048 if device.type == "cuda" or math.prod(geometry.size) > LARGE_TAPS else 1280
    return max(side // math.isqrt(bands), 256) // geometry.ratio


def _block(
    cell: list[int], side: int, folds: int, geometry: Geometry, *, even: bool
) -> tuple[int, int]:
    """A block made of whole transforms, if that fills the folds and need not fill them evenly."""
    across = math.isqrt(folds)
    block = whole_tiles(
        min(side, math.sqrt(math.prod(cell) / folds)), geometry.size, geometry.ratio
    )
    fullness = math.prod(cell) / (folds * math.prod(block))
    if not even and _count(cell, block) >= folds and fullness >= 0.75:
        return block
    counts = (min(across * math.ceil(n / side / across), max(n // (2 * BIN), 1)) for n in cell)
    rows, columns = (math.ceil(n / count) for n, count in zip(cell, counts, strict=True))
    return rows, columns


def _count(cell: list[int], block: tuple[int, int]) -> int:
    return math.prod(math.ceil(side / step) for side, step in zip(cell, block, strict=True))


def _plan_band(found: Preparation, images: Images, band: int, region: Window) -> BandPlan:
    trial, reference = found.trial, found.references[band]
    learnt, units, settings = trial.learnt[band], trial.samples[band].units, trial.settings
    unit = learnt.fit.noise / (region.rows * region.columns)
    prior = guess_prior(learnt.fit.h.flatten(), unit, trial.geometry.size, settings)
    plan = BandPlan(
        **vars(learnt.conditioner),
        units=units,
        lam=prior.lam,
        delta=prior.delta,
        reference=reference,
    )
    if settings.sharp_noise == 0 and not settings.whiten:
        return plan

    spectra, curve = together(
        lambda: Spectra(learnt, warped=reference.displacement is not None),
        lambda: curve_likeness(learnt.conditioned.residuals, *trial.images.calibration(band)[0]),
    )
    given = settings.sharp_noise
    if given:
        spread = trial.images.calibration(band)[0][0] * units[0].spread
        given = (given / spread) ** 2 * sum(weight**2 for weight in reference.mix or [1])
        if given >= 1:
            raise InputError(
                f"--sharp-noise {settings.sharp_noise:g} is more than the standard deviation of "
                f"{images.sharp.name}, {abs(spread):.3g}; give it in that image's units"
            )
    noise = SharpNoise() if given == 0 else spectra.noise(given)
    mix_gain = 1.0
    unlike = spectra.unlike > _UNLIKE or plan.whitening is not None
    if unlike and not settings.mixed and 1 < images.sharp.bands <= _MOST_MIXED:
        every = replace(images, sharp_bands=tuple(range(images.sharp.bands)))
        windows, footprint = [tile.window for tile in trial.tiles], trial.geometry.footprint
        mixer = Mixer(every, band, windows, footprint, learnt.fit.h, reference.displacement)
        mix_gain = mixer.gains()[images.sources(band)[0][1]]
    down, across = found.unresolved[band].tolist()
    bent = float(found.striped[band] and reference.displacement is not None)
    remainder = Remainder(spectra.unlike, down, across, mix_gain, curve, bent, learnt.rival)
    return replace(plan, noise=noise, remainder=remainder)
