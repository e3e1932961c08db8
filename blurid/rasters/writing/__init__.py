"""Writing an image tile by tile, in bounded memory."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from blurid.rasters.base import Annotations, Georeference, Patch, Window
from blurid.rasters.views import can_hold
from blurid.rasters.writing.geotiff import write_geotiff
from blurid.rasters.writing.raw import write_fits, write_npy
from blurid.rasters.writing.values import Contents, Tiles, converted, filled
from blurid.runtime.diagnostics import warn
from blurid.runtime.outputs import FITS_SUFFIXES, PathLike, atomic

__all__ = ["converted", "filled", "write_raster"]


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
    """Write a tiled, compressed GeoTIFF, or FITS or `.npy` if `path` ends so, atomically.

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
    dtype = _stored_type(dtype)
    if nodata is not None and not can_hold(dtype, nodata):
        nodata, masked = None, True
    if nodata is not None and dtype.kind == "f" and math.isfinite(nodata):
        largest = float(np.finfo(dtype).max)
        nodata = float(dtype.type(min(max(nodata, -largest), largest)))
    contents = Contents(
        shape=shape,
        bands=bands,
        dtype=dtype,
        georeference=georeference,
        nodata=nodata,
        scales=tuple(scales or (1.0,) * bands),
        offsets=tuple(offsets or (0.0,) * bands),
        masked=masked,
        rgb=rgb,
        band_names=tuple(band_names),
        annotations=annotations or Annotations(),
    )
    ordered, suffix, sidecar = _in_order(tiles, shape, tile), Path(path).suffix.lower(), None
    with atomic(path) as draft:
        if suffix == ".npy":
            write_npy(draft, ordered, contents, bands_last=bands_last)
        elif suffix in FITS_SUFFIXES:
            if georeference:
                _warn_of_loss(path, "georeferencing", ".tif")
            write_fits(draft, ordered, contents)
        else:
            if "CTYPE1" in contents.annotations.fits_header:
                _warn_of_loss(path, "WCS", ".fits")
            sidecar = write_geotiff(draft, ordered, contents, tile)
    if sidecar:
        with atomic(f"{Path(path)}.aux.xml") as draft:
            draft.write_bytes(sidecar)


def _warn_of_loss(path: PathLike, what: str, suffix: str) -> None:
    warn(
        "metadata-lost", f"{path} cannot hold the image's {what}; write a {suffix} file to keep it"
    )


def _stored_type(dtype: DTypeLike) -> np.dtype[Any]:
    return np.dtype("u1" if np.dtype(dtype).kind == "b" else dtype).newbyteorder("=")


def _in_order(tiles: Iterable[tuple[Window, Patch]], shape: tuple[int, int], side: int) -> Tiles:
    extent = Window(0, 0, *shape)
    for cell, (window, patch) in zip(extent.cells((side, side)), tiles, strict=True):
        if window != cell.overlap(extent) or patch.values.shape[1:] != window[2:]:
            raise ValueError(f"expected the tile {cell.overlap(extent)}, got {window}")
        yield window, patch
