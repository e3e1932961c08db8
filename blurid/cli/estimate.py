"""``blurid estimate``."""

import json
import os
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
from blurid.estimation.settings import Settings
from blurid.runtime.outputs import check_output


@click.command(
    cls=GroupedCommand,
    examples=[
        "estimate sharp.tif blurred.tif -o kernel.tif --report report.html",
        "estimate S2.zip S2.zip --sharp-band B08 --band B8A -o kernel.tif",
        "estimate template.fits science.fits -o kernel.fits --difference diff.fits",
    ],
)
@click.argument("sharp", type=SOURCE)
@click.argument("blurred", type=SOURCE)
@flag("Outputs", "-o", "--output", type=FILE, required=True)
@flag("Outputs", "--report", type=FILE)
@flag("Outputs", "--difference", type=FILE)
@json_option
@flags_of(Settings)
@mask_option
@flag("Inputs", "--variance", type=SOURCE)
@flag("Running", "--checkpoint", type=FILE)
@flag("Running", "--workers", type=int, default=0, metavar="N")
@device_option
@config_option
@overwrite_option
@quiet_option
@diagnostic_options
def estimate(sharp: str, blurred: str, as_json: bool, quiet: bool, **options: Any) -> None:
    """Estimate the kernel that turns SHARP into BLURRED.

    Each is an image file, a Sentinel-2 or Landsat product, an archive or a URL.
    """
    first = os.environ.get("RANK", "0") == "0"
    config = click.get_current_context().meta.get("config")
    # The API checks these too, but only after the seconds that torch takes to load.
    outputs = [options[name] for name in ("output", "report", "difference") if first]
    for path in filter(None, outputs):
        check_output(path, overwrite=options["overwrite"], inputs=(sharp, blurred, config))

    from blurid.estimation import api

    distributed = os.environ.get("WORLD_SIZE", "1") != "1" and "RANK" in os.environ
    fit = api.estimate(sharp, blurred, distributed=distributed, progress=not quiet, **options)
    if first or not distributed:
        click.echo(json.dumps(fit.to_dict(), allow_nan=False) if as_json else summarise(fit))
