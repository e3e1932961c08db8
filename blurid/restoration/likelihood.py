"""The scene, the noise and the stripes that make a band's periodogram most likely."""

import math

import numpy as np

from blurid.restoration.spectrum import FAINTEST_NOISE, BandModel, Curve, mean_colour
from blurid.restoration.whittle import Array, Likelihood, Prior, blurred_scene

_ANY = math.inf
_PRIOR = Prior.of(
    (0.0, 1e-3, -_ANY, _ANY),  # The curve's height,
    (-1.2, 4.0, -_ANY, _ANY),  # its slope,
    (0.0, 1e3, -_ANY, _ANY),  # its bend,
    (0.0, 10.0, -_ANY, 0.0),  # and its droop. A rise would be noise.
    (0.0, 1e-3, -_ANY, _ANY),  # The noise's power at the lowest frequencies,
    (0.0, 4.0, -_ANY, 0.0),  # and its colour. Resampling only ever takes power away.
    (0.0, 4.0, -_ANY, 0.0),
    (0.0, 4.0, -_ANY, 0.0),
)
_NOISE, _COLOUR = 4, slice(5, None)
_EVIDENCE = 0.015  # For each frequency, what colour must add to the likelihood's logarithm.
_LEAST_RIDGE = 3.0  # Stripes must stand this many times above the image's weakest power.
_SURVEYED = 2000  # Frequencies. They are enough to tell whether there are colour and stripes.

AXES = 2
"""The taper spreads stripes over the frequencies that are less than this from an axis."""


def likeliest(
    power: Array, passed: Array, shape: tuple[int, int], units: tuple[float, float], known: float
) -> BandModel:
    """The model that fits best. Its noise is white and has no stripes, unless the data insist.

    Args:
        power: The blurred band's mean periodogram, on the half spectrum of a grid of this `shape`.
        passed: The share of power that the blur lets through, on the same half spectrum.
        units: The band's level and contrast.
        known: A level that the noise is known to reach.
    """
    spectrum = blurred_scene(power, passed, shape)
    # Removing each excerpt's mean, and tapering it, distorts the lowest frequencies.
    gentle_rise = spectrum.terms[1, _NOISE + 1].reshape(power.shape)
    usable = gentle_rise > math.sin(1.5 * math.pi / max(shape)) ** 2
    down, across = np.indices(usable.shape)
    off_axes = across >= AXES, np.minimum(down, shape[0] - down) >= AXES
    has_axes = min(shape) >= 16 * AXES
    surveyed = usable & off_axes[0] & off_axes[1] if has_axes else usable
    thinning = max(1, np.count_nonzero(surveyed) // _SURVEYED)
    guess = _survey(spectrum.at(surveyed & ((across + down) % thinning == 0)))

    stripes = [0.0, 0.0]
    for axis in range(2 * has_axes):
        ridge = _ridge(spectrum.at(usable & ((across, down)[axis] == 0)), guess)
        # Under the taper, a line counts as two thirds of its length.
        stripes[axis] = 1.5 * ridge / shape[1 - axis]
        usable = usable & off_axes[axis] if ridge else usable

    least, most = _PRIOR.least.copy(), _PRIOR.most.copy()
    least[_COLOUR] = most[_COLOUR] = guess[_COLOUR]
    gentle, steep, last = guess[_COLOUR].tolist()
    share = mean_colour((gentle, steep, last))
    if known > FAINTEST_NOISE:
        least[_NOISE] = math.log(known**2 / share)
    guess, _ = spectrum.at(usable).climb(guess, _PRIOR._replace(least=least, most=most))
    noise = math.sqrt(share * math.exp(guess[_NOISE]) + FAINTEST_NOISE**2)
    curve = Curve(*guess[:_NOISE].tolist())
    return BandModel(*units, noise, curve, (gentle, steep, last), (stripes[0], stripes[1]))


def _survey(spectrum: Likelihood) -> Array:
    """The unknowns with white noise, or with coloured noise if that is clearly more likely."""
    usual, _, least, most = _PRIOR
    if not len(seen := spectrum.seen):
        return usual
    start, uncoloured = usual.copy(), least.copy()
    start[_NOISE], uncoloured[_COLOUR] = math.log(np.quantile(seen, 0.1)), 0
    white, white_cost = spectrum.climb(spectrum.levelled(start), _PRIOR._replace(least=uncoloured))
    start = white.copy()
    if white[1] + 2 * white[2] * math.log(4) > usual[1] + 0.2:
        # So flat a scene may be coloured noise in disguise, from which no small step leads away.
        # The noise starts instead as all the power where the blur passes least.
        weights = 1 / np.sqrt(spectrum.factors[0] + 1e-2)
        of_noise = spectrum.terms[1, _NOISE:]
        noise = np.linalg.lstsq((of_noise * weights).T, np.log(seen) * weights)[0]
        start = spectrum.levelled(np.concatenate([usual[:_NOISE], noise]).clip(least, most))
    coloured, cost = spectrum.climb(start, _PRIOR)
    return coloured if white_cost - cost > _EVIDENCE * len(seen) else white


def _ridge(axis: Likelihood, guess: Array) -> float:
    """The height of the flat ridge that stripes lay along this axis of the spectrum, or 0.

    A scene may have ridges too, but they fall with the blur, as the rest of its power does.
    """
    _, total = axis.powers(guess)
    ridges = total.min() * np.logspace(-1, 7, 81)
    shapes = total + ridges[:, None]
    scales = (axis.seen / shapes).mean(1)
    best = (np.log(shapes).mean(1) + np.log(scales)).argmin()
    found = min(1, scales[best]) * ridges[best] > _LEAST_RIDGE * total.min()
    return float(found * scales[best] * ridges[best])
