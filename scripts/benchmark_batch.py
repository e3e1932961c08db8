"""Time blurid batch against a shell loop, follow its memory, and give it a known drift to find.

The archives are made in FOLDER, and a second run reuses them.
"""

import csv
from pathlib import Path

import click

from blurid.cli.shared import FILE, config_option, run
from experiments.benchmark.archives import DRIFT, Cost, cost_of, make_archive

PARTS = ("speed", "memory")
COUNT = click.IntRange(1)


def batch(listing: Path) -> Cost:
    return cost_of(["batch", "estimate", listing, "-o", listing.parent / "out"])


def show_speed(folder: Path, scenes: int, side: int, looped: int) -> None:
    listing = make_archive(folder, scenes, side)
    at, ours = listing.parent, batch(listing)
    pairs = ([at / f"sharp{n}.tif", at / f"blurred{n}.tif"] for n in range(min(looped, scenes)))
    loop = [cost_of(["estimate", *pair, "-o", at / "kernel.tif"]) for pair in pairs]
    for name, part in (("seconds", 0), ("CPU seconds", 1)):
        whole = scenes * sum(cost[part] for cost in loop) / len(loop)
        click.echo(
            f"{scenes} pairs of {side}², {name}: batch {ours[part]:.1f}, shell loop {whole:.1f}, "
            f"ratio {ours[part] / whole:.2f}"
        )
    show_trend(listing)


def show_memory(folder: Path, scenes: int, side: int) -> None:
    for count in (scenes, 10 * scenes):
        listing = make_archive(folder, count, side)
        click.echo(f"{count} pairs of {side}²: {batch(listing).memory / 1e6:.0f} MB")
        show_trend(listing)


def show_trend(listing: Path) -> None:
    with (listing.parent / "out" / "trends.csv").open(newline="") as file:
        for row in csv.DictReader(file):
            if row["figure"].startswith("fwhm") and row["per_year"]:
                rate, error = float(row["per_year"]), float(row["per_year_error"])
                click.echo(f"  {row['figure']}: {rate:.2f} ± {error:.2f}% a year, of {DRIFT:.0%}")


@click.command(help=__doc__, context_settings={"show_default": True})
@click.argument("folder", type=FILE)
@click.option("--scenes", type=COUNT, default=50, help="Memory is also taken at ten times as many.")
@click.option("--side", type=click.IntRange(64), default=1024, help="Of the pairs that are timed.")
@click.option("--small-side", type=click.IntRange(64), default=256, help="Of those for memory.")
@click.option("--looped", type=COUNT, default=50, help="The loop's time is scaled from so many.")
@click.option("--only", "parts", multiple=True, type=click.Choice(PARTS), default=PARTS)
@config_option
def main(
    folder: Path, scenes: int, side: int, small_side: int, looped: int, parts: list[str]
) -> None:
    if "speed" in parts:
        show_speed(folder, scenes, side, looped)
    if "memory" in parts:
        show_memory(folder, scenes, small_side)


if __name__ == "__main__":
    run(main)
