"""How two images of the sky lie on each other, by their World Coordinate Systems."""

from typing import Any

import numpy as np
from astropy.io.fits import HDUList, Header, PrimaryHDU
from astropy.utils.exceptions import AstropyWarning
from astropy.wcs import WCS

from blurid.rasters.base import Georeference, Raster
from blurid.runtime.diagnostics import warn
from blurid.runtime.errors import InputError, quiet

_LATTICE = np.linspace(0, 1, 33)
# The last is how wcslib reports some bad cards.
_UNUSABLE = (ValueError, KeyError, TypeError, AttributeError, MemoryError)
_WORTH_A_WORD = 0.5  # In blurred pixels.


def sharp_grid(sharp: Raster, blurred: Raster) -> Georeference | None:
    """The sharp image's grid, if x and y are the blurred image's column and row.

    It is the affine map that best fits both systems, distortions included, where they overlap.
    None unless both images have a celestial system.
    """
    try:
        with quiet(AstropyWarning):
            fine, coarse = _system(sharp), _system(blurred)
            if fine is None or coarse is None:
                return None
            from_sharp = _shared(sharp, fine, blurred, coarse)
            from_blurred = _shared(blurred, coarse, sharp, fine)
    except _UNUSABLE as error:
        warn(
            "wcs-unused",
            f"the WCS of {sharp.name} and {blurred.name} cannot be compared "
            f"({' '.join(str(error).split())[:120]}), so their corners are taken to coincide; "
            "pass --ratio to confirm that, or resample the sharp image onto the other",
        )
        return None
    corners = np.vstack([from_sharp, from_blurred[:, [2, 3, 0, 1]]])
    design = np.column_stack([corners[:, :2], np.ones(len(corners))])
    terms, _, rank, _ = np.linalg.lstsq(design, corners[:, 2:])
    if rank < 3:
        raise InputError(
            f"{sharp.name} and {blurred.name} do not overlap on the sky; "
            "if their WCS is wrong and their corners coincide, pass --ratio"
        )
    if (rest := abs(design @ terms - corners[:, 2:]).max()) > _WORTH_A_WORD:
        warn(
            "wcs-distortion",
            f"the distortions in the WCS of {sharp.name} and {blurred.name} differ by up to "
            f"{rest:.1f} pixels, which are left to the alignment; if the kernel is too wide, "
            "resample the sharp image onto the other first",
        )
    a, b, c, d, e, f = terms.T.ravel().round(9).tolist()
    return Georeference((a, b, c, d, e, f), None)


def _system(raster: Raster) -> Any | None:
    notes = raster.annotations
    header = Header.fromstring(notes.fits_header)
    tables = HDUList.fromstring(PrimaryHDU().header.tostring().encode() + notes.fits_extensions)
    system = WCS(header, tables, naxis=2)
    return system if system.has_celestial else None


def _shared(image: Raster, system: Any, other: Raster, others: Any) -> np.ndarray[Any, Any]:
    """Points of `image` that `other` shows too: x and y in the one, then in the other."""
    x, y = (axis.ravel() for axis in np.meshgrid(*(_LATTICE * n for n in image.shape[::-1])))
    # Astropy counts from the first pixel's centre, and a grid from its corner.
    if _frame(system) == _frame(others):  # It need not be one that astropy knows, as the Sun's.
        moved = others.world_to_pixel_values(*system.pixel_to_world_values(x - 0.5, y - 0.5))
    else:
        moved = others.world_to_pixel(system.pixel_to_world(x - 0.5, y - 0.5))
    there = np.add(moved, 0.5).T
    inside = ((there > -1) & (there < np.add(other.shape[::-1], 1))).all(axis=1)
    return np.column_stack([x, y, there]).compress(inside, axis=0)


def _frame(system: Any) -> tuple[object, ...]:
    """What the two world coordinates mean."""
    terms = system.wcs
    return *(kind[:4] for kind in terms.ctype), terms.radesys, str(terms.equinox)
