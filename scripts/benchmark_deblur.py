#!/usr/bin/env python3
"""Compare the quality and the speed of `blurid.deblur` with scikit-image's, in one run.

Harm is the RMS error after deblurring over the error before. A yardstick is scipy.fft.rfft2 of the
sharp and the blurred image in float64 with 2 workers.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click
import numpy as np
import torch
from numpy.typing import NDArray
from scipy import fft, ndimage
from scipy.optimize import minimize_scalar

from blurid.cli.shared import FILE, config_option, device_option, run
from blurid.estimation.api import estimate
from blurid.restoration import deblur
from blurid.restoration.api import METHODS
from blurid.runtime.diagnostics import noting
from blurid.runtime.errors import InputError
from blurid.simulation import preset, simulate
from experiments.benchmark.accuracy import KERNELS
from experiments.benchmark.wrong_kernels import FAULTS, drawn

Image = NDArray[Any]

PARTS = ("quality", "faults", "wrong", "random", "pairs", "speed", "files")
PADDING = 256
BORDER, PAIR_SIDE = 24, 512
WRONG = (
    *(("gaussian:1.2", f"gaussian:{1.2 * factor:g}") for factor in (1, 1.1, 1.25, 1.6)),
    ("gaussian:2,1", "gaussian:1,2"),
    *(("disk:4", other) for other in ("disk:5", "disk:3.3", "gaussian:2")),
    *(("line:11,30", other) for other in ("line:14,30", "line:11,45")),
    *(("motion", other) for other in ("turned", "defocus")),
)
HARMFUL = 1.05
COUNTS = 10_000  # What 1 becomes in an integer file.


def psnr(image: Image, truth: Image) -> float:
    """In decibels, for a peak of 1, over every pixel."""
    return -10 * float(np.log10(np.mean(np.square(image - truth), dtype=np.float64)))


def best_peer_psnr(blurred: Image, kernel: Image, truth: Image, scored: Any = ...) -> float:
    """scikit-image's Wiener filter with symmetric padding, at the weight that the truth favours."""
    from skimage.restoration import wiener

    padded, inner = np.pad(blurred, PADDING, "symmetric"), (slice(PADDING, -PADDING),) * 2

    def loss(exponent: float) -> float:
        return -psnr(wiener(padded, kernel, 10**exponent, clip=False)[inner][scored], truth[scored])

    return -float(minimize_scalar(loss, bounds=(-5, 2), options={"xatol": 0.03}).fun)


def compare_quality(
    sharp: Image, noises: tuple[float, ...], methods: tuple[str, ...], device: str
) -> None:
    click.echo("PSNR in dB, and each method's gain over scikit-image's wiener at its best weight")
    click.echo(f"{'kernel':10}{'noise':>7}{'blurred':>9}{'skimage':>9}{_cells(methods, '')}")
    gains = []
    for name in KERNELS:
        for noise in noises:
            kernel = preset(name)
            blurred = simulate(sharp, kernel, noise=noise)
            peer = best_peer_psnr(blurred, kernel, sharp)
            restored = (deblur(blurred, kernel, method=each, device=device) for each in methods)
            gains.append([psnr(image, sharp) - peer for image in restored])
            start = f"{name:10}{noise:7g}{psnr(blurred, sharp):9.2f}{peer:9.2f}"
            click.echo(start + _cells(gains[-1], "+.2f"))
    click.echo(f"{'mean':35}{_cells(np.mean(gains, 0), '+.2f')}")
    click.echo(f"{'worst':35}{_cells(np.min(gains, 0), '+.2f')}")


def faults(blurred: Image, noise: float) -> dict[str, Image]:
    """What real sensors and products add to a blurred image, besides white noise."""
    rng, (rows, columns) = np.random.default_rng(0), blurred.shape

    def spikes(count: int, low: float, high: float) -> Image:
        added = np.zeros(blurred.size)
        added[rng.choice(blurred.size, count, replace=False)] = rng.uniform(low, high, count)
        return added.reshape(blurred.shape)

    dead = np.zeros(blurred.shape)
    dead[:, columns // 3] = dead[rows // 2] = 1
    many = max(1, blurred.size // 2000)
    return {
        "one hot pixel": spikes(1, 10, 10),
        "hot pixels": spikes(many, 0.3, 10),
        "warm pixels": spikes(many, 10 * noise, 100 * noise),
        "dead row, column": -blurred * dead,
        "stripes": np.tile(rng.normal(0, 2 * noise, columns), (rows, 1)),
    }


def compare_faults(sharp: Image, noise: float, methods: tuple[str, ...], device: str) -> None:
    click.echo(f"RMS error away from each fault over that without it, at noise {noise:g}")
    click.echo(f"{'kernel':10}{'fault':18}{_cells(methods, '')}")
    for name in ("smooth", "narrow"):
        kernel = preset(name)
        blurred = simulate(sharp, kernel, noise=noise)
        added = faults(blurred, noise)
        resampled = ndimage.gaussian_filter(blurred - simulate(sharp, kernel, noise=0), 0.7)
        coloured = simulate(sharp, kernel, noise=0) + resampled * noise / resampled.std()
        added["coloured noise"] = coloured - blurred
        restorers = [partial(deblur, kernel=kernel, method=m, device=device) for m in methods]
        clean = [restore(blurred) - sharp for restore in restorers]
        for fault, change in added.items():
            far = ~ndimage.maximum_filter(change != 0, 7)
            far = far if far.any() else ~far
            errors = (restore(blurred + change) - sharp for restore in restorers)
            losses = [a[far].std() / b[far].std() for a, b in zip(errors, clean, strict=True)]
            click.echo(f"{name:10}{fault:18}{_cells(losses, '.2f')}")


def harm(restored: Image, blurred: Image, truth: Image) -> float:
    """The RMS error after over that before, away from the borders."""
    inner = (slice(min(BORDER, min(truth.shape) // 4), -min(BORDER, min(truth.shape) // 4)),) * 2
    return float(
        10 ** ((psnr(blurred[inner], truth[inner]) - psnr(restored[inner], truth[inner])) / 20)
    )


def compare_wrong_kernels(sharp: Image, noise: float, device: str) -> None:
    click.echo(f"The default method's harm with a wrong kernel, at noise {noise:g}")
    click.echo(f"{'blur':16}{'kernel':16}{_cells(['trusted', 'checked'], '')}  diagnostics")
    for true, given in WRONG:
        blurred = simulate(sharp, preset(true), noise=noise)
        kernel = np.rot90(preset(true), 2) if given == "turned" else preset(given)
        with noting() as notes:
            results = [
                deblur(blurred, kernel, trust_kernel=t, device=device) for t in (True, False)
            ]
        harms = [harm(each, blurred, sharp) for each in results]
        click.echo(f"{true:16}{given:16}{_cells(harms, '.2f')}  {' '.join(n.code for n in notes)}")


def compare_random_kernels(count: int, device: str) -> None:
    click.echo(f"The default method's harm in {count} random cases of each fault of the kernel")
    titles = ["median", "worst", f"over {HARMFUL}", "of them unsaid", "warned"]
    click.echo(f"{'fault':16}{_cells(titles, '')}")
    found: dict[tuple[str, bool], list[tuple[float, bool]]] = defaultdict(list)
    for case, trusted in product(map(drawn, range(count * len(FAULTS))), (True, False)):
        with noting() as notes:
            restored = deblur(case.blurred, case.kernel, trust_kernel=trusted, device=device)
        said = any(note.code.startswith("kernel-") for note in notes)
        found[case.fault, trusted].append((harm(restored, case.blurred, case.sharp), said))
    for (fault, trusted), results in found.items():
        harms, warned = map(np.array, zip(*results, strict=True))
        bad = harms > HARMFUL
        counts = [bad.sum(), (bad & ~warned).sum(), warned.sum()]
        start = f"{fault + ', trusted' * trusted:16}"
        click.echo(start + _cells([np.median(harms), harms.max()], ".2f") + _cells(counts, ""))


def compare_pairs(folder: Path, device: str) -> None:
    """On the green of the middle of each pair. The peer has that kernel, and the truth."""
    click.echo("Real pairs with their own kernels: the gain in dB, and the default method's harm")
    click.echo(f"{'pair':18}{_cells(['skimage', 'trusted', 'blurid', 'harm'], '')}")
    rows = []
    for path in sorted(folder.glob("*H.*")):
        names = path, path.with_stem(f"{path.stem[:-1]}L")
        with noting():
            sharp, blurred = (_middle(simulate(name, "identity", dtype="f8")) for name in names)
            fit = estimate(sharp, blurred, device=device)
            ours = [deblur(blurred, fit, trust_kernel=t, device=device) for t in (True, False)]
        inner = (slice(BORDER, -BORDER),) * 2
        peer = best_peer_psnr(blurred, fit.kernel.numpy(), sharp, inner)
        harms = [harm(each, blurred, sharp) for each in ours]
        gains = [peer - psnr(blurred[inner], sharp[inner]), *(-20 * np.log10(harms))]
        rows.append([*gains, harms[1]])
        click.echo(f"{path.stem[:-1]:18}{_cells(rows[-1], '.2f')}")
    if not rows:
        raise InputError(f"{folder} holds no pair of pictures named NAMEH.png and NAMEL.png")
    click.echo(f"{'mean':18}{_cells(np.mean(rows, 0), '.2f')}")


def _middle(picture: Image) -> Image:
    plane = picture if picture.ndim == 2 else picture[1]
    top, left = (max(length - PAIR_SIDE, 0) // 2 for length in plane.shape)
    return plane[top : top + PAIR_SIDE, left : left + PAIR_SIDE]


def _cells(values: Any, style: str) -> str:
    return "".join(f"{format(value, style):>17}" for value in values)


def seconds(works: Sequence[Callable[[], object]], repeats: int) -> NDArray[np.float64]:
    """The least wall time and CPU time of each. They take turns, so they meet the same load."""
    runs = []
    for _, work in product(range(repeats), works):
        wall, cpu = time.perf_counter(), time.process_time()
        work()
        runs.append((time.perf_counter() - wall, time.process_time() - cpu))
    least: NDArray[np.float64] = np.reshape(runs, (repeats, len(works), 2)).min(0)
    return least


def compare_speed(sharp: Image, noise: float, iterations: int, repeats: int, device: str) -> None:
    from skimage.restoration import richardson_lucy, wiener

    kernel = preset(KERNELS[0])
    blurred = simulate(sharp, kernel, noise=noise)
    ours = partial(deblur, blurred, kernel, device=device)
    # The peer gets its fastest setting: single precision, no padding, and its weight given.
    contests = {
        "wiener": (partial(ours, method="wiener"), partial(wiener, blurred, kernel, 1, clip=False)),
        f"richardson-lucy x{iterations}": (
            partial(ours, method="richardson-lucy", iterations=iterations),
            partial(richardson_lucy, blurred, kernel, iterations, clip=False),
        ),
    }
    click.echo(f"Seconds for {KERNELS[0]} at noise {noise:g}, {torch.get_num_threads()} thread(s)")
    click.echo(f"{'method':22}{_cells(['blurid', 'skimage', 'speed-up', 'in CPU time'], '')}")
    for name, contest in contests.items():
        mine, theirs = seconds(contest, repeats)
        click.echo(f"{name:22}{_cells([mine[0], theirs[0], *(theirs / mine)], '.2f')}")

    def yardstick() -> None:
        for image in (sharp, blurred):
            fft.rfft2(image.astype(np.float64), workers=2)

    mine, *sticks = seconds([ours, yardstick, yardstick, yardstick], repeats)
    wall, cpu = mine / np.min(sticks, 0)
    click.echo(f"edge-preserving: {mine[0]:.2f} s, {wall:.1f} yardsticks ({cpu:.1f} in CPU time)")


def time_files(sharp: Image, noises: tuple[float, ...], repeats: int, device: str) -> None:
    """The cost depends on the halo, and so on the kernel and the noise."""
    click.echo("The default method, from a uint16 Deflate TIFF to another")
    click.echo(f"{'kernel':10}{'noise':>7}{_cells(['s per megapixel', 'in CPU time'], '')}")
    with TemporaryDirectory() as folder:
        source, target = Path(folder, "blurred.tif"), Path(folder, "restored.tif")
        counts = COUNTS * (sharp + 0.5)
        for name, noise in product(KERNELS, noises):
            kernel = preset(name)
            simulate(
                counts, kernel, noise=COUNTS * noise, dtype="u2", output=source, overwrite=True
            )
            work = partial(deblur, source, kernel, output=target, overwrite=True, device=device)
            rates = seconds([work], repeats)[0] * 1e6 / sharp.size
            click.echo(f"{name:10}{noise:7g}{_cells(rates, '.3f')}")


@click.command(help=__doc__ + "\n\nSHARP is an image scaled to [0, 1]. Its first band is used.")
@click.argument("sharp", type=FILE)
@click.option("--crop", type=click.IntRange(32), help="Use only a corner of this side.")
@click.option("--noise", "noises", multiple=True, default=(0.03, 0.005), show_default=True)
@click.option("--method", "methods", multiple=True, type=click.Choice(METHODS), default=METHODS)
@click.option(
    "--iterations", type=click.IntRange(1), default=10, help="When timing Richardson-Lucy."
)
@click.option("--repeats", type=click.IntRange(1), default=3, help="Of each timing.")
@click.option("--cases", type=click.IntRange(1), default=80, help="Random ones of each fault.")
@click.option(
    "--pairs", type=FILE, help="A folder of real pairs: NAMEH.png sharp, NAMEL.png blurred."
)
@click.option("--only", type=click.Choice(PARTS), help="Run one part.")
@device_option
@config_option
def benchmark(
    sharp: Path,
    crop: int | None,
    noises: tuple[float, ...],
    methods: tuple[str, ...],
    iterations: int,
    repeats: int,
    cases: int,
    pairs: Path | None,
    only: str | None,
    device: str,
) -> None:
    if find_spec("skimage") is None:
        raise InputError("this benchmark needs scikit-image; install blurid[peers]")
    if only == "pairs" and pairs is None:
        raise InputError("--only pairs needs --pairs FOLDER")
    image = simulate(sharp, "identity", dtype=np.float32)
    image = np.ascontiguousarray(image.reshape(-1, *image.shape[-2:])[0, :crop, :crop])
    if np.isnan(image).any():
        raise InputError(f"{sharp} has missing pixels, which scikit-image cannot take")
    click.echo(f"{sharp}: {image.shape[0]} x {image.shape[1]}")
    if only in (None, "quality"):
        compare_quality(image, noises, methods, device)
    if only in (None, "faults"):
        compare_faults(image, min(noises), methods, device)
    if only in (None, "wrong"):
        compare_wrong_kernels(image, min(noises), device)
    if only in (None, "random"):
        compare_random_kernels(cases, device)
    if only in (None, "pairs") and pairs:
        compare_pairs(pairs, device)
    if only in (None, "speed"):
        compare_speed(image, noises[0], iterations, repeats, device)
    if only in (None, "files"):
        time_files(image, noises, repeats, device)


if __name__ == "__main__":
    run(benchmark)
