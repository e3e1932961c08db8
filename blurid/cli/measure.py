"""``blurid measure``."""

import json
from typing import Any

import click

from blurid.cli.flags import GroupedCommand, flag, flags_of
from blurid.cli.shared import (
    FILE,
    SOURCE,
    config_option,
    device_option,
    diagnostic_options,
    json_option,
    mask_option,
    overwrite_option,
    quiet_option,
)
from blurid.cli.summary import summarise
from blurid.runtime.outputs import check_output
from blurid.single_image.settings import Settings


@click.command(
    cls=GroupedCommand,
    examples=[
        "measure S2.zip -o kernels.tif --report report.html",
        "measure chart.png --gamma srgb --table edges.csv --curves mtf.csv",
        "measure frame.fits --method stars --grid 3x3 -o psf.fits",
        "measure shaken.jpg --method blind -o kernel.tif",
    ],
)
@click.argument("image", type=SOURCE)
@flag("Outputs", "-o", "--output", type=FILE)
@flag("Outputs", "--report", type=FILE)
@flag("Outputs", "--table", type=FILE)
@flag("Outputs", "--curves", type=FILE)
@json_option
@flags_of(Settings)
@mask_option
@flag("Inputs", "--variance", type=SOURCE)
@device_option
@config_option
@overwrite_option
@quiet_option
@diagnostic_options
def measure(image: str, as_json: bool, quiet: bool, **options: Any) -> None:
    """Measure the blur of IMAGE, with no sharp reference.

    It is an image file, a Sentinel-2 or Landsat product, an archive or a URL.
    """
    config = click.get_current_context().meta.get("config")
    # The API checks these too, but only after the seconds that torch takes to load.
    for path in filter(None, map(options.get, ("output", "report", "table", "curves"))):
        check_output(path, overwrite=options["overwrite"], inputs=(image, config))

    from blurid.single_image import api

    fit = api.measure(image, progress=not quiet, **options)
    click.echo(json.dumps(fit.to_dict(), allow_nan=False) if as_json else summarise(fit))
