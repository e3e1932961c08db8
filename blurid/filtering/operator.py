"""The blur as a differentiable operator on batches, with its exact adjoint."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from blurid.convolution.correlation import fast_length
from blurid.filtering.kernels import Kernel, as_field, check_bands
from blurid.filtering.scaling import at_scale
from blurid.rasters.base import Window
from blurid.runtime.devices import upload
from blurid.runtime.errors import InputError


class Blur(nn.Module):
    """The linear map of `blurid.blur`, for float tensors shaped (..., C, H, W) or (H, W).

    Args:
        kernel: A fit, a kernel file, or an array shaped like that file: one kernel for all
            channels or one for each, or a field of them that is stretched over (H, W).

    Attributes:
        taps: A buffer, (grid rows, grid columns, bands, rows, columns). Gradients reach it if it
            is replaced by a parameter.
    """

    taps: Tensor

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self._field = at_scale(as_field(kernel), None)
        self.register_buffer("taps", self._field.taps.clone())

    def forward(self, image: Tensor) -> Tensor:
        """A x: true convolution about the origin ``size // 2``, with mirrored borders."""
        padded = self._promoted(image)
        taps, blurred = self.taps.to(padded), torch.zeros_like(padded)
        for axis in (-2, -1):
            padded = padded.index_select(axis, self._sources(image, axis))
        rows, columns = taps.shape[-2:]
        for cell, part, share in self._cells(blurred):
            footprint = part._replace(rows=part.rows + rows - 1, columns=part.columns + columns - 1)
            whole = _convolve(padded[..., *footprint.slices()], taps[cell], footprint)
            blurred[..., *part.slices()] += share * whole[..., rows - 1 :, columns - 1 :]
        return blurred.reshape(image.shape).to(image.dtype)

    def adjoint(self, image: Tensor) -> Tensor:
        """Aᵀ y, such that ⟨A x, y⟩ = ⟨x, Aᵀ y⟩, borders included."""
        blurred = self._promoted(image)
        taps = self.taps.to(blurred).flip(-2, -1)
        rows, columns = taps.shape[-2:]
        *batch, height, width = blurred.shape
        padded = blurred.new_zeros(*batch, height + rows - 1, width + columns - 1)
        for cell, part, share in self._cells(blurred):
            footprint = part._replace(rows=part.rows + rows - 1, columns=part.columns + columns - 1)
            weighted = share * blurred[..., *part.slices()]
            padded[..., *footprint.slices()] += _convolve(weighted, taps[cell], footprint)
        for axis in (-2, -1):
            folded = torch.zeros_like(padded.narrow(axis, 0, image.shape[axis]))
            padded = folded.index_add(axis, self._sources(image, axis), padded)
        return padded.reshape(image.shape).to(image.dtype)

    def extra_repr(self) -> str:
        down, across, bands, rows, columns = self.taps.shape
        return f"size={rows}x{columns}, bands={bands}, grid={down}x{across}"

    def _promoted(self, image: Tensor) -> Tensor:
        """`image` with an axis of channels, in a type that the FFT takes."""
        if not isinstance(image, Tensor) or not image.is_floating_point():
            got = image.dtype if isinstance(image, Tensor) else type(image).__name__
            raise InputError(f"Blur takes a floating-point tensor, got {got}")
        if image.ndim < 2 or 0 in image.shape:
            raise InputError(f"Blur takes a tensor shaped (B, C, H, W), got {tuple(image.shape)}")
        image = image[None] if image.ndim == 2 else image
        check_bands(self.taps.shape[2], image.shape[-3], "the image")
        return image.to(torch.promote_types(image.dtype, torch.float32))

    def _sources(self, image: Tensor, axis: int) -> Tensor:
        """Which of the image's lines each line of the padded image repeats."""
        size, length = self.taps.shape[axis], image.shape[axis]
        return upload(mirrored(-((size - 1) // 2), length + size - 1, length), image.device)

    def _cells(self, image: Tensor) -> Iterator[tuple[tuple[int, int], Window, Tensor]]:
        """Each cell that has a share in the image, where it has one, and that share."""
        down, across = (
            enumerate(self._field.shares(axis, np.arange(length), length))
            for axis, length in enumerate(image.shape[-2:])
        )
        for (row, vertical), (column, horizontal) in product(down, across):
            rows, columns = np.flatnonzero(vertical), np.flatnonzero(horizontal)
            if len(rows) and len(columns):
                part = Window(int(rows[0]), int(columns[0]), len(rows), len(columns))
                sides = vertical[rows], horizontal[columns]
                share = torch.outer(*(upload(s, image.device).to(image.dtype) for s in sides))
                yield (row, column), part, share


def mirrored(start: int, count: int, length: int) -> NDArray[np.int64]:
    """`count` positions from `start`, reflected into a line of this length about its end pixels."""
    period = max(2 * (length - 1), 1)
    positions = np.arange(start, start + count, dtype=np.int64) % period
    return np.minimum(positions, period - positions)


def _convolve(image: Tensor, taps: Tensor, size: Window) -> Tensor:
    """The start of the full convolution. It wraps around only if `image` fills `size`."""
    shape = fast_length(size.rows), fast_length(size.columns)
    whole: Tensor = torch.fft.irfft2(
        torch.fft.rfft2(image, shape) * torch.fft.rfft2(taps, shape), shape
    )
    return whole[..., : size.rows, : size.columns]
