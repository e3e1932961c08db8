"""What a camera or a microscope recorded beside an image's pixels, which an output keeps."""

import os
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from tifffile import TiffFile

from blurid.rasters.base import Raster, View
from blurid.rasters.formats.arrays import is_instance
from blurid.rasters.locations import locate
from blurid.rasters.views import Upright
from blurid.runtime.diagnostics import warn
from blurid.runtime.errors import quiet

EXIF, GPS, INTEROP = 0x8769, 0x8825, 0xA005
ORIENTATION = 274

TEXTS = (269, 270, 271, 272, 285, 305, 306, 315, 316, 33432)
"""The tags of a first directory that say who took a picture, of what, when and with what."""

_PER_INCH = {2: 1.0, 3: 2.54}  # By TIFF's unit of resolution.
_PNG_COLOUR = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
_XMP_ORIENTATION = re.compile(rb'(tiff:Orientation(?:="|>))\d')


class Stack(NamedTuple):
    """The bands of an image, as the planes of a microscope's file."""

    kind: str
    """``imagej``, ``ome`` or ``shaped``, as tifffile has them."""
    axes: str
    shape: tuple[int, ...]
    metadata: Any


class Tags(NamedTuple):
    exif: dict[int, Any] | None = None
    """By number, as Pillow has them. `EXIF` and `GPS` hold directories of their own."""
    xmp: bytes = b""
    icc: bytes = b""
    resolution: tuple[float, float, int] | None = None
    """Pixels across and down to a unit, and TIFF's number for that unit."""
    stack: Stack | None = None
    gdal: tuple[dict[str, str], ...] = ()
    """GDAL's items of the whole file, and then of each band."""
    png: tuple[tuple[bytes, bytes], ...] = ()
    """Chunks that describe colour or hold text."""

    @property
    def dpi(self) -> tuple[float, float] | None:
        if self.resolution is None or (factor := _PER_INCH.get(self.resolution[2])) is None:
            return None
        return self.resolution[0] * factor, self.resolution[1] * factor

    def exif_bytes(self) -> bytes:
        """As a JPEG file holds them."""
        from PIL import Image

        exif = Image.Exif()
        exif.update(self.exif or {})
        return bytes(exif.tobytes()) if self.exif else b""


def tags_of(source: object, raster: Raster) -> Tags:
    """Those of a file of this machine or of a PIL image, which is read as `raster`."""
    picture = is_instance(source, "PIL.Image", "Image")
    path = locate(source).path if isinstance(source, str | os.PathLike) else None
    try:
        with quiet(UserWarning):
            tags = _of_picture(source) if picture else _of_file(path) if path else Tags()
            tags.exif_bytes()
    except (OSError, ValueError, TypeError, KeyError, SyntaxError, struct.error, zlib.error):
        warn("metadata-lost", f"the tags of {raster.name} are damaged, so the output has none")
        return Tags()
    while isinstance(raster, View) and not isinstance(raster, Upright):
        raster = raster.source
    return _upright(tags) if picture or isinstance(raster, Upright) else tags


def _upright(tags: Tags) -> Tags:
    """For pixels that have been turned as their orientation said."""
    if not tags.exif or (turn := tags.exif.get(ORIENTATION, 1)) == 1:
        return tags
    size = tags.resolution
    return tags._replace(
        exif=tags.exif | {ORIENTATION: 1},
        xmp=_XMP_ORIENTATION.sub(rb"\g<1>1", tags.xmp),
        resolution=(size[1], size[0], size[2]) if size and turn > 4 else size,
    )


def _of_file(path: Path) -> Tags:
    from PIL import JpegImagePlugin, PngImagePlugin, WebPImagePlugin

    if not path.is_file():
        return Tags()
    with path.open("rb") as file:
        magic = file.read(12)
        file.seek(0)
        # Pillow's own `open` would refuse a large image, though no pixel of it is needed.
        if magic.startswith(b"\xff\xd8"):
            return _of_picture(JpegImagePlugin.JpegImageFile(file))
        if magic.endswith(b"WEBP"):
            return _of_picture(WebPImagePlugin.WebPImageFile(file))
        if magic.startswith(b"\x89PNG"):
            tags = _of_picture(PngImagePlugin.PngImageFile(file))
            return tags._replace(png=tuple(_png_chunks(file)))
    return _of_tiff(path) if magic[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+") else Tags()


def _of_picture(picture: Any) -> Tags:
    exif, info = _directories(picture.getexif()), picture.info
    xmp = info.get("xmp") or info.get("XML:com.adobe.xmp") or b""
    dpi = info.get("dpi")
    return Tags(
        exif,
        xmp.encode() if isinstance(xmp, str) else xmp,
        (picture.mode != "CMYK" and info.get("icc_profile")) or b"",
        (float(dpi[0]), float(dpi[1]), 2) if dpi and min(dpi) > 0 else None,
    )


def _directories(exif: Any) -> dict[int, Any]:
    found = {code: exif[code] for code in (*TEXTS, ORIENTATION) if code in exif}
    found |= {code: dict(exif.get_ifd(code)) for code in (EXIF, GPS) if code in exif}
    if INTEROP in found.get(EXIF, ()):
        found[EXIF][INTEROP] = dict(exif.get_ifd(INTEROP))
    return found


def _png_chunks(file: BinaryIO) -> Iterator[tuple[bytes, bytes]]:
    file.seek(8)
    while len(head := file.read(8)) == 8:
        size, kind = struct.unpack(">I4s", head)
        end = file.tell() + size + 4
        if kind in (*_PNG_COLOUR, b"tEXt", b"zTXt", b"iTXt"):
            content = file.read(size)
            if not content.startswith(b"XML:com.adobe.xmp"):
                yield kind, content
        file.seek(end)


def _of_tiff(path: Path) -> Tags:
    with TiffFile(path) as tiff:
        page = tiff.pages.first
        tags, exif = page.tags, {}
        if EXIF in tags or GPS in tags:
            from PIL import Image

            whole = Image.Exif()
            whole.bigtiff, whole.endian = tiff.is_bigtiff, tiff.byteorder
            whole.load_from_fp(tiff.filehandle, page.offset)
            exif = _directories(whole)
        exif |= {code: tags[code].value for code in (*TEXTS, ORIENTATION) if code in tags}
        if tiff.is_shaped or tiff.is_imagej or tiff.is_ome:  # It describes the file's layout.
            exif.pop(270, None)
        if exif.get(305) == "tifffile.py":
            del exif[305]
        if ORIENTATION in exif:
            exif[ORIENTATION] = int(exif[ORIENTATION])
        across, down = page.resolution
        sized = (across, down) != (1, 1) and min(across, down) > 0
        xmp = tags.valueof(700, b"")
        return Tags(
            exif,
            xmp.encode() if isinstance(xmp, str) else bytes(xmp),
            bytes(tags.valueof(34675, b"")),
            (across, down, int(page.resolutionunit)) if sized else None,
            _stack(tiff),
            _gdal_items(path) if 42112 in tags else (),
        )


def _stack(tiff: TiffFile) -> Stack | None:
    if not (tiff.is_imagej or tiff.is_ome or tiff.is_shaped):
        return None
    series = tiff.series[0]
    if series.kind == "ome":
        return Stack("ome", series.axes, series.shape, tiff.ome_metadata)
    if series.kind == "imagej":
        return Stack("imagej", series.axes, series.shape, tiff.imagej_metadata)
    metadata = (tiff.shaped_metadata or [{}])[0]
    named = "axes" in metadata and metadata["axes"] not in ("YX", "YXS", "SYX")
    if series.kind == "shaped" and (named or len(series.shape) > 3):
        return Stack("shaped", series.axes, series.shape, metadata)
    return None


def _gdal_items(path: Path) -> tuple[dict[str, str], ...]:
    """But for statistics, which no longer hold, and for items that have tags of their own."""
    from blurid.rasters.formats.gdal_calls import opened

    stale = ("STATISTICS_", "TIFFTAG_", "AREA_OR_POINT")
    with opened(path) as dataset:
        items = [dataset.tags(band) for band in range(dataset.count + 1)]
    return tuple({k: v for k, v in each.items() if not k.startswith(stale)} for each in items)
