"""Blurs of another shape than the kernel's, each fitted to the image."""

from typing import NamedTuple

import numpy as np
import torch

from blurid.filtering.kernels import transfer
from blurid.restoration.check.scoring import Scorer, Trial
from blurid.restoration.periodogram import passed_under_taper
from blurid.restoration.whittle import Array

_RADII = np.geomspace(1.4, 12, 64)  # In pixels. A smaller disk has no zero below Nyquist.
_NEARBY = (0.96, 1.0, 1.04)
_DEPTH = 0.8  # Of a disk's ripples, which the taper fills in.
_COHERENCE = 0.65  # The exponent that takes an unknown blur's power to its expected transfer.


class Rival(NamedTuple):
    trial: Trial
    transfer: Array
    """What it is expected to be. It is real, since no spectrum shows a phase."""


def any_smooth(trial: Trial) -> Rival:
    """Its phase is 0 where it passes everything, and any at all where it passes nothing."""
    return Rival(trial, trial.passed**_COHERENCE)


def defocus(scorer: Scorer, smooth: Trial, shape: tuple[int, int]) -> Rival:
    """The disk whose rings best match what a smooth blur leaves of the spectrum."""
    radius, rivals = _RADII[scorer.likeliest_ripple(smooth, _ripples)], []
    for factor in _NEARBY:
        taps = _disk(factor * radius)
        smooth = scorer.instead(passed_under_taper(taps[None], shape), smooth.guess)
        signs = transfer(torch.from_numpy(taps), shape).real.sign().numpy()
        rivals.append(Rival(smooth, signs * np.sqrt(smooth.passed)))
    return min(rivals, key=lambda rival: rival.trial.cost)


def _ripples(frequencies: Array) -> Array:
    """For each radius, a disk's spectrum over its envelope, by Hankel's expansion of J₁."""
    turns = (2 * np.pi * _RADII[:, None] * frequencies).clip(min=3)
    return np.asarray(1 - _DEPTH * np.sin(2 * turns + 0.75 / turns))


def _disk(radius: float) -> Array:
    offsets = np.arange(-round(radius), round(radius) + 1)
    taps: Array = (radius + 0.5 - np.hypot(offsets[:, None], offsets)).clip(0, 1)
    return taps / float(taps.sum())
