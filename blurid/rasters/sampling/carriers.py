"""Recognising a colour mosaic by its spectrum.

A mosaic is the scene's brightness plus its colours, each modulated onto carriers at the harmonics
of the pattern's period (Alleysson, Süsstrunk and Hérault, 2005).
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Planes = Iterable[tuple[NDArray[Any], NDArray[np.bool_]]]

SIDE = 32
"""Of the squares of a spectrum."""

_LOBE = 3  # In bins: the first distance that Hann's window keeps a line's power out of.
_RING = np.argwhere(np.pad(np.zeros((2 * _LOBE - 1,) * 2), 1, constant_values=1)) - _LOBE
_WIDE_SIDE = 48
_SURE = 5  # The real images of one colour that were tried stay below 3.
_SOME = 1.5


@dataclass(frozen=True, eq=False)
class Pattern:
    name: str
    colours: NDArray[np.intp]
    """Of one period: 0 is red, 2 is blue, and 1 is green. So is 3, with a gain of its own."""

    @property
    def period(self) -> int:
        return len(self.colours)

    @property
    def side(self) -> int:
        """Of the least spectrum in which the carriers fall on bins, with room between them."""
        return SIDE if self.period == 2 else _WIDE_SIDE

    @cached_property
    def _lines(self) -> NDArray[Any]:
        green, red = (abs(np.fft.fft2(m)) for m in (self.colours % 2, self.colours == 0))
        green[0, 0] = red[0, 0] = 0
        lines = np.argwhere(np.maximum(green / green.max(), red / red.max()) > 0.7)
        return np.asarray(lines[np.argsort(-green[tuple(lines.T)].round(6), kind="stable")])

    def carriers(self, power: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """The bins of the colours' strong lines, their power, and the most that is around each.

        The first is one of green's.
        """
        bins = self._lines * len(power) // self.period
        rings = (bins[:, None] + _RING) % len(power)
        return bins, power[tuple(bins.T)], power[tuple(rings.T)].max(0)


def _blocks(name: str, side: int) -> Pattern:
    return Pattern(name, np.array([[0, 1], [3, 2]]).repeat(side, 0).repeat(side, 1))


BAYER = _blocks("Bayer", 1)
_X_TRANS = "110112", "112110", "201021", "112110", "110112", "021201"
PATTERNS = (
    _blocks("Quad Bayer", 2),
    Pattern("X-Trans", np.array([list(map(int, row)) for row in _X_TRANS])),
    _blocks("Nonacell", 3),
    BAYER,
)


def frequencies(side: int = SIDE) -> NDArray[Any]:
    """Down and across, in cycles per pixel, at each bin of a spectrum."""
    return np.array(np.meshgrid(*[np.fft.fftfreq(side)] * 2, indexing="ij"))


def spectrum(planes: Planes, side: int = SIDE) -> NDArray[Any] | None:
    """Welch's, from the squares of these planes that are valid throughout. None if none is."""
    powers = []
    for values, valid in planes:
        found = squares(values, valid, side).astype(float)
        found -= found.mean((1, 2), keepdims=True)
        powers += list(abs(np.fft.fft2(found * hann(side))) ** 2)
    return np.mean(powers, 0) if powers else None


def hann(side: int) -> NDArray[Any]:
    return np.outer(*[np.hanning(side + 1)[:-1]] * 2)


def squares(plane: NDArray[Any], valid: NDArray[np.bool_], side: int) -> NDArray[Any]:
    """Those that are valid throughout. They overlap by half."""
    if min(plane.shape) < side:
        return np.zeros((0, side, side))
    pixels, whole = (
        sliding_window_view(each, (side, side))[:: side // 2, :: side // 2]
        for each in (plane, valid)
    )
    return np.asarray(pixels[whole.all((2, 3))])


def find_pattern(planes: Planes) -> Pattern | None:
    """Of those whose lines stand above all else, the one whose green line is the highest.

    Stripes have the lines of one axis only.
    """
    planes, found = list(planes), {}
    spectra = (spectrum(planes, side) for side in (_WIDE_SIDE, SIDE))
    if (power := next((each for each in spectra if each is not None), None)) is None:
        return None
    for pattern in (each for each in PATTERNS if each.side <= len(power)):
        bins, lines, around = pattern.carriers(power)
        if (clear := lines > _SURE * around).any():
            step, signed = (
                len(power) // pattern.period,
                abs(frequencies(len(power)) * len(power)).round(),
            )
            off = np.minimum(signed % step, -signed % step).max(0) >= _LOBE
            elsewhere = power[off & (signed.max(0) >= min(step, len(power) // 4))].max()
            if bins[clear & (lines > 2 * elsewhere)].any(0).all():
                found[pattern] = lines[0]
    return max(found, key=found.__getitem__, default=None)


def has_colour(power: NDArray[Any], pattern: Pattern) -> bool:
    """Whether anything at all stands out at a carrier."""
    _, lines, around = pattern.carriers(power)
    return bool((lines > _SOME * around).any())
