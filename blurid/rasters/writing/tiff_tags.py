"""A camera's tags in a TIFF file, for every writer of one."""

import struct
from pathlib import Path
from typing import Any

from tifffile import TiffFile

from blurid.rasters.writing.tags import EXIF, GPS, TEXTS, Tags

_SOFTWARE, _XMP = 305, 700
_STAND_INS = {EXIF: EXIF - 1, GPS: GPS - 1}  # Tifffile writes no pointer to a directory.


def tiff_options(tags: Tags, extra: list[Any], *, big: bool) -> dict[str, Any]:
    """Keywords for tifffile, with these `extra` tags. `add_directories` must follow."""
    exif, extra = tags.exif or {}, list(extra)
    texts = {code: exif[code] for code in TEXTS if isinstance(exif.get(code), str)}
    options: dict[str, Any] = {"software": texts.pop(_SOFTWARE, "tifffile.py").encode()}
    extra += [(code, "s", 0, text.encode(), True) for code, text in texts.items()]
    if tags.xmp:
        extra.append((_XMP, "B", len(tags.xmp), tags.xmp, True))
    pointer = "Q" if big else "I"
    extra += [(other, pointer, 1, 0, True) for code, other in _STAND_INS.items() if exif.get(code)]
    if tags.resolution:
        options |= {"resolution": tags.resolution[:2], "resolutionunit": tags.resolution[2]}
    return options | {"extratags": extra, "iccprofile": tags.icc or None}


def add_directories(path: Path, tags: Tags) -> None:
    """Append the EXIF and GPS directories to a finished file, and point its first page at them."""
    if not (wanted := {code: held for code in _STAND_INS if (held := (tags.exif or {}).get(code))}):
        return
    from PIL.TiffImagePlugin import ImageFileDirectory_v2

    with TiffFile(path) as tiff:
        entries = {code: tiff.pages.first.tags[_STAND_INS[code]] for code in wanted}
        order, pointer = tiff.byteorder, tiff.tiff.offsetformat
    with path.open("r+b") as file:
        header = file.read(2 * struct.calcsize(pointer))
        for code, entry in entries.items():
            directory = ImageFileDirectory_v2(header, group=code)
            directory.update(wanted[code])
            start = file.seek(file.seek(0, 2) + 1 & ~1)
            file.write(directory.tobytes(start))
            file.seek(entry.offset)
            file.write(struct.pack(f"{order}H", code))
            file.seek(entry.valueoffset)
            file.write(struct.pack(pointer, start))
