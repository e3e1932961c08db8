"""Tiles laid on a periodic canvas, so that transforms can blur them without wrapping.

The margin round a tile is unseen, as its masked pixels are, and both are solved for.
"""

import math

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import interpolate, pad


class Canvas:
    """`tiles` (count, rows, columns), NaN where unseen, with room for a kernel of this `size`.

    They are first shrunk by `scale`.
    """

    def __init__(self, tiles: Tensor, size: tuple[int, ...], scale: float = 1.0) -> None:
        self.scale = scale
        self._tiles = tiles = _shrunk(tiles, scale)
        sides = zip(tiles.shape[1:], size, strict=True)
        self.shape = [8 * next_fast_len(-(-(side + taps) // 8), True) for side, taps in sides]
        margins = 0, self.shape[1] - tiles.shape[2], 0, self.shape[0] - tiles.shape[1]
        self.seen = pad(tiles.isfinite().float(), margins)
        self.whole = self.seen * self.seen.roll(-1, -1) * self.seen.roll(-1, -2)
        """Where both differences are seen."""
        self.count = float(self.seen.sum())

        self.down = 2 * math.pi * torch.fft.fftfreq(self.shape[0], device=tiles.device)[:, None]
        self.across = 2 * math.pi * torch.fft.rfftfreq(self.shape[1], device=tiles.device)
        self.laplacian = 4 - 2 * self.down.cos() - 2 * self.across.cos()
        """|D|², the power of `gradient` at each frequency."""

        pixels = self._filled(pad(tiles.nan_to_num(), margins))
        energy = total(squared(gradient(pixels)) * self.whole) / total(self.whole).clamp(min=1)
        self.contrast = energy.sqrt().clamp(min=1e-6)
        self.pixels = pixels / self.contrast
        """Each tile's mean squared gradient is 1, so that all have the same vote."""

    def noise(self) -> Tensor:
        """Each tile's, from the finest diagonal detail, where blur leaves little else."""
        detail = self._tiles.diff(n=2, dim=1).diff(n=2, dim=2).abs().flatten(1)
        deviation = detail.nanquantile(0.5, 1, interpolation="lower").nan_to_num() / (6 * 0.6745)
        return deviation[:, None, None] / self.contrast

    def transfer(self, kernel: Tensor) -> Tensor:
        """The transfer function of a kernel with odd sides."""
        rows, columns = kernel.shape
        taps = pad(kernel.float(), (0, self.shape[1] - columns, 0, self.shape[0] - rows))
        return torch.fft.rfft2(taps.roll((-(rows // 2), -(columns // 2)), (0, 1)))  # type: ignore[no-any-return]

    def lags(self, values: Tensor, reach: tuple[int, int]) -> Tensor:
        """Σ values(f) exp(i f · d) over all frequencies f, for each lag d up to `reach`."""
        whole: Tensor = torch.fft.irfft2(values, self.shape, norm="forward")
        rows, columns = (torch.arange(-n, n + 1, device=whole.device) for n in reach)
        return whole[rows][:, columns].double()

    def mean(self, values: Tensor) -> Tensor:
        """The mean over all frequencies, of which `values` holds half."""
        twice = 2 * total(values) - total(values[..., :1]) - total(values[..., -1:])
        return twice / math.prod(self.shape)

    def _filled(self, pixels: Tensor) -> Tensor:
        """Each unseen pixel becomes a mean of the seen ones, weighted by distance ** -4."""
        rows, columns = (torch.fft.fftfreq(n, 1 / n, device=pixels.device) for n in self.shape)
        weights = torch.fft.rfft2((rows[:, None] ** 2 + columns**2 + 1).double() ** -2)
        sums, shares = picture(spectrum(torch.stack([pixels, self.seen]).double()) * weights)
        return torch.lerp((sums / shares.clamp(min=1e-14)).float(), pixels, self.seen)


def _shrunk(tiles: Tensor, scale: float) -> Tensor:
    """`tiles` at a coarser scale. A pixel is unseen if most of what it covers is."""
    if scale == 1:
        return tiles
    sums, shares = interpolate(
        torch.stack([tiles.nan_to_num(), tiles.isfinite().float()]),
        scale_factor=scale,
        mode="bicubic",
        antialias=True,
    )
    return torch.where(shares > 0.45, sums / shares, torch.nan)


def spectrum(pixels: Tensor) -> Tensor:
    return torch.fft.rfft2(pixels, norm="ortho")  # type: ignore[no-any-return]


def picture(values: Tensor) -> Tensor:
    """The inverse of `spectrum`, for a canvas, whose sides are even."""
    return torch.fft.irfft2(values, norm="ortho")  # type: ignore[no-any-return]


def power(values: Tensor) -> Tensor:
    return torch.addcmul(values.real.square(), values.imag, values.imag)


def gradient(pixels: Tensor) -> Tensor:
    """D: the periodic differences down and across, on a new first axis."""
    return torch.stack([pixels.roll(-1, -2), pixels.roll(-1, -1)]).sub_(pixels)


def gradient_adjoint(slopes: Tensor) -> Tensor:
    return slopes[0].roll(1, -2).add_(slopes[1].roll(1, -1)).sub_(slopes[0]).sub_(slopes[1])


def squared(slopes: Tensor) -> Tensor:
    """The squared length of each gradient."""
    return torch.addcmul(slopes[0].square(), slopes[1], slopes[1])


def total(values: Tensor) -> Tensor:
    """The sum over each tile, which broadcasts against it."""
    return values.sum((-2, -1), keepdim=True)
