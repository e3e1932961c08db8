"""Measure the error of blurid measure on edges, lines and stars, beside quickMTF and photutils."""

import warnings
from collections.abc import Iterable
from pathlib import Path

import click

from blurid.cli.shared import FILE, config_option, run
from blurid.runtime.errors import BluridWarning
from experiments.edges import contests, profiles, stars

PARTS = ("targets", "scenes", "real")
SLOW_PARTS = ("curves", "lines", "stars")
"""These run only when they are named."""


def show(rows: Iterable[contests.Row]) -> None:
    for name, cells in rows:
        click.echo(f"{name:<34}" + "".join(f"{cell:>13}" for cell in cells))
    click.echo()


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--trials", type=click.IntRange(1), default=40, help="For each simulated row.")
@click.option("--seed", type=click.IntRange(0), default=2000, help="Of the first trial.")
@click.option("--image", "images", type=FILE, multiple=True, help="A real band, to add blur to.")
@click.option("--pair", type=(FILE, FILE), help="A fine and a coarse band of one real scene.")
@click.option("--sky", "skies", type=FILE, multiple=True, help="A real star field, as FITS.")
@click.option(
    "--only", "parts", multiple=True, type=click.Choice(PARTS + SLOW_PARTS), default=PARTS
)
@config_option
def main(
    trials: int,
    seed: int,
    images: list[Path],
    pair: tuple[Path, Path] | None,
    skies: list[Path],
    parts: list[str],
) -> None:
    warnings.simplefilter("ignore", BluridWarning)
    seeds = range(seed, seed + trials)
    for snr in (100, 30) if "targets" in parts else ():
        show(contests.targets(seeds, snr))
    if "scenes" in parts:
        show(contests.scenes(seeds))
    if "real" in parts:
        for path in images:
            show(contests.added_blur(path))
        if pair:
            show(contests.both_ways(*pair))
        if skies:
            show(stars.real(skies))
    if "curves" in parts:
        show(profiles.curves("Targets", profiles.TARGETS, seeds))
    if "lines" in parts:
        show(profiles.curves("Lines", profiles.LINES, seeds))
    if "stars" in parts:
        show(stars.simulated(seeds))


if __name__ == "__main__":
    run(main)
