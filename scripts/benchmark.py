"""Time blurid estimate on a pair of images, from files to kernel, and measure its memory and error.

A yardstick is scipy.fft.rfft2 of both images in float64 with 2 workers: the least of its timings,
one of which comes before each run. Memory is how far a fresh process grows. Imports count only in
the row of the whole command. The counts are of an emulated GPU, and need no real one.
"""

from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import numpy as np
import torch

from blurid.cli.shared import FILE, config_option, device_option, run
from blurid.estimation.api import estimate
from blurid.rasters.opening import open_stored
from blurid.result.fit import Fit
from blurid.runtime.errors import InputError
from experiments.benchmark.contest import LONGEST_SIDE, Contest, Result
from experiments.benchmark.peers import PEERS
from experiments.gpu.counts import count
from experiments.kernels.case import read_truth

PARTS = ("usual", "large", "counts")
ROW = "{:<27}  {:>7}  {:>9}  {:>6}  {:>11}  {:>11}  {:>7}  {:>6}".format
PLAIN = {"align": False, "screen": False, "whiten": False, "warp": False, "sharp_noise": 0}
COUNTS_ROW = "{:<26}  {:>10}  {:>6}  {:>11}  {:>11}".format


def show(name: str, result: Result) -> None:
    seconds, yardsticks, cpu_seconds, memory, error = result
    ratios = np.divide(seconds, min(yardsticks))
    times = f"{np.median(seconds):.3f}", f"{min(yardsticks):.3f}", f"{np.median(ratios):.2f}"
    rest = f"{memory / 1e6:.0f} MB" if memory else "-", "-" if error is None else f"{error:.4f}"
    click.echo(
        ROW(name, *times, f"{min(ratios):.1f}-{max(ratios):.1f}", f"{cpu_seconds:.2f}", *rest)
    )


def show_usual(contest: Contest, fit: Fit, peers: bool, folder: Path) -> None:
    prior = {name: fit.bands[0].prior[name] for name in ("lam", "delta")}
    show("defaults", contest.ours())
    show("prior given", contest.ours(**prior))
    show("prior given, plain model", contest.ours(**prior, **PLAIN))
    show("prior given, block 256", contest.ours(**prior, block_size=256))
    if fit.layout.ratio == 1:
        show("prior given, collar, holes", contest.holed(folder).ours(**prior))
    slow = replace(contest, repeats=min(contest.repeats, 3))
    for name in PEERS if peers else ():
        show(name, slow.peer(name, fit.kernel.numpy() if contest.truth is None else contest.truth))
    show("whole command, defaults", slow.command(folder / "kernel.tif"))


def show_large(contest: Contest, fit: Fit, sizes: list[int], folder: Path) -> None:
    slow = replace(contest, repeats=min(contest.repeats, 3))
    for size in sizes:
        show(f"size {size}", slow.ours(size=size))
    show("grid 4x4", slow.ours(grid=4))
    if fit.layout.ratio == 1:
        show("255 x 255 corner, size 35", slow.cropped(folder, 255).ours(size=35))
        show("1280 x 1280 corner, ratio 4", slow.coarsened(folder, 1280, 4).ours())


def show_counts(contest: Contest) -> None:
    blocks, stages = count(contest.sharp, contest.blurred, **contest.options)
    click.echo(COUNTS_ROW("emulated GPU", "operations", "waits", "CPU seconds", "on the host"))
    for name, (launches, waits, seconds, on_host) in stages.items():
        click.echo(COUNTS_ROW(name, launches, waits, f"{seconds:.2f}", f"{on_host / seconds:.0%}"))
    launches, waits, *_ = stages["sweep"]
    click.echo(COUNTS_ROW("each block", round(launches / blocks), f"{waits / blocks:.1f}", "", ""))


def check_size(path: Path) -> None:
    with open_stored(path, str(path)).raster as image:
        if max(image.shape) > LONGEST_SIDE:
            raise InputError(
                f"the yardstick holds whole images, so the limit is {LONGEST_SIDE} pixels a side; "
                "scripts/benchmark_scale.py is for larger ones"
            )


def check(fit: Fit, peers: bool) -> None:
    if peers and (fit.layout.ratio > 1 or any(fit.layout.compensated) or fit.layout.warped):
        raise InputError("the peers need two aligned images on one grid; leave out --peers")


@click.command(help=__doc__, context_settings={"show_default": True})
@click.argument("sharp", type=FILE)
@click.argument("blurred", type=FILE)
@click.option("--truth", metavar="FILE_OR_PRESET", help="The true kernel, to measure errors.")
@click.option("--size", metavar="N|RxC", help="The kernel's sides.  [default: the truth's, or 21]")
@click.option("--peers", is_flag=True, help="Run the other tools too. Needs blurid[peers].")
@click.option("--repeats", type=click.IntRange(1), default=9, help="Runs to take the median of.")
@click.option("--only", "parts", multiple=True, type=click.Choice(PARTS), default=PARTS)
@click.option("--large-size", "sizes", multiple=True, default=(41, 65, 129), help="For that part.")
@device_option
@config_option
def main(
    sharp: Path,
    blurred: Path,
    truth: str | None,
    size: str | None,
    peers: bool,
    repeats: int,
    parts: list[str],
    sizes: list[int],
    device: str,
) -> None:
    if peers and not (find_spec("sfft") and find_spec("pylops")):
        raise InputError("the peers need SFFT and PyLops; install blurid[peers]")
    for path in (sharp, blurred):
        check_size(path)
    taps = None if truth is None else read_truth(truth, size).numpy()
    size = size or ("21" if taps is None else "x".join(map(str, taps.shape)))
    fit = estimate(sharp, blurred, size=size, band=1, penalty="hyperbolic", device=device)
    check(fit, peers)
    contest = Contest(sharp, blurred, taps, {"size": size, "band": 1, "device": device}, repeats)

    click.echo("{} x {} pixels, {} x {} taps".format(*fit.layout.shape, *fit.layout.size), nl=False)
    click.echo(f", {torch.get_num_threads()} threads, device {device}", nl=False)
    click.echo(
        "; the given prior is lambda {lam:.3g}, delta {delta:.3g}".format(**fit.bands[0].prior)
    )
    click.echo(
        ROW("", "seconds", "yardstick", "ratio", "its range", "CPU seconds", "memory", "error")
    )
    with TemporaryDirectory(prefix="blurid-") as folder:
        if "usual" in parts:
            show_usual(contest, fit, peers, Path(folder))
        if "large" in parts:
            show_large(contest, fit, sizes, Path(folder))
    if "counts" in parts:
        show_counts(contest)


if __name__ == "__main__":
    run(main)
