"""Satellite products as they are delivered, read in place: one file for each band, and masks."""

import os
import re
from pathlib import Path

from blurid.rasters.formats.containers import is_zarr
from blurid.rasters.locations import Bundle, locate
from blurid.rasters.products import folders, landsat, sentinel2
from blurid.rasters.products.product import Product
from blurid.runtime.errors import reading

__all__ = ["Product", "find_product"]

_METADATA = re.compile(r"(?:(.+_)MTL\.(?:txt|xml|json)|MTD_\w+\.xml|manifest\.safe)", re.I)
# A folder may hold anything, so only the places where products keep their files are listed.
_GRANULES = ("", "GRANULE/*/", "*.SAFE/GRANULE/*/")
_PLACES = ["*", *(f"{at}{end}" for at in _GRANULES for end in ("*_DATA/*", "IMG_DATA/*/*"))]


def find_product(source: object) -> Product | None:
    """The product in a folder or an archive, or that a metadata file describes. Else None.

    One of several in a folder is named by the start of its files' names.
    """
    if not isinstance(source, str | os.PathLike):
        return None
    where = locate(source)
    if where.path is None or where.part is not None:
        return None
    with reading(where.name):
        if (bundle := _bundle(where.path, where.name)) is None:
            return None
        found = sentinel2.recognise(bundle) or landsat.recognise(bundle)
        return found or folders.recognise(bundle)


def _bundle(path: Path, name: str) -> Bundle | None:
    if path.is_dir():
        return None if is_zarr(path) else _folder(path, name, "")
    if not path.is_file():
        files = _folder(path.parent, name, path.name) if path.parent.is_dir() else None
        starts = folders.scenes_among(files.members if files else ())
        whole = [start for start in starts if start[:-1] == path.name]
        return _folder(path.parent, name, whole[0]) if whole else None
    if metadata := _METADATA.fullmatch(path.name):
        return _folder(path.parent, name, metadata[1] or "")
    return Bundle.archive(path, name)


def _folder(path: Path, name: str, prefix: str) -> Bundle:
    found = (file.relative_to(path).as_posix() for place in _PLACES for file in path.glob(place))
    return Bundle(path, name, "folder", tuple(sorted(f for f in found if f.startswith(prefix))))
