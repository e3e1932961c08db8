"""What a picture's own tags say of the curve on which it stores light."""

import io
import math

SRGB = "srgb"

_EXIF_SRGB = 1
_GREY = 64  # Dark enough to tell the curve of sRGB from the exponent 2.2.


def tagged_curve(
    profile: bytes | None = None,
    *,
    srgb: bool = False,
    png_gamma: float | None = None,
    exif_space: object = None,
) -> float | str | None:
    """As ``--gamma`` takes it. None if the picture is linear, or does not say."""
    if profile and (curve := _of_profile(profile)):
        return None if curve == 1 else curve
    if srgb or str(exif_space) == str(_EXIF_SRGB):
        return SRGB
    exponent = round(1 / png_gamma, 1) if png_gamma else 1
    return None if exponent == 1 else exponent


def _of_profile(profile: bytes) -> float | str | None:
    """By where an ICC profile puts one grey in sRGB. None if it cannot be read."""
    from PIL import Image, ImageCms

    grey = Image.new("L", (1, 1), _GREY).convert("L" if profile[16:20] == b"GRAY" else "RGB")
    try:
        target = ImageCms.createProfile("sRGB")
        shown = ImageCms.profileToProfile(grey, io.BytesIO(profile), target, outputMode="RGB")
    except (ImageCms.PyCMSError, ImportError):
        return None
    level = shown.getpixel((0, 0))[1]
    if abs(level - _GREY) <= 1:
        return SRGB
    light = ((level / 255 + 0.055) / 1.055) ** 2.4
    return round(math.log(light) / math.log(_GREY / 255), 1)
