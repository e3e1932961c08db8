"""PIL images. Whoever holds one has imported Pillow, and nobody else needs it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from blurid.rasters.base import Raster
from blurid.rasters.curves import tagged_curve
from blurid.rasters.formats.arrays import ArrayRaster
from blurid.rasters.views import WithAlpha
from blurid.runtime.errors import InputError

_EXIF, _COLOUR_SPACE = 0x8769, 0xA001
_AS_THEY_ARE = ("L", "LA", "RGB", "RGBA", "I", "I;16", "I;16L", "I;16B", "F")


def open_picture(picture: Any, name: str) -> Raster:
    """The picture that a viewer shows: upright, in grey or in RGB, and valid where not clear."""
    shown = _shown(picture)
    raster: Raster = ArrayRaster(np.asarray(shown), name, "last")
    raster.rgb = shown.mode.startswith("RGB")
    raster.curve = tagged_curve(
        picture.info.get("icc_profile"),
        srgb="srgb" in picture.info,
        png_gamma=picture.info.get("gamma"),
        exif_space=picture.getexif().get_ifd(_EXIF).get(_COLOUR_SPACE),
    )
    raster.lossy = picture.format in ("JPEG", "MPO")
    return WithAlpha(raster, raster.bands - 1) if shown.mode.endswith("A") else raster


def picture_like(picture: Any, values: NDArray[Any]) -> Any:
    """A picture of `values`, (bands, rows, columns), with the transparency of `picture`."""
    from PIL import Image

    try:
        result = Image.fromarray(values[0] if len(values) == 1 else np.moveaxis(values, 0, -1))
    except TypeError as error:
        raise InputError(
            f"a PIL image cannot hold {len(values)} bands of {values.dtype}; pass it as an array"
        ) from error
    shown = _shown(picture)
    if shown.mode.endswith("A") and result.mode in ("L", "RGB"):
        result.putalpha(shown.getchannel("A"))
    result.info = {key: shown.info[key] for key in ("icc_profile", "dpi") if key in shown.info}
    return result


def _shown(picture: Any) -> Any:
    from PIL import ImageOps

    upright = ImageOps.exif_transpose(picture)
    if upright.mode in _AS_THEY_ARE:
        return upright
    clear = "transparency" in upright.info or upright.mode[-1] in "Aa"
    return upright.convert("L" if upright.mode == "1" else "RGBA" if clear else "RGB")
