"""`deblur`: from a blurred image and its kernel to the restored image."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import torch
from numpy.typing import DTypeLike

from blurid.filtering.delivery import Destination, noting_if
from blurid.filtering.kernels import Kernel, as_field, normalised
from blurid.filtering.matching import open_for
from blurid.filtering.scaling import at_scale, check_oversampling
from blurid.optim.potentials import Potential
from blurid.rasters.opening import Source, files_of
from blurid.rasters.options import ImageOptions
from blurid.restoration.planning import METHODS, Examined, Options
from blurid.restoration.regridding import warn_if_off_centre
from blurid.restoration.whole import Whole, as_taken
from blurid.runtime.arguments import documented
from blurid.runtime.devices import choose_device
from blurid.runtime.diagnostics import announce
from blurid.runtime.errors import InputError
from blurid.runtime.outputs import PathLike, check_outputs
from blurid.runtime.threads import own_settings

__all__ = ["METHODS", "Options", "deblur"]

_NAME = "the blurred image"


@documented(ImageOptions)
def deblur(
    blurred: Source,
    kernel: Kernel,
    *,
    method: str = "edge-preserving",
    noise: float | None = None,
    iterations: int | None = None,
    penalty: str | Potential | None = None,
    keep_shift: bool = False,
    trust_kernel: bool = False,
    kernel_oversampling: float | None = None,
    saturation: float | None = None,
    output: PathLike | None = None,
    report: PathLike | None = None,
    lazy: bool = False,
    dtype: DTypeLike | None = None,
    band: int | str | Sequence[int | str] | None = None,
    band_axis: str | None = None,
    nodata: float | None = None,
    gamma: float | str | None = None,
    overwrite: bool = False,
    strict: bool = False,
    device: str | torch.device = "auto",
    progress: bool = False,
) -> Any:
    """Undo the blur of `kernel`, a tile at a time. The image keeps its grid, units and nodata.

    The kernel is checked against the image first. Where the image contradicts it, it is corrected
    or restrained, and a `BluridWarning` says how.

    Args:
        blurred: A file, a product, a URL, an array, a tensor or a picture.
        kernel: A `Fit`, an array shaped like a kernel file, or any file that ``--kernel`` takes.
            A fit's gain, offset and whole pixels of misregistration are not undone.
        lazy: Return a Dask array, or a `DataArray` that holds one. Only a sample is read at once.
        strict: Raise the first warning, before anything is written.

    Returns:
        The path of `output`. Without one, the kind of thing that was given, or else an array.

    Examples:
        >>> restored = blurid.deblur("blurred.tif", "kernel.tif")
    """
    options = Options(method, noise, iterations, penalty, keep_shift, trust_kernel, saturation)
    check_oversampling(kernel_oversampling)
    reading = ImageOptions.parse(
        {"band": band, "band_axis": band_axis, "nodata": nodata, "gamma": gamma}
    )
    destination = Destination(blurred, output, dtype, lazy)
    destination.check(overwrite=overwrite, kernel=kernel)
    examined, changes = None, None
    if report is not None:
        from blurid.restoration import reporting  # It imports matplotlib.

        if lazy:
            raise InputError("a report needs the finished image; leave out either it or lazy")
        check_outputs([], [output, report], overwrite=overwrite, inputs=files_of(blurred, kernel))
        examined, changes = dict[int, Examined](), reporting.Changes()
    where = choose_device(device)
    with own_settings(), ExitStack() as stack:
        with noting_if(strict or report is not None) as notes:
            field = normalised(as_field(kernel, tidy=not trust_kernel))
            if not (keep_shift or trust_kernel):
                warn_if_off_centre(field)
            given, field = stack.enter_context(open_for(blurred, field, reading, _NAME))
            own = stack.enter_context(as_taken(given, collar=reading.nodata is None))
            restoration = options.plan(
                own, at_scale(field, own, kernel_oversampling), where, examined
            )
            work = Whole(restoration, given, changes)
            run = destination.prepare(work, given, progress="deblurring" if progress else None)
        announce(notes, strict=strict)
        result = run()
    if report is not None and changes and examined:
        reporting.write(report, given, options, examined, changes.greatest, notes)
    return result
