"""Opening the pair that an estimate reads."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from blurid.estimation.geometry import Geometry
from blurid.estimation.settings import Settings
from blurid.rasters import masks
from blurid.rasters.bands import Wanted, choose
from blurid.rasters.base import Window
from blurid.rasters.image import Image, given_masks, open_measured, warn_if_lossy, warn_if_unmasked
from blurid.rasters.loader import Images
from blurid.rasters.opening import Source
from blurid.rasters.pair import Pair, pair_up, place_mask
from blurid.rasters.products import Product, find_product
from blurid.rasters.products.product import Band
from blurid.rasters.sampling import on_own_pixels, own_pair
from blurid.rasters.variance import open_variance
from blurid.result.layout import Layout
from blurid.runtime.diagnostics import warn
from blurid.runtime.errors import InputError


@contextmanager
def open_inputs(
    sharp: Source,
    blurred: Source,
    mask: Source | None,
    settings: Settings,
    variance: Source | None = None,
) -> Iterator[tuple[Pair, Images]]:
    """How the two images lie on each other, and the bands and the mask to read."""
    fine, coarse = find_product(sharp) or sharp, find_product(blurred) or blurred
    against = _sharp_bands(fine, coarse, settings)
    with ExitStack() as stack:
        first, own = open_measured(fine, against, settings, "the sharp image")
        stack.enter_context(first.raster)
        second, more = open_measured(coarse, settings.band, settings, "the blurred image")
        stack.enter_context(second.raster)
        bands = _match_bands(first, second, isinstance(fine, Product) or bool(against), settings)
        both = own_pair(first.raster, bands[0], second.raster, bands[1])
        pair = pair_up(*map(stack.enter_context, both), ratio=settings.ratio)
        stack.enter_context(pair.sharp)
        for image in (first, second) if pair.ratio == 1 else (second,):
            warn_if_lossy(image.raster)
        for source in (fine, coarse):
            warn_if_unmasked(source, mask)
        # Two bands of one product bring the same map of clouds.
        own = list({each.origin: each for each in own + more}.values())
        joined = summary = None
        if given := given_masks(mask, settings, own):
            joined = stack.enter_context(masks.Joined([place_mask(each, pair) for each in given]))
            summary = masks.summary(joined, given=mask is not None)
        sparing = bool(settings.tolerance) and (first.raster.costly or second.raster.costly)
        if noise := open_variance(variance, second.raster):
            noise = stack.enter_context(on_own_pixels(noise, pair.blurred))
        yield (
            pair,
            Images(pair.sharp, pair.blurred, *bands, joined, summary, sparing, variance=noise),
        )


def layout_of(
    pair: Pair, images: Images, geometry: Geometry, region: Window, settings: Settings
) -> Layout:
    """How the kernels lie on the images. A mix of sharp bands is band 0, and has no name."""
    sources = [images.sources(band) for band in range(len(images.blurred_bands))]
    pairs = [[raster.number(n) for raster, n in both] for both in sources]
    names = [
        [raster.band_names[n] if raster.band_names else "" for raster, n in both]
        for both in sources
    ]
    names = [["" if settings.mixed else sharp, blurred] for sharp, blurred in names]
    return Layout(
        size=list(geometry.size),
        grid=list(settings.grid) if settings.grid else None,
        ratio=pair.ratio,
        phase=list(geometry.phase),
        compensated=list(geometry.compensated),
        shape=list(images.blurred.shape),
        region=list(region),
        pixel_size=list(map(float, pair.pixel_size)) if pair.pixel_size else None,
        warped=pair.warped,
        band_pairs=[[0 if settings.mixed else sharp, blurred] for sharp, blurred in pairs],
        mixed_bands=list(map(images.sharp.number, images.sharp_bands)) if settings.mixed else None,
        band_names=names if any(map(any, names)) else None,
        axes=list(axes) if (axes := images.blurred.axes) else None,
        mask=images.mask_summary,
    )


def _sharp_bands(
    sharp: Source | Product, blurred: Source | Product, settings: Settings
) -> Wanted | None:
    """The bands to open the sharp image with. None is all of a file, or a product's finest."""
    if isinstance(blurred, Product) and not settings.band and len(blurred.bands) > 1:
        raise InputError(f"choose a band of {blurred.name} with --band: {blurred.contents()}")
    if not isinstance(sharp, Product):
        return settings.sharp_band if isinstance(settings.sharp_band, tuple) else None
    other = blurred if isinstance(blurred, Product) else None
    names = other.choose(settings.band or other.finest) if other else ()
    if isinstance(settings.sharp_band, tuple):
        if other:
            _check_colours(sharp, sharp.choose(settings.sharp_band), other, names)
        return settings.sharp_band
    same = other is not None and sharp.scene == other.scene
    if other and not (same or settings.mixed) and sharp.mission == other.mission:
        return [_counterpart(sharp, other.bands[name]) for name in names]
    # A band would explain itself, with no blur.
    references = [name for name in sharp.references if not (same and name in names)]
    if not references or (len(references) > 1 and not settings.mixed):
        raise InputError(
            f"choose a band of {sharp.name} with --sharp-band, or pass --sharp-band mix: "
            f"{sharp.contents()}"
        )
    return references


def _counterpart(product: Product, band: Band) -> str:
    """The band of `product` that has the same colour, or else the same name if none is known."""
    if not band.colour:
        return band.name
    for name, other in product.bands.items():
        if other.colour == band.colour:
            return name
    raise InputError(
        f"{product.name} has no {band.colour} band to pair with {band.name}; choose one with "
        f"--sharp-band: {product.contents()}"
    )


def _check_colours(
    sharp: Product, against: Sequence[str], blurred: Product, names: Sequence[str]
) -> None:
    """One name for both images is meant as one colour."""
    for name in sorted(set(against) & set(names)):
        one, other = sharp.bands[name].colour, blurred.bands[name].colour
        if one and other and one != other:
            warn(
                "colours-differ",
                f"{name} is {one} in {sharp.name} and {other} in {blurred.name}; "
                f"pass --sharp-band {other}",
            )


def _match_bands(
    sharp: Image, blurred: Image, chosen: bool, settings: Settings
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The bands of each image, from 0. Unless `chosen`, the sharp ones follow the blurred ones."""
    against, wanted = sharp.bands, blurred.bands
    if settings.mixed or len(against) == 1:
        return against, wanted
    fine, coarse = sharp.raster, blurred.raster
    if not chosen:
        names = [coarse.band_names[band] for band in wanted] if coarse.band_names else [""]
        if all(name and fine.band_names.count(name) == 1 for name in names):
            return choose(fine, names), wanted
        if fine.bands != coarse.bands:
            raise InputError(
                f"{fine.name} has {fine.bands} bands and {coarse.name} has {coarse.bands}; "
                "say which go together with --sharp-band and --band"
            )
        return wanted, wanted
    if settings.band is None:
        named = all(isinstance(band, str) for band in settings.sharp_band or ())
        unnamed = named and not coarse.band_names and not coarse.rgb and len(wanted) == len(against)
        wanted = wanted if unnamed else choose(coarse, settings.sharp_band)
    if len(against) != len(wanted):
        raise InputError(
            f"{len(against)} sharp bands cannot pair with {len(wanted)} blurred; "
            "give --sharp-band one band, or as many as --band"
        )
    return against, wanted
