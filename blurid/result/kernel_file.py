"""The kernel file: an ordinary floating-point TIFF or FITS image that carries the fit's record."""

import json
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from numpy.typing import NDArray

from blurid.runtime.errors import InputError, quiet
from blurid.runtime.outputs import FITS_SUFFIXES, PathLike, atomic, check_output, check_suffix

FORMAT, VERSION = "blurid-kernel", 3
FITS_MAGIC = b"SIMPLE"

_EXTENSION, _COLUMN = "BLURID", "RECORD"

Taps = NDArray[np.float64]
Record = dict[str, Any]


def write(path: PathLike, taps: Taps, record: Record, *, overwrite: bool) -> None:
    check_output(path, overwrite=overwrite)
    check_suffix(path)
    with atomic(path) as draft, draft.open("wb") as file:
        if draft.suffix.lower() == ".npy":
            np.save(file, taps)
        elif draft.suffix.lower() in FITS_SUFFIXES:
            write_fits(file, taps, record)
        else:
            tifffile.imwrite(
                file,
                taps,
                photometric="minisblack",
                planarconfig="separate" if len(record["bands"]) > 1 else None,
                metadata={"blurid": record},
                ome=False,
            )


def read(path: PathLike) -> tuple[Taps, Record] | None:
    """The taps and the record of a kernel file, or None for any other file."""
    with Path(path).open("rb") as file:
        magic = file.read(len(FITS_MAGIC))
        file.seek(0)
        if magic == FITS_MAGIC:
            return _read_fits(path, file)
        if magic[:2] not in (b"II", b"MM"):
            return None
        with tifffile.TiffFile(file) as tiff:
            description = tiff.pages.first.description
            if FORMAT not in description:
                return None
            record = json.loads(description)["blurid"]
            _check_version(path, record["version"])
            return tiff.asarray().astype(float), record


def write_fits(file: BinaryIO, taps: Taps, record: Record | None) -> None:
    """The taps are the primary image, and the record is the one cell of a table after it."""
    from astropy.io import fits

    units = [fits.PrimaryHDU(taps)]
    if record is not None:
        units[0].header[_EXTENSION] = record["version"], "Kernel format; the record follows"
        text = json.dumps(record)
        column = fits.Column(_COLUMN, f"{len(text)}A", array=[text])
        units.append(fits.BinTableHDU.from_columns([column], name=_EXTENSION))
    fits.HDUList(units).writeto(file)


def _read_fits(path: PathLike, file: BinaryIO) -> tuple[Taps, Record] | None:
    from astropy.io import fits
    from astropy.utils.exceptions import AstropyWarning

    with quiet(AstropyWarning), fits.open(file, memmap=False) as units:
        if _EXTENSION not in units:
            if _EXTENSION in units[0].header:
                raise InputError(f"{path} is truncated: the record after its taps is missing")
            return None
        record = json.loads(units[_EXTENSION].data[_COLUMN][0])
        _check_version(path, record["version"])
        return units[0].data.astype(float), record


def _check_version(path: PathLike, version: Any) -> None:
    if version not in range(1, VERSION + 1):
        raise InputError(
            f"{path} has kernel format {version!r}, and this blurid reads up to {VERSION}; "
            "upgrade blurid"
        )
