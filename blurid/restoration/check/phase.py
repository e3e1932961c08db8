"""Telling a kernel from itself turned by 180°, which no power spectrum can.

Both restore the image to the same spectrum, but only the right one gathers each edge into one
place. So they are compared by the likelihood of the restored gradients under Laplace's law, as in
minimum entropy deconvolution (R. A. Wiggins, Geoexploration 16, 1978).
"""

import math

import numpy as np
import torch

from blurid.restoration.periodogram import Survey
from blurid.restoration.regridding import centroids, moved
from blurid.restoration.spectrum import BandModel, Spectra
from blurid.restoration.whittle import Array

_MOST_EXCERPTS = 16
_USUAL_SCATTER = 5.0  # Of the gain between excerpts, times their side. It counts as one excerpt.
_SYMMETRIC = 0.05  # A kernel is, if turning it changes the restored detail by less than this.


def reversal_gain(survey: Survey, taps: Array, model: BandModel) -> tuple[float, float]:
    """How much sparser the turned kernel leaves the gradients, as a share, and its error."""
    if len(taps) != len(survey.spectra):
        taps = taps[:1]
    step = math.ceil(len(survey.spectra) / _MOST_EXCERPTS)
    centred = torch.from_numpy(moved(taps, -centroids(taps))[::step].copy()).float()
    spectra = Spectra.of(centred, model, survey.shape)
    restoring = spectra.wiener() * spectra.whitening.sqrt()
    detail = 1 - spectra.unexplained
    if (detail * restoring.angle().sin().square()).sum() < _SYMMETRIC**2 * detail.sum():
        return 0.0, 0.0
    sums = []
    for response in (restoring, restoring.conj()):
        image = torch.fft.irfft2(survey.spectra[::step] * response, survey.shape)
        sizes = torch.hypot(image.roll(1, 1) - image, image.roll(1, 2) - image)
        sums.append(sizes.sum((1, 2)).numpy() + 1e-30)
    gains = np.log(sums[0] / sums[1])
    scatter = np.square(gains - gains.mean()).sum() + _USUAL_SCATTER**2 / math.prod(survey.shape)
    return float(gains.mean()), math.sqrt(scatter) / len(gains)
