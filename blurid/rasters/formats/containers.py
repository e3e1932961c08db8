"""Files and folders that wrap an image: archives, gzip, bzip2 and Zarr."""

import bz2
import gzip
import io
import json
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from blurid.rasters.cache import LARGEST_CHUNK_BYTES
from blurid.rasters.locations import Bundle, Location
from blurid.runtime.errors import InputError, listing

FITS_MAGIC = b"SIMPLE  ="

_FITS = (".fits", ".fit", ".fts", ".fz")
_OWN = (*_FITS, ".npy")  # The formats that GDAL lacks.
_IMAGES = (*_OWN, ".tif", ".tiff", ".jp2", ".img", ".vrt", ".nc", ".h5", ".hdf5", ".ntf")
_PICTURES = (".png", ".jpg", ".jpeg", ".webp", ".bmp", ".gif")
SUFFIXES = (*_IMAGES, ".fits.gz", ".fits.bz2"), _PICTURES


def images_among(names: Iterable[str]) -> list[str]:
    """By their suffixes. Pictures beside an image in a measuring format are previews."""
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    found = ([name for name in names if name.lower().endswith(ends)] for ends in SUFFIXES)
    return next(filter(None, found), [])


def only_image(bundle: Bundle) -> str:
    """The member that is an image."""
    if not (images := images_among(bundle.members)):
        raise InputError(f"{bundle.name} is an archive with no image in it")
    if len(images) > 1:
        raise InputError(
            f"{bundle.name} holds {len(images)} images, {listing(images)}; name one as in "
            f"'/vsi{bundle.kind}/{bundle.name}/{images[0]}'"
        )
    return images[0]


def unwrap(bundle: Bundle, member: str) -> Location | bytes | np.ndarray[Any, Any]:
    """Where GDAL finds a member, or what it holds if it is in a format that GDAL lacks."""
    return _held(bundle, member) if member.lower().endswith(_OWN) else bundle.locate(member)


def named_member(where: Location) -> bytes | np.ndarray[Any, Any] | None:
    """What `where` holds, if it is a member of an archive and in a format that GDAL lacks."""
    if where.inside is None or not where.inside[1].lower().endswith(_OWN):
        return None
    bundle = Bundle.archive(where.inside[0], where.inside[0].name)
    if bundle is None or where.inside[1] not in bundle.members:
        return None
    return _held(bundle, where.inside[1])


def _held(bundle: Bundle, member: str) -> bytes | np.ndarray[Any, Any]:
    content = bundle.read(member, LARGEST_CHUNK_BYTES)
    is_fits = member.lower().endswith(_FITS)
    return content if is_fits else np.lib.format.read_array(io.BytesIO(content))


def gunzip(path: Path, name: str) -> Location | bytes:
    """Likewise for a gzipped file."""
    with path.open("rb") as raw, gzip.open(raw) as file:
        if not file.peek(len(FITS_MAGIC)).startswith(FITS_MAGIC):
            return Location(f"/vsigzip/{path}", name)
        # The last four bytes give the size, though only up to a multiple of 4 GB.
        with path.open("rb") as tail:
            tail.seek(-4, io.SEEK_END)
            stated = int.from_bytes(tail.read(), "little")
        plausible = stated % 2880 == 0  # Otherwise the file is cut short, as reading it will show.
        if not (plausible and stated > LARGEST_CHUNK_BYTES):
            content = file.read(LARGEST_CHUNK_BYTES + 1)
            if len(content) <= LARGEST_CHUNK_BYTES:
                return content
    raise _too_large(name, "gunzip")


def bunzip(path: Path, name: str) -> bytes:
    """The FITS file in a bzip2 one. Nothing can seek in those."""
    with bz2.open(path) as file:
        if (start := file.read(len(FITS_MAGIC))) != FITS_MAGIC:
            raise InputError(f"{name} is packed by bzip2, and is no FITS file; run bunzip2 on it")
        if len(content := start + file.read(LARGEST_CHUNK_BYTES)) > LARGEST_CHUNK_BYTES:
            raise _too_large(name, "bunzip2")
    return content


def _too_large(name: str, command: str) -> InputError:
    return InputError(
        f"{name} can only be read whole, and is above the limit of "
        f"{LARGEST_CHUNK_BYTES >> 20} MB; run {command} on it"
    )


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in (".zarray", ".zgroup", "zarr.json"))


def zarr_array(path: Path, name: str) -> Any | None:
    """The array of a store in Zarr's format 3, which GDAL cannot read. None for format 2."""
    if not (path / "zarr.json").is_file():
        return None
    if not find_spec("zarr"):
        raise InputError(f"{name} is in Zarr's format 3; pip install zarr to read it")
    import zarr

    if _zarr_node(path).get("node_type") == "group":
        nodes = {child.parent: _zarr_node(child.parent) for child in path.glob("*/zarr.json")}
        images = sorted(at.name for at, node in nodes.items() if len(node.get("shape", ())) >= 2)
        if len(images) != 1:
            raise InputError(
                f"{name} holds {len(images)} images"
                + (f", {listing(images)}; name one as in '{name}/{images[0]}'" if images else "")
            )
        path /= images[0]
    # Coordinates and a CRS are arrays beside the image, which xarray knows how to attach.
    labelled = _zarr_node(path).get("dimension_names") and (path.parent / "zarr.json").is_file()
    if not (labelled and find_spec("xarray")):
        return zarr.open_array(path, mode="r")
    import xarray

    options: dict[str, Any] = {"consolidated": False, "chunks": None, "decode_coords": "all"}
    return xarray.open_zarr(path.parent, mask_and_scale=False, **options)[path.name]


def _zarr_node(path: Path) -> dict[str, Any]:
    return dict(json.loads((path / "zarr.json").read_bytes()))
