"""What a TIFF's tags say of its pixels: bands, validity, colours and place."""

import logging
import os
import struct
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TIFF, TiffFile, TiffFrame, TiffPage

from blurid.rasters.base import Raster
from blurid.rasters.cache import LARGEST_CHUNK_BYTES, Cached, check_chunk
from blurid.rasters.curves import tagged_curve
from blurid.rasters.formats.segments import TiffPages
from blurid.rasters.locations import Location
from blurid.rasters.resources import require_size
from blurid.rasters.views import Stored, Upright, WithAlpha, WithMask
from blurid.runtime.diagnostics import warn
from blurid.runtime.errors import InputError, reading

# Without a handler, Python would print tifffile's remarks on odd tags to stderr.
logging.getLogger("tifffile").addHandler(logging.NullHandler())

_GEO_TAGS = ("ModelTiepointTag", "ModelTransformationTag", "ModelPixelScaleTag", "GDAL_METADATA")
_RPC_TAG = 50844
_OVERVIEW_OR_MASK = 0b101  # Bits of the subfile type.
_ALPHA = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_COLOUR_SPACES = (
    PHOTOMETRIC.MINISWHITE,
    PHOTOMETRIC.MINISBLACK,
    PHOTOMETRIC.RGB,
    PHOTOMETRIC.PALETTE,
)


def open_tiff(path: Path, where: Location) -> Stored | None:
    """The main image of a TIFF, or None if tifffile cannot tell how its pixels are laid out."""
    name = where.name
    with TiffFile(path) as tiff:
        if not tiff.pages:
            raise InputError(f"{name} is truncated or empty: it holds no image")
        _require_directories(tiff, name)
        page = tiff.pages.first
        if page.dtype is None or page.imagedepth > 1:
            return None
        decodable = _decodable(page)
        pages = TiffPages(path, name, _band_pages(tiff, name, stacks=decodable))
        if page.compression != COMPRESSION.NONE:
            check_chunk(name, pages.chunk_bytes)
        if decodable and not (pages.chunk and pages.chunk_bytes > LARGEST_CHUNK_BYTES):
            _describe(pages, page, path)
            raster = _with_validity(pages, tiff, path, where.alpha_as_band)
        else:
            from blurid.rasters.formats.gdal import open_gdal

            raster = open_gdal(where).raster
        raster = _upright(raster, page)
        raster.lossy = _is_lossy(tiff)
        raster.curve = tagged_curve(page.tags.valueof("InterColorProfile"))
        return Stored(raster, _palette(page, raster))


def _with_validity(raster: Raster, tiff: TiffFile, path: Path, alpha_as_band: bool) -> Raster:
    """`raster` behind a cache, and valid only where its alpha and its mask say so."""
    page = tiff.pages.first
    for position, kind in enumerate(page.extrasamples, -len(page.extrasamples)):
        if kind in _ALPHA and raster.bands == page.samplesperpixel > 1:
            raster.annotations = raster.annotations._replace(alpha=raster.bands + position)
            raster = raster if alpha_as_band else WithAlpha(raster, raster.bands + position)
    raster = _cached(raster)
    mask = _mask(tiff, path, raster.name)
    if mask and mask.shape != raster.shape:
        raise InputError(f"the mask {mask.name} is not of the same size as {raster.name}")
    return WithMask(raster, mask) if mask else raster


def _is_lossy(tiff: TiffFile) -> bool:
    page = tiff.pages.first
    if page.compression != COMPRESSION.WEBP:
        return page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)
    tiff.filehandle.seek(max(page.dataoffsets))
    return b"WEBPVP8L" not in tiff.filehandle.read(16)  # How a lossless tile starts.


def _upright(raster: Raster, page: TiffPage) -> Raster:
    # Georeferencing describes the stored rows and columns, and a GIS shows them by it.
    orientation = int(page.tags.valueof("Orientation", 1))
    if not 2 <= orientation <= 8 or raster.georeference:
        return raster
    is_jpeg = (page.photometric, page.compression) == (PHOTOMETRIC.YCBCR, COMPRESSION.JPEG)
    if page.photometric not in _COLOUR_SPACES and not is_jpeg:  # GDAL turns these in part.
        raise InputError(
            f"{raster.name} has an orientation tag, which is not read with its kind of colour; "
            "save it as RGB"
        )
    return Upright(raster, orientation)


def _require_directories(tiff: TiffFile, name: str) -> None:
    """Refuse a file that ends before a directory or a tag's value does.

    Tifffile passes over both, and a mask or the georeferencing would be lost in silence.
    """
    file, layout = tiff.filehandle, tiff.tiff
    for offset in [page.offset for page in tiff.pages]:
        file.seek(offset)
        (count,) = struct.unpack(layout.tagnoformat, file.read(layout.tagnosize))
        entries = file.read(count * layout.tagsize)
        (needed,) = struct.unpack(layout.offsetformat, file.read(layout.offsetsize))
        needed += layout.tagnosize  # The next directory, unless it is 0.
        for _, kind, length, value in struct.iter_unpack(layout.tagheaderformat, entries):
            size = length * struct.calcsize("=" + TIFF.DATA_FORMATS.get(kind, "0B"))
            if size > layout.offsetsize:
                needed = max(needed, struct.unpack(layout.offsetformat, value)[0] + size)
        require_size(name, file.size, needed)


def _cached(raster: Raster) -> Raster:
    return Cached(raster, raster.chunk) if raster.chunk else raster


def _decodable(page: TiffPage) -> bool:
    """Whether tifffile gives the pixels that GDAL would, as it does faster."""
    # It drops the validity inside LERC, and converts other colour spaces its own way or not at all.
    if page.compression in (COMPRESSION.LERC, COMPRESSION.OJPEG):
        return False
    if page.photometric not in _COLOUR_SPACES or (page.predictor, page.sampleformat) == (2, 3):
        return False
    try:
        page.decode(None, 0)
    except (ValueError, NotImplementedError):
        return False
    return True


def _band_pages(tiff: TiffFile, name: str, *, stacks: bool) -> list[TiffPage | TiffFrame]:
    """The first page, and with `stacks` the others that the file's metadata stacks with it."""
    first = tiff.pages.first
    more = any(not page.aspage().subfiletype & _OVERVIEW_OR_MASK for page in tiff.pages[1:])
    if tiff.is_shaped or tiff.is_imagej or tiff.is_ome:
        series = tiff.series[0]
        stack = [page for page in series if page is not None and page.parent is tiff]
        complete = series.kind != "generic" and len(stack) * first.size == series.size
        if stacks and complete and len(stack) > 1:
            return stack
        more = more or series.size > first.size  # ImageJ lists only the first page of a huge stack.
    if more:
        warn(
            "several-images",
            f"{name} holds several images, and only the first is read; "
            "copy another to a file of its own to use it",
        )
    return [first]


def _describe(raster: Raster, page: TiffPage, path: Path) -> None:
    """Give `raster` the file's nodata, scales and georeferencing. Only the last two need GDAL."""
    raster.rgb = page.photometric == PHOTOMETRIC.RGB
    sidecars = [path.with_name(f"{path.name}.aux.xml"), path.with_name(f"{path.name}w")]
    sidecars += [
        path.with_suffix(suffix) for suffix in (".tfw", ".TFW", ".wld", ".tab", ".RPB", ".rpb")
    ]
    sidecars += [path.with_name(path.stem + end) for end in ("_rpc.txt", "_RPC.TXT", "_RPC.txt")]
    tagged = any(tag in page.tags for tag in (*_GEO_TAGS, _RPC_TAG))
    if tagged or any(os.path.exists(file) for file in sidecars):  # noqa: PTH110
        from blurid.rasters.formats import gdal, gdal_calls

        with gdal_calls.opened(path) as dataset:
            gdal.describe(raster, dataset)
    if raster.nodata is None and "GDAL_NODATA" in page.tags:
        try:
            raster.nodata = float(page.tags["GDAL_NODATA"].value.replace(",", "."))
        except ValueError:
            raster.nodata = None


def _mask(tiff: TiffFile, path: Path, name: str) -> Raster | None:
    """The mask inside the file, or the one in a `.msk` file beside it."""
    for page in (each.aspage() for each in tiff.pages[1:]):
        if page.is_mask and not page.is_reduced:
            return _cached(TiffPages(path, name, [page]))
    for suffix in (".msk", ".MSK"):
        if (sidecar := path.with_name(path.name + suffix)).is_file():
            with reading(name + suffix), TiffFile(sidecar) as masks:
                return _cached(TiffPages(sidecar, name + suffix, [masks.pages.first]))
    return None


def _palette(page: TiffPage, raster: Raster) -> NDArray[Any] | None:
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        colours = page.colormap
        # Writers widen 8-bit colours by 257, by 256, or wrongly not at all.
        widening = 1 if colours.max() < 256 else 257 if (colours % 256).any() else 256
        return (colours // widening).astype(np.uint8)
    if page.photometric != PHOTOMETRIC.MINISWHITE:
        return None
    if raster.dtype.kind != "u" or raster.dtype.itemsize > 2 or raster.bands > 1:
        raise InputError(
            f"{raster.name} is min-is-white, which is read only for one band of unsigned "
            "integers of up to 16 bits; save it as min-is-black"
        )
    return np.arange(2**page.bitspersample, dtype=raster.dtype)[None, ::-1]
