"""PNG and JPEG files. Their encoders take the whole image at once."""

import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blurid.rasters.writing.values import Contents, Tiles, filled
from blurid.runtime.errors import InputError

JPEG_SUFFIXES = (".jpg", ".jpeg")
PICTURE_SUFFIXES = (".png", *JPEG_SUFFIXES)

_QUALITY = 95
_MOST_BYTES = 2 << 30
_LONGEST_JPEG = 65500
_SEGMENT = 65533  # The most bytes that a JPEG marker holds.
_XMP = b"http://ns.adobe.com/xap/1.0/\0"
_AFTER_HEADER = 33  # A PNG's signature and its first chunk.
_INCH = 0.0254


def check_picture(path: Path, contents: Contents) -> None:
    """Refuse an image that this kind of file cannot hold."""
    jpeg = path.suffix.lower() in JPEG_SUFFIXES
    kind, types = ("JPEG", ["uint8"]) if jpeg else ("PNG", ["uint8", "uint16"])
    if contents.dtype.name not in types:
        raise InputError(
            f"a {kind} file holds {' or '.join(types)}, and the result is {contents.dtype}; "
            "write a .tif file, or pass --dtype if the values fit"
        )
    colours = contents.bands - (contents.alpha == contents.bands - 1 and not jpeg)
    if colours not in (1, 3):
        raise InputError(
            f"a {kind} file holds grey or RGB, and the result has {contents.bands} bands; "
            "write a .tif file, or choose with --band"
        )
    rows, columns = contents.shape
    size = rows * columns * contents.bands * contents.dtype.itemsize
    if size > _MOST_BYTES or (jpeg and max(rows, columns) > _LONGEST_JPEG):
        raise InputError(f"{rows} x {columns} is too large for a {kind} file; write a .tif file")


def write_picture(path: Path, tiles: Tiles, contents: Contents) -> None:
    pixels = np.empty((*contents.shape, contents.bands), contents.dtype)
    usable = np.ones(contents.shape, bool)
    for window, patch in tiles:
        pixels[window.slices()] = np.moveaxis(filled(patch, contents.dtype, contents.nodata), 0, -1)
        if patch.valid is not None:
            usable[window.slices()] = patch.valid.any(0)
    if path.suffix.lower() in JPEG_SUFFIXES:
        _write_jpeg(path, pixels, contents)
        return
    if contents.alpha is None and not usable.all():
        alpha = usable.astype(contents.dtype) * np.iinfo(contents.dtype).max
        pixels = np.dstack([pixels, alpha])
    _write_png(path, pixels, contents)


def _write_jpeg(path: Path, pixels: NDArray[Any], contents: Contents) -> None:
    """With colour at full resolution, since that has just been sharpened too."""
    from PIL import Image

    tags = contents.tags
    options: dict[str, Any] = {"dpi": tags.dpi} if tags.dpi else {}
    if tags.xmp and len(packet := _XMP + tags.xmp) <= _SEGMENT:
        options["extra"] = b"\xff\xe1" + struct.pack(">H", len(packet) + 2) + packet
    if len(exif := tags.exif_bytes()) <= _SEGMENT:
        options["exif"] = exif
    picture = Image.fromarray(pixels[..., 0] if contents.bands == 1 else pixels)
    picture.save(path, "JPEG", quality=_QUALITY, subsampling=0, icc_profile=tags.icc, **options)


def too_long_for_jpeg(contents: Contents) -> list[str]:
    """The names of the tags that no marker can hold."""
    blocks = {"EXIF": contents.tags.exif_bytes(), "XMP": _XMP + contents.tags.xmp}
    return [name for name, block in blocks.items() if len(block) > _SEGMENT]


def _write_png(path: Path, pixels: NDArray[Any], contents: Contents) -> None:
    """Pillow writes no colour of 16 bits, and imagecodecs no tags, so those are put in after."""
    import imagecodecs

    tags = contents.tags
    chunks = list(tags.png)
    if tags.icc:
        chunks.append((b"iCCP", b"ICC Profile\0\0" + zlib.compress(tags.icc)))
    if tags.exif:
        chunks.append((b"eXIf", tags.exif_bytes().removeprefix(b"Exif\0\0")))
    if tags.xmp:
        chunks.append((b"iTXt", b"XML:com.adobe.xmp\0\0\0\0\0" + tags.xmp))
    if tags.dpi:
        per_metre = (min(round(dots / _INCH), 2**31 - 1) for dots in tags.dpi)
        chunks.append((b"pHYs", struct.pack(">IIB", *per_metre, 1)))
    encoded = memoryview(imagecodecs.png_encode(pixels[..., 0] if pixels.shape[2] == 1 else pixels))
    with path.open("wb") as file:
        file.write(encoded[:_AFTER_HEADER])
        for kind, content in chunks:
            body = kind + content
            file.write(struct.pack(">I", len(content)) + body + struct.pack(">I", zlib.crc32(body)))
        file.write(encoded[_AFTER_HEADER:])
