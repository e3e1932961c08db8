"""Whatever a caller gives as a kernel, as a field of kernels."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import numpy as np
import tifffile
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from blurid.rasters.base import Raster
from blurid.rasters.locations import locate
from blurid.result import kernel_file
from blurid.result.field import KernelField
from blurid.result.fit import Fit, read_fit
from blurid.runtime.diagnostics import warn
from blurid.runtime.errors import InputError, quiet, reading
from blurid.runtime.outputs import FITS_SUFFIXES, PathLike

LONGEST_SIDE = 513

_MISSING_AXES = {2: (0, 1, 2), 3: (0, 1), 4: (2,), 5: ()}


class HasField(Protocol):
    """A fit, or anything else that holds kernels."""

    @property
    def field(self) -> KernelField: ...


Kernel: TypeAlias = HasField | KernelField | PathLike | Tensor | ArrayLike


def as_field(kernel: Kernel) -> KernelField:
    """The kernels of a fit, a kernel file, or a bare array shaped like that file."""
    if isinstance(kernel, KernelField):
        return kernel
    if isinstance(kernel, Fit):
        _repeat_misfit(kernel, "the kernel")
    if isinstance(field := getattr(kernel, "field", None), KernelField):
        return field
    if not isinstance(kernel, str | os.PathLike):
        return _from_array(kernel, "the kernel")
    name = os.fspath(kernel)
    with reading(name):
        if locate(kernel).remote:
            raise InputError(f"the kernel {name} must be a file of this machine; copy it here")
        fit = read_fit(kernel)
        if fit is None:
            return _from_array(_read_bare(Path(kernel)), name)
    _repeat_misfit(fit, f"the kernel {name}")
    return fit.field


def _repeat_misfit(fit: Fit, name: str) -> None:
    if any(diagnostic.code == "misfit" for diagnostic in fit.diagnostics):
        warn(
            "kernel-misfit",
            f"{name} comes from a pair that the model does not fit, so it may not be this "
            "image's blur; estimate it from a better pair",
        )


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
    return replace(field, taps=field.taps.expand(-1, -1, raster.bands, -1, -1))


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


def _read_bare(path: Path) -> NDArray[Any]:
    with path.open("rb") as file:
        magic = file.read(6)
    if magic == b"\x93NUMPY":
        mapped: NDArray[Any] = np.load(path, mmap_mode="r")
        return mapped
    if magic == kernel_file.FITS_MAGIC or magic[:2] == b"\x1f\x8b":
        return _read_fits(path)
    if magic[:2] not in (b"II", b"MM"):
        raise InputError(f"{path} is not a kernel file; give a TIFF, a FITS or a .npy file")
    with tifffile.TiffFile(path) as tiff:
        series = tiff.series[0]
        _check_shape(series.shape, str(path))
        # Other programs interleave bands, which puts them last.
        return np.moveaxis(series.asarray(), -1, -3) if series.axes == "YXS" else series.asarray()


def _read_fits(path: Path) -> NDArray[Any]:
    from astropy.io import fits
    from astropy.utils.exceptions import AstropyWarning

    with quiet(AstropyWarning), fits.open(path, memmap=False) as units:
        for unit in units:
            if unit.is_image and unit.shape:
                _check_shape(unit.shape, str(path))
                return np.array(unit.data)
    raise InputError(f"{path} holds no image, so it is not a kernel")


def _from_array(array: Any, name: str) -> KernelField:
    if isinstance(array, Tensor):
        array = (array.double() if array.is_floating_point() else array).numpy(force=True)
    try:
        taps = np.asarray(array)
    except ValueError as error:
        raise InputError(f"{name} must have rows of equal length") from error
    if taps.dtype.kind not in "buif":
        got = taps.dtype if taps.ndim else type(array).__name__
        raise InputError(f"{name} must be a fit, a file or an array of real numbers, got {got}")
    _check_shape(taps.shape, name)
    if not np.isfinite(taps).all():
        raise InputError(f"{name} holds NaN or infinite values")
    taps = np.array(np.expand_dims(taps, _MISSING_AXES[taps.ndim]), np.float64, order="C")
    return KernelField(torch.from_numpy(taps.copy()))


def _check_shape(shape: tuple[int, ...], name: str) -> None:
    if len(shape) not in _MISSING_AXES or 0 in shape:
        raise InputError(
            f"{name} must be shaped ([grid rows, grid columns,] [bands,] rows, columns), "
            f"got {shape}"
        )
    if max(shape[-2:]) > LONGEST_SIDE:
        raise InputError(
            f"{name} is {shape[-2]} x {shape[-1]}, and the limit is {LONGEST_SIDE} taps a side; "
            "is it an image, not a kernel?"
        )
