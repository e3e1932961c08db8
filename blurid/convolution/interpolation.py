"""Resampling an image at smoothly displaced places, with a quintic spline along each axis.

That is the best prediction for a spectrum that falls like f⁻⁶, aliases included, as a sensor's does
near Nyquist. A sinc would claim detail there that the pixels do not hold.
"""

from functools import cache

import torch
from torch import Tensor

from blurid.runtime.devices import upload

REACH = 6
"""The pixels that are read on each side of a place."""

_FRACTIONS = 512  # Over which the noise is averaged.
_PIXELS = 1 << 14  # At once on a CPU, so that their taps stay in its cache.


def resample(image: Tensor, down: Tensor, across: Tensor) -> Tensor:
    """`image` interpolated down its columns at the rows `down`, then along at the columns `across`.

    `down` is (rows, the image's columns) and `across` is (rows, columns). Every place must lie
    `REACH` pixels inside the image.
    """
    return _along_rows(_along_rows(image.T, down.T).T, across)


def _along_rows(image: Tensor, places: Tensor) -> Tensor:
    """The pixels around each place give the coefficients of a quintic in its fraction."""
    image, quintic = image.contiguous(), _quintic(image.dtype, image.device)
    around = image.view(-1).unfold(0, 2 * REACH, 1)
    firsts = torch.arange(len(image), device=image.device)[:, None] * image.shape[1] - REACH + 1
    result = image.new_empty(places.shape)
    rows = max(_PIXELS // places.shape[1], 1) if image.is_cpu else len(places)
    for some, first, target in zip(*(t.split(rows) for t in (places, firsts, result)), strict=True):
        whole = (some := some.contiguous()).floor()
        fraction = (some - whole).to(image.dtype).view(-1)
        pixels = around.index_select(0, whole.long().add_(first).view(-1))
        value, *terms = torch.mm(quintic, pixels.T, out=image.new_empty(6, len(pixels)))
        for term in terms:
            value = term.addcmul_(value, fraction)
        target.copy_(value.view_as(target))
    return result


@cache
def _quintic(dtype: torch.dtype, device: torch.device) -> Tensor:
    """Each tap as a polynomial in the fraction of a pixel, highest power first, (6, 2 REACH)."""
    fractions = torch.linspace(0, 1, 6, dtype=torch.float64)
    return upload(torch.linalg.solve(torch.vander(fractions), _taps(fractions)).to(dtype), device)


def _taps(fractions: Tensor) -> Tensor:
    """Those for each of these fractions of a pixel, (fractions, 2 REACH)."""
    pixels = torch.arange(1 - REACH, REACH + 1, dtype=torch.float64)

    def terms(places: Tensor) -> Tensor:
        """The natural spline is a sum of these."""
        return torch.cat([(places[:, None] - pixels).abs() ** 5, torch.vander(places, 3)], 1)

    known = terms(pixels)
    system = torch.cat([known, torch.nn.functional.pad(known[:, -3:].T, (0, 3))])
    taps: Tensor = torch.linalg.solve(system, terms(fractions).T)
    return taps[:-3].T.contiguous()


def noise_correlation(lags: int) -> Tensor:
    """Of resampled white noise along one axis, from -`lags` to `lags`, over all fractions."""
    taps = _taps(torch.arange(_FRACTIONS, dtype=torch.float64) / _FRACTIONS)
    power = torch.fft.rfft(taps, 64).abs().square().mean(0)
    return torch.fft.irfft(power).roll(lags)[: 2 * lags + 1]  # type: ignore[no-any-return]


def derivative(taps: Tensor, axis: int) -> Tensor:
    """Of the band-limited interpolation of a 2-D array, at its own points."""
    steps = torch.arange(taps.shape[axis]).to(taps)
    lags = steps[:, None] - steps
    matrix = (torch.cos(torch.pi * lags) / lags).fill_diagonal_(0)
    return matrix @ taps if axis == 0 else taps @ matrix.T


def curvature(taps: Tensor, axis: int) -> Tensor:
    """The second derivative, which unlike two first ones does not lose the Nyquist frequency."""
    steps = torch.arange(taps.shape[axis]).to(taps)
    lags = steps[:, None] - steps
    matrix = (-2 * torch.cos(torch.pi * lags) / lags**2).fill_diagonal_(-(torch.pi**2) / 3)
    return matrix @ taps if axis == 0 else taps @ matrix
