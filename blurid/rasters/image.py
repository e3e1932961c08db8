"""Opening one image as the options describe it: its bands, its valid pixels and its mask."""

import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from blurid.rasters import masks
from blurid.rasters.bands import Stacked, Wanted, choose
from blurid.rasters.base import Patch, Raster, View, Window
from blurid.rasters.gamma import Linear
from blurid.rasters.locations import Location, locate
from blurid.rasters.masks import Mask
from blurid.rasters.opening import Source, open_raster, open_stored
from blurid.rasters.options import ImageOptions, PixelOptions
from blurid.rasters.pair import pixel_size
from blurid.rasters.products import Product, find_product
from blurid.rasters.sampling import as_given, own_pixels, own_window
from blurid.rasters.views import Screened, largest
from blurid.runtime.diagnostics import warn
from blurid.runtime.errors import InputError

NO_MASK = "none"


@dataclass(frozen=True)
class Image:
    raster: Raster
    bands: tuple[int, ...]
    """Those that were chosen, as indexes into `raster`."""
    mask: Mask | None = None
    """On the grid of `raster`."""
    mask_summary: dict[str, Any] | None = None

    @property
    def numbers(self) -> list[int]:
        """What the record calls the bands."""
        return [self.raster.number(band) for band in self.bands]

    @property
    def pixel_size(self) -> tuple[float, float] | None:
        """Vertical and horizontal, in metres, if it is known."""
        return pixel_size(self.raster)

    @property
    def given(self) -> Raster:
        """The image as its file has it, before any repeated pixels or colours were taken out."""
        return as_given(self.raster)

    def own(self, window: Window) -> Window:
        """A window of `given`, on the pixels of `raster`."""
        return own_window(window, self.raster)

    def read(self, window: Window) -> Patch:
        """The chosen bands, valid only where the mask allows."""
        patch = self.raster.read(window, self.bands)
        return patch.only(masks.usable_in(self.mask, window)) if self.mask else patch

    def facts(self) -> dict[str, Any]:
        """The fields of a `Layout` that describe this image."""
        names = self.raster.band_names
        return {
            "axes": self.raster.axes and list(self.raster.axes),
            "band_names": [[names[band]] * 2 for band in self.bands] if names else None,
            "mask": self.mask_summary,
        }


@contextmanager
def open_image(
    source: Source, options: PixelOptions, mask: Source | None = None, name: str = "the image"
) -> Iterator[Image]:
    """An image to be measured. A product gives its finest bands and its own mask by default."""
    with ExitStack() as stack:
        product = find_product(source)
        image, found = open_measured(product or source, options.band, options, name)
        warn_if_unmasked(product, mask)
        stack.enter_context(image.raster)
        image = replace(image, raster=stack.enter_context(own_pixels(image.raster, image.bands)))
        if given := given_masks(mask, options, found):
            placed = [masks.place(each, image.raster) for each in given]
            joined = stack.enter_context(masks.Joined(placed))
            summary = masks.summary(joined, given=mask is not None)
            image = replace(image, mask=joined, mask_summary=summary)
        yield image


def open_measured(
    source: Source | Product, wanted: Wanted | None, options: PixelOptions, name: str
) -> tuple[Image, list[Mask]]:
    """An image without its saturated pixels, and the masks that came with it on their own grids."""
    raster, bands = open_bands(source, wanted, options, name)
    level = raster.saturation if options.saturation is None else options.saturation
    if level is not None:
        raster = Screened(raster, None, level)
    own = masks.of_product(source, raster.band_names, raster) if isinstance(source, Product) else []
    return Image(linear(raster, options), bands), own


def given_masks(mask: Source | None, options: PixelOptions, own: list[Mask]) -> list[Mask]:
    """The user's mask, which replaces the products' `own`."""
    if mask is None and options.mask_kind:
        raise InputError("--mask-kind says how to read --mask, and no mask is given")
    if mask is None:
        return own
    if isinstance(mask, str) and mask.lower() == NO_MASK:
        return []
    return [masks.decode(mask, options.mask_kind)]


def warn_if_unmasked(source: object, mask: Source | None) -> None:
    """For a mission's product, whose user may count on its map of clouds."""
    if mask is not None or not isinstance(source, Product):
        return
    if source.mission and all(each.band for each in source.quality):
        warn(
            "no-cloud-mask",
            f"{source.name} has no map of clouds that can be read; give one with --mask, or pass "
            f"--mask {NO_MASK}",
        )


def warn_if_lossy(raster: Raster) -> None:
    """For an image whose finest detail is about to be measured."""
    if raster.lossy:
        warn(
            "lossy-compression",
            f"{raster.name} has lossy compression, which can bias the MTF near Nyquist by more "
            "than its error bars; use a raw or a lossless image",
        )


def linear(raster: Raster, options: ImageOptions) -> Raster:
    """`raster` in linear light, if the options name its curve."""
    if options.gamma is None and raster.curve:
        warn(
            "tagged-gamma",
            f"the colour tag of {raster.name} says that it stores light on a curve, which biases "
            f"a blur; pass --gamma {raster.curve}, or --gamma 1 to take the values as they are",
        )
    return raster if options.gamma in (None, 1) else Linear(raster, options.gamma)


def open_bands(
    source: Source | Product,
    wanted: Wanted | None,
    options: ImageOptions,
    name: str,
    *,
    alpha_as_band: bool = False,
) -> tuple[Raster, tuple[int, ...]]:
    """An image with every pixel that it has, and the indexes of the wanted bands."""
    if isinstance(source, Product):
        names = source.choose(wanted) if wanted else source.finest
        return _open_product(source, names, options.nodata), tuple(range(len(names)))
    where: Source | Location = source
    if alpha_as_band and isinstance(source, str | os.PathLike):
        where = replace(locate(source), alpha_as_band=True)
    raster = open_raster(where, nodata=options.nodata, band_axis=options.band_axis, name=name)
    return raster, choose(raster, wanted)


def _open_product(product: Product, names: tuple[str, ...], nodata: float | None) -> Raster:
    """Some bands of one pixel size, as one raster of the stored counts."""
    if len(product.by_size(names)) > 1:
        raise InputError(
            f"these bands of {product.name} differ in pixel size: {product.contents(names)}; "
            "take one size at a time"
        )
    bands = [product.bands[name] for name in names]
    places = [product.bundle.locate(band.member) for band in bands]
    raster: View = Stacked(
        [
            open_stored(at, at.name).raster if product.counts else open_raster(at, nodata=nodata)
            for at in places
        ]
    )
    raster.name = f"{names[0]} of {product.name}" if len(names) == 1 else product.name
    raster.band_names, raster.band_numbers = names, tuple(band.number for band in bands)
    if not product.counts:
        return raster
    raster.nodata = None if nodata is not None and math.isnan(nodata) else 0
    raster.saturation = product.saturation or largest(raster.dtype)
    return Screened(raster, nodata, None)
