"""Writing an image tile by tile, in bounded memory."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from blurid.rasters.base import Annotations, Georeference, Patch, Window
from blurid.rasters.writing.geotiff import write_geotiff
from blurid.rasters.writing.pictures import (
    JPEG_SUFFIXES,
    PICTURE_SUFFIXES,
    check_picture,
    too_long_for_jpeg,
    write_picture,
)
from blurid.rasters.writing.raw import write_fits, write_npy
from blurid.rasters.writing.stacks import is_whole, write_stack
from blurid.rasters.writing.values import Contents, Tiles, converted, filled
from blurid.runtime.diagnostics import warn
from blurid.runtime.errors import InputError
from blurid.runtime.outputs import FITS_SUFFIXES, PathLike, atomic

__all__ = [
    "check_contents",
    "check_image_suffix",
    "converted",
    "filled",
    "write_contents",
    "write_raster",
]

_TIFF_SUFFIXES = (".tif", ".tiff")
_SUFFIXES = (*_TIFF_SUFFIXES, ".npy", *FITS_SUFFIXES, *PICTURE_SUFFIXES)


def write_raster(
    path: PathLike,
    tiles: Iterable[tuple[Window, Patch]],
    *,
    shape: tuple[int, int],
    bands: int,
    dtype: DTypeLike,
    tile: int,
    georeference: Georeference | None,
    nodata: float | None,
    scales: Sequence[float] | None = None,
    offsets: Sequence[float] | None = None,
    masked: bool = False,
    rgb: bool = False,
    band_names: Sequence[str] = (),
    annotations: Annotations | None = None,
    bands_last: bool = False,
) -> None:
    """Write a tiled, compressed GeoTIFF, or the format that `path` ends in, atomically.

    Args:
        tiles: Squares of side `tile`, cut short at the right and the bottom, row by row.
        dtype: The stored type. If it is an integer one, values are rounded and saturate.
        tile: A multiple of 16.
        nodata: What invalid pixels become. Without it they are NaN, or 0 in an integer type.
            A valid pixel of this value is moved by a hair, so that it stays valid.
            A value that `dtype` cannot hold gives way to NaN or to a mask.
        masked: Record validity in an internal mask, if neither `nodata` nor NaN can.
        rgb: Mark the first three bands as red, green and blue.
        annotations: Kept as far as the format can hold them.
        bands_last: Shape a `.npy` array (rows, columns, bands).
    """
    contents = Contents(
        shape=shape,
        bands=bands,
        dtype=_stored_type(dtype),
        georeference=georeference,
        nodata=nodata,
        scales=tuple(scales or (1.0,) * bands),
        offsets=tuple(offsets or (0.0,) * bands),
        masked=masked,
        rgb=rgb,
        band_names=tuple(band_names),
        annotations=annotations or Annotations(),
        bands_last=bands_last,
    )
    check_contents(Path(path), contents)
    write_contents(Path(path), tiles, contents, tile)


def check_image_suffix(path: PathLike) -> None:
    """Refuse a name that promises a format other than those in which images are written."""
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"the output {os.fspath(path)} must end in {', '.join(_SUFFIXES)}")


def check_contents(path: Path, contents: Contents) -> None:
    """Refuse what a file of this name cannot hold at all, and warn of what it would lose."""
    suffix, notes, tags = path.suffix.lower(), contents.annotations, contents.tags
    if suffix in PICTURE_SUFFIXES:
        check_picture(path, contents)
    lost = []
    if suffix not in _TIFF_SUFFIXES:
        held = {
            "georeferencing": contents.georeference or notes.control_points or notes.rpcs,
            "axes": tags.stack and contents.bands > 1,
            "EXIF tags": tags.exif and suffix in FITS_SUFFIXES,
            "scale and offset": suffix in PICTURE_SUFFIXES
            and (set(contents.scales), set(contents.offsets)) != ({1}, {0}),
            "alpha band": notes.alpha is not None and suffix in JPEG_SUFFIXES,
        }
        lost = [what for what, present in held.items() if present]
        lost += too_long_for_jpeg(contents) if suffix in JPEG_SUFFIXES else []
    if suffix != ".npy":  # Whoever asks for a bare array knows what it holds.
        if lost:
            _warn_of_loss(path, " or ".join(lost), ".tif")
        if "CTYPE1" in notes.fits_header and suffix not in FITS_SUFFIXES:
            _warn_of_loss(path, "WCS", ".fits")


def write_contents(
    path: Path, tiles: Iterable[tuple[Window, Patch]], contents: Contents, tile: int
) -> None:
    """As `write_raster`, for `contents` that have been checked."""
    ordered, suffix, sidecar = _in_order(tiles, contents.shape, tile), path.suffix.lower(), None
    with atomic(path) as draft:
        if suffix == ".npy":
            write_npy(draft, ordered, contents)
        elif suffix in FITS_SUFFIXES:
            write_fits(draft, ordered, contents)
        elif suffix in PICTURE_SUFFIXES:
            write_picture(draft, ordered, contents)
        elif (stack := contents.tags.stack) and is_whole(stack, contents):
            write_stack(draft, ordered, contents, stack, path.name)
        else:
            sidecar = write_geotiff(draft, ordered, contents, tile)
    if sidecar:
        with atomic(f"{path}.aux.xml") as draft:
            draft.write_bytes(sidecar)


def _warn_of_loss(path: PathLike, what: str, suffix: str) -> None:
    warn(
        "metadata-lost",
        f"{path} cannot hold the image's {what}; write a {suffix} file to keep it",
    )


def _stored_type(dtype: DTypeLike) -> np.dtype[Any]:
    return np.dtype("u1" if np.dtype(dtype).kind == "b" else dtype).newbyteorder("=")


def _in_order(tiles: Iterable[tuple[Window, Patch]], shape: tuple[int, int], side: int) -> Tiles:
    extent = Window(0, 0, *shape)
    for cell, (window, patch) in zip(extent.cells((side, side)), tiles, strict=True):
        if window != cell.overlap(extent) or patch.values.shape[1:] != window[2:]:
            raise ValueError(f"expected the tile {cell.overlap(extent)}, got {window}")
        yield window, patch
