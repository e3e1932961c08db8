"""A block of convolution equations, with the products that the solvers need of it."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from blurid.convolution.correlation import fast_length
from blurid.convolution.gram import exact_moments
from blurid.convolution.outline import Outline, Size, whole_footprints
from blurid.convolution.packed import Packing
from blurid.convolution.pixels import Pixels
from blurid.optim.moments import Moments, as_float64
from blurid.runtime.caching import cached
from blurid.runtime.errors import InputError


class ConvolutionBlock:
    """The equations blurred ≈ convolve2d(sharp, kernel, "valid")[::stride, ::stride].

    The unknowns are the taps of a kernel of this `size`, in row-major order. `sharp` is the block
    with its halo. Leading axes of both images are a batch. An equation that touches a NaN or an
    infinity is left out: its row of Xᵀ and its y are zero, and it is not counted.
    """

    def __init__(self, sharp: Any, blurred: Any, size: Size, *, stride: int = 1) -> None:
        x, y = as_float64(sharp), as_float64(blurred)
        if y.ndim < 2 or min(*size, stride) < 1:
            raise InputError(
                f"need 2-D blocks and a positive size and stride, got {size}, {stride}"
            )
        sides = (stride * (n - 1) + k for n, k in zip(y.shape[-2:], size, strict=True))
        if x.shape != (needed := (*y.shape[:-2], *sides)):
            raise InputError(
                f"a blurred block of shape {tuple(y.shape)} needs a sharp block of shape {needed} "
                f"for size {size} and stride {stride}, got {tuple(x.shape)}"
            )
        self.size, self.stride = size, stride
        self._usable: Tensor | None = None
        if not (x.sum() + y.sum()).isfinite():
            self._usable = whole_footprints(x.isfinite(), size, stride) & y.isfinite()
            x, y = x.nan_to_num(0, 0, 0), y.where(self._usable, 0)
        self._x, self._y = x, y
        self._fft_shape = [fast_length(side) for side in x.shape[-2:]]

    @property
    def y(self) -> Tensor:
        """The observations, flattened to (..., Q)."""
        return self._y.flatten(-2)

    def forward(self, directions: Tensor) -> Tensor:
        """Xᵀ D: from kernels (..., M, N) to their blurred blocks (..., M, Q)."""
        kernels = torch.fft.rfft2(directions.unflatten(-1, self.size), self._fft_shape)
        full = torch.fft.irfft2(kernels * self._spectrum, self._fft_shape)
        return self._masked(self._outputs(full)).flatten(-2)

    def adjoint(self, residuals: Tensor) -> Tensor:
        """X v: from blocks (..., M, Q) to kernels (..., M, N)."""
        blocks = self._masked(residuals.unflatten(-1, self._y.shape[-2:]))
        full = blocks.new_zeros(*blocks.shape[:-2], *self._fft_shape)
        self._outputs(full).copy_(blocks)
        lags: Tensor = torch.fft.irfft2(
            torch.fft.rfft2(full) * self._spectrum.conj(), self._fft_shape
        )
        return lags[..., : self.size[0], : self.size[1]].flatten(-2)

    def moments(self) -> Moments:
        """The exact X Xᵀ and X y, at the cost of a few transforms."""
        batch, (rows, columns) = self._y.shape[:-2], self._y.shape[-2:]
        tables = []
        for member in np.ndindex(*batch):
            usable = None if self._usable is None else self._usable[member].cpu().numpy()
            outline = Outline.of(usable, (rows, columns))
            x, y = Pixels(self._x[member][None]), Pixels(self._y[member][None])
            packed = exact_moments(x, y, outline, Packing(self.size, self.stride))
            tables.append(packed[0].unpacked().table)
        return Moments(torch.stack(tables).reshape(*batch, *tables[0].shape))

    @cached
    def _spectrum(self) -> Tensor:
        return torch.fft.rfft2(self._x, self._fft_shape).unsqueeze(-3)  # type: ignore[no-any-return]

    def _outputs(self, full: Tensor) -> Tensor:
        """The part of a circular convolution that no wrapping reaches, at the stride."""
        rows, columns = self._x.shape[-2:]
        step = self.stride
        return full[..., self.size[0] - 1 : rows : step, self.size[1] - 1 : columns : step]

    def _masked(self, blocks: Tensor) -> Tensor:
        return blocks if self._usable is None else blocks * self._usable.unsqueeze(-3)
