"""Blurring an image of any size."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from blurid.filtering.delivery import Destination
from blurid.filtering.kernels import Kernel, as_field, filtered, for_raster, transfer
from blurid.filtering.matching import open_for
from blurid.filtering.operator import Blur, mirrored
from blurid.filtering.scaling import at_scale
from blurid.filtering.tiles import Cell, TileFilter
from blurid.rasters.base import Patch, Raster, Window
from blurid.rasters.formats.arrays import ArrayRaster
from blurid.rasters.opening import Source
from blurid.rasters.options import ImageOptions
from blurid.result.field import KernelField
from blurid.runtime.arguments import documented
from blurid.runtime.devices import choose_device, upload
from blurid.runtime.threads import own_settings

_CACHED_SPECTRA = 16


@documented(ImageOptions)
def blur(
    image: Source,
    kernel: Kernel,
    *,
    band_axis: str | None = None,
    device: str | torch.device = "auto",
) -> Any:
    """Convolve `image` with `kernel` about its origin ``size // 2``, with mirrored borders.

    Args:
        image: A file, a product, a URL, an array, a tensor or a picture. Missing pixels stay
            missing, and do not spread.
        kernel: A fit, a kernel file, or an array shaped like that file. An array is applied as
            it is, whatever its sum. A file is read as `deblur` reads it, and keeps its sum.

    Returns:
        The same kind of thing as `image`, or an array for a file, of the image's shape and type.
    """
    field, where = as_field(kernel), choose_device(device)
    options = ImageOptions.parse({"band_axis": band_axis})
    if isinstance(image, Tensor) and image.requires_grad:
        if image.ndim == 3 and ArrayRaster(image, "the image", options.band_axis).bands_last:
            return Blur(field)(image.movedim(-1, 0)).movedim(0, -1)
        return Blur(field)(image)
    with own_settings(), open_sharp(image, field, options) as (raster, field):
        return Destination(image).prepare(Convolution(raster, field, where), raster)()


@contextmanager
def open_sharp(
    image: Source, field: KernelField, options: ImageOptions, oversampling: float | None = None
) -> Iterator[tuple[Raster, KernelField]]:
    """Open an image to be blurred. Zeros around a file may be a collar; in an array, never."""
    if options.nodata is None and not isinstance(image, str | os.PathLike | Raster):
        options = replace(options, nodata=math.nan)
    with open_for(image, field, options) as (raster, field):
        # A fit of two resolutions is applied on its fine grid, whatever the image's pixels are.
        as_it_is = field.ratio > 1 and oversampling is None
        yield raster, field if as_it_is else at_scale(field, raster, oversampling)


class Convolution(TileFilter):
    """True convolution in double precision, with the image mirrored about its outer pixels."""

    def __init__(self, raster: Raster, field: KernelField, device: torch.device) -> None:
        super().__init__(raster, for_raster(field, raster), max(field.taps.shape[-2:]) // 2, device)
        self._taps = field.taps.numpy()
        self._transfer = lru_cache(_CACHED_SPECTRA)(self._make_transfer)

    def read(self, frame: Window) -> Patch:
        if frame.overlap(self.raster.extent) == frame:
            return super().read(frame)
        rows, columns = (
            mirrored(frame[axis], frame[axis + 2], self.raster.shape[axis]) for axis in (0, 1)
        )
        top, left = int(rows.min()), int(columns.min())
        source = Window(top, left, int(rows.max()) + 1 - top, int(columns.max()) + 1 - left)
        values, valid = super().read(source)

        def spread(array: NDArray[Any]) -> NDArray[Any]:
            return array.take(rows - top, 1).take(columns - left, 2)

        return Patch(spread(values), None if valid is None else spread(valid))

    def apply(self, patch: Patch, cell: Cell, inner: tuple[slice, slice]) -> Tensor:
        planes = []
        for band, values in enumerate(patch.values):
            image, valid = upload(values, self.device).double(), None
            if patch.valid is not None and not patch.valid[band].all():
                valid = upload(patch.valid[band], self.device)
            planes.append(self._convolve(image, valid, (*cell, band % self._taps.shape[2]))[inner])
        return torch.stack(planes)

    def _convolve(self, image: Tensor, valid: Tensor | None, index: tuple[int, ...]) -> Tensor:
        if valid is not None:
            image = image.where(valid, 0)
        if self.halo == 0:
            return image * float(self._taps[index].item())
        response = self._transfer(index, image.shape, False)
        blurred = filtered(image, response)
        if valid is None:
            return blurred
        # Missing pixels count as the weighted mean of the valid ones under the same footprint.
        present = valid.double()
        sums, weights = filtered(
            torch.stack([image, present]), self._transfer(index, image.shape, True)
        )
        mean = torch.where(weights > 1e-6 * np.abs(self._taps[index]).sum(), sums / weights, image)
        return blurred.addcmul_(mean, filtered(1 - present, response))

    def _make_transfer(
        self, index: tuple[int, ...], shape: tuple[int, int], rectify: bool
    ) -> Tensor:
        taps = upload(self._taps[index], self.device)
        return transfer(taps.abs() if rectify else taps, shape)
