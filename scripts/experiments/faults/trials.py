"""One seeded pair with a random mixture of faults, and what `estimate` makes of it."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from blurid.estimation.api import estimate
from blurid.result.fit import Fit
from experiments.faults.pairs import FAULTS, Array, FaultyPair

_MOST_FAULTS = 3

NAMED_BY: dict[str, tuple[str, ...]] = dict.fromkeys(FAULTS, ()) | {
    "unlike bands": ("unlike-detail", "mix-advised"),
    "clouds in both": ("parallax", "second-kernel", "many-outliers"),
    "rotation": ("shift-varies",),
    "terrain": ("shift-varies",),
    "cloud": ("many-outliers",),
    "noisy reference": ("not-measurable",),
    "resampled noise": ("not-measurable",),
    "hot pixels": ("many-outliers",),
    "stripes": ("stripes", "seams"),
}
"""The codes that name each fault. The others have none, so their pairs must be right."""


class Draw(NamedTuple):
    faults: dict[str, float]
    kernel: Array
    pair: FaultyPair


class Outcome(NamedTuple):
    faults: dict[str, float]
    miss: float
    """Of the MTF at Nyquist, on the worse axis."""
    score: float
    """The same in standard errors."""
    codes: list[str]
    """Of its diagnostics."""

    @property
    def named(self) -> bool:
        """Whether one of them names a fault that was put in."""
        return any(code in NAMED_BY[fault] for fault in self.faults for code in self.codes)

    @property
    def honest(self) -> bool:
        return self.score <= 3 or self.named


def draw(scene: Array, side: int, seed: int) -> Draw:
    """A crop of `scene`, perhaps softened, under a lopsided kernel, with one to three faults."""
    rng = np.random.default_rng(seed)
    top, left = (rng.integers(n - side + 1) for n in scene.shape)
    crop = scene[top : top + side, left : left + side].astype(float)
    crop = gaussian_filter(np.rot90(crop, int(rng.integers(4))), rng.choice([0, 0, 0.4, 0.5]))
    kernel = 0.85 * _bell(rng.uniform(0.4, 0.9, 2), rng.uniform(-0.3, 0.3, 2))
    kernel += 0.15 * _bell(rng.uniform(0.7, 1.2, 2), rng.uniform(-1.2, 1.2, 2))
    names = rng.choice(FAULTS, rng.integers(1, _MOST_FAULTS + 1), replace=False)
    faults = {str(name): round(rng.uniform(0.1, 1), 2) for name in names}
    noise = rng.choice([0.005, 0.01, 0.03])
    return Draw(faults, kernel, FaultyPair(crop, kernel, faults, noise=noise, seed=seed))


def trial(scene: Array, side: int, seed: int) -> Outcome:
    faults, kernel, pair = draw(scene, side, seed)
    fit = estimate(pair.sharp, pair.blurred)
    misses = nyquist_misses(fit, kernel)
    scores = misses / fit.bands[0].standard_errors.mtf_nyquist
    return Outcome(
        faults, float(misses.max()), float(scores.max()), [each.code for each in fit.diagnostics]
    )


def nyquist_misses(fit: Fit, kernel: Array) -> Array:
    lines = kernel.sum(1), kernel.sum(0)
    truth = np.array([abs(line[::2].sum() - line[1::2].sum()) for line in lines])
    return np.asarray(abs(truth - fit.bands[0].mtf_nyquist))


def _bell(widths: Array, centre: Array) -> Array:
    lines = np.exp(-np.square((np.arange(-5, 6) - centre[:, None]) / widths[:, None]) / 2)
    return np.asarray(np.outer(lines[0], lines[1]) / lines.sum(1).prod())
