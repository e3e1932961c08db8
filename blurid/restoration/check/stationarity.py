"""Telling smooth noise from a scene that is sharper than its kernel, which has the same spectrum.

Noise is as strong in one place as in another. A scene has its power along edges.
"""

import torch

from blurid.restoration.periodogram import Survey, taper
from blurid.restoration.spectrum import BandModel, Spectra
from blurid.restoration.whittle import Array

_MOST_EXCERPTS = 16
_MEDIAN = 0.6745  # Of the size of standard normal noise.
_INSIDE = 0.2  # Where the taper is lower, dividing by it would amplify what the filter spread.


def uneven_noise(survey: Survey, taps: Array, model: BandModel) -> float:
    """The variance of what `model` would remove as noise, beyond what its median accounts for."""
    removing = Spectra.of(torch.from_numpy(taps.mean(0)).float(), model, survey.shape).unexplained
    spectra = survey.spectra[:: -(-len(survey.spectra) // _MOST_EXCERPTS)]
    weights = taper(survey.shape)
    removed = (torch.fft.irfft2(spectra * removing, survey.shape) / weights)[:, weights > _INSIDE]
    return float(removed.square().mean() - (removed.abs().median() / _MEDIAN) ** 2)
