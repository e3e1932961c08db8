"""Whatever a caller gives as a kernel, as a field of kernels."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import numpy as np
import tifffile
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from blurid.filtering.kernel_files import Bare, check_shape, read_bare
from blurid.filtering.tidying import tidied, trimmed
from blurid.rasters.base import Raster
from blurid.rasters.locations import locate
from blurid.result import kernel_file
from blurid.result.field import KernelField, Uncertainty
from blurid.result.fit import Fit, read_fit
from blurid.result.measurement import Measurement
from blurid.runtime.diagnostics import Diagnostic, warn
from blurid.runtime.errors import InputError, reading
from blurid.runtime.outputs import FITS_SUFFIXES, PathLike

LONGEST_SIDE = 513

_MISSING_AXES = {2: (0, 1, 2), 3: (0, 1), 4: (2,), 5: ()}
_FLAGS = (
    *("misfit", "swapped", "not-converged", "window-too-small", "second-kernel", "tone-curve"),
    *("blur-varies", "little-texture", "soft-edges", "edges-clipped", "not-measured", "no-edges"),
    *("one-tap", "parts-disagree", "width-mismatch", "trail-broken"),
)
"""The codes of a fit's diagnostics which say that its kernel may not be the image's blur."""


class HasField(Protocol):
    """A fit, or anything else that holds kernels."""

    @property
    def field(self) -> KernelField: ...


Kernel: TypeAlias = HasField | KernelField | PathLike | Tensor | ArrayLike


def as_field(kernel: Kernel, *, tidy: bool | None = None) -> KernelField:
    """The kernels of a fit, a file, or a bare array shaped like a kernel file.

    Args:
        tidy: Whether a bare kernel's origin is moved from its corner, and its background is taken
            off. By default that is done to a file, and not to an array.
    """
    if isinstance(kernel, KernelField):
        return kernel
    if isinstance(kernel, Fit):
        return _of_fit(kernel, "the kernel")
    if isinstance(field := getattr(kernel, "field", None), KernelField):
        return field
    if not isinstance(kernel, str | os.PathLike):
        return _of_bare(Bare(kernel), "the kernel", tidy=bool(tidy))
    name = f"the kernel {os.fspath(kernel)}"
    with reading(os.fspath(kernel)):
        if (where := locate(kernel)).remote:
            raise InputError(f"{name} must be a file of this machine; copy it here")
        if where.part is None and (fit := read_fit(kernel)):
            return _of_fit(fit, name)
        bare = read_bare(where.path or Path(kernel), where.part)
    return _of_bare(bare, name, tidy=tidy is not False)


def _of_fit(fit: Fit, name: str) -> KernelField:
    flags = [each for each in fit.diagnostics if each.code in _FLAGS]
    if any(each.code == "misfit" for each in flags):
        warn(
            "kernel-misfit",
            f"{name} comes from a pair that the model does not fit, so it may not be this "
            "image's blur; estimate it from a better pair",
        )
    elif flags:
        warn("kernel-flagged", f"{name} came with a warning: {flags[0].message}")
    known = tuple(_uncertainty(band, flags) for band in fit.bands)
    sizes = tuple((size[0], size[1]) for band in fit.bands if (size := band.pixel_size))
    return replace(fit.field, uncertainties=known, pixel_sizes=sizes * (len(sizes) == len(known)))


def _uncertainty(found: Measurement, flags: list[Diagnostic]) -> Uncertainty:
    errors = found.standard_errors
    return Uncertainty(
        np.array(errors.mtf),
        np.array(found.residual_spectrum) if found.residual_spectrum else None,
        any(each.band in (None, found.band) for each in flags),
        errors.kernel if found.method == "blind" else 0.0,
    )


def _of_bare(bare: Bare, name: str, *, tidy: bool) -> KernelField:
    taps = np.array(_numbers(bare.taps, name), np.float64)
    taps, known = np.expand_dims(taps, _MISSING_AXES[taps.ndim]), tuple[Uncertainty, ...]()
    if bare.unitless and (sums := taps.sum((-2, -1), keepdims=True)).all():
        taps = taps / sums
    if tidy:
        taps, known = tidied(taps, name)
    if max(taps.shape[-2:]) > LONGEST_SIDE:
        rows, columns = taps.shape[-2:]
        if max((taps := trimmed(taps)).shape[-2:]) > LONGEST_SIDE:
            raise InputError(
                f"{name} is {rows} x {columns}, and the limit is {LONGEST_SIDE} taps a side; "
                "is it an image, not a kernel?"
            )
    return KernelField(
        torch.from_numpy(taps.copy()),
        uncertainties=known,
        oversampling=bare.oversampling,
        tap_angles=bare.tap_angles,
    )


def _numbers(array: Any, name: str) -> Any:
    if isinstance(array, Tensor):
        array = (array.double() if array.is_floating_point() else array).numpy(force=True)
    try:
        taps = np.asarray(array)
    except ValueError as error:
        raise InputError(f"{name} must have rows of equal length") from error
    if taps.dtype.kind not in "buif":
        got = taps.dtype if taps.ndim else type(array).__name__
        raise InputError(f"{name} must be a fit, a file or an array of real numbers, got {got}")
    check_shape(taps.shape, name)
    if not np.isfinite(taps).all():
        raise InputError(f"{name} holds NaN or infinite values")
    return taps


def normalised(field: KernelField) -> KernelField:
    """The same blurs with every kernel summing to 1, so that an image keeps its units."""
    sums = field.taps.sum((-2, -1), keepdim=True)
    if (sums <= 1e-6 * field.taps.abs().sum((-2, -1), keepdim=True)).any():
        raise InputError(f"a blur kernel must have a positive sum, got {float(sums.min()):.3g}")
    if (error := (sums - 1).abs()).max() > 0.01:
        warn(
            "kernel-rescaled",
            f"the kernel sums to {float(sums.flatten()[error.argmax()]):.4g}, so it is scaled to "
            "sum to 1; divide it by its sum to avoid this warning",
        )
    return replace(field, taps=field.taps / sums)


def check_bands(kernels: int, bands: int, name: str) -> None:
    """Refuse kernels for several bands unless the image has just as many."""
    if kernels not in (1, bands):
        raise InputError(
            f"there are kernels for {kernels} bands, and {name} has {bands}; "
            "give one kernel, or one for each band"
        )


def for_raster(field: KernelField, raster: Raster) -> KernelField:
    """The field with one kernel for each band of `raster`."""
    check_bands(field.taps.shape[2], raster.bands, raster.name)
    return field.of_bands([0] * raster.bands) if field.taps.shape[2] == 1 else field


def transfer(taps: Tensor, shape: tuple[int, int]) -> Tensor:
    """The half spectrum of kernels on a periodic grid of this shape, about their origin."""
    rows, columns = taps.shape[-2:]
    padded = torch.nn.functional.pad(taps, (0, shape[1] - columns, 0, shape[0] - rows))
    spectrum: Tensor = torch.fft.rfft2(padded.roll((-(rows // 2), -(columns // 2)), (-2, -1)))
    return spectrum


def filtered(image: Tensor, response: Tensor) -> Tensor:
    """The periodic convolution of `image` with the filter whose half spectrum is `response`."""
    result: Tensor = torch.fft.irfft2(torch.fft.rfft2(image).mul_(response), image.shape[-2:])
    return result


def write_bare(path: Path, field: KernelField) -> None:
    """Write the taps alone, as `.npy`, FITS or else TIFF, without the axes that are not needed."""
    taps = field.taps.squeeze(2).numpy()
    taps = taps[0, 0] if taps.shape[:2] == (1, 1) else taps
    with path.open("wb") as file:
        if path.suffix.lower() == ".npy":
            np.save(file, taps)
        elif path.suffix.lower() in FITS_SUFFIXES:
            kernel_file.write_fits(file, taps, None)
        else:
            tifffile.imwrite(file, taps, photometric="minisblack")
