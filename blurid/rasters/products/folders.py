"""One file for each band, as HLS, STAC catalogues and people's own scripts leave them."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import PurePosixPath

from blurid.rasters.base import Raster
from blurid.rasters.formats.containers import images_among
from blurid.rasters.locations import Bundle
from blurid.rasters.mask_kinds import CLOUDS, named_in
from blurid.rasters.products.colours import sensor_of
from blurid.rasters.products.product import B8A, Band, Product, Quality, only_one
from blurid.rasters.sampling.exports import find_repeats
from blurid.rasters.sampling.repeats import unrepeated

_COLOUR = (
    r"coastal|blue|green|yellow|red|red[_ -]?edge\d?|nir\d*|[sl]wir\d*|cirrus|pan|panchromatic"
)
_BAND = re.compile(rf"(|.*?[_. -])(?:S[RT]_)?(B\d+A?|band_?\d+|{_COLOUR})(?:[_.-]\d+m)?\.\w+", re.I)
_MOST_FILES = 256


def scenes_among(members: Iterable[str]) -> dict[str, dict[str, str]]:
    """The files whose names end in a band's, by the start of their name and then by that band."""
    scenes: dict[str, dict[str, str]] = defaultdict(dict)
    for member in images_among(members):
        folder, slash, name = member.rpartition("/")
        if (found := _BAND.fullmatch(name)) and not named_in(name):
            band = re.sub(r"^(?:band_?|b)(?=\d)", "B", found[2], flags=re.I)
            scenes[folder + slash + found[1]].setdefault(band, member)
    return scenes


def recognise(bundle: Bundle) -> Product | None:
    """In a folder, images with other names are bands too, and are called by those names."""
    scenes = scenes_among(bundle.members)
    if bundle.kind != "folder" and all(len(files) < 2 for files in scenes.values()):
        return None
    example = f"{bundle.name}/{min(scenes, default='')[:-1]}"
    only_one(bundle, [start[:-1] for start in scenes], f"name one as in '{example}', or use batch")
    start, files = next(iter(scenes.items()), ("", _by_own_names(bundle)))
    if not 0 < len(files) <= _MOST_FILES:
        return None
    from blurid.rasters.opening import open_stored  # It asks this package what a folder is.

    sizes = {}
    for name, member in files.items():
        where = bundle.locate(member)
        with open_stored(where, where.name).raster as raster:
            if raster.bands == 1:
                sizes[name] = _pixel_size(raster)
    if not sizes:
        return None
    unit = units.pop() if len(units := {unit for _, unit in sizes.values()}) == 1 else "units"
    mission, colours = sensor_of(start)
    numbers = _numbered(sizes)
    bands = {
        name: Band(name, number, sizes[name][0], files[name], colours.get(number, ""))
        for name, number in sorted(numbers.items(), key=lambda item: item[1])
    }
    masks = {named_in(m[len(start) :]): m for m in images_among(bundle.members) if start in m}
    quality = [Quality(masks[kind], kind) for kind in CLOUDS if kind in masks]
    return Product(bundle, mission, bands, tuple(quality[:1]), unit=unit, counts=False)


def _by_own_names(bundle: Bundle) -> dict[str, str]:
    """Without the words that all the names start with."""
    members = [m for m in images_among(bundle.members) if "/" not in m and not named_in(m)]
    stems = [PurePosixPath(member).stem for member in members]
    shared = re.sub(r"[^_. -]*$", "", os.path.commonprefix(stems))  # noqa: RUF071
    return {stem[len(shared) :]: member for stem, member in zip(stems, members, strict=True)}


def _numbered(names: Iterable[str]) -> dict[str, int]:
    """By the number in the name. Names with none, or with another's, count after the rest."""
    numbers: dict[str, int] = {}
    others = []
    for name in sorted(names):
        found = re.fullmatch(r"B?(\d+)", name)
        number = B8A if name.upper() == "B8A" else found and int(found[1])
        if number and number not in numbers.values():
            numbers[name] = number
        else:
            others.append(name)
    return numbers | {name: n for n, name in enumerate(others, max([0, *numbers.values()]) + 1)}


def _pixel_size(raster: Raster) -> tuple[float, str]:
    """The height of its own pixels, and the unit of that. Exports often repeat the larger ones."""
    repeats = None if raster.costly else find_repeats(raster, 0)
    own = unrepeated(raster, repeats) if repeats else raster
    if own.georeference is None:
        return float(f"{repeats.lattices[0].step if repeats else 1:.3g}") / raster.shape[0], ""
    from blurid.rasters.grids import pixel_size  # It imports rasterio.

    metres = pixel_size(own.extent, own.georeference)
    height = metres[0] if metres else abs(complex(*own.georeference.transform[1::3]))
    return float(f"{height:.4g}"), "m" if metres else "units"
