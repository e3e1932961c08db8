"""``blurid demo``."""

from datetime import date, timedelta
from pathlib import Path

import click

from blurid.cli.flags import epilog_of
from blurid.cli.shared import FILE, device_option, diagnostic_options, overwrite_option
from blurid.cli.summary import summarise
from blurid.runtime.outputs import check_output, make_folder

_NAMES = (
    "blurred.tif",
    "kernel.tif",
    "kernels.png",
    "sentinel2.html",
    "deblurring.png",
    "edges.html",
)
_DATA = Path(__file__).parents[1] / "data"
_SHARP, _COARSE = _DATA / "sentinel2_B08.tif", _DATA / "sentinel2_B8A.tif"
_NOISE = 20.0  # In the sensor's counts; the crop's mean is near 2,000.
_FIELDS = 0, 0, 448, 896  # The southern half has creeks, whose banks are soft.
_CLOSE_UP = slice(300, 560), slice(100, 360)


@click.command(epilog=epilog_of(["demo", "demo -o my-demo --overwrite"]))
@click.option(
    "-o",
    "--output",
    type=FILE,
    default="blurid-demo",
    show_default=True,
    metavar="DIR",
    help="The folder to write to.",
)
@device_option
@overwrite_option
@diagnostic_options
def demo(output: Path, device: str, overwrite: bool) -> None:
    """Measure and undo a blur on the Sentinel-2 crop that comes with blurid."""
    make_folder(output)
    blurred, kernel, kernels, report, deblurring, edges = paths = [output / name for name in _NAMES]
    for path in paths:
        check_output(path, overwrite=overwrite)
    if (archive := output / "archive").exists():
        check_output(archive / "report.html", overwrite=overwrite)

    import numpy as np
    import tifffile

    import blurid
    from blurid.report import plots
    from blurid.simulation import preset

    click.echo("1. A known blur: camera shake and noise, added to a Sentinel-2 crop.\n")
    truth = preset("motion")
    blurid.simulate(_SHARP, truth, noise=_NOISE, output=blurred, overwrite=True, device=device)
    fit = blurid.estimate(_SHARP, blurred, size=21, output=kernel, overwrite=True, device=device)
    estimate = fit.kernel.numpy()
    error = np.linalg.norm(estimate - truth) / np.linalg.norm(truth)
    plots.save(plots.kernel_against_truth(estimate, truth), kernels)
    click.echo(f"Kernel error against the truth: {error:.4f}. See {kernels}\n")

    click.echo("2. A real blur: Sentinel-2's 20 m band B8A against its 10 m band B08.\n")
    real = blurid.estimate(_SHARP, _COARSE, size=14, report=report, overwrite=True, device=device)
    click.echo(f"{summarise(real)}\nSee {report}\n")

    click.echo("3. Deblurring the first image with its estimated kernel.\n")
    images = {
        "Blurred": tifffile.imread(blurred),
        "Restored": blurid.deblur(blurred, fit, device=device),
        "Sharp": tifffile.imread(_SHARP),
    }
    before, after = (
        np.sqrt(np.mean((images[name] - images["Sharp"].astype(float)) ** 2))
        for name in ("Blurred", "Restored")
    )
    plots.save(plots.pictures({name: im[_CLOSE_UP] for name, im in images.items()}), deblurring)
    click.echo(f"RMS difference to the sharp image: {before:.0f} before, {after:.0f} after.")
    click.echo(f"See {deblurring}\n")

    click.echo("4. No reference: the blur of B08 itself, from the edges of its fields.\n")
    alone = blurid.measure(_SHARP, window=_FIELDS, report=edges, overwrite=True, device=device)
    click.echo(f"{summarise(alone)}\nSee {edges}\n")

    click.echo("5. An archive: twelve scenes of three years, whose blur grows by 5% a year.\n")
    _archive(archive)
    click.echo("Contains modified Copernicus Sentinel data 2016.")


def _archive(folder: Path) -> None:
    """A scene every quarter. One of them is out of focus. They are too small for a GPU."""
    import tifffile

    import blurid
    from blurid.batch.run import run_batch
    from blurid.batch.tasks import Task

    make_folder(scenes := folder / "scenes")
    ground, lines = tifffile.imread(_SHARP), ["sharp,blurred,date"]
    for n in range(12):
        day = date(2022, 1, 1) + timedelta(91 * n)
        width = 1.05 ** (91 * n / 365.25) * (1.25 if n == 7 else 1)
        top, left = 200 * (n // 4), 200 * (n % 4)
        tifffile.imwrite(sharp := scenes / f"{day}-sharp.tif", ground[top:, left:][:200, :200])
        kernel, blurred = f"gaussian:{1.2 * width},{width}", scenes / f"{day}.tif"
        blurid.simulate(
            sharp, kernel, noise=_NOISE, seed=n, output=blurred, overwrite=True, device="cpu"
        )
        lines.append(f"{sharp.name},{blurred.name},{day}")
    (listing := scenes / "pairs.csv").write_text("\n".join(lines) + "\n")
    task = Task("estimate", {"size": "13", "device": "cpu"}, folder)
    outcome = run_batch(task, [str(listing)], jobs=0, overwrite=True)
    assert outcome is not None
    click.echo(f"{outcome.in_words()}\nSee {folder / 'report.html'}\n")
