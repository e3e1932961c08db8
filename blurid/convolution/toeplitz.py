"""A stationary stand-in for X W Xᵀ: one number for each lag, where the table has one for each pair.

It is the autocorrelation of the sharp image times the root of the weights. That is never
indefinite, and is close to the table wherever the weights change little across the kernel.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from blurid.convolution.outline import Size
from blurid.optim.cosines import basis
from blurid.optim.robust import Values
from blurid.runtime.devices import upload

_RAMP = 16  # Over so many pixels, one tile's taper hands over to the next one's.


def periodogram(images: Tensor, factors: Tensor, size: Size) -> Tensor:
    """The power of `images` times `factors` by Welch's method, fine enough for a kernel of `size`.

    The squares of the tapers add up to 1, so the power averages to the sum of the squared pixels.
    """
    (*batch, rows, columns), half = images.shape, _RAMP // 2
    lengths = [_length(side, taps) for side, taps in zip((rows, columns), size, strict=True)]
    steps = [length - _RAMP for length in lengths]
    sides = (n + -n % step + _RAMP for n, step in zip((rows, columns), steps, strict=True))
    tiles = images.new_zeros(*batch, *sides)
    torch.mul(images, factors, out=tiles[..., half : half + rows, half : half + columns])
    tiles = tiles.unfold(-2, lengths[0], steps[0]).unfold(-2, lengths[1], steps[1])
    tapered = torch.mul(
        tiles, _taper(*lengths, images.dtype, images.device), out=images.new_empty(tiles.shape)
    )
    squares = torch.view_as_real(torch.fft.rfft2(tapered)).square_().flatten(-5, -4).sum(-4)
    return squares[..., 0].add(squares[..., 1]).double()


@lru_cache(maxsize=256)
def _length(side: int, taps: int) -> int:
    """That of the transforms which cover `side` with the least waste."""
    least = max(2 * taps, 2 * _RAMP, min(side + _RAMP, 4 * taps, 512), min(side + _RAMP, 128))
    lengths = {_smooth_length(n) for n in range(least, 2 * least + 64, 2)}
    return min(sorted(lengths), key=lambda n: n * -(-side // (n - _RAMP)))


@lru_cache(maxsize=8)
def _taper(rows: int, columns: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    def line(length: int) -> np.ndarray:
        inward = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
        return np.asarray(np.sin(np.pi / 2 * np.sin(np.pi / 2 * (inward / _RAMP).clip(max=1)) ** 2))

    with torch.inference_mode(False):
        return upload(np.outer(line(rows), line(columns)), device).to(dtype)


def lags_of(power: Tensor, size: Size) -> Tensor:
    """The autocorrelation with this `periodogram`, (..., 2 rows − 1, 2 columns − 1)."""
    rows, columns = size
    lines = torch.fft.rfft(power, dim=-2, norm="forward")[..., :rows, :].conj()
    lower = torch.fft.irfft(lines).roll(columns - 1, -1)[..., : 2 * columns - 1]
    return torch.cat([lower[..., 1:, :].flip(-2, -1), lower], -2)


def nearest(lags: Values, size: Size) -> Values:
    """Those of `lags`, an array or a tensor, that a smaller window of this `size` holds."""
    rows, columns = (
        slice(n // 2 - k + 1, n // 2 + k) for n, k in zip(lags.shape[-2:], size, strict=True)
    )
    return lags[..., rows, columns]  # type: ignore[no-any-return]


class Toeplitz:
    """The matrices whose entry for two taps is that of `lags` (..., ·, ·) for their offset."""

    def __init__(self, lags: Tensor) -> None:
        self.lags = lags
        self.size = (lags.shape[-2] + 1) // 2, (lags.shape[-1] + 1) // 2
        self._spectra: dict[torch.dtype, Tensor] = {}

    def pull(self, rows: Tensor) -> Tensor:
        """``rows @ matrix``, for `rows` shaped (..., M, N)."""
        (down, across), lengths = self.size, [_smooth_length(n) for n in self.lags.shape[-2:]]
        if rows.dtype not in self._spectra:
            wrapped = pad(self.lags, (0, lengths[1] - 2 * across + 1, 0, lengths[0] - 2 * down + 1))
            spectrum = torch.fft.rfft2(wrapped.roll((1 - down, 1 - across), (-2, -1))).real
            self._spectra[rows.dtype] = spectrum.mT.contiguous().to(rows)[..., None, :, :]
        # One axis at a time, so that the rows of zeros are never transformed.
        lines = torch.fft.rfft(rows.unflatten(-1, self.size), lengths[1])
        lines = torch.fft.ifft(torch.fft.fft(lines.mT, lengths[0]) * self._spectra[rows.dtype])
        pulled: Tensor = torch.fft.irfft(lines[..., :down].mT, lengths[1])[..., :across]
        return pulled.flatten(-2)

    def matrix(self) -> Tensor:
        windows = self.lags.unfold(-2, self.size[0], 1).unfold(-2, self.size[1], 1)
        return windows.flip(-4, -3).reshape(*self.lags.shape[:-2], *[math.prod(self.size)] * 2)

    def cosine_diagonal(self) -> Tensor:
        """The diagonal in the basis of cosines, (..., rows, columns)."""
        down, across = (_overlaps(side, self.lags.device) for side in self.size)
        return down @ self.lags @ across.T


@lru_cache(maxsize=32)
def _smooth_length(length: int) -> int:
    """Finer steps than those of `fast_length`, since here the whole cost grows with it."""
    return min(n for a in (1, 3, 5, 7, 9, 15, 25) for p in range(1, 12) if (n := a << p) >= length)


@lru_cache(maxsize=8)
def _overlaps(side: int, device: torch.device) -> Tensor:
    """The autocorrelation of each cosine."""
    waves = basis(side, torch.device("cpu")).numpy()
    with torch.inference_mode(False):
        return upload(np.array([np.correlate(wave, wave, "full") for wave in waves]), device)
