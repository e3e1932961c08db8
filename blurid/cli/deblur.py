"""``blurid deblur``."""

from pathlib import Path
from typing import Any

import click

from blurid.cli.flags import GroupedCommand, flag, flags_of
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

oversampling_option = flag("Model", "--kernel-oversampling", type=float, metavar="N")


@click.command(
    cls=GroupedCommand,
    examples=[
        "deblur blurred.tif --kernel kernel.tif -o restored.tif --report report.html",
        "deblur photo.jpg --kernel shake.png --gamma srgb -o sharper.jpg",
        "deblur frame.fits --kernel psf.fits --method richardson-lucy -o restored.fits",
    ],
)
@click.argument("blurred", type=SOURCE)
@flag("Inputs", "--kernel", type=SOURCE, required=True)
@flag("Outputs", "-o", "--output", type=FILE, required=True)
@flag("Outputs", "--report", type=FILE)
@flag("Model", "--method", default="edge-preserving", show_default=True, metavar="NAME")
@flag("Model", "--noise", type=float, metavar="SIGMA")
@flag("Model", "--iterations", type=int, metavar="N")
@flag("Model", "--penalty", metavar="NAME")
@flag("Model", "--keep-shift", is_flag=True)
@flag("Model", "--trust-kernel", is_flag=True)
@oversampling_option
@flag("Inputs", "--saturation", type=float, metavar="VALUE")
@flag("Outputs", "--dtype", metavar="TYPE")
@flags_of(ImageOptions)
@device_option
@overwrite_option
@quiet_option
@diagnostic_options
@config_option
def deblur(blurred: str, kernel: str, output: Path, quiet: bool, **options: Any) -> None:
    """Restore BLURRED with a known kernel.

    The result keeps the image's grid, units, bands, nodata and metadata. The kernel is checked
    against the image first, and a warning says if it had to be changed. The kernel may be a
    preset of `blurid simulate`, such as gaussian:1.2 or disk:3.
    """
    config = click.get_current_context().meta.get("config")
    outputs = [output, options["report"]]
    check_outputs([], outputs, overwrite=options["overwrite"], inputs=[blurred, kernel, config])

    from blurid import restoration
    from blurid.simulation.presets import is_preset, preset

    taps = preset(kernel) if is_preset(kernel) and not Path(kernel).is_file() else kernel
    restoration.deblur(blurred, taps, output=output, progress=not quiet, **options)
    for path in filter(None, outputs):
        click.echo(f"wrote {path}")
