"""Photographs store light on a curve. Blur is linear in the light, not in the stored values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blurid.rasters.base import Patch, Raster, View, Window
from blurid.runtime.errors import InputError

_WHITES = (1.0, 255.0, 65535.0)
_OVERSHOOT = 2  # Noise and sharpening take a float image somewhat beyond its white.
_PROBE = 256


class Linear(View):
    """The light behind true values that are encoded with sRGB's curve or with an exponent.

    Black and white keep their values, so the image keeps its range. The curve is odd about 0.
    """

    def __init__(self, source: Raster, gamma: float | str) -> None:
        super().__init__(source)
        self._gamma, self._white, self.curve = gamma, _white(source), None
        self.dtype = np.result_type(source.dtype, np.float32)
        self.scales, self.offsets = (1.0,) * self.bands, (0.0,) * self.bands
        self.nodata, self.masked = None, source.masked or source.nodata is not None

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        values, valid = self.source.read(window, bands)
        scales, offsets = self._calibration(bands)
        with np.errstate(over="ignore", invalid="ignore"):  # Missing pixels may hold anything.
            coded = values * scales + offsets
            size = abs(coded)
            if isinstance(self._gamma, str):
                size = np.where(size <= 0.04045, size / 12.92, ((size + 0.055) / 1.055) ** 2.4)
            else:
                size **= self._gamma
            return Patch(np.copysign(size * self._white, coded), valid)

    def encode(self, light: NDArray[Any]) -> NDArray[Any]:
        """The source's stored values, not yet rounded, for this light in every band."""
        size = abs(light) / self._white
        if isinstance(self._gamma, str):
            size = np.where(size <= 0.0031308, size * 12.92, 1.055 * size ** (1 / 2.4) - 0.055)
        else:
            size **= 1 / self._gamma
        scales, offsets = self._calibration(range(self.bands))
        stored: NDArray[Any] = (np.copysign(size, light) - offsets) / scales
        return stored

    def _calibration(self, bands: Sequence[int]) -> NDArray[Any]:
        """The scales and the offsets that take stored values to shares of white."""
        table = np.array([self.source.scales, self.source.offsets]) / self._white
        return np.asarray(table[:, list(bands), None, None], self.dtype)


def _white(raster: Raster) -> float:
    """The top of an 8-bit or 16-bit type. In any other, the first usual white that fits."""
    if raster.dtype in (np.uint8, np.uint16) and set(raster.scales) == {1}:
        return float(np.iinfo(raster.dtype).max)
    brightest = 0.0
    tops, lefts = (np.linspace(0, max(n - _PROBE, 0), 4, dtype=int) for n in raster.shape)
    for window in {Window(int(top), int(left), _PROBE, _PROBE) for top in tops for left in lefts}:
        values, valid = raster.read(window.overlap(raster.extent), range(raster.bands))
        highest = (values if valid is None else values[valid]).max(initial=0)
        brightest = max(brightest, float(highest) * raster.scales[0] + raster.offsets[0])
    for white in _WHITES:
        if brightest <= _OVERSHOOT * white:
            return white
    raise InputError(
        f"{raster.name} reaches {brightest:g}, and --gamma needs white at 1, 255 or 65535"
    )
