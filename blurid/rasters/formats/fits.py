"""FITS images, plain, tile-compressed or gzipped. Astropy reads the headers and unpacks tiles."""

import io
import math
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from numpy.typing import NDArray

from blurid.rasters.base import Annotations, Patch, Raster, View, Window
from blurid.rasters.cache import Cached, check_chunk
from blurid.rasters.formats.arrays import ArrayRaster
from blurid.rasters.formats.raw import StoredArray, StoredRaster
from blurid.rasters.resources import PerProcess, require_size
from blurid.runtime.diagnostics import warn
from blurid.runtime.errors import InputError, listing, quiet, reading

TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
"""By BITPIX."""

_SCIENCE = ("SCI", "IMAGE", "SCIENCE")
_COMPANION = re.compile(
    r"ERR|DQ|VAR|IVAR|INVVAR|WHT|WGT|WEIGHT|MA?SK|UNCERT|CON|CTX|BPM|RMS|SIGMA|FLAG"
)
_TABLES = ("WCSDVARR", "D2IMARR", "WCS-TAB")  # The extensions that a WCS looks values up in.
_ABOUT_STORAGE = ("BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX", "EXTNAME", "EXTVER")


@contextmanager
def _units(source: Path | bytes) -> Iterator[Any]:
    """The header-data units, as stored. Astropy's remarks on odd cards are dropped."""
    file = source if isinstance(source, Path) else io.BytesIO(source)
    with (
        quiet(AstropyWarning),
        fits.open(file, do_not_scale_image_data=True, memmap=False) as units,
    ):
        yield units


def open_fits(source: Path | bytes, name: str, part: str | None) -> Raster:
    """The image that `part` names by number or name, or else the science image."""
    with _units(source) as units:
        size = source.stat().st_size if isinstance(source, Path) else len(source)
        number = _choose(units, name, part, size)
        unit = units[number]
        header, start = unit.header.copy(), unit.fileinfo()["datLoc"]
        dtype = np.dtype(TYPES[header["BITPIX"]])
        shape = (math.prod(unit.shape[:-2]), *unit.shape[-2:])
        if isinstance(unit, fits.CompImageHDU):
            require_size(name, size, start + unit.fileinfo()["datSpan"] - 2879)
            check_chunk(name, math.prod(map(int, unit.tile_shape)) * dtype.itemsize)
            packed = _Packed(source, name, number, unit, dtype)
            packed.lossy = _drops_detail(source, number)
            raster: Raster = Cached(packed, packed.tile)
        else:
            require_size(name, size, start + math.prod(shape) * dtype.itemsize)
            if isinstance(source, Path):
                raster = StoredRaster(StoredArray(source, name, start, shape, dtype), name, "first")
            else:
                raster = ArrayRaster(np.ndarray(shape, dtype, source, start), name, "first")
        raster = _described(raster, header, units[0].header)
        raster.annotations = raster.annotations._replace(
            fits_extensions=_tables(units, source),
            extension=unit.name.upper(),
            companions=_companions(units, number, name, part),
        )
        return raster


def _companions(units: Any, number: int, name: str, part: str | None) -> tuple[str, ...]:
    """Those that follow the image, up to the next one."""
    later = [n for n in range(number + 1, len(units)) if _is_image(units[n])]
    own = takewhile(lambda n: _COMPANION.match(units[n].name.upper()), later)
    file = name if part is None else name.removesuffix(f"[{part}]")
    return tuple(f"{file}[{n}]" for n in own)


def _choose(units: Any, name: str, part: str | None, size: int) -> int:
    images = [n for n, unit in enumerate(units) if _is_image(unit)]
    labels = {n: f"[{n}] {units[n].name}".strip() for n in images}
    last = units[-1].fileinfo()
    if not images and size != last["datLoc"] + last["datSpan"]:
        raise InputError(f"{name} is truncated or damaged: no image in it can be read")
    if not images:
        raise InputError(f"{name} holds no image, or is truncated before its first")
    if part is not None:
        word, _, version = (piece.strip() for piece in part.upper().partition(","))
        for n in images:
            if word in (str(n), units[n].name.upper()) and version in ("", str(units[n].ver)):
                return n
        raise InputError(f"{name} names no image; the file has {listing(labels.values())}")
    proper = [n for n in images if not _COMPANION.match(units[n].name.upper())] or images
    proper = [n for n in proper if units[n].name.upper() in _SCIENCE] or proper
    if len(proper) > 1:
        warn(
            "several-images",
            f"{name} holds several images, {listing(labels[n] for n in proper)}, and the first is "
            f"read; name one as in '{name}[{proper[0]}]'",
        )
    return proper[0]


def _is_image(unit: Any) -> bool:
    is_image = unit.is_image and len(unit.shape) >= 2 and all(unit.shape)
    return bool(is_image and unit.name.upper() not in _TABLES)


def _tables(units: Any, source: Path | bytes) -> bytes:
    """As they are stored."""
    places = [unit.fileinfo() for unit in units if unit.name.upper() in _TABLES]
    stored = b""
    with source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as file:
        for at in places:
            file.seek(at["hdrLoc"])
            stored += file.read(at["datLoc"] + at["datSpan"] - at["hdrLoc"])
    return stored


def _drops_detail(source: Path | bytes, number: int) -> bool:
    """HCOMPRESS with a scale rounds away faint detail. Other codecs at most add white noise."""
    file = source if isinstance(source, Path) else io.BytesIO(source)
    header = fits.getheader(file, number, disable_image_compression=True)
    settings = {header[key]: header.get(f"ZVAL{key[5:]}") for key in header["ZNAME*"]}
    return bool(header["ZCMPTYPE"].startswith("HCOMPRESS") and settings.get("SCALE"))


def _described(raster: Raster, header: Any, primary: Any) -> Raster:
    scale, zero = float(header.get("BSCALE", 1)), float(header.get("BZERO", 0))
    raster.scales, raster.offsets = (scale,) * raster.bands, (zero,) * raster.bands
    if raster.dtype.kind != "f" and isinstance(header.get("BLANK"), int):
        raster.nodata = header["BLANK"]
    if raster.dtype.kind == "i" and (scale, zero) == (1, 2 ** (8 * raster.dtype.itemsize - 1)):
        raster, zero = _Unsigned(raster), 0.0
    level = header.get("SATURATE", primary.get("SATURATE"))
    if type(level) in (int, float) and level > 0 and scale > 0:
        raster.saturation = (level - zero) / scale
    header.strip()
    for keyword in _ABOUT_STORAGE:
        header.remove(keyword, ignore_missing=True, remove_all=True)
    raster.annotations = Annotations(fits_header=header.tostring(endcard=False, padding=False))
    return raster


class _Unpacker:
    """An open file, of which one thread at a time unpacks tiles."""

    def __init__(self, source: Path | bytes, number: int) -> None:
        file = source if isinstance(source, Path) else io.BytesIO(source)
        with quiet(AstropyWarning):
            self.units = fits.open(file, do_not_scale_image_data=True, memmap=False)
            self._section = self.units[number].section
        self._turn = threading.Lock()

    def unpack(self, index: tuple[Any, ...]) -> NDArray[Any]:
        with self._turn:
            return np.asarray(self._section[index])


class _Packed(Raster):
    def __init__(
        self, source: Path | bytes, name: str, number: int, unit: Any, dtype: np.dtype[Any]
    ) -> None:
        self._planes = unit.shape[:-2]
        self.name, self.shape, self.bands = name, unit.shape[-2:], math.prod(self._planes)
        self.dtype = dtype.newbyteorder("=")
        self.chunk = self.tile = int(unit.tile_shape[-2]), int(unit.tile_shape[-1])
        self.scales, self.offsets = (1.0,) * self.bands, (0.0,) * self.bands
        self._unpacker = PerProcess(partial(_Unpacker, source, number))

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        planes = (map(int, np.unravel_index(band, self._planes)) for band in bands)
        with reading(self.name):
            pixels = [self._unpacker.get().unpack((*plane, *window.slices())) for plane in planes]
        return Patch(np.array(pixels, self.dtype), None)

    def close(self) -> None:
        if unpacker := self._unpacker.drop():
            unpacker.units.close()


class _Unsigned(View):
    """Unsigned integers, which FITS stores as signed ones with an offset of half their range."""

    def __init__(self, source: Raster) -> None:
        super().__init__(source)
        self.dtype, self.offsets = np.dtype(f"u{source.dtype.itemsize}"), (0.0,) * self.bands
        self._sign_bit = int(source.offsets[0])
        self.nodata = None if source.nodata is None else source.nodata + self._sign_bit

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        values, valid = self.source.read(window, bands)
        return Patch(values.view(self.dtype) ^ self._sign_bit, valid)
