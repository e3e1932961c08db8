"""The options that decide an estimate. The command's flags are made from these."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from blurid.rasters.options import PairOptions
from blurid.result.reference import ReferenceMtf, parse_reference
from blurid.runtime import parsers
from blurid.runtime.options import option

if TYPE_CHECKING:
    from blurid.optim.potentials import Potential

MODEL, CORRECTIONS, PRIOR, RUNNING = "Model", "Corrections", "Prior", "Running"


def _potential(name: str, value: Any) -> "Potential":
    from blurid.optim.potentials import Potential  # It imports torch, which --help does not need.

    return Potential.named(value)


@dataclass(frozen=True)
class Settings(PairOptions):
    """Everything that decides the result, other than the images. See docs/estimating.md."""

    size: tuple[int, int] | None = option(
        parsers.sides,
        MODEL,
        "The kernel's sides in sharp pixels, such as 21 or 15x31.  [default: chosen]",
        "N|RxC",
    )
    penalty: "Potential | None" = option(
        _potential,
        PRIOR,
        "The prior's potential, such as huber or welsch.  [default: hyperbolic]",
        "NAME",
    )
    order: int | None = option(
        parsers.whole(1, 4),
        PRIOR,
        "The order of the differences that the prior acts on, 1 to 4.",
        int,
    )
    lam: float | None = option(
        parsers.weight,
        PRIOR,
        "The prior's weight; 0 is plain least squares.  [default: chosen]",
        float,
        flag="lambda",
    )
    delta: float | None = option(
        parsers.scale, PRIOR, "The scale of the prior's potential.  [default: chosen]", float
    )
    tau: float = option(
        parsers.weight, PRIOR, "The weight of the ridge.  [default: 1e-10]", float, default=1e-10
    )
    nonnegative: bool = option(parsers.switch, PRIOR, "Allow no negative tap.", default=False)
    gain: bool = option(
        parsers.switch,
        MODEL,
        "Fit a gain between the images' units. Without one the kernel need not sum to 1.  "
        "[default: on]",
        default=True,
    )
    offset: bool = option(
        parsers.switch,
        MODEL,
        "Fit an offset between the images' levels.  [default: on]",
        default=True,
    )
    align: bool = option(
        parsers.switch, CORRECTIONS, "Find a shift between the images.  [default: on]", default=True
    )
    screen: bool = option(
        parsers.switch,
        CORRECTIONS,
        "Leave out clouds, change and outliers.  [default: on, unless --lambda is 0]",
        default=True,
    )
    whiten: bool = option(
        parsers.switch,
        CORRECTIONS,
        "Filter out haze and uneven light.  [default: on, unless --lambda is 0]",
        default=True,
    )
    warp: bool = option(
        parsers.switch,
        CORRECTIONS,
        "Undo a shift that varies across the scene.  [default: on, unless --lambda is 0]",
        default=True,
    )
    sharp_noise: float | None = option(
        parsers.weight,
        CORRECTIONS,
        "The standard deviation of the sharp image's noise; 0 corrects nothing.  "
        "[default: estimated, unless --lambda is 0]",
        "SIGMA",
    )
    grid: tuple[int, int] | None = option(
        parsers.sides, MODEL, "Estimate one kernel for each cell of this grid.", "RxC"
    )
    block_size: tuple[int, int] | None = option(
        parsers.sides,
        RUNNING,
        "The side of a block, in blurred pixels.  [default: chosen]",
        "SIDE",
    )
    tolerance: float | None = option(
        parsers.positive,
        RUNNING,
        "Stop once the kernel's expected relative error is this low.",
        float,
    )
    seed: int = option(parsers.whole(0), RUNNING, "Seeds the order of the blocks.", int, default=0)
    reference_mtf: ReferenceMtf | None = option(
        parse_reference,
        MODEL,
        "The sharp image's own MTF at Nyquist, or its kernel file, for absolute figures.",
        "VERTICAL[,HORIZONTAL]|FILE",
    )
    snr: float | None = option(
        parsers.positive, MODEL, "The blurred image's signal-to-noise ratio, for NIIRS.", float
    )

    @staticmethod
    def implied(values: dict[str, Any]) -> dict[str, Any]:
        """λ = 0 is plain least squares: every equation, and no ridge either."""
        plain = dict.fromkeys(("screen", "whiten", "warp"), False)
        return plain | {"sharp_noise": 0.0, "tau": 0.0} if values.get("lam") == 0 else {}
