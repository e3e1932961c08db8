"""``blurid simulate``."""

from pathlib import Path
from typing import Any

import click

from blurid.cli.deblur import oversampling_option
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
from blurid.runtime.errors import InputError
from blurid.runtime.outputs import atomic, check_output, check_suffix, same_file


@click.command(
    cls=GroupedCommand,
    examples=[
        "simulate sharp.tif --kernel motion --noise 20 -o blurred.tif",
        "simulate sharp.tif --kernel gaussian:1.5,1,30 -o blurred.tif --save-kernel truth.tif",
    ],
)
@click.argument("sharp", type=SOURCE)
@flag("Outputs", "-o", "--output", type=FILE, required=True)
@flag("Model", "--kernel", required=True, metavar="FILE_OR_PRESET")
@flag("Model", "--noise", default=0.0, show_default=True, metavar="SIGMA")
@flag("Model", "--seed", default=0, show_default=True, metavar="N")
@oversampling_option
@flag("Outputs", "--save-kernel", type=FILE, help="Write the true kernel too, as a bare image.")
@flag("Outputs", "--dtype", metavar="TYPE")
@flags_of(ImageOptions)
@device_option
@overwrite_option
@quiet_option
@diagnostic_options
@config_option
def simulate(
    sharp: str, output: Path, kernel: str, save_kernel: Path | None, quiet: bool, **options: Any
) -> None:
    """Blur SHARP with a known kernel, and add noise.

    \b
    Presets:
      smooth, narrow, defocus, motion          21 x 21
      gaussian:SIGMA
      gaussian:VERTICAL,HORIZONTAL[,ANGLE]     angles are anticlockwise, in degrees
      disk:RADIUS
      line:LENGTH[,ANGLE]
      identity
    """
    from blurid.rasters.opening import files_of

    inputs = [*files_of(sharp), kernel, click.get_current_context().meta.get("config")]
    outputs = [output, save_kernel] if save_kernel else [output]
    for path in outputs:
        check_output(path, overwrite=options["overwrite"], inputs=inputs)
    if save_kernel and same_file(output, save_kernel):
        raise InputError(f"{output} is given for both the image and the kernel; choose two names")
    if save_kernel:
        check_suffix(save_kernel)

    from blurid.filtering.kernels import normalised, write_bare
    from blurid.simulation import degradation

    field = normalised(degradation.kernel_or_preset(kernel))
    degradation.simulate(sharp, field, output=output, progress=not quiet, **options)
    if save_kernel:
        with atomic(save_kernel) as draft:
            write_bare(draft, field)
    for path in outputs:
        click.echo(f"wrote {path}")
