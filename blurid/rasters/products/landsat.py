"""Landsat Level-1 of any collection, and Level-2 of Collection 2."""

import re

from blurid.rasters.locations import Bundle
from blurid.rasters.mask_kinds import named_in, saturation_bit
from blurid.rasters.products.colours import sensor_of
from blurid.rasters.products.product import Band, Product, Quality, only_one

_IMAGE = re.compile(r"((?:.*/)?L([COTEM])\d[^/]*?)_(?:S[RT]_)?(B(\d+)(_VCID_\d)?)\.TIFF?", re.I)
_PANCHROMATIC = 8
_HIGH_GAIN = 9  # The number of Landsat 7's second thermal band, B6_VCID_2.
_FLAGGED = range(1, 8)  # The bands whose bit in QA_RADSAT is the same for every sensor.


def recognise(bundle: Bundle) -> Product | None:
    images = [found for found in map(_IMAGE.fullmatch, bundle.members) if found]
    if not images:
        return None
    only_one(bundle, [found[1] for found in images], "give the MTL file of one")
    bands, (_, colours) = [], sensor_of(scene := images[0][1])
    for found in images:
        name = found[3].upper()
        number = _HIGH_GAIN if name.endswith("VCID_2") else int(found[4])
        metres = 60 if found[2].upper() == "M" else 15 if number == _PANCHROMATIC else 30
        bands.append(Band(name, number, metres, found[0], colours.get(number, "")))
    bands.sort(key=lambda band: band.number)

    members = {member.upper(): member for member in bundle.members}
    quality = []
    for end in ("QA_PIXEL", "BQA"):
        if clouds := members.get(f"{scene}_{end}.TIF".upper()):
            quality.append(Quality(clouds, named_in(clouds.rpartition("/")[2])))
    if flags := members.get(f"{scene}_QA_RADSAT.TIF".upper()):
        flagged = [band for band in bands if band.number in _FLAGGED]
        quality += [Quality(flags, saturation_bit(b.number - 1), b.name) for b in flagged]
    return Product(bundle, "Landsat", {band.name: band for band in bands}, tuple(quality))
