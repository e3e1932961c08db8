"""Reading a bare kernel from the files that other programs write. The content tells the format."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from numpy.typing import NDArray

from blurid.filtering.tables import read_table
from blurid.result.kernel_file import FITS_MAGIC
from blurid.runtime.errors import InputError, listing, quiet

_MOST_TAPS = 1 << 26  # A kernel that was padded to the size of its image has many.
_USUAL_NAMES = ("psf", "kernel", "k", "h", "f", "ker", "blur")
_PICTURES = (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"BM", b"P5", b"P2", b"RIFF")
_PIXEL_SCALES = ("PIXELSCL", "PIXSCALE", "PIXSCAL1", "SECPIX")  # In arcseconds.
_SUITABLE = "give a TIFF, FITS, PNG, MAT, .npy, .npz, text or CSV file"


class Bare(NamedTuple):
    """Taps, with what their file says of them."""

    taps: Any
    unitless: bool = False
    """Whether they were scaled to fill the range of a picture, so that their sum means nothing."""
    oversampling: float | None = None
    tap_angles: tuple[float, float] | None = None


def read_bare(path: Path, part: str | None) -> Bare:
    """`part` names an extension or a variable, for a file that holds several arrays."""
    with path.open("rb") as file:
        magic = file.read(16)
    if magic.startswith((FITS_MAGIC, b"\x1f\x8b", b"BZh")):
        return _read_fits(path, part)
    if magic.startswith(b"PK"):
        with np.load(path) as arrays:
            return Bare(_chosen(dict(arrays), path, part))
    if magic.startswith(b"MATLAB") or (path.suffix.lower() == ".mat" and b"\0" in magic):
        return Bare(_chosen(_variables(path, magic), path, part))
    if part is not None:
        raise InputError(f"{path} holds one array; only FITS, MAT and .npz take a name in brackets")
    if magic.startswith(b"\x93NUMPY"):
        return Bare(np.load(path, mmap_mode="r"))
    if magic[:2] in (b"II", b"MM"):
        return _read_tiff(path)
    if magic.startswith(_PICTURES):
        return _read_picture(path)
    if (table := read_table(path)) is None:
        raise InputError(f"{path} is not a kernel file; {_SUITABLE}")
    return Bare(table)


def check_shape(shape: tuple[int, ...], name: str) -> None:
    if not 2 <= len(shape) <= 5 or 0 in shape:
        raise InputError(
            f"{name} must be shaped ([grid rows, grid columns,] [bands,] rows, columns), "
            f"got {shape}"
        )
    if math.prod(shape) > _MOST_TAPS:
        raise InputError(f"{name} is {shape[-2]} x {shape[-1]}; is it an image, not a kernel?")


def pixel_angles(header: Any) -> tuple[float, float] | None:
    """A FITS header's pixel scale down and across, in arcseconds, if it has one."""
    from astropy.utils.exceptions import AstropyWarning
    from astropy.wcs import WCS
    from astropy.wcs.utils import proj_plane_pixel_scales

    try:
        with quiet(AstropyWarning):
            system = WCS(header, naxis=2)
        if system.has_celestial:
            across, down = 3600 * proj_plane_pixel_scales(system)
            return float(down), float(across)
    except (ValueError, KeyError, MemoryError):  # The last is how wcslib reports some bad cards.
        pass
    stated = next(filter(None, (_positive(header, key) for key in _PIXEL_SCALES)), None)
    return (stated, stated) if stated else None


def _positive(header: Any, key: str) -> float | None:
    value = header.get(key)
    return float(value) if type(value) in (int, float) and value > 0 else None


def _read_fits(path: Path, part: str | None) -> Bare:
    from astropy.io import fits
    from astropy.utils.exceptions import AstropyWarning

    with quiet(AstropyWarning), fits.open(path, memmap=False) as units:
        images = {n: unit for n, unit in enumerate(units) if unit.is_image and unit.shape}
        if not images:
            raise InputError(f"{path} holds no image, so it is not a kernel")
        word, _, version = (piece.strip() for piece in (part or "PSF").upper().partition(","))
        named = [
            unit
            for n, unit in images.items()
            if word in (str(n), unit.name.upper()) and version in ("", str(unit.ver))
        ]
        if part is not None and not named:
            known = listing(f"[{n}] {unit.name}".strip() for n, unit in images.items())
            raise InputError(f"{path} has no image [{part}]; it has {known}")
        unit = (named or list(images.values()))[0]
        check_shape(unit.shape, str(path))
        header = unit.header
        return Bare(np.array(unit.data), False, _positive(header, "OVERSAMP"), pixel_angles(header))


def _variables(path: Path, magic: bytes) -> dict[str, Any]:
    """A MAT file's. MATLAB keeps colours along the last axis."""
    from scipy.io import loadmat

    if magic.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path} is a MAT file of version 7.3; save it again with -v7")
    arrays = {name: held for name, held in loadmat(path).items() if isinstance(held, np.ndarray)}
    return {
        name: np.moveaxis(held, -1, 0) if held.ndim == 3 else held for name, held in arrays.items()
    }


def _chosen(arrays: Mapping[str, NDArray[Any]], path: Path, part: str | None) -> NDArray[Any]:
    """The array that is named, or the only one that could be a kernel or is called like one."""
    if part is not None:
        if part not in arrays:
            raise InputError(f"{path} has no variable {part}; it has {listing(arrays)}")
        return arrays[part]
    fit = [n for n, each in arrays.items() if each.dtype.kind in "buif" and each.ndim > 1]
    fit = [name for name in fit if arrays[name].size > 1]
    if not fit:
        raise InputError(f"{path} holds no matrix of real numbers, so it is not a kernel")
    if len(likely := [name for name in fit if name.lower() in _USUAL_NAMES] or fit) > 1:
        raise InputError(
            f"{path} holds several arrays, {listing(likely)}; "
            f"name the kernel as in '{path}[{likely[0]}]'"
        )
    return arrays[likely[0]]


def _read_tiff(path: Path) -> Bare:
    with tifffile.TiffFile(path) as tiff:
        series = tiff.series[0]
        check_shape(series.shape, str(path))
        if "Z" in series.axes:
            raise InputError(f"{path} is a z-stack, and a kernel is flat; save the plane in focus")
        # Other programs interleave bands, which puts them last.
        taps = series.asarray()
        return Bare(np.moveaxis(taps, -1, -3) if series.axes == "YXS" else taps)


def _read_picture(path: Path) -> Bare:
    """One kernel if it is grey, and else one for each colour. What is transparent is 0."""
    import imagecodecs
    from PIL import Image

    with Image.open(path) as picture:
        check_shape(picture.size, str(path))
        if picture.format == "PNG":  # Pillow would keep only 8 bits of 16 in colour.
            pixels = imagecodecs.png_decode(path.read_bytes())
        else:
            pixels = np.asarray(picture.convert("RGB") if picture.mode == "P" else picture)
    planes = np.moveaxis(np.atleast_3d(pixels), -1, 0).astype(float)
    if len(planes) in (2, 4):
        planes = planes[:-1] * planes[-1]
    return Bare(planes[0] if (planes == planes[0]).all() else planes, unitless=True)
