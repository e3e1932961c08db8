"""Recognising a colour mosaic by its spectrum.

A mosaic with a period of 2 is the scene's brightness plus its colours, each modulated onto a
carrier at the Nyquist frequency of one axis or of both (Alleysson, Süsstrunk and Hérault, 2005).
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Planes = Iterable[tuple[NDArray[Any], NDArray[np.bool_]]]

SIDE = 32
"""Of the squares of a spectrum."""

DOWN, ACROSS = np.meshgrid(*[np.fft.fftfreq(SIDE)] * 2, indexing="ij")
"""The frequencies of a spectrum, in cycles per pixel."""

_CARRIERS = (0, SIDE // 2), (SIDE // 2, 0), (SIDE // 2, SIDE // 2)
_DISTANCES = [  # From each carrier, in bins.
    np.maximum(*(abs((np.indices((SIDE, SIDE))[n] - at[n] + 16) % SIDE - 16) for n in (0, 1)))
    for at in _CARRIERS
]
_LOBE = 3  # In bins: the first distance that Hann's window keeps a line's power out of.
_ELSEWHERE = (np.min(_DISTANCES, 0) >= _LOBE) & (np.maximum(abs(DOWN), abs(ACROSS)) >= 0.25)
_LONGER = {4: 4, 6: 3}  # The periods of Quad Bayer and of X-Trans, and those of their greens.
_LONGER_SIDE = 48  # Their lines then fall on bins, with room between them.
_SURE = 5  # The real images of one colour that were tried stay below 3.
_SOME = 1.5


def spectrum(planes: Planes, side: int = SIDE) -> NDArray[Any] | None:
    """Welch's, from the squares of these planes that are valid throughout. None if none is."""
    powers, taper = [], np.outer(*[np.hanning(side + 1)[:-1]] * 2)
    for values, valid in planes:
        if min(values.shape) >= side:
            squares = _squares(values, side)[_squares(valid, side).all((2, 3))].astype(float)
            squares -= squares.mean((1, 2), keepdims=True)
            powers += list(abs(np.fft.fft2(squares * taper)) ** 2)
    return np.mean(powers, 0) if powers else None


def _squares(plane: NDArray[Any], side: int) -> NDArray[Any]:
    return sliding_window_view(plane, (side, side))[:: side // 2, :: side // 2]


def is_mosaic(power: NDArray[Any]) -> bool:
    """Stripes have the carrier of one axis only, and a pattern of longer period has other lines."""
    across, down, both = (
        power[at] > max(_SURE * power[distance == _LOBE].max(), 2 * power[_ELSEWHERE].max())
        for at, distance in zip(_CARRIERS, _DISTANCES, strict=True)
    )
    return bool(both or (across and down))


def longer_period(planes: Planes) -> int | None:
    """The period of a mosaic that is not Bayer's, from the diagonal carriers of its greens."""
    if (power := spectrum(planes, _LONGER_SIDE)) is None:
        return None
    bins = abs(np.indices(power.shape) - _LONGER_SIDE // 2)
    power = np.fft.fftshift(power)
    for period, of_green in _LONGER.items():
        step = _LONGER_SIDE // period
        distance = np.minimum(bins % step, -bins % step).max(0)
        lines = (bins == _LONGER_SIDE // of_green).all(0)
        elsewhere = (distance >= _LOBE) & (bins.max(0) >= step)
        if power[lines].max() > _SURE * power[elsewhere].max():
            return period
    return None


def has_colour(power: NDArray[Any]) -> bool:
    """Whether anything at all stands out at a carrier."""
    pairs = zip(_CARRIERS, _DISTANCES, strict=True)
    return any(power[at] > _SOME * power[distance == _LOBE].max() for at, distance in pairs)
