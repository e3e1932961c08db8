"""Opening whatever holds an image as a raster."""

import math
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol, TypeAlias

from blurid.rasters.base import Raster
from blurid.rasters.cache import LARGEST_CHUNK_BYTES, Cached
from blurid.rasters.collar import without_collar
from blurid.rasters.formats import containers
from blurid.rasters.formats.arrays import ArrayRaster, is_instance
from blurid.rasters.formats.labelled import open_labelled
from blurid.rasters.formats.pictures import open_picture
from blurid.rasters.formats.raw import open_npy
from blurid.rasters.formats.tiff import open_tiff
from blurid.rasters.locations import Bundle, Location, locate
from blurid.rasters.products import find_product
from blurid.rasters.views import Coloured, Screened, Stored
from blurid.runtime.diagnostics import warn
from blurid.runtime.errors import InputError, listing, reading

# GDAL and astropy each take a third of a second to import, so only their own files do that.

_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_COSTLY_CHUNK = 2048 * 2048  # In pixels. The usual cache holds too few of any larger ones.


class Sliceable(Protocol):
    """An array or a tensor, in memory or not: rows and columns, with any bands first or last."""

    @property
    def shape(self) -> Any: ...

    def __getitem__(self, index: Any, /) -> Any: ...


class Picture(Protocol):
    """A PIL image."""

    def getbands(self) -> tuple[str, ...]: ...


Source: TypeAlias = str | os.PathLike[str] | Raster | Sliceable | Picture


def open_raster(
    source: Source | Location,
    *,
    nodata: float | None = None,
    saturation: float | None = None,
    band_axis: str | None = None,
    name: str = "the image",
) -> Raster:
    """Open a file or an array for reading by window.

    Args:
        source: A path, an array or a tensor. A raster is returned as it is, unless `nodata` or
            `saturation` asks for more to be left out.
        nodata: A stored value that marks missing pixels, besides the file's own tag. Any value,
            even NaN, turns off the search for an untagged collar of zeros.
        saturation: Stored values at or above this are not valid.
        band_axis: ``first`` or ``last``, for an array whose shape does not tell.
        name: What messages call a source that is not a file.
    """
    if saturation is not None and math.isnan(saturation):
        raise InputError("saturation must be a number, got nan")
    if isinstance(source, Raster):
        unchanged = nodata is None and saturation is None
        return source if unchanged else Screened(source, nodata, saturation)
    stored, palette = open_stored(source, name, band_axis)
    raster = Screened(stored, nodata, saturation)
    if palette is not None:
        return Coloured(raster, palette)
    described = nodata is not None or raster.nodata is not None or stored.masked
    if not described and (collared := without_collar(raster)):
        warn(
            "collar",
            f"{raster.name} has a collar of zeros and no nodata tag, so the collar is left out; "
            "pass --nodata 0 to leave out every zero, or --nodata nan to keep them all",
        )
        return collared
    return raster


def open_stored(source: Source | Location, name: str, band_axis: str | None = None) -> Stored:
    """The samples as they are stored, valid unless alpha or a mask says otherwise."""
    if isinstance(source, Raster):
        return Stored(source)
    if isinstance(source, str | os.PathLike | Location):
        where = source if isinstance(source, Location) else locate(source)
        with reading(where.name):
            return _open_location(where, band_axis)
    if is_instance(source, "PIL.Image", "Image"):
        with reading(name):
            return Stored(open_picture(source, name))
    if is_instance(source, "xarray", "Dataset"):
        variables = listing(map(str, getattr(source, "data_vars", ())))
        raise InputError(f"{name} is a Dataset; give one of its variables: {variables}")
    labelled = is_instance(source, "xarray", "DataArray")
    array = (open_labelled if labelled else ArrayRaster)(source, name, band_axis)
    return Stored(_cached(array, array.chunk) if array.chunk else array)


def _cached(array: Raster, chunk: tuple[int, int]) -> Raster:
    """A slice of a chunk costs all of it, be it computed by Dask or unpacked by Zarr."""
    if (size := math.prod(chunk) * array.dtype.itemsize) > LARGEST_CHUNK_BYTES:
        warn(
            "large-chunks",
            f"{array.name} has chunks of {size >> 20:,} MB, too large to keep, so one may be "
            "computed many times; give it chunks of about 2048 x 2048",
        )
        return array
    array.costly = math.prod(chunk) > _COSTLY_CHUNK
    return Cached(array, chunk)


def files_of(*sources: object) -> list[Path]:
    """The files of this machine that these sources read, which no output may replace."""
    files = []
    for source in sources:
        if not isinstance(source, str | os.PathLike):
            continue
        where = locate(source)
        if where.path is None:  # Its file stands between a prefix and a member or a variable.
            inner = Path(
                re.sub(r"^/vsi\w+/\{?|^[\w+]+:(//)?\"?|[\"}!].*|:[^:]*$", "", where.address)
            )
            files += [] if where.remote else [inner, *inner.parents]
            continue
        files.append(where.path)
        if (not where.path.is_file() or "MTL" in where.path.name) and (
            product := find_product(source)
        ):
            members = [band.member for band in product.bands.values()]
            members += [mask.member for mask in product.quality]
            files += [product.bundle.path / member for member in members]
    return files


def _open_location(where: Location, band_axis: str | None) -> Stored:
    path, name = where.path, where.name
    if path is None:
        held = containers.named_member(where)
        return _open_with_gdal(where) if held is None else _open_content(held, where, band_axis)
    if path.is_dir():
        if not containers.is_zarr(path):
            raise InputError(f"{name} is a folder with no product in it; give an image file")
        array = containers.zarr_array(path, name)
        return _open_with_gdal(where) if array is None else open_stored(array, name, band_axis)
    if path.exists() and not path.is_file():
        raise InputError(f"{name} is not a regular file, so it cannot be read by window")
    with path.open("rb") as file:
        magic = file.read(16)
    if not magic:
        raise InputError(f"{name} is empty")

    content: Any = path if magic.startswith(containers.FITS_MAGIC) else where
    if bundle := Bundle.archive(path, name):
        content = containers.unwrap(bundle, containers.only_image(bundle))
    elif magic.startswith(b"\x1f\x8b"):
        content = containers.gunzip(path, name)
    elif magic.startswith(b"BZh"):
        content = containers.bunzip(path, name)
    if content is not where or where.part is not None:
        return _open_content(content, where, band_axis)
    if magic.startswith(b"\x93NUMPY"):
        return Stored(open_npy(path, name, band_axis))
    return (magic.startswith(_TIFF_MAGIC) and open_tiff(path, where)) or _open_with_gdal(where)


def _open_content(content: Any, where: Location, band_axis: str | None) -> Stored:
    """What was found at `where`: a FITS file or its bytes, an array, or another location."""
    if isinstance(content, Path | bytes):
        from blurid.rasters.formats.fits import open_fits

        return Stored(open_fits(content, where.name, where.part))
    if where.part is not None:
        raise InputError(f"{where.name}: only a FITS file takes a name or a number in brackets")
    if isinstance(content, Location):
        content = replace(content, alpha_as_band=where.alpha_as_band)
    return open_stored(content, where.name, band_axis)


def _open_with_gdal(where: Location) -> Stored:
    from blurid.rasters.formats.gdal import open_gdal

    return open_gdal(where)
