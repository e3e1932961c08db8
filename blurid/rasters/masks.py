"""Masks: decoded to usable or not, placed on an image's grid, and joined."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blurid.rasters.base import PIXEL_GRID, Georeference, Patch, Raster, View, Window
from blurid.rasters.cache import Cached
from blurid.rasters.mask_kinds import EXCLUDE, FLAGS, KINDS, PROBABILITY, USABLE, MaskKind, named_in
from blurid.rasters.opening import Source, open_stored
from blurid.rasters.products.product import Product
from blurid.rasters.products.sentinel2 import cloud_polygons
from blurid.rasters.sampling import Regridded
from blurid.rasters.views import Screened
from blurid.runtime.diagnostics import warn
from blurid.runtime.errors import InputError, reading

_LARGEST_GML = 256 << 20
_POLYGON_METRES = 60  # The grid on which ESA draws them.
_SURVEY_SIDE, _SURVEY_WINDOWS = 1024, 49


class Mask(View):
    """One band that is 1 and valid where pixels are usable, and otherwise 0 and not valid."""

    origin: object = None
    """Of a product's mask: equal for two that are the same."""

    def __init__(self, source: Raster, meaning: str) -> None:
        super().__init__(source)
        self.bands, self.dtype, self.scales, self.offsets = 1, np.dtype("u1"), (1.0,), (0.0,)
        self.nodata, self.masked, self.meaning = None, True, meaning

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        usable = self._usable(window)[None]
        return Patch(usable.view(np.uint8), None).only(usable)

    def _usable(self, window: Window) -> NDArray[np.bool_]:
        return usable_in(self.source, window)


def usable_in(mask: Raster, window: Window) -> NDArray[np.bool_]:
    valid = mask.read(window, [0]).valid
    return np.ones(window[2:], bool) if valid is None else valid[0]


class _Decoded(Mask):
    """Usable where every band is valid and says so. `own` leaves the fill to the image's nodata."""

    def __init__(self, source: Raster, kind: MaskKind, *, own: bool = False) -> None:
        # A tag of 0 on a map of clouds only makes the clear ground transparent in a viewer.
        if source.nodata == 0 and kind.usable(np.zeros(1, int)).all():
            source.nodata = None
        super().__init__(Screened(source, None, None), kind.meaning)
        self._kind, self._fill = kind, kind.fill if own else None

    def _usable(self, window: Window) -> NDArray[np.bool_]:
        values, valid = self.source.read(window, range(self.source.bands)[: self._kind.bands])
        usable = self._kind.usable(values) if valid is None else self._kind.usable(values) & valid
        if self._fill is not None:
            usable |= values == self._fill
        return np.asarray(usable.all(axis=0))


class Joined(Mask):
    """Usable where each of some masks on one grid is."""

    def __init__(self, masks: Sequence[Mask]) -> None:
        super().__init__(masks[0], " and ".join(dict.fromkeys(mask.meaning for mask in masks)))
        self._masks, self.name = masks, " and ".join(dict.fromkeys(mask.name for mask in masks))

    def _usable(self, window: Window) -> NDArray[np.bool_]:
        return np.asarray(np.logical_and.reduce([usable_in(mask, window) for mask in self._masks]))

    def reserve(self, rows: int, columns: int) -> None:
        for mask in self._masks:
            mask.reserve(rows, columns)

    def close(self) -> None:
        for mask in self._masks:
            mask.close()


def decode(source: Source, kind: str | None) -> Mask:
    """A mask on its own grid. Unless `kind` says what its values mean, its name does."""
    stored = View(open_stored(source, "the mask").raster)
    return _Decoded(stored, KINDS[kind] if kind else _guess_kind(stored))


def _guess_kind(mask: Raster) -> MaskKind:
    last = re.split(r"[/\\]", mask.name)[-1]
    kind = next(filter(None, map(named_in, (last, *mask.band_names))), None)
    if kind is None or mask.dtype.kind == "b":
        return USABLE
    # A map of yes and no that was made from a provider's mask often keeps its name.
    screened = Screened(mask, None, None)
    patches = (screened.read(window, [0]) for window in _survey(mask))
    if (kind is PROBABILITY or kind not in FLAGS) and all(map(_is_binary, patches)):
        plain = EXCLUDE if kind is PROBABILITY else USABLE
        remark, kind = f"holds only yes and no, not {kind.meaning}, so {plain.meaning}", plain
    else:
        remark = f"is read as {kind.meaning}, as its name suggests"
    advice = f"pass --mask-kind {kind.name} to confirm that, or another kind"
    warn("mask-kind-guessed", f"{mask.name} {remark}; {advice}")
    return kind


def _is_binary(patch: Patch) -> bool:
    values = patch.values if patch.valid is None else patch.values[patch.valid]
    return bool(((values == 0) | (values == 1) | (values == 255)).all())


def of_product(product: Product, bands: Sequence[str], image: Raster) -> list[Mask]:
    """The masks that came with `image`, which holds these bands of `product`."""
    masks: list[Mask] = []
    for member, kind, band in product.quality:
        if band is not None and band not in bands:
            continue
        where = product.bundle.locate(member)
        if kind is None:
            with reading(where.name):
                mask = _drawn(cloud_polygons(product.bundle.read(member, _LARGEST_GML)), image)
        else:
            mask = _Decoded(View(open_stored(where, where.name).raster), kind, own=True)
        mask.name, mask.origin = member.rpartition("/")[2], (where.address, band)
        masks.append(mask)
    return masks


def _drawn(polygons: list[dict[str, Any]], image: Raster) -> Mask:
    from affine import Affine
    from rasterio.features import rasterize

    from blurid.rasters import grids

    assert image.georeference is not None
    step = max(_POLYGON_METRES / abs(image.georeference.transform[0]), 1)
    grid = grids.regrid(image.georeference, (0, 0), step)
    clouds = np.zeros([int(np.ceil(side / step)) for side in image.shape], np.uint8)
    if polygons:
        rasterize(polygons, out=clouds, transform=Affine(*grid.transform))
    raster = open_stored(clouds, "").raster
    raster.georeference = grid
    return _Decoded(raster, EXCLUDE._replace(meaning="Sentinel-2 cloud polygons"))


def place(mask: Mask, image: Raster) -> Mask:
    """`mask` on the pixels of `image`. A pixel is usable if all of it is."""
    if lies_on(mask := on_own_grid(mask, image), image):
        return mask
    if mask.georeference is None or image.georeference is None:
        raise InputError(
            f"{mask.sized()} must have the size of {image.sized()}, unless both are georeferenced"
        )
    return regridded(mask, mask.georeference, image, image.georeference)


def on_own_grid(mask: Mask, image: Raster) -> Mask:
    """`mask`, moved to the own pixels of `image` if it lies on those of its file."""
    if isinstance(image, Regridded) and lies_on(mask, image.source):
        stored = image.source.georeference or PIXEL_GRID
        return regridded(mask, stored, image, image.grid(stored))
    return mask


def regridded(mask: Mask, own: Georeference, image: Raster, grid: Georeference) -> Mask:
    """As `place`, for a mask that lies on `own` and an image that lies on `grid`."""
    from blurid.rasters import grids, warping

    if 0 in grids.footprint(image.extent, grid, own).overlap(mask.extent)[2:]:
        raise InputError(f"{mask.name} and {image.name} do not overlap on the ground")
    source = View(mask)
    source.georeference = own
    if grids.parallel(grid, own):
        placed = Mask(warping.Pooled(source, grid, image.shape), mask.meaning)
    else:
        least = warping.Warped(source, grid, image.shape, least=True)
        placed = Mask(Cached(least, least.cell), mask.meaning)
    placed.georeference = image.georeference
    return placed


def lies_on(mask: Raster, image: Raster) -> bool:
    """Whether `mask` has the size of `image`, and no georeferencing that says otherwise."""
    places = {mask.georeference, image.georeference} - {None}
    return mask.shape == image.shape and len(places) <= 1


def summary(mask: Mask, *, given: bool) -> dict[str, Any]:
    """What the record says of a mask. One that the user has `given` should leave something out."""
    counts = [(usable_in(mask, w).sum(), w.rows * w.columns) for w in _survey(mask)]
    usable, total = np.sum(counts, axis=0).tolist()
    every = (cell.overlap(mask.extent) for cell in mask.extent.cells((_SURVEY_SIDE,) * 2))
    if given and usable == total and all(usable_in(mask, window).all() for window in every):
        warn(
            "mask-leaves-nothing-out",
            f"{mask.name} leaves out nothing, read as '{mask.meaning}'; "
            "if its values mean something else, pass --mask-kind",
        )
    return {"name": mask.name, "meaning": mask.meaning, "left_out": 1 - usable / total}


def _survey(mask: Raster) -> Iterator[Window]:
    """Windows that cover the mask, or a fixed number spread over it if that takes more."""
    cells = list(mask.extent.cells((_SURVEY_SIDE, _SURVEY_SIDE)))
    for number in np.random.default_rng(0).permutation(len(cells))[:_SURVEY_WINDOWS]:
        yield cells[number].overlap(mask.extent)
