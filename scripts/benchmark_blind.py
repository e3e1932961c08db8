#!/usr/bin/env python3
"""Score the blind method on real and seeded blur, on sharp images and on large files."""

from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import numpy as np

from blurid.cli.shared import FILE, config_option, run
from blurid.runtime.errors import InputError
from experiments.blind import cases, trials

PARTS = ("real", "trails", "accuracy", "sharp", "scale")
FAILED = 0.8
HEADINGS = "correlation", "subpixel", "Gaussian", "gain, dB", "warned", "covered", "s", "CPU s"


def _row(label: str, values: object) -> None:
    click.echo(f"{label:42}" + "".join(f"{value:12.3f}" for value in np.array(values, float)))


def score_accuracy(recipe: cases.Recipe, seeds: range) -> None:
    click.echo(f"{'seed, blur, side, scene':42}" + "".join(f"{name:>12}" for name in HEADINGS))
    groups: dict[str, list[trials.Outcome]] = {}
    for seed in seeds:
        case = recipe.case(seed)
        outcome = trials.attempt(case)
        _row(f"{seed} {case.blur} {len(case.kernel)} {case.scene}", outcome)
        source = "photographs" if case.scene in recipe.photographs else "satellite scenes"
        for group in "all", case.blur, source, "warned" if outcome.warned else "not warned":
            groups.setdefault(group, []).append(outcome)
    for group, outcomes in sorted(groups.items()):
        _row(f"mean of {len(outcomes)}: {group}", np.mean(outcomes, 0))
    failures = [outcome.warned for outcome in groups["all"] if outcome.subpixel < FAILED]
    click.echo(f"Of {len(failures)} under {FAILED} by quarters, {sum(failures)} had a warning.")
    helped = sum(outcome.gain > 0 for outcome in groups["all"])
    click.echo(f"Deblurring helps in {helped} of {len(seeds)}.")


def score_real(paths: tuple[Path, ...]) -> None:
    click.echo(f"{'file':42}" + "".join(f"{name:>12}" for name in HEADINGS))
    outcomes = []
    for path in paths:
        outcomes.append(trials.attempt(cases.levin(path)))
        _row(path.name, outcomes[-1])
    _row(f"mean of {len(outcomes)}: real", np.mean(outcomes, 0))


def score_sharp(recipe: cases.Recipe) -> None:
    click.echo(f"{'sharp scene':42}{'largest tap':>12}{'warned':>12}")
    rng = np.random.default_rng(0)
    for name, scene in (recipe.photographs | recipe.satellite_scenes).items():
        part = cases.crop(scene, recipe.side, rng)
        fit = trials.measure(part + recipe.noise * rng.standard_normal(part.shape))
        _row(name, [float(fit.kernel.max()), bool(fit.warnings)])


def score_scale(recipe: cases.Recipe, sides: tuple[int, ...]) -> None:
    click.echo(f"{'side of the file':42}{'correlation':>12}{'s':>12}{'CPU s':>12}{'MB':>12}")
    scene = next(iter(recipe.satellite_scenes.values()))
    kernel = cases.shake(21, np.random.default_rng(0))
    with TemporaryDirectory() as folder:
        for side in sides:
            _row(str(side), trials.at_scale(Path(folder, "large.tif"), scene, kernel, side))


@click.command(help=__doc__ + "\n\nSCENES are sharp satellite images, besides the demo's crop.")
@click.argument("scenes", type=FILE, nargs=-1)
@click.option("--first", type=click.IntRange(0), default=1000, help="The first seed.")
@click.option("--count", type=click.IntRange(1), default=36, help="Of seeds.")
@click.option("--side", type=click.IntRange(64), default=255, help="Of each image, at most.")
@click.option("--noise", type=click.FloatRange(0), default=0.01, help="Of the range.")
@click.option("--camera", is_flag=True, help="Blur in linear light, then encode in 8 bits.")
@click.option("--large", type=click.IntRange(512), multiple=True, default=(2048, 32768))
@click.option("--levin", type=FILE, multiple=True, help="A .mat file of Levin's real shakes.")
@click.option("--only", type=click.Choice(PARTS), help="Run one part.")
@config_option
def benchmark(
    scenes: tuple[Path, ...],
    first: int,
    count: int,
    side: int,
    noise: float,
    camera: bool,
    large: tuple[int, ...],
    levin: tuple[Path, ...],
    only: str | None,
) -> None:
    if find_spec("skimage") is None:
        raise InputError("this benchmark needs scikit-image; install blurid[peers]")
    recipe = cases.Recipe(cases.photographs(), cases.satellite_scenes(scenes), side, noise, camera)
    if only in ("real", "trails") and not levin:
        raise InputError(f"--only {only} needs at least one --levin file")
    if only in (None, "real") and levin:
        score_real(levin)
    if only in (None, "trails") and levin:
        trails = [cases.levin(path).kernel for path in levin]
        score_accuracy(replace(recipe, trails=trails), range(first, first + count))
    if only in (None, "accuracy"):
        score_accuracy(recipe, range(first, first + count))
    if only in (None, "sharp"):
        score_sharp(recipe)
    if only in (None, "scale"):
        score_scale(recipe, large)


if __name__ == "__main__":
    run(benchmark)
