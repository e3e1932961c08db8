"""What a file on a server brings with it: its side files. And what a VRT reads from servers."""

import html
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from rasterio.errors import RasterioIOError

from blurid.rasters.formats.gdal_calls import LISTING, attempt, is_set, opened
from blurid.rasters.locations import Location, locate

_SOURCE = re.compile(r"<Source(?:Filename|Dataset)\b[^>]*>([^<]+)<")
_FILE = re.compile(r"[\w+]+://|/vsi(?!curl\?)")  # Not a variable, nor GDAL's own options.
_WRAPPED = re.compile(r"/vsi(zip|tar|gzip)|(zip|tar|gzip)\+")
_TRANSIENT = re.compile(r"response code: (5\d\d|429|0\b)|curl error", re.I)
_ABSENT = re.compile(r"response code: 4|not exist|no such|denied|forbidden|not found", re.I)
_HEADERS = {"tif": ("tfw",), "tiff": ("tfw",), "jp2": (), "png": ("pgw",), "jpg": ("jgw",)}


def servers_behind(path: Path, seen: frozenset[Path] = frozenset()) -> Iterator[str]:
    """The URLs that a VRT reads, itself or through other VRTs. None for any other file."""
    if path in seen or not path.is_file():
        return
    with path.open("rb") as file:
        if b"<VRTDataset" not in (start := file.read(1024)):
            return
        text = (start + file.read()).decode(errors="replace")
    for address in dict.fromkeys(map(html.unescape, _SOURCE.findall(text))):
        if locate(address).remote:
            yield address
        elif address.lower().endswith(".vrt"):
            yield from servers_behind((path.parent / address).resolve(), seen | {path})


def side_files(where: Location) -> dict[str, Location]:
    """Those that the server has, by their suffixes.

    GDAL's own search takes a dozen requests, during which rasterio stops every other thread.
    """
    address, mark, query = where.address.partition("?")
    stem, dot, suffix = address.rpartition(".")
    stem = stem if dot and "/" not in suffix else address
    if not _FILE.match(where.address) or is_set(LISTING) or suffix.lower() == "vrt":
        return {}
    names = [f"{address}.msk", f"{address}.aux.xml"]
    names += [f"{stem}.{end}" for end in _HEADERS.get(suffix.lower(), ("hdr", "prj"))]
    names += [] if suffix.lower() in _HEADERS else [f"{address}.hdr"]
    places = (replace(where, address=name + mark + query, name=locate(name).name) for name in names)
    return {place.name.rpartition(".")[2]: place for place in places if _exists(place)}


def with_side_files(where: Location, found: dict[str, Location]) -> Location:
    """`where`, with the settings under which GDAL reads those and asks for no others."""
    settings = {LISTING: "TRUE"}
    if not _WRAPPED.search(where.address):
        names = (place.address.rpartition("/")[2] for place in (where, *found.values()))
        settings["CPL_VSIL_CURL_ALLOWED_EXTENSIONS"] = ",".join(names)
    return replace(where, settings=settings | where.settings)


def _exists(where: Location) -> bool:
    def ask() -> bool:
        try:
            opened(where.address).close()
        except RasterioIOError as error:
            if _TRANSIENT.search(str(error)):
                raise
            return not _ABSENT.search(str(error))
        return True

    return attempt(where, ask)
