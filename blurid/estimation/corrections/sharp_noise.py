"""Noise in the sharp image that the blurred one does not share. It makes a kernel too wide."""

from dataclasses import dataclass

import numpy as np
import torch
from torch.nn.functional import conv2d

from blurid.convolution.interpolation import noise_correlation
from blurid.estimation.corrections.whitening import Whitening
from blurid.result.quality import Array

_LAGS = 6


@dataclass(frozen=True)
class SharpNoise:
    """In the sharp image's `Units`."""

    variance: float = 0.0
    """What is corrected for."""
    doubt: float = 0.0
    """By how much that may be off."""
    colour: float = 0.0
    """The correlation of neighbours, as resampling leaves it. It falls like a Gaussian."""


def correlation(colour: float, *, warped: bool, whitening: Whitening | None, stride: int) -> Array:
    """Between pixels of the noise as the equations hold it, by their lag, for a variance of 1."""
    line = colour ** (np.arange(-_LAGS, _LAGS + 1) ** 2)
    if warped:
        line = np.convolve(line, noise_correlation(2 * _LAGS).numpy(), "same")
    lags = torch.from_numpy(np.outer(line, line))[None, None]
    if whitening is not None:
        taps = lags.new_zeros(1, 1, *(stride * (n - 1) + 1 for n in np.shape(whitening.taps)))
        taps[..., ::stride, ::stride] = lags.new_tensor(whitening.taps)
        margins = taps.shape[2] - 1, taps.shape[3] - 1
        lags = conv2d(conv2d(lags, taps, padding=margins), taps.flip(2, 3), padding=margins)
    return np.asarray(lags[0, 0].numpy())
