"""The formats that GDAL reads, through rasterio, and what it knows of a file's metadata."""

import base64
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import RasterioIOError

from blurid.rasters.base import Annotations, Georeference, Patch, Raster, Window
from blurid.rasters.cache import Cached, check_chunk
from blurid.rasters.curves import tagged_curve
from blurid.rasters.formats import remote
from blurid.rasters.formats.arrays import readable_type
from blurid.rasters.formats.gdal_calls import attempt, callers_settings, opened, quietly
from blurid.rasters.locations import Location
from blurid.rasters.resources import PerProcess
from blurid.rasters.views import Stored, Upright, WithAlpha, WithMask
from blurid.runtime.cores import library_threads
from blurid.runtime.diagnostics import warn
from blurid.runtime.errors import InputError, listing, redacted

_SEQUENTIAL = ("PNG", "JPEG", "GIF", "WEBP")  # Drivers that can only decode from the start.
_BYTES_PER_OPENING = 32 << 20
_VRT_CHUNK = (512, 512)
_COORDINATES = re.compile(
    r"[:/]([xy]c?|lat(itude)?|lon(gitude)?|time|band|crs|spatial_ref|\w+_bo?u?nds)$", re.I
)


def describe(raster: Raster, dataset: Any) -> None:
    """Give `raster` the nodata, scales, names and georeferencing of `dataset`."""
    raster.nodata = dataset.nodata
    raster.rgb = dataset.colorinterp[:3] == (ColorInterp.red, ColorInterp.green, ColorInterp.blue)
    if dataset.count == raster.bands:
        raster.scales, raster.offsets = tuple(dataset.scales), tuple(dataset.offsets)
        if any(dataset.descriptions):
            raster.band_names = tuple(name or "" for name in dataset.descriptions)
    points, crs = dataset.gcps
    raster.annotations = Annotations(
        tuple((point.row, point.col, point.x, point.y, point.z or 0.0) for point in points),
        crs.to_wkt() if crs else None,
        dataset.tags(ns="RPC") or None,
    )
    if not (dataset.transform.is_identity or dataset.transform.is_degenerate):
        crs = dataset.crs.to_wkt() if dataset.crs else None
        raster.georeference = Georeference(tuple(dataset.transform)[:6], crs)


def open_gdal(where: Location) -> Stored:
    """Anything that GDAL has a driver for. Of a container, its one image."""
    behind = tuple(remote.servers_behind(where.path)) if where.path else ()
    where = replace(where, behind=behind, settings=callers_settings())
    beside = remote.side_files(where) if where.remote and not behind else {}
    mask = None
    if "?" in where.address:  # GDAL looks for none beside a signed URL.
        mask = beside.pop("msk", None)
        for place in beside.values():
            warn(
                "side-file-unread",
                f"{place.name} cannot be read through a signed URL, so what it says of the image "
                "is missing; download both, or give an s3://, gs:// or az:// address",
            )
    elif beside:
        where = remote.with_side_files(where, beside)
    raster, palette = attempt(where, lambda: _open(where))
    if mask is not None:
        raster = WithMask(raster, attempt(mask, lambda: _open(mask)).raster)
    return Stored(raster, palette)


def _open(where: Location) -> Stored:
    try:
        dataset = opened(where.address)
    except RasterioIOError as error:
        if where.remote:
            raise
        if re.search("does not exist in the file system|No such file", str(error)):
            raise InputError(
                f"cannot read {where.name}: No such file, member or variable"
            ) from error
        if "not recognized as" in str(error):
            raise InputError(
                f"{where.name} is not an image in a format that can be read, "
                "or its header is truncated"
            ) from error
        raise
    with dataset:
        if not dataset.count:
            return _open(replace(where, address=_only_subdataset(dataset, where), path=None))
        if dataset.width <= 4 < min(dataset.count, dataset.height):
            raise InputError(
                f"{where.name} has its bands last, where GDAL takes them for columns; "
                "open it with h5py, zarr or xarray, and pass the array"
            )
        raster: Raster = _Dataset(where, dataset)
        if dataset.count > 1 and ColorInterp.alpha in dataset.colorinterp:
            alpha = dataset.colorinterp.index(ColorInterp.alpha)
            raster.annotations = raster.annotations._replace(alpha=alpha)
            raster = raster if where.alpha_as_band else WithAlpha(raster, alpha)
        assert raster.chunk is not None
        raster = Cached(raster, raster.chunk)
        orientation = dataset.tags().get("EXIF_Orientation", "1")
        if orientation in list("2345678") and not raster.georeference:
            raster = Upright(raster, int(orientation))
        return Stored(raster, _palette(dataset))


def _only_subdataset(dataset: Any, where: Location) -> str:
    tags = dataset.tags(ns="SUBDATASETS")
    names: list[str] = [address for key, address in tags.items() if key.endswith("_NAME")]
    images = [name for name in names if not _COORDINATES.search(name)] or names
    if len(images) == 1:
        return images[0]
    if not images:
        raise InputError(f"{where.name} holds no image")
    shown = [redacted(name.replace(where.address, where.name)) for name in images]
    variables = listing(name.rpartition(":")[2] for name in shown)
    raise InputError(
        f"{where.name} holds {len(shown)} images, {variables}; name one as in '{shown[0]}'"
    )


def _is_jpeg_2000(dataset: Any) -> bool:
    return bool(dataset.driver.startswith("JP2"))


def _is_lossy(dataset: Any) -> bool:
    if dataset.driver not in ("GTiff", "WEBP"):
        return bool(dataset.driver == "JPEG")
    tags = dataset.tags(ns="IMAGE_STRUCTURE")
    return "JPEG" in tags.get("COMPRESSION", "") or tags.get("COMPRESSION_REVERSIBILITY") == "LOSSY"


def _curve(dataset: Any) -> float | str | None:
    tags = dataset.tags(ns="COLOR_PROFILE")
    return tagged_curve(
        base64.b64decode(tags.get("SOURCE_ICC_PROFILE", "")),
        srgb=tags.get("SOURCE_ICC_PROFILE_NAME") == "sRGB",
        png_gamma=float(tags.get("PNG_GAMMA", 0)),
        exif_space=dataset.tags().get("EXIF_ColorSpace"),
    )


class _Handle:
    """An open dataset, which one thread at a time may read, and the bytes read from it so far."""

    def __init__(self, address: str) -> None:
        self.dataset = opened(address)
        self.bytes_read = 0


class _Dataset(Raster):
    def __init__(self, where: Location, dataset: Any) -> None:
        self._where, name = where, where.name
        self._idle: PerProcess[list[_Handle]] = PerProcess(list)
        # OpenJPEG would start a thread for every core of the machine, whatever the quota.
        threads = {"GDAL_NUM_THREADS": str(library_threads())}
        self._options = threads if _is_jpeg_2000(dataset) else {}
        self.lossy, self.curve = _is_lossy(dataset), _curve(dataset)
        self.costly = where.remote or _is_jpeg_2000(dataset)
        self.name, self.shape, self.bands = name, dataset.shape, dataset.count
        types = ["complex64" if kind.startswith("complex") else kind for kind in dataset.dtypes]
        self.dtype = readable_type(name, np.result_type(*types))
        self.scales, self.offsets = (1.0,) * self.bands, (0.0,) * self.bands
        describe(self, dataset)

        self.chunk = _VRT_CHUNK if dataset.driver == "VRT" else dataset.block_shapes[0]
        if dataset.driver in _SEQUENTIAL:
            self.chunk = self.shape
        check_chunk(name, math.prod(self.chunk) * self.bands * self.dtype.itemsize)

        # Alpha, and one nodata value for all bands, are applied as for any other raster.
        usual = {MaskFlags.all_valid, MaskFlags.alpha}
        if len({repr(value) for value in dataset.nodatavals}) > 1:
            self.nodata = None
        else:
            usual.add(MaskFlags.nodata)
        self.masked = any(
            usual.isdisjoint(flags) or {MaskFlags.per_dataset, MaskFlags.nodata} <= set(flags)
            for flags in dataset.mask_flag_enums
        )

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        return attempt(self._where, lambda: self._fetch(window, bands), **self._options)

    def _fetch(self, window: Window, bands: Sequence[int]) -> Patch:
        area = tuple((part.start, part.stop) for part in window.slices())
        indexes = [band + 1 for band in bands]
        values = np.empty((len(bands), window.rows, window.columns), self.dtype)
        size = values[0].nbytes * self.bands
        with self._borrow(size) as dataset:
            if len(set(dataset.dtypes)) == 1:
                dataset.read(indexes, window=area, out=values)
            else:
                for index, plane in zip(indexes, values, strict=True):
                    dataset.read(index, window=area, out=plane)
            if not self.masked:
                return Patch(values, None)
            with quietly():
                return Patch(values, None).only(dataset.read_masks(indexes, window=area) != 0)

    @contextmanager
    def _borrow(self, size: int) -> Iterator[Any]:
        """A dataset that no other thread is using, from which to read `size` bytes."""
        idle = self._idle.get()
        try:
            handle = idle.pop()
        except IndexError:
            handle = _Handle(self._where.address)
        try:
            yield handle.dataset
        except BaseException:
            handle.dataset.close()
            raise
        handle.bytes_read += size
        if handle.bytes_read < _BYTES_PER_OPENING:
            idle.append(handle)
        else:  # GDAL's own cache is sized for the whole process. Closing frees our share of it.
            handle.dataset.close()

    def close(self) -> None:
        for handle in self._idle.drop() or []:
            handle.dataset.close()


def _palette(dataset: Any) -> NDArray[np.uint8] | None:
    if dataset.colorinterp[0] != ColorInterp.palette:
        return None
    colours = dataset.colormap(1)
    return np.array([colours[entry][:3] for entry in range(len(colours))], np.uint8).T
