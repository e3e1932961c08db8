"""Count how often the error bars and warnings of blurid estimate hold, on pairs with faults.

Each pair is a crop of SCENE under a random kernel, with one to three of thirteen faults. Without
SCENE, the shipped Sentinel-2 crop is used. A pair is honest if its MTF at Nyquist is within three
standard errors, or if a diagnostic names a fault that was put in.
"""

import warnings
from collections.abc import Sequence
from pathlib import Path

import click
import numpy as np

from blurid.cli.shared import FILE, config_option, run
from blurid.runtime.errors import BluridWarning, InputError
from blurid.simulation import simulate
from experiments.faults.halves import REAL_PAIRS, halves
from experiments.faults.pairs import FAULTS
from experiments.faults.trials import Outcome, trial
from experiments.kernels.case import mirrored_scene


def show(name: str, outcomes: Sequence[Outcome]) -> None:
    honest = np.mean([outcome.honest for outcome in outcomes])
    right = np.mean([outcome.score <= 3 for outcome in outcomes])
    warned = np.mean([bool(outcome.codes) for outcome in outcomes])
    miss = np.median([outcome.miss for outcome in outcomes])
    click.echo(
        f"{name:<18}{len(outcomes):>8}{honest:>10.1%}{right:>10.1%}{warned:>10.1%}{miss:>14.4f}"
    )


def show_halves(folder: Path) -> None:
    pairs = {name: pair for name, pair in REAL_PAIRS.items() if (folder / pair[0]).exists()}
    if not pairs:
        raise InputError(f"{folder} has none of the pairs in experiments/faults/halves.py")
    click.echo(f"{'halves of':<20}{'FWHM gap':>9}{'errors':>8}{'honest':>8}  codes of the whole")
    for name, (sharp, blurred, options) in pairs.items():
        gap, score, codes = found = halves(folder / sharp, folder / blurred, **options)
        click.echo(f"{name:<20}{gap:>9.1%}{score:>8.1f}{found.honest!s:>8}  {', '.join(codes)}")


@click.command(help=__doc__, context_settings={"show_default": True})
@click.argument("path", metavar="[SCENE]", type=FILE, required=False)
@click.option("--pairs", type=click.IntRange(1), default=200)
@click.option("--side", type=click.IntRange(128), default=384, help="Of each pair, in pixels.")
@click.option("--seed", type=click.IntRange(0), default=1000, help="That of the first pair.")
@click.option(
    "--real",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="Also set the halves of each real pair in this folder against each other.",
)
@config_option
def main(path: Path | None, pairs: int, side: int, seed: int, real: Path | None) -> None:
    warnings.simplefilter("ignore", BluridWarning)
    if real:
        show_halves(real)
    scene = simulate(path, "identity", dtype=np.float32) if path else mirrored_scene(896)
    if scene.ndim != 2 or min(scene.shape) < side:
        raise InputError(f"the scene must be one band of at least {side} x {side} pixels")
    outcomes = []
    for number in range(seed, seed + pairs):
        outcomes.append(found := trial(scene, side, number))
        if not found.honest:
            size = f"{found.miss:.3f}, or {found.score:.1f} standard errors"
            click.echo(f"pair {number} is off by {size}: {found.faults}, {found.codes}")
    click.echo(f"{'':<18}{'pairs':>8}{'honest':>10}{'right':>10}{'warned':>10}{'median miss':>14}")
    for fault in FAULTS:
        if some := [outcome for outcome in outcomes if fault in outcome.faults]:
            show(fault, some)
    show("all", outcomes)


if __name__ == "__main__":
    run(main)
