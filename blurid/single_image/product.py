"""A whole product: its finest bands by themselves, and the others through a pair with those."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch

from blurid.estimation.api import estimate
from blurid.rasters.base import Patch, Raster, View, Window
from blurid.rasters.image import open_bands
from blurid.rasters.products import Product
from blurid.result.absolute import reference_for
from blurid.result.fit import Fit, with_diagnostics
from blurid.result.measurement import Measurement
from blurid.result.quality import Array
from blurid.result.reference import MeasuredReference
from blurid.runtime.diagnostics import Diagnostic, noting
from blurid.runtime.errors import InputError
from blurid.single_image.composition import composed
from blurid.single_image.findings import measurement_of, unmeasured
from blurid.single_image.run import Run
from blurid.single_image.settings import Settings

_LEAST_R_SQUARED = 0.7  # A band that the finest explain less of shows other things, such as heat.


class _Band(NamedTuple):
    name: str
    taps: Array
    """(grid rows, grid columns, rows, columns)."""
    found: Measurement
    warnings: list[Diagnostic]


def measure_product(product: Product, run: Run, settings: Settings) -> Fit:
    """One fit for bands of any pixel sizes. Each kernel has the same taps to its own pixel."""
    finest, *coarser = product.by_size(product.choose(settings.band or ()))
    fine = run.measure(replace(settings, band=finest))
    survey = _Survey(product, run, settings, fine, finest)
    bands = survey.split(fine, finest)
    for names in coarser:
        bands += survey.measure(names)
    layout = replace(
        fine.layout,
        band_pairs=[[band.found.sharp_band, band.found.band] for band in bands],
        band_names=[["" if b.found.method == "pair" else b.name, b.name] for b in bands],
    )
    fit = Fit(
        layout.shaped(torch.from_numpy(np.stack([band.taps for band in bands], 2))),
        [band.found for band in bands],
        [],
        layout,
        fine.origin | {"images": [[product.name]], "settings": settings.record()},
    )
    own = [each.about(band.found.band, band.name) for band in bands for each in band.warnings]
    return with_diagnostics(fit, survey.notes + own)


@dataclass(frozen=True)
class _Survey:
    """The coarser bands of a product, given the fit of its finest."""

    product: Product
    run: Run
    settings: Settings
    fine: Fit
    finest: tuple[str, ...]
    notes: list[Diagnostic] = field(default_factory=list)
    """The warnings that concern no band in particular."""

    def measure(self, names: tuple[str, ...]) -> Iterator[_Band]:
        """Bands of one size. They share a pass, unless one of them spoils it."""
        try:
            pair = self._pair(names)
        except InputError as error:
            for name in names:
                yield from self.measure((name,)) if len(names) > 1 else [self._alone(name, error)]
            return
        for index, band in enumerate(self.split(pair, names)):
            if band.found.r_squared < _LEAST_R_SQUARED:
                yield self._alone(band.name, f"R² is {band.found.r_squared:.2f}")
                continue
            mix = band.found.corrections.mix if band.found.corrections else None
            reference = reference_for(MeasuredReference("", self.fine), pair.layout, index, mix)
            assert reference
            taps, found = composed(band.taps, band.found, pair.layout, reference, self.fine.layout)
            yield band._replace(taps=taps, found=found)

    def split(self, fit: Fit, names: Sequence[str]) -> list[_Band]:
        """A fit band by band."""
        general = [each for each in fit.diagnostics if len(names) > 1 and each.band is None]
        self.notes.extend(text for text in general if text not in self.notes)
        taps = fit.field.taps.numpy()
        return [
            _Band(name, taps[:, :, n], fit.bands[n], _own(fit, n)) for n, name in enumerate(names)
        ]

    @property
    def _references(self) -> tuple[str, ...]:
        return tuple(n for n, b in zip(self.finest, self.fine.bands, strict=True) if b.measured)

    def _pair(self, names: tuple[str, ...]) -> Fit:
        run, settings = self.run, self.settings
        sharp, _ = open_bands(self.product, self._references, settings, self.product.name)
        with noting(), _Cropped(sharp, Window(*self.fine.layout.region)) as cropped:
            return estimate(
                cropped,
                run.source,
                band=names,
                sharp_band="mix" if sharp.bands > 1 else None,
                reference_mtf=self.fine,
                mask=run.mask,
                device=run.device,
                progress=run.progress,
                **{name: getattr(settings, name) for name in _SHARED},
            )

    def _alone(self, name: str, cause: object) -> _Band:
        """A band that makes no pair with the finest: by itself, or else not at all."""
        layout, band = self.fine.layout, self.product.bands[name]
        zoom = self.product.bands[self.finest[0]].metres / band.metres
        window = self.settings.window and Window(*(int(n * zoom) for n in self.settings.window))
        size = layout.size[0] // layout.ratio, layout.size[1] // layout.ratio
        warning = f"it makes no pair with {', '.join(self._references)} ({cause})"
        method, width = self.fine.bands[0].method, self.settings.width
        if width and not width.in_metres:
            width = replace(width, value=width.value * zoom)
        own_settings = replace(
            self.settings, method=method, band=(name,), size=size, window=window, width=width
        )
        try:
            fit = replace(self.run, variance=None).measure(own_settings)
        except InputError:
            blank = unmeasured(method, f"sign of {method} in it", layout.size)
            found = measurement_of(
                blank, band.number, 1.0, replace(layout, pixel_size=None), self.settings
            )
            taps = np.tile(blank.kernel, (*(layout.grid or (1, 1)), 1, 1))
            return _Band(
                name,
                taps,
                found,
                [
                    replace(note, message=f"{warning}, and {note.message}")
                    for note in blank.warnings
                ],
            )
        (own,) = self.split(fit, [name])
        warnings = [
            Diagnostic("no-pair", f"{warning}, so its own {method} are used"),
            *own.warnings,
        ]
        return own._replace(found=replace(own.found, doubted=True), warnings=warnings)


def _own(fit: Fit, index: int) -> list[Diagnostic]:
    """The warnings of one band, without its name."""
    if len(fit.bands) == 1:
        return fit.diagnostics
    own = [each for each in fit.diagnostics if each.band == fit.bands[index].band]
    return [replace(each, message=each.message.partition(": ")[2]) for each in own]


_SHARED = ("nodata", "saturation", "gamma", "mask_kind", "grid", "snr", "tolerance", "seed")


class _Cropped(View):
    """One window of a raster, in its place on the ground."""

    def __init__(self, source: Raster, window: Window) -> None:
        from blurid.rasters.grids import regrid  # It imports rasterio.

        super().__init__(source)
        self._corner, self.shape = window[:2], window[2:]
        self.georeference = source.georeference and regrid(source.georeference, window[:2], 1)

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        top, left = self._corner
        return self.source.read(Window(window.top + top, window.left + left, *window[2:]), bands)
