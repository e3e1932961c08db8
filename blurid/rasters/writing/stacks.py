"""A microscope's stack as ImageJ, OME or tifffile wrote it: uncompressed, a page to each plane."""

import math
import re
from functools import partial
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import tifffile

from blurid.rasters.writing.geotiff import needs_bigtiff
from blurid.rasters.writing.raw import write_pixels
from blurid.rasters.writing.tags import Stack
from blurid.rasters.writing.tiff_tags import add_directories, tiff_options
from blurid.rasters.writing.values import Contents, Tiles, filled

_IMAGEJ_TYPES = ("uint8", "uint16", "int16", "float32")
_OME_TYPES = {"float32": "float", "float64": "double"}
_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack", "shape", "truncated")
_NODATA_TAG = 42113


def is_whole(stack: Stack, contents: Contents) -> bool:
    """Whether the image still has every plane of `stack`, and nothing that only a GeoTIFF holds."""
    planar = stack.axes.endswith(("YX", "YXS"))
    sides = tuple(stack.shape[stack.axes.find(axis)] for axis in "YX")
    complete = math.prod(stack.shape) == contents.bands * math.prod(contents.shape)
    return planar and complete and sides == contents.shape and contents.georeference is None


def write_stack(path: Path, tiles: Tiles, contents: Contents, stack: Stack, name: str) -> None:
    """`name` is the one that the file will have, which OME's metadata repeats."""
    samples = stack.shape[-1] if stack.axes.endswith("S") else 1
    colour = samples >= 3 or ("S" in stack.axes and contents.rgb)
    big = needs_bigtiff(math.prod(stack.shape) * contents.dtype.itemsize)
    layout: dict[str, Any] = {"ome": False, "bigtiff": big}
    if stack.kind == "ome":
        layout |= {"description": _ome(stack.metadata, contents, name).encode(), "metadata": None}
    else:
        kept = {key: held for key, held in stack.metadata.items() if key not in _LAYOUT}
        layout |= {"metadata": kept | {"axes": stack.axes}}
        fits = contents.dtype == "uint8" if colour else contents.dtype.name in _IMAGEJ_TYPES
        if stack.kind == "imagej" and fits:
            layout |= {"imagej": True, "bigtiff": False, "truncate": big}
        elif stack.kind == "imagej":  # The rest is binary, and only ImageJ's own tags hold it.
            layout["metadata"] = {
                key: held
                for key, held in layout["metadata"].items()
                if isinstance(held, str | int | float)
            }
    nodata = [] if contents.nodata is None else [(_NODATA_TAG, "s", 0, f"{contents.nodata}", True)]
    place = tifffile.imwrite(
        path,
        shape=stack.shape,
        dtype=contents.dtype,
        photometric="rgb" if colour else "minisblack",
        planarconfig="contig" if samples > 1 else "separate" if "S" in stack.axes else None,
        returnoffset=True,
        **layout,
        **tiff_options(contents.tags, nodata, big=layout["bigtiff"]),
    )
    assert place is not None
    with path.open("r+b") as file:
        file.seek(place[0])
        stored = partial(filled, dtype=contents.dtype, nodata=contents.nodata)
        write_pixels(file, tiles, stored, contents.shape, samples=samples)
    add_directories(path, contents.tags)


def _ome(xml: str, contents: Contents, name: str) -> str:
    """The description of the first image, for these pixels in this file."""
    images = list(re.finditer(r"<(\w+:)?Image\b.*?</(\w+:)?Image>", xml, re.S))
    xml = xml[: images[0].end()] + xml[images[-1].end() :] if images else xml
    kind = _OME_TYPES.get(contents.dtype.name, contents.dtype.name)
    if not re.search(rf'<(\w+:)?Pixels\b[^>]*\sType="{kind}"', xml):
        xml = re.sub(r'(<(\w+:)?Pixels\b[^>]*\sType=)"\w+"', rf'\1"{kind}"', xml)
        xml = re.sub(r'\sSignificantBits="\d+"', "", xml)
    xml = re.sub(r'BigEndian="true"', 'BigEndian="false"', xml)
    xml = re.sub(r'(?<=FileName=)"[^"]*"', lambda _: quoteattr(name), xml)
    # The planes were read in their logical order, whatever that of the pages was.
    planes = r"(<(\w+:)?TiffData\b(?:[^>]*/>|.*?</(?:\w+:)?TiffData>)\s*)+"
    return re.sub(planes, lambda found: f"<{found[2] or ''}TiffData/>", xml, flags=re.S)
