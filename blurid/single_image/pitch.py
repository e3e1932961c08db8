"""The distance between a sensor's pixels, where its file states it."""

import os

from blurid.rasters.base import Raster
from blurid.rasters.opening import Source
from blurid.runtime.errors import quiet

_PLAUSIBLE = (0.3, 100.0)  # In micrometres. Anything else is a placeholder.
_EXIF, _WIDTH, _ACROSS, _DOWN, _UNIT = 0x8769, 0xA002, 0xA20E, 0xA20F, 0xA210
_MICROMETRES = {2: 25400.0, 3: 10000.0, 4: 1000.0, 5: 1.0}  # In each FocalPlaneResolutionUnit.
_PICTURES = (".jpg", ".jpeg", ".png", ".tif", ".tiff", ".webp")


def pitch_of(source: Source, raster: Raster) -> list[float] | None:
    """Vertical and horizontal, in micrometres: from a FITS header, or from EXIF."""
    try:
        pitch = _from_fits(raster) or _from_exif(source, raster)
    except (OSError, ValueError, TypeError, ArithmeticError, KeyError, SyntaxError):
        return None  # A tag that cannot be read is no reason to refuse the pixels.
    return pitch if pitch and _PLAUSIBLE[0] < min(pitch) <= max(pitch) < _PLAUSIBLE[1] else None


def _from_fits(raster: Raster) -> list[float] | None:
    """XPIXSZ and YPIXSZ, which are after any binning."""
    if "XPIXSZ" not in (text := raster.annotations.fits_header):
        return None
    from astropy.io.fits import Header

    header = Header.fromstring(text)
    return [float(header.get("YPIXSZ", header["XPIXSZ"])), float(header["XPIXSZ"])]


def _from_exif(source: Source, raster: Raster) -> list[float] | None:
    if raster.georeference or not isinstance(source, str | os.PathLike):
        return None
    if not os.fspath(source).lower().endswith(_PICTURES):
        return None
    from PIL import Image

    try:
        with quiet(Warning), Image.open(source) as picture:
            tags = picture.getexif().get_ifd(_EXIF)
    except Image.DecompressionBombError:
        return None
    # A picture of another size than the camera wrote may have been resized.
    if _ACROSS not in tags or tags.get(_WIDTH, raster.shape[1]) not in raster.shape:
        return None
    unit = _MICROMETRES[tags.get(_UNIT, 2)]
    return [unit / float(tags.get(_DOWN, tags[_ACROSS])), unit / float(tags[_ACROSS])]
