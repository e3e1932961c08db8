"""When a scene was taken, and by what: from its header, or else from its name."""

import re
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from blurid.batch import dates
from blurid.rasters.locations import locate
from blurid.rasters.opening import open_stored
from blurid.rasters.products import find_product
from blurid.runtime.errors import BluridWarning, InputError, quiet

_SENSORS = {
    r"(?<![A-Za-z\d])S2([A-D])_": "Sentinel-2{}",
    r"(?<![A-Za-z\d])L[COTEM]0?(\d)(?:_L[12]|\d{13})": "Landsat {}",
    r"HLS\.([LS]30)": "HLS {}",
}
# In order of trust. A TIFF's own date is often that of its processing.
_TAKEN = ("DATE-OBS", "EXIF_DateTimeOriginal", "SENSING_TIME", "DATE_ACQUIRED", "ACQUISITION_DATE")
_WRITTEN = ("TIFFTAG_DATETIME", "EXIF_DateTime")
_INSTRUMENT = ("INSTRUME", "EXIF_Model", "SPACECRAFT_NAME", "SPACECRAFT_ID", "TELESCOP")


def provenance(source: str) -> tuple[datetime | None, str]:
    """What is not known is None or empty. A scene that cannot be read still has its name."""
    where, tags = locate(source), dict[str, str]()
    names = [*reversed(re.split(r"[/\\]", where.name)[-2:]), where.name]
    with suppress(InputError, OSError), quiet(BluridWarning):
        if product := find_product(source):
            names[:0] = reversed(next(iter(product.bands.values())).member.split("/"))
        elif where.path is not None:
            tags = _tags(source, where.path)
    found = [
        *(dates.parse(tags.get(key, "")) for key in _TAKEN),
        *map(dates.in_name, names),
        *(dates.parse(tags.get(key, "")) for key in _WRITTEN),
    ]
    sensors = [tags.get(key, "") for key in _INSTRUMENT]
    for pattern, form in _SENSORS.items():
        sensors += [form.format(named[1]) for name in names if (named := re.search(pattern, name))]
    return next(filter(None, found), None), next(filter(None, sensors), "")


def _tags(source: str, path: Path) -> dict[str, str]:
    with open_stored(source, source).raster as raster:
        header = raster.annotations.fits_header
    if header:
        from astropy.io import fits

        cards = [fits.Header.fromstring(header)]
        with suppress(OSError):  # An extension inherits from the primary header.
            cards.insert(0, fits.getheader(path))
        return {key: str(h[key]) for h in cards for key in (*_TAKEN, *_INSTRUMENT) if key in h}
    from blurid.rasters.formats.gdal_calls import opened

    with opened(path) as dataset:
        return {**dataset.tags(), **dataset.tags(ns="EXIF")}
