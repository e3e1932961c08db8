"""``blurid deblur``."""

from pathlib import Path
from typing import Any

import click

from blurid.cli.flags import flags_of
from blurid.cli.shared import (
    FILE,
    SOURCE,
    config_option,
    device_option,
    diagnostic_options,
    overwrite_option,
    quiet_option,
)
from blurid.rasters.options import ImageOptions
from blurid.runtime.outputs import check_outputs

oversampling_option = click.option(
    "--kernel-oversampling",
    type=float,
    metavar="N",
    help="The kernel's taps to a pixel of the image.  [default: what its file says, or 1]",
)


@click.command()
@click.argument("blurred", type=SOURCE)
@click.option(
    "--kernel",
    type=SOURCE,
    required=True,
    help="A kernel file, or an image, FITS, MAT, NumPy, text or CSV file.",
)
@click.option(
    "-o", "--output", type=FILE, required=True, help="The TIFF, FITS, .npy, PNG or JPEG to write."
)
@click.option("--report", type=FILE, help="Also write an HTML page on what changed, and the check.")
@click.option(
    "--method",
    default="edge-preserving",
    show_default=True,
    metavar="NAME",
    help="edge-preserving, wiener or richardson-lucy.",
)
@click.option(
    "--noise",
    type=float,
    metavar="SIGMA",
    help="The noise in the image's units; more is smoother.  [default: estimated]",
)
@click.option(
    "--iterations",
    type=int,
    metavar="N",
    help="[default: 5 for edge-preserving; from the noise for richardson-lucy]",
)
@click.option("--penalty", metavar="NAME", help="For edge-preserving.  [default: hyperbolic]")
@click.option("--keep-shift", is_flag=True, help="Do not undo the shift of an off-centre kernel.")
@click.option("--trust-kernel", is_flag=True, help="Take the kernel as it is, with no check.")
@oversampling_option
@click.option(
    "--saturation",
    type=float,
    metavar="VALUE",
    help="Pixels at or above this are only lower bounds.  [default: where they heap up]",
)
@click.option("--dtype", metavar="TYPE", help="Such as float32.  [default: the image's type]")
@flags_of(ImageOptions)
@device_option
@overwrite_option
@quiet_option
@diagnostic_options
@config_option
def deblur(blurred: str, kernel: str, output: Path, quiet: bool, **options: Any) -> None:
    """Restore BLURRED with a known kernel.

    The result keeps the image's grid, units, bands, nodata and metadata. The kernel is checked
    against the image first, and a warning says if it had to be changed.
    """
    config = click.get_current_context().meta.get("config")
    outputs = [output, options["report"]]
    check_outputs([], outputs, overwrite=options["overwrite"], inputs=[blurred, kernel, config])

    from blurid import restoration

    restoration.deblur(blurred, kernel, output=output, progress=not quiet, **options)
    for path in filter(None, outputs):
        click.echo(f"wrote {path}")
