"""Sentinel-2 Level-1C and Level-2A, in the SAFE layout."""

import re
from typing import Any
from xml.etree import ElementTree

from blurid.rasters.locations import Bundle
from blurid.rasters.mask_kinds import CLASSI, SCL
from blurid.rasters.products.colours import sensor_of
from blurid.rasters.products.product import B8A, Band, Product, Quality, only_one

_METRES = {
    **{"B01": 60, "B02": 10, "B03": 10, "B04": 10, "B05": 20, "B06": 20, "B07": 20},
    **{"B08": 10, "B8A": 20, "B09": 60, "B10": 60, "B11": 20, "B12": 20, "SCL": 20},
}
_SATURATION = 32767  # Reflectances are clipped to 15 bits, and the flag for saturation is 65535.
_IMAGE = re.compile(
    r"(.*)IMG_DATA/(?:R\d\dm/)?(?:[^/]*_)?(B\d\d|B8A|SCL)(?:_L2A_TL_[^/]*?)?(?:_(\d\d)m)?"
    r"\.(?:jp2|tiff?)",
    re.I,
)
# Level-1C has had a raster of clouds since processing baseline 04.00, and polygons before. Until
# December 2016 the names were longer.
_CLOUDS = {r"MSK_CLASSI_B00\.(jp2|tiff?)$": CLASSI, r"MSK_CLOUDS_[^/]*B00[^/]*\.gml$": None}


def recognise(bundle: Bundle) -> Product | None:
    images = [found for found in map(_IMAGE.fullmatch, bundle.members) if found]
    only_one(bundle, [found[1] for found in images], "unpack it, and give one of those folders")
    bands, (_, colours) = {}, sensor_of("S2A_")
    for name, native in _METRES.items():
        # Level-2A repeats a band at other sizes. Those are resampled, so they have another blur.
        sizes = {int(found[3] or native): found[0] for found in images if found[2].upper() == name}
        if sizes:
            metres = native if native in sizes else min(sizes)
            number = int(name[1:]) if name[1:].isdecimal() else B8A
            bands[name] = Band(name, number, metres, sizes[metres], colours[number])
    classes = bands.pop("SCL", None)
    if not bands:
        return None
    masks = [Quality(classes.member, SCL)] if classes else []
    for end, kind in _CLOUDS.items():
        masks += [Quality(m, kind) for m in bundle.members if re.search(end, m, re.I)]
    return Product(bundle, "Sentinel-2", bands, tuple(masks[:1]), saturation=_SATURATION)


def cloud_polygons(gml: bytes) -> list[dict[str, Any]]:
    """The opaque and the cirrus clouds of a GML mask, as GeoJSON in the granule's CRS."""
    polygons = []
    for polygon in ElementTree.fromstring(gml).iterfind(".//{*}Polygon"):
        rings = []
        for ring in polygon.iterfind(".//{*}posList"):
            numbers = [float(number) for number in (ring.text or "").split()]
            step = int(ring.get("srsDimension", 2))
            rings.append(list(zip(numbers[::step], numbers[1::step], strict=True)))
        polygons.append({"type": "Polygon", "coordinates": rings})
    return polygons
