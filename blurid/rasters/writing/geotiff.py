"""Tiled, compressed GeoTIFF."""

import math
import traceback
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tifffile import FILETYPE, TiffFile, TiffWriter

from blurid.rasters.base import Patch
from blurid.rasters.writing.tiff_tags import add_directories, tiff_options
from blurid.rasters.writing.values import Contents, Tiles, filled
from blurid.runtime.cores import library_threads

_GEOTIFF_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 42112, 50844)
_NODATA_TAG = 42113
_CLASSIC_TIFF_BYTES = 3 << 30  # Short of 4 GB, since noise grows a little when compressed.
_BUFFER_BYTES = 16 << 20


def write_geotiff(path: Path, tiles: Tiles, contents: Contents, tile: int) -> bytes | None:
    """Returns the `.aux.xml` file that must lie beside it, if tags cannot hold everything."""
    shape, bands, dtype = contents.shape, contents.bands, contents.dtype
    nodata, rgb = contents.nodata, contents.rgb
    tags, sidecar = _metadata(contents)
    if nodata is not None:
        tags.append((_NODATA_TAG, "s", 0, f"{nodata:.17g}", True))
    masked = contents.masked and nodata is None and dtype.kind != "f"
    # A TIFF tile's sides are multiples of 16.
    rows, columns = (min(tile, length + -length % 16) for length in shape)
    masks: list[bytes] = []

    def pixels() -> Iterator[NDArray[Any]]:
        for _, patch in tiles:
            if masked:
                masks.append(_encode_mask(patch, (rows, columns)))
            yield np.moveaxis(filled(patch, dtype, nodata), 0, -1)

    padded = math.prod(length + -length % tile for length in shape)
    big = needs_bigtiff(padded * (bands * dtype.itemsize + masked / 8))
    extra = [
        "unassalpha" if n == contents.alpha else "unspecified" for n in range(1 + 2 * rgb, bands)
    ]
    layout: dict[str, Any] = {"tile": (rows, columns), "compression": "zlib", "metadata": None}
    with _unwinding(), TiffWriter(path, bigtiff=big, ome=False) as tiff:
        tiff.write(
            pixels(),
            shape=(*shape, bands) if bands > 1 else shape,
            dtype=dtype,
            photometric="rgb" if rgb else "minisblack",
            planarconfig="contig" if bands > 1 else None,
            extrasamples=extra or None,
            compressionargs={"level": 1},
            predictor=dtype.kind == "f" or dtype.itemsize <= 4,
            maxworkers=library_threads(),
            buffersize=_BUFFER_BYTES,
            **tiff_options(contents.tags, tags, big=big),
            **layout,
        )
        next(tiles, None)  # Lets the source of the tiles run to its end.
        if masked:
            tiff.write(
                iter(masks),
                shape=shape,
                dtype=bool,
                photometric="mask",
                subfiletype=FILETYPE.MASK,
                **layout,
            )
    add_directories(path, contents.tags)
    return sidecar


def needs_bigtiff(pixel_bytes: float) -> bool:
    return pixel_bytes > _CLASSIC_TIFF_BYTES


@contextmanager
def _unwinding() -> Iterator[None]:
    """End tifffile's encoders on a failure. Left to the collector, they may print a traceback."""
    try:
        yield
    except BaseException as error:
        traceback.clear_frames(error.__traceback__)
        raise


def _encode_mask(patch: Patch, tile: tuple[int, int]) -> bytes:
    """One tile of the mask, compressed so that all can wait until the image is written."""
    usable = np.zeros(tile, bool)
    _, rows, columns = patch.values.shape
    usable[:rows, :columns] = True if patch.valid is None else patch.valid.all(axis=0)
    return zlib.compress(np.packbits(usable, axis=1).tobytes())


def _metadata(contents: Contents) -> tuple[list[Any], bytes | None]:
    """The tags and the `.aux.xml` file that GDAL writes for these, taken from a one-pixel file.

    GDAL does not write the image itself, because it can meet a full disk without raising.
    """
    place, notes = contents.georeference, contents.annotations
    calibrated = (set(contents.scales), set(contents.offsets)) != ({1}, {0})
    named = contents.band_names or any(contents.tags.gdal)
    if not (place or calibrated or named or notes.control_points or notes.rpcs):
        return [], None
    import rasterio
    from affine import Affine
    from rasterio.control import GroundControlPoint
    from rasterio.crs import CRS

    from blurid.rasters.formats.gdal_calls import quietly

    with quietly(), rasterio.Env(GDAL_PAM_ENABLED=True), TemporaryDirectory() as folder:
        path, sidecar = Path(folder, "model.tif"), Path(folder, "model.tif.aux.xml")
        with rasterio.open(path, "w", "GTiff", 1, 1, contents.bands, dtype="uint16") as model:
            model.scales, model.offsets = contents.scales, contents.offsets
            if contents.band_names:
                model.descriptions = contents.band_names
            for band, items in enumerate(contents.tags.gdal):
                model.update_tags(band, **items)
            if notes.rpcs:
                model.update_tags(ns="RPC", **notes.rpcs)
            if place:
                model.transform = Affine(*place.transform)
            elif notes.control_points:  # A GeoTIFF holds either.
                points = [GroundControlPoint(*point) for point in notes.control_points]
                model.gcps = points, CRS.from_wkt(notes.control_crs) if notes.control_crs else CRS()
            if place and place.crs:
                model.crs = place.crs
        with TiffFile(path) as tiff:
            tags = [tag.astuple() for tag in tiff.pages.first.tags if tag.code in _GEOTIFF_TAGS]
        return tags, sidecar.read_bytes() if sidecar.exists() else None
