"""Pixels that are not what they seem: raw colour mosaics, repeats, and exports in degrees."""

from collections.abc import Sequence
from itertools import islice

from blurid.rasters.base import Raster, Window
from blurid.rasters.sampling import carriers
from blurid.rasters.sampling.degrees import Squared, surplus
from blurid.rasters.sampling.exports import Repeats, find_repeats
from blurid.rasters.sampling.recovered import Recovered, Regridded, in_degrees, is_drawn, probes
from blurid.rasters.sampling.repeats import Reprojected, Unrepeated, unrepeated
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
_FEW_DROPPED = 0.15  # Up to this share, the widths of real scenes stayed within 3%.


def own_pixels(raster: Raster, bands: Sequence[int] | None = None) -> Raster:
    """`raster`, or a `Recovered` view of it if these bands need one. A diagnostic then says so."""
    bands = range(raster.bands) if bands is None else bands
    found = (recover(raster, bands) for recover in (_unrepeated, _squared, _demosaiced))
    return next(filter(None, found), raster)


def own_pair(
    sharp: Raster, sharp_bands: Sequence[int], blurred: Raster, bands: Sequence[int]
) -> tuple[Raster, Raster]:
    """`own_pixels` for a pair. In degrees, both images are resampled alike, or neither is."""
    fine = _unrepeated(sharp, sharp_bands)
    same_grid = (sharp.shape, sharp.georeference) == (blurred.shape, blurred.georeference)
    like = fine.repeats if fine and same_grid else None
    coarse = (
        # Against a whole reference, the pixels that an export dropped need no guess.
        _unrepeated(blurred, bands, like, fill=isinstance(fine, Reprojected))
        or _squared(blurred, bands, (fine or sharp, sharp_bands[0]))
        or _demosaiced(blurred, bands, paired=True)
    )
    if isinstance(coarse, Squared) and in_degrees(sharp) and not fine:
        return Squared(sharp, coarse.factor), coarse
    return fine or _demosaiced(
        sharp, sharp_bands, paired=True, other=coarse
    ) or sharp, coarse or blurred


def as_given(raster: Raster) -> Raster:
    """What `own_pixels` made `raster` from."""
    return raster.source if isinstance(raster, Recovered) else raster


def own_window(window: Window, raster: Raster) -> Window:
    """A window of the image as it was given, on the pixels of `raster`."""
    return raster.under(window) if isinstance(raster, Recovered) else window


def on_own_pixels(variance: Raster, raster: Raster) -> Raster:
    """The variance of the image as it was given, for the pixels of `raster`."""
    return raster.variance(variance) if isinstance(raster, Recovered) else variance


def _unrepeated(
    raster: Raster, bands: Sequence[int], like: Repeats | None = None, *, fill: bool = True
) -> Unrepeated | None:
    found = {}
    for band in bands:
        if (repeats := find_repeats(raster, band, like)) is not None:
            found[band], like = repeats, repeats or like
    if any(repeats.ragged for repeats in found.values()):
        warn(
            "nearest-neighbour",
            f"{raster.name} was resampled by nearest neighbour, so some of its pixels are repeated "
            "and its blur is not the sensor's; export it on its own grid, or with Lanczos",
        )
    if not (repeated := [band for band in found if found[band]]):
        return None
    if len(set(found.values())) > 1:
        names = raster.band_names or [str(raster.number(n)) for n in range(raster.bands)]
        warn(
            "mixed-pixel-sizes",
            f"{raster.name} has repeated pixels in band {listing(names[n] for n in repeated)}, "
            "whose results are not the sensor's; take one pixel size at a time with --band",
        )
        return None
    (down, across), plane, *_ = repeats = found[repeated[0]]
    how = f"repeats each of its own pixels {down.step:.4g} x {across.step:.4g} times"
    if plane:
        how = f"was reprojected by nearest neighbour from pixels of {down.step:.4g} m"
    warn("repeated-pixels", f"{raster.name} {how}, so kernels and figures are in those pixels")
    own = unrepeated(raster, repeats, fill=fill)
    if fill and isinstance(own, Reprojected) and (share := own.dropped()) > _FEW_DROPPED:
        warn(
            "dropped-lines",
            f"the export of {raster.name} dropped {share:.0%} of its lines, which are "
            "interpolated, so the blur across them is far less sure than its error bar; export "
            "it on its own grid, or with smaller pixels",
        )
    return own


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


def _demosaiced(
    raster: Raster, bands: Sequence[int], *, paired: bool = False, other: Raster | None = None
) -> Raster | None:
    if raster.rgb:
        return None
    sample = islice(probes(raster, bands[0], _PROBE), 1 if raster.costly else None)
    pattern = carriers.find_pattern(plane[1:] for plane in sample)
    tagged = "BAYERPAT=" in raster.annotations.fits_header
    if not tagged and (pattern is None or is_drawn(raster, bands[0])):
        return None
    pattern = pattern or carriers.BAYER
    from blurid.rasters.sampling.mosaics import Demosaiced, colours_of  # It imports SciPy.

    known = {"paired": paired, "colourful": isinstance(other, Demosaiced) and other.colourful}
    colours = {n: found for n in bands if (found := colours_of(raster, n, pattern, **known))}
    if not colours:
        if pattern is not carriers.BAYER:
            warn(
                "unknown-mosaic",
                f"{raster.name} has a pattern of {pattern.period} x {pattern.period} pixels that "
                "is of no known colour mosaic, and passes for detail; if it is a raw frame, "
                "demosaic it first, with no sharpening",
            )
        return None
    if all(each.is_in_scene for each in colours.values()):
        return None
    if (own := Demosaiced(raster, colours)).colourful:
        outcome = (
            "its green image is interpolated; figures are in sensor pixels, and in so colourful a "
            "scene they are less sure than their error bars, above all near Nyquist"
        )
    else:
        outcome = "its colours are balanced; figures are in sensor pixels"
    warn("colour-mosaic", f"{raster.name} is a raw colour mosaic ({pattern.name}), so {outcome}")
    return own
