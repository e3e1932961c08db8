"""Calling GDAL: strictly, in silence, and with a few more tries over a network."""

import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from pathlib import Path
from typing import Any, TypeVar

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from blurid.rasters.locations import Location
from blurid.runtime.errors import InputError, quiet, reading, redacted

T = TypeVar("T")

# Otherwise a truncated JPEG or PNG is read without complaint, and its lost rows are made up.
_STRICT = {"GDAL_ERROR_ON_LIBJPEG_WARNING": True, "GDAL_PNG_WHOLE_IMAGE_OPTIM": False}
_ARCHIVES = {"CPL_VSIL_GZIP_WRITE_PROPERTIES": False}  # Else GDAL leaves an index beside the input.
LISTING = "GDAL_DISABLE_READDIR_ON_OPEN"
# A connection that stalls counts as failed. The user's own settings win.
_NETWORK = {
    "GDAL_HTTP_CONNECTTIMEOUT": "20",
    "GDAL_HTTP_LOW_SPEED_TIME": "30",
    "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
}
_PAUSES = (0.25, 1.0, 3.0)  # In seconds, before each further try.
_FINAL = re.compile(
    r"response code: 40[0134]"
)  # GDAL calls a first read that fails "not recognized".


@contextmanager
def quietly() -> Iterator[None]:
    """A block in which to open datasets, with or without georeferencing, and print nothing."""
    with quiet(NotGeoreferencedWarning), rasterio.Env():
        yield


def opened(address: Path | str) -> Any:
    """The rasterio dataset at an address."""
    with quietly():
        return rasterio.open(address)


def callers_settings() -> dict[str, Any]:
    """Those of the `rasterio.Env` that this thread is in, which no other thread would see."""
    return dict(rasterio.env.getenv()) if rasterio.env.hasenv() else {}


def is_set(name: str) -> bool:
    return name in os.environ or name in callers_settings()


def attempt(where: Location, action: Callable[[], T], **options: Any) -> T:
    """`action` in GDAL's environment for `where`. Over a network it gets a few more tries."""
    if where.remote:
        options |= _NETWORK | ({} if where.behind else {LISTING: "EMPTY_DIR"})
    options = {k: v for k, v in options.items() if k not in os.environ}
    options |= where.settings | _STRICT | _ARCHIVES
    if not where.remote:
        with reading(where.name), _environment(options):
            return action()
    for pause in (*_PAUSES, None):
        try:
            with _environment(options):
                return action()
        except (RasterioError, CPLE_BaseError) as error:
            cause = " ".join(str(error.__cause__ or error).split())
        cause = reduce(redacted, (where.address, *where.behind), cause)
        if pause is None or _FINAL.search(cause):
            break
        time.sleep(pause)
        options["CPL_VSIL_CURL_NON_CACHED"] = "/vsi"  # GDAL would remember the failure.
    # Raised out here, it has no context that could show the address.
    tries = f" in {len(_PAUSES) + 1} tries" if pause is None else ""
    raise InputError(f"cannot read {where.name}{tries}: {cause}")


@contextmanager
def _environment(options: dict[str, Any]) -> Iterator[None]:
    with rasterio.Env():
        rasterio.env.setenv(**options)  # `Env` itself refuses the keys of a caller's AWS session.
        yield
