"""The paper's products with X, as convolutions through the spectra of cache-sized tiles."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from blurid.convolution.correlation import tiling
from blurid.convolution.gram import exact_moments
from blurid.convolution.outline import Outline, Size, whole_footprints
from blurid.convolution.packed import Packing
from blurid.convolution.pixels import Pixels
from blurid.optim.moments import Moments, as_float64
from blurid.runtime.caching import cached
from blurid.runtime.errors import InputError


class Products:
    """Of ``convolve2d(sharp, kernel, "valid")[::stride, ::stride]``, by overlap-save.

    `sharp` is transformed once, in its own precision. Its leading axes are a batch. A stride s
    splits it into s² phases, so that every later transform has the size of the output.
    """

    def __init__(self, sharp: Tensor, size: Size, stride: int = 1) -> None:
        self.size, self.stride, self.dtype = size, stride, sharp.dtype
        self.shape = [(n - k) // stride + 1 for n, k in zip(sharp.shape[-2:], size, strict=True)]
        self._window = Packing(size, stride).window
        plans = (
            tiling(n, k, 1, sharp.is_cuda) for n, k in zip(self.shape, self._window, strict=True)
        )
        self._core, self._lengths = zip(*plans, strict=True)
        self._tiles = [-(-n // core) for n, core in zip(self.shape, self._core, strict=True)]
        sides = zip(self._tiles, self._core, self._window, strict=True)
        phases = self._phases(sharp, *(count * core + k - 1 for count, core, k in sides))
        for core, length in zip(self._core, self._lengths, strict=True):
            phases = phases.unfold(-2, length, core)
        self._spectra = torch.fft.rfft2(phases)  # (..., phases, tiles down, tiles across, ·, ·)

    def forward(self, kernels: Tensor) -> Tensor:
        """Xᵀ h: from `kernels` (..., rows, columns) to the blurred images."""
        taps = self._phases(kernels.flip(-2, -1).to(self.dtype), *self._window)
        transfers = torch.fft.rfft2(taps, self._lengths, norm="forward").conj_physical_()
        pairs = zip(
            self._spectra.unbind(-5), transfers[..., None, None, :, :].unbind(-5), strict=True
        )
        spectra = torch.mul(*next(pairs))
        for pair in pairs:
            spectra.addcmul_(*pair)
        tiles = torch.fft.irfft2(spectra, self._lengths, norm="forward")
        cores = tiles[..., : self._core[0], : self._core[1]].transpose(-3, -2)
        images: Tensor = cores.flatten(-4, -3).flatten(-2)
        return images[..., : self.shape[0], : self.shape[1]]

    def adjoint(self, images: Tensor, *, pooled: bool = False) -> Tensor:
        """X v: from blurred `images` to kernels. If `pooled`, their sum over the first axis."""
        (down, across), (rows, columns) = self._tiles, self._core
        tiles = images.new_zeros(*images.shape[:-2], down, across, *self._lengths)
        for top, line in zip(tiles.unbind(-4), images.split(rows, -2), strict=True):
            whole = line.shape[-1] // columns
            top, rest = top[..., : line.shape[-2], :], line[..., whole * columns :]
            cores = line[..., : whole * columns].unflatten(-1, (whole, columns))
            top[..., :whole, :, :columns] = cores.transpose(-3, -2)
            if whole < across:
                top[..., -1, :, : rest.shape[-1]] = rest
        spectra = torch.fft.rfft2(tiles).conj_physical_()
        spectra = spectra.unsqueeze(-5)
        same = spectra.shape == self._spectra.shape
        products = torch.mul(spectra, self._spectra, out=spectra if same else None)
        sums = products.sum((0, -4, -3) if pooled else (-4, -3))
        lines = torch.fft.ifft(sums, dim=-2)[..., : self._window[0], :]
        lags = torch.fft.irfft(lines, self._lengths[1])[..., : self._window[1]]
        taps = lags.unflatten(-3, (self.stride,) * 2).movedim((-4, -3), (-3, -1))
        kernels: Tensor = taps.flatten(-4, -3).flatten(-2)[..., : self.size[0], : self.size[1]]
        return kernels.flip(-2, -1).double()

    def _phases(self, image: Tensor, rows: int, columns: int) -> Tensor:
        """(..., stride², rows, columns), filled out with zeros."""
        step, (height, width) = self.stride, image.shape[-2:]
        if (height, width) != (step * rows, step * columns):
            image = pad(image, (0, step * columns - width, 0, step * rows - height))
        squares: Tensor = image.unflatten(-1, (columns, step)).unflatten(-3, (rows, step))
        return squares.movedim((-3, -1), (-4, -3)).flatten(-4, -3)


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

    @property
    def y(self) -> Tensor:
        """The observations, flattened to (..., Q)."""
        return self._y.flatten(-2)

    def forward(self, directions: Tensor) -> Tensor:
        """Xᵀ D: from kernels (..., M, N) to their blurred blocks (..., M, Q)."""
        return self._masked(self._products.forward(directions.unflatten(-1, self.size))).flatten(-2)

    def adjoint(self, residuals: Tensor) -> Tensor:
        """X v: from blocks (..., M, Q) to kernels (..., M, N)."""
        blocks = self._masked(residuals.unflatten(-1, self._y.shape[-2:]))
        return self._products.adjoint(blocks).flatten(-2)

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
    def _products(self) -> Products:
        return Products(self._x.unsqueeze(-3), self.size, self.stride)

    def _masked(self, blocks: Tensor) -> Tensor:
        return blocks if self._usable is None else blocks * self._usable.unsqueeze(-3)
