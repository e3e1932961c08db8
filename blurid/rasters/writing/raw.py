"""Formats that are a header and then the pixels as they lie in memory: `.npy` and FITS."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from blurid.rasters.base import Patch
from blurid.rasters.writing.values import Contents, Tiles, filled
from blurid.runtime.errors import InputError, quiet

_FITS_BLOCK = 2880
_WIDENED = {"i1": "i2", "f2": "f4"}  # FITS has neither.


def write_npy(path: Path, tiles: Tiles, contents: Contents) -> None:
    shape: tuple[int, ...] = contents.shape
    bands_last = contents.bands_last
    if bands_last or contents.bands > 1:
        shape = (*shape, contents.bands) if bands_last else (contents.bands, *shape)
    header = {"descr": contents.dtype.str, "fortran_order": False, "shape": shape}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        stored = partial(filled, dtype=contents.dtype, nodata=contents.nodata)
        write_pixels(file, tiles, stored, contents.shape, samples=shape[-1] if bands_last else 1)


def write_fits(path: Path, tiles: Tiles, contents: Contents) -> None:
    """One primary image, with the header of the file that it came from."""
    dtype = np.dtype(_WIDENED.get(contents.dtype.str[1:], contents.dtype))
    nodata = None if dtype.kind == "f" else contents.nodata  # Floats have only NaN for this.
    if nodata is None and contents.masked and dtype.kind != "f":
        nodata = 255 if dtype == np.uint8 else np.iinfo(dtype).min  # Astropy 7.0 ignores BLANK = 0.
    # Beyond 8 bits, FITS has only signed integers. Unsigned ones go down by half their range.
    half = 2 ** (8 * dtype.itemsize - 1) if dtype.kind == "u" and dtype.itemsize > 1 else 0

    def stored(patch: Patch) -> NDArray[Any]:
        values = filled(patch, dtype, nodata)
        return (values ^ half if half else values).astype(dtype.newbyteorder(">"))

    with path.open("wb") as file:
        file.write(_fits_header(replace(contents, dtype=dtype, nodata=nodata), half))
        write_pixels(file, tiles, stored, contents.shape, samples=1)
        file.write(bytes(-file.seek(0, 2) % _FITS_BLOCK))
        file.write(contents.annotations.fits_extensions)


def _fits_header(contents: Contents, half: int) -> bytes:
    from astropy.io.fits import Header
    from astropy.utils.exceptions import AstropyWarning

    if len(calibrations := set(zip(contents.scales, contents.offsets, strict=True))) > 1:
        raise InputError("FITS has one scale and offset for all bands; write a TIFF, or one --band")
    ((scale, offset),), dtype = calibrations, contents.dtype
    sides = [*contents.shape[::-1], *([contents.bands] if contents.bands > 1 else [])]
    cards: dict[str, Any] = {"SIMPLE": True}
    cards |= {"BITPIX": dtype.itemsize * (-8 if dtype.kind == "f" else 8), "NAXIS": len(sides)}
    cards |= {f"NAXIS{axis}": side for axis, side in enumerate(sides, 1)}
    if contents.annotations.fits_extensions:
        cards["EXTEND"] = True
    if (scale, offset) != (1, 0):
        cards |= {"BSCALE": scale, "BZERO": offset + scale * half}
    elif half:
        cards |= {"BSCALE": 1, "BZERO": half}
    if contents.nodata is not None:
        cards["BLANK"] = int(contents.nodata) - half
    with quiet(AstropyWarning):
        header = Header(cards)
        header.extend(Header.fromstring(contents.annotations.fits_header))
        return str(header.tostring()).encode("ascii", "replace")


def write_pixels(
    file: BinaryIO,
    tiles: Tiles,
    stored: Callable[[Patch], NDArray[Any]],
    shape: tuple[int, int],
    *,
    samples: int,
) -> None:
    """Plane after plane from where `file` stands, with this many bands interleaved in each."""
    start, (rows, columns) = file.tell(), shape
    for window, patch in tiles:
        planes = np.moveaxis(stored(patch).reshape(-1, samples, *window[2:]), 1, -1)
        for number, plane in enumerate(planes):
            for row, line in enumerate(plane, number * rows + window.top):
                file.seek(start + (row * columns + window.left) * line[0].nbytes)
                file.write(line.tobytes())
