"""How a sharp and a blurred image, and a mask, lie on each other."""

import math
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blurid.rasters import masks
from blurid.rasters.base import PIXEL_GRID, Georeference, Raster, View, Window
from blurid.rasters.cache import Cached
from blurid.rasters.masks import Mask
from blurid.rasters.sampling import Regridded, as_given
from blurid.rasters.views import Upright
from blurid.runtime.diagnostics import warn
from blurid.runtime.errors import InputError

# The modules `grids` and `warping` import rasterio, which a plain pair of images does not need.

_LARGEST_DRIFT = 0.05  # In sharp pixels, between opposite corners of the overlap.
_SMALLEST_RATIO = 0.8
_MARGIN = 256  # In blurred pixels: room for a kernel and a misregistration around the image.


@dataclass(frozen=True)
class Pair:
    """Two images on parallel grids, whose pixel sizes have an integer ratio."""

    sharp: Raster
    blurred: Raster
    ratio: int
    """The sharp pixels along one side of a blurred pixel."""
    origin: tuple[float, float]
    """The (row, column) of the blurred image's top-left corner among the sharp pixels' corners."""
    pixel_size: tuple[float, float] | None
    """The vertical and horizontal size of a blurred pixel in metres, if it is known."""
    warped: bool
    """Whether `sharp` is resampled from the image that was given."""
    unwarped: Raster | None = field(default=None, repr=False)
    """That image, if it was resampled or turned."""
    grids: tuple[Georeference, Georeference] = field(default=(PIXEL_GRID,) * 2, repr=False)
    """Where the sharp image that was given, and the blurred image, lie in some common plane."""


def pair_up(sharp: Raster, blurred: Raster, *, ratio: int | None = None) -> Pair:
    """Place the blurred image on the sharp one. Only the sharp one is ever resampled.

    With `ratio`, the top-left corners coincide. Without it, the georeferencing or the WCS decides
    if both images have one, and otherwise they must be of the same size.
    """
    own, given = (sharp, blurred), (as_given(sharp), as_given(blurred))
    found = _stated_grids(*given) if ratio is None else None
    if found is None:
        ratio = _checked_ratio(*given, ratio)
        found = PIXEL_GRID, Georeference((ratio, 0.0, 0.0, 0.0, ratio, 0.0), None)
        if not any(isinstance(each, Regridded) for each in own):
            size = pixel_size(blurred) or pixel_size(sharp, ratio)
            return Pair(sharp, blurred, ratio, (0.0, 0.0), size, False, None, found)
    fine, coarse = (
        raster.grid(grid) if isinstance(raster, Regridded) else grid
        for raster, grid in zip(own, found, strict=True)
    )
    return _pair_on_the_ground(sharp, fine, blurred, coarse, found[0])


def _stated_grids(sharp: Raster, blurred: Raster) -> tuple[Georeference, Georeference] | None:
    """Where the two lie in a common plane, if their files say."""
    if sharp.georeference and blurred.georeference:
        return sharp.georeference, blurred.georeference
    if all("CTYPE1" in each.annotations.fits_header for each in (sharp, blurred)):
        from blurid.rasters.sky import sharp_grid

        if fine := sharp_grid(sharp, blurred):
            return fine, PIXEL_GRID
    return None


def _checked_ratio(sharp: Raster, blurred: Raster, ratio: int | None) -> int:
    if ratio is not None and (not isinstance(ratio, Integral) or ratio < 1):
        raise InputError(f"ratio must be a whole number of at least 1, got {ratio!r}")
    if not _fits(sharp, blurred, ratio or 1) or (ratio is None and sharp.shape != blurred.shape):
        raise _size_error(sharp, blurred, ratio)
    return int(ratio or 1)


def _fits(fine: Raster, coarse: Raster, ratio: int) -> bool:
    return all(abs(n - ratio * m) <= ratio for n, m in zip(fine.shape, coarse.shape, strict=True))


def _size_error(sharp: Raster, blurred: Raster, ratio: int | None) -> InputError:
    likely, reverse = (
        round(a.shape[1] / b.shape[1]) for a, b in ((sharp, blurred), (blurred, sharp))
    )
    if likely > 1 and _fits(sharp, blurred, likely):
        remedy = f"if they cover the same ground, pass --ratio {likely}"
    elif reverse > 1 and _fits(blurred, sharp, reverse):
        remedy = f"they look swapped: give the finer image first, with --ratio {reverse}"
    else:
        remedy = "crop them to the same ground, or georeference both"
    fault = (
        f"do not match at --ratio {ratio}" if ratio else "differ, with no georeferencing of both"
    )
    return InputError(f"the sizes of {sharp.sized()} and {blurred.sized()} {fault}; {remedy}")


def pixel_size(raster: Raster, ratio: int = 1) -> tuple[float, float] | None:
    """The vertical and the horizontal size in metres of `ratio` pixels, if it is known."""
    if raster.georeference is None:
        return None
    from blurid.rasters import grids

    size = grids.pixel_size(raster.extent, raster.georeference)
    return (ratio * size[0], ratio * size[1]) if size else None


def _pair_on_the_ground(
    sharp: Raster, fine: Georeference, blurred: Raster, coarse: Georeference, stored: Georeference
) -> Pair:
    """`stored` is the grid of the sharp image as its file has it."""
    from blurid.rasters import grids, warping

    covered = grids.footprint(sharp.extent, fine, coarse)
    shared = covered.overlap(blurred.extent)
    steps = grids.pixel_steps(shared, coarse, fine)
    back = grids.footprint(shared, coarse, fine).overlap(sharp.extent)
    if 0 in (*shared[2:], *back[2:]) or not np.isfinite(steps).all():
        raise InputError(
            f"{sharp.name} and {blurred.name} do not overlap on the ground; "
            "if their georeferencing is wrong and their corners coincide, pass --ratio"
        )
    # An export in degrees has narrow pixels, of which only the longer side tells the resolution.
    exact, longer = math.sqrt(abs(np.linalg.det(steps))), np.linalg.norm(steps, axis=1).max()
    if longer < _SMALLEST_RATIO and isinstance(sharp, Regridded):
        warn(
            "coarse-reference",
            f"the own pixels of {sharp.name} are larger than those of {blurred.name}, so its "
            "repeats are kept; if the images are swapped, give the sharp one first",
        )
        return _pair_on_the_ground(sharp.source, stored, blurred, coarse, stored)
    if longer < _SMALLEST_RATIO:
        raise InputError(
            f"the pixels of {sharp.name} are {1 / longer:.3g} times as large as those of "
            f"{blurred.name}, so the images look swapped; give the sharp one first"
        )
    ratio = max(round(exact), 1)
    size = pixel_size(blurred) or (pixel_size(sharp, ratio) if coarse.crs is None else None)

    # Flips and quarter turns need no resampling, so they leave the blur as it is.
    same_crs, turn = grids.same_crs(fine, coarse), np.rint(steps / ratio)
    whole = (abs(turn).sum(0) == 1).all() and (abs(turn).sum(1) == 1).all()
    if same_crs and whole and (shared[2:] @ abs(steps - ratio * turn)).max() <= _LARGEST_DRIFT:
        turned, grid = _turned(sharp, fine, turn)
        corner = grids.locate([shared[:2]], coarse, grid)[0] - ratio * np.array(shared[:2])
        row, column = (corner.round(6) + 0.0).tolist()
        given = None if turned is sharp else sharp
        return Pair(turned, blurred, ratio, (row, column), size, False, given, (fine, coarse))

    if not same_crs:
        cause = "has another CRS than"
    elif abs(steps - np.diag(steps.diagonal())).max() > 1e-6:
        cause = "is turned against"
    else:
        vertical, horizontal = abs(steps.diagonal())
        cause = f"has {vertical:.6g} x {horizontal:.6g} pixels, not a whole number, to each of"
    warn(
        "reference-regridded",
        f"{sharp.name} {cause} {blurred.name}, so it is warped onto that grid at ratio {ratio}; "
        "the kernel is relative to the warped image, which is a little softer",
    )
    around = Window(-_MARGIN, -_MARGIN, *(n + 2 * _MARGIN for n in blurred.shape))
    area = covered.overlap(around)
    grid = grids.regrid(coarse, area[:2], 1 / ratio)
    placed = View(sharp)
    placed.georeference = fine
    warped = warping.Warped(placed, grid, (ratio * area.rows, ratio * area.columns))
    origin = (float(-ratio * area.top), float(-ratio * area.left))
    cached = Cached(warped, warped.cell)
    return Pair(cached, blurred, ratio, origin, size, True, sharp, (fine, coarse))


def _turned(sharp: Raster, fine: Georeference, turn: NDArray[Any]) -> tuple[Raster, Georeference]:
    """`sharp` and its grid with the blurred image's axes, whose steps are the rows of `turn`."""
    rows, columns = (turn.sum(0) < 0).tolist()
    tag = Upright.orientation(flip_rows=rows, flip_columns=columns, transposed=not turn[0, 0])
    upright = Upright(sharp, tag)
    return (sharp, fine) if tag == 1 else (upright, upright.grid(fine))


def place_mask(mask: Mask, pair: Pair) -> Mask:
    """`mask` on the blurred image's grid. It has the size of either image, or its own place."""
    blurred, sharp = pair.blurred, pair.unwarped or pair.sharp
    if masks.lies_on(mask := masks.on_own_grid(mask, blurred), blurred):
        return mask
    if masks.lies_on(mask := masks.on_own_grid(mask, sharp), sharp):
        return masks.regridded(mask, pair.grids[0], blurred, pair.grids[1])
    grid = blurred.georeference
    if grid is None and sharp.georeference:
        from blurid.rasters import grids

        grid = grids.regrid(sharp.georeference, pair.origin, pair.ratio)
    if mask.georeference is None or grid is None:
        raise InputError(
            f"{mask.sized()} must have the size of {blurred.sized()} or of {sharp.sized()}, "
            "unless both it and an image are georeferenced"
        )
    return masks.regridded(mask, mask.georeference, blurred, grid)
