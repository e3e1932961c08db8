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
from blurid.restoration.whole import Whole, as_taken
from blurid.runtime.devices import choose_device
from blurid.runtime.diagnostics import announce
from blurid.runtime.errors import InputError
from blurid.runtime.outputs import PathLike, check_outputs
from blurid.runtime.threads import own_settings

__all__ = ["METHODS", "Options", "deblur"]

_NAME = "the blurred image"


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
    or restrained, and a `BluridWarning` says how. See docs/deblurring.md.

    Args:
        blurred: A file, a product, a URL, an array, a tensor or a picture; see docs/files.md.
        kernel: A fit, a kernel file, an array shaped like that file, or a file of one: TIFF, FITS,
            PNG, MAT, `.npy`, `.npz`, text or CSV. It is scaled to sum to 1.
            A fit's gain, offset and whole pixels of misregistration are not undone.
        method: ``edge-preserving``, ``wiener`` or ``richardson-lucy``.
        noise: The noise's standard deviation in the image's units. More gives a smoother result.
            By default it is estimated for each band.
        iterations: For ``edge-preserving``, 5 by default. For ``richardson-lucy``, chosen from
            the noise by default.
        penalty: The potential of ``edge-preserving``, ``hyperbolic`` by default.
        keep_shift: Leave the content where it is, even if the kernel is off centre.
        trust_kernel: Take the kernel as it is: no check, and no guess at its origin or background.
        kernel_oversampling: The kernel's taps to a pixel of the image, if not what its file says.
        saturation: The stored value from which a pixel is clipped, and so only a lower bound.
            By default it is where pixels heap up.
        output: A TIFF, FITS or `.npy` file to stream the result to, or a PNG or JPEG file.
        report: An HTML file for the places that changed most, the kernel and the check.
        lazy: Return a Dask array, or a `DataArray` that holds one. Only a sample is read at once.
        dtype: The result's type, if not the image's. Integers are rounded and saturate.
        band: The bands to take, by name or from 1. By default all, or those of the kernels.
        band_axis: ``first`` or ``last``, for an array whose shape does not tell.
        gamma: ``srgb`` or an exponent, to work in linear light and encode the result again.
        nodata: A value that marks missing pixels, besides a file's own tag.
        overwrite: Replace `output` and `report` if they exist.
        strict: Raise the first warning, before anything is written.
        device: ``auto``, ``cpu``, ``cuda`` or ``cuda:N``.
        progress: Show a progress bar on stderr.

    Returns:
        The path of `output`. Without one, the kind of thing that was given, or else an array.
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
