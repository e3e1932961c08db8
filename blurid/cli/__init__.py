"""The ``blurid`` command. Its modules import torch only once there is work to do."""

from typing import NoReturn

import click

from blurid import __version__
from blurid.cli import batch, deblur, demo, estimate, measure, simulate
from blurid.cli.flags import epilog_of
from blurid.cli.shared import run


@click.group(
    commands=[
        demo.demo,
        estimate.estimate,
        measure.measure,
        simulate.simulate,
        deblur.deblur,
        batch.batch,
    ],
    epilog=epilog_of(
        [
            "demo",
            "estimate sharp.tif blurred.tif -o kernel.tif",
            "measure blurred.tif -o kernel.tif",
            "deblur blurred.tif --kernel kernel.tif -o restored.tif",
        ]
    ),
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="blurid")
def cli() -> None:
    """Measure the blur in very large images, and undo it."""


def main() -> NoReturn:
    """Run the command line and exit with its status."""
    run(cli, "blurid")
