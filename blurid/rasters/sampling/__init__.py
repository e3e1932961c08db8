"""Pixels that are not what they seem: raw colour mosaics, repeats, and exports in degrees."""

from collections.abc import Sequence
from itertools import islice

from blurid.rasters.base import Raster, Window
from blurid.rasters.sampling import carriers
from blurid.rasters.sampling.degrees import Squared, in_degrees, surplus
from blurid.rasters.sampling.recovered import Recovered, Regridded, probes
from blurid.rasters.sampling.repeats import Lattice, Unrepeated, find_repeats
from blurid.runtime.diagnostics import warn
from blurid.runtime.errors import listing

__all__ = [
    "Recovered",
    "Regridded",
    "as_given",
    "on_own_pixels",
    "own_pair",
    "own_pixels",
    "own_window",
]

_PROBE = 96
_UNREPEATED = Lattice(), Lattice()


def own_pixels(raster: Raster, bands: Sequence[int] | None = None) -> Raster:
    """`raster`, or a `Recovered` view of it if these bands need one. A diagnostic then says so."""
    bands = range(raster.bands) if bands is None else bands
    found = (recover(raster, bands) for recover in (_unrepeated, _squared, _demosaiced))
    return next(filter(None, found), raster)


def own_pair(
    sharp: Raster, sharp_bands: Sequence[int], blurred: Raster, bands: Sequence[int]
) -> tuple[Raster, Raster]:
    """`own_pixels` for a pair. In degrees, both images are resampled alike, or neither is."""
    reference = sharp, sharp_bands[0]
    blurred = _unrepeated(blurred, bands) or _squared(blurred, bands, reference) or blurred
    if isinstance(blurred, Squared) and in_degrees(sharp):
        return Squared(sharp, blurred.factor), blurred
    if not isinstance(blurred, Recovered):
        blurred = _demosaiced(blurred, bands, paired=True) or blurred
    own = _unrepeated(sharp, sharp_bands) or _demosaiced(sharp, sharp_bands, paired=True)
    return own or sharp, blurred


def as_given(raster: Raster) -> Raster:
    """What `own_pixels` made `raster` from."""
    return raster.source if isinstance(raster, Recovered) else raster


def own_window(window: Window, raster: Raster) -> Window:
    """A window of the image as it was given, on the pixels of `raster`."""
    return raster.under(window) if isinstance(raster, Recovered) else window


def on_own_pixels(variance: Raster, raster: Raster) -> Raster:
    """The variance of the image as it was given, for the pixels of `raster`."""
    return raster.variance(variance) if isinstance(raster, Recovered) else variance


def _unrepeated(raster: Raster, bands: Sequence[int]) -> Raster | None:
    found = {band: repeats for band in bands if (repeats := find_repeats(raster, band))}
    if any(repeats.ragged for repeats in found.values()):
        warn(
            "nearest-neighbour",
            f"{raster.name} was resampled by nearest neighbour, so some of its pixels are repeated "
            "and its blur is not the sensor's; export it on its own grid, or with Lanczos",
        )
    repeated = [band for band in found if found[band].lattices != _UNREPEATED]
    if not repeated:
        return None
    if len({repeats.lattices for repeats in found.values()}) > 1:
        names = raster.band_names or [str(raster.number(n)) for n in range(raster.bands)]
        warn(
            "mixed-pixel-sizes",
            f"{raster.name} has repeated pixels in band {listing(names[n] for n in repeated)}, "
            "whose results are not the sensor's; take one pixel size at a time with --band",
        )
        return None
    down, across = lattices = found[repeated[0]].lattices
    warn(
        "repeated-pixels",
        f"{raster.name} repeats each of its own pixels {down.step} x {across.step} times, so "
        "kernels and figures are in those larger pixels",
    )
    return Unrepeated(raster, lattices)


def _squared(
    raster: Raster, bands: Sequence[int], reference: tuple[Raster, int] | None = None
) -> Raster | None:
    if (factor := surplus(raster, bands[0], reference)) is None:
        return None
    warn(
        "narrow-pixels",
        f"{raster.name} was resampled to degrees, with {factor:.2f} columns to a square pixel, so "
        "kernels and figures are in square pixels; they include the blur of that resampling",
    )
    return Squared(raster, factor)


def _demosaiced(raster: Raster, bands: Sequence[int], *, paired: bool = False) -> Raster | None:
    if raster.rgb:
        return None
    sample = islice(probes(raster, bands[0], _PROBE), 1 if raster.costly else None)
    planes = [plane[1:] for plane in sample]
    if period := carriers.longer_period(planes):
        warn(
            "unknown-mosaic",
            f"{raster.name} has a pattern of {period} x {period} pixels, as a raw X-Trans or Quad "
            "Bayer frame has, which passes for detail and spoils the result; demosaic it first, "
            "with no sharpening",
        )
        return None
    if "BAYERPAT=" not in raster.annotations.fits_header:
        power = carriers.spectrum(planes)
        if power is None or not carriers.is_mosaic(power):
            return None
    from blurid.rasters.sampling.mosaics import Demosaiced, colours_of  # It imports SciPy.

    colours = {band: found for band in bands if (found := colours_of(raster, band, paired=paired))}
    if not colours:
        return None
    if any(each.filters for each in colours.values()):
        outcome = (
            "its green image is interpolated; figures are in sensor pixels, and in so colourful a "
            "scene the MTF near Nyquist is less sure than its error bar"
        )
    else:
        outcome = "its colours are balanced; figures are in sensor pixels"
    warn("colour-mosaic", f"{raster.name} is a raw colour mosaic (Bayer), so {outcome}")
    return Demosaiced(raster, colours)
