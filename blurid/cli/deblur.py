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
from blurid.runtime.outputs import check_output


@click.command()
@click.argument("blurred", type=SOURCE)
@click.option("--kernel", type=SOURCE, required=True, help="A kernel file, or a bare image.")
@click.option(
    "-o", "--output", type=FILE, required=True, help="The GeoTIFF, FITS or .npy to write."
)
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
    help="[default: 10 for edge-preserving; from the noise for richardson-lucy]",
)
@click.option("--penalty", metavar="NAME", help="For edge-preserving.  [default: hyperbolic]")
@click.option("--keep-shift", is_flag=True, help="Do not undo the shift of an off-centre kernel.")
@click.option("--dtype", metavar="TYPE", help="Such as float32.  [default: the image's type]")
@flags_of(ImageOptions)
@device_option
@overwrite_option
@quiet_option
@diagnostic_options
@config_option
def deblur(blurred: str, kernel: str, output: Path, quiet: bool, **options: Any) -> None:
    """Restore BLURRED with a known kernel.

    The result keeps the image's grid, units, bands, nodata and georeferencing.
    """
    config = click.get_current_context().meta.get("config")
    check_output(output, overwrite=options["overwrite"], inputs=[blurred, kernel, config])

    from blurid import restoration

    restoration.deblur(blurred, kernel, output=output, progress=not quiet, **options)
    click.echo(f"wrote {output}")
