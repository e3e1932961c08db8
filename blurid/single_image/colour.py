"""The luminance of a colour image, which ISO 12233 measures beside its three bands."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from blurid.rasters.base import Patch, Raster, View, Window
from blurid.single_image.image import Image

LUMINANCE = 0
"""Its number among the bands."""

_SHARES = np.array([0.2126, 0.7152, 0.0722])  # Of red, green and blue, by ITU-R BT.709.


def luminance_of(image: Image) -> Image | None:
    """As an image of one band. None unless red, green and blue are all being measured."""
    raster = image.raster
    coloured = raster.rgb or (raster.bands == 3 and raster.bands_last and not raster.band_names)
    if not coloured or not {0, 1, 2} <= set(image.bands):
        return None
    return replace(image, raster=_Luminance(raster), bands=(0,))


class _Luminance(View):
    def __init__(self, source: Raster) -> None:
        super().__init__(source)
        self.bands, self.dtype, self.rgb = 1, np.dtype(float), False
        self.scales, self.offsets = source.scales[1:2], source.offsets[1:2]
        self.band_names, self.band_numbers = ("luminance",), (LUMINANCE,)

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        values, valid = self.source.read(window, (0, 1, 2))
        if valid is not None:
            values, valid = np.where(valid, values, 0), np.asarray(valid.all(0))[None]
        return Patch(np.tensordot(_SHARES, values, 1)[None], valid)
