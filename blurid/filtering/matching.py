"""Opening an image to be filtered, and giving each of its bands the kernel that is meant for it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from blurid.filtering.alpha import is_a_picture, with_alpha
from blurid.rasters.bands import Selected, choose, find_name
from blurid.rasters.base import Raster
from blurid.rasters.image import linear, open_bands
from blurid.rasters.opening import Source
from blurid.rasters.options import ImageOptions
from blurid.rasters.products import Product, find_product
from blurid.result.field import KernelField
from blurid.runtime.diagnostics import warn
from blurid.runtime.errors import InputError


@contextmanager
def open_for(
    image: Source, field: KernelField, options: ImageOptions, name: str = "the image"
) -> Iterator[tuple[Raster, KernelField]]:
    """The bands to filter, in linear light, and the kernels in their order and on their axes.

    Without `options.band` that is every band, unless the kernels are for some of a larger set.
    """
    product = find_product(image)
    wanted = options.band or (product and _in_product(field, product))
    whole, bands = open_bands(product or image, (product and wanted) or None, options, name)
    whole = _with_infrared(image, whole, field, options)
    with whole:
        bands = bands if product else choose(whole, wanted or None)
        if not wanted and 1 < field.taps.shape[2] < whole.bands:
            bands = _find(field, whole) or bands
        raster = whole if bands == tuple(range(whole.bands)) else Selected(whole, bands)
        if field.gamma not in (None, 1) and not options.gamma:
            warn(
                "gamma-differs",
                f"the kernel was found with --gamma {field.gamma}; pass that again if "
                f"{raster.name} is encoded alike, or --gamma 1 if it is linear",
            )
        yield linear(raster, options), _in_order(field, raster).facing(raster.axes)


def _with_infrared(
    image: Source, raster: Raster, field: KernelField, options: ImageOptions
) -> Raster:
    """With the band that is tagged as alpha, if that is a picture and there is a kernel for it."""
    full, alpha = with_alpha(image, raster, options), raster.annotations.alpha
    if full is None or alpha is None:
        return raster
    served = options.band or field.taps.shape[2] in (1, full.bands)
    kept, other = (full, raster) if served and is_a_picture(full, alpha) else (raster, full)
    other.close()
    return kept


def _in_product(field: KernelField, product: Product) -> tuple[str, ...]:
    if len(product.bands) == 1:
        return product.finest
    if field.band_names and set(field.band_names) <= product.bands.keys():
        return field.band_names
    raise InputError(f"choose a band of {product.name} with --band: {product.contents()}")


def _in_order(field: KernelField, raster: Raster) -> KernelField:
    """Kernels that do not say which bands they are for stay in the order that they have."""
    if field.taps.shape[2] > 1 and (order := _find(raster, field)):
        return field.of_bands(order)
    return field


def _find(some: Raster | KernelField, among: Raster | KernelField) -> tuple[int, ...] | None:
    """Where each band of `some` is: by name if both have names, else by number. None if not all."""
    wanted, known = _numbers(some), _numbers(among)
    if _distinct(some.band_names) and _distinct(among.band_names):
        found = [find_name(name, among.band_names) for name in some.band_names]
    elif _distinct(wanted) and _distinct(known):
        found = [known.index(number) if number in known else None for number in wanted]
    else:
        return None
    return None if None in found else tuple(index for index in found if index is not None)


def _numbers(bands: Raster | KernelField) -> tuple[int, ...]:
    if isinstance(bands, Raster):
        return tuple(map(bands.number, range(bands.bands)))
    return bands.band_numbers


def _distinct(labels: Sequence[object]) -> bool:
    return bool(labels) and all(labels) and len(set(labels)) == len(labels)
