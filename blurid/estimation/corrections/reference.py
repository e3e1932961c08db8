"""The sharp image as each blurred band sees it: mixed, rid of spikes, warped and lit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from blurid.convolution.filling import filled
from blurid.convolution.interpolation import REACH, resample
from blurid.convolution.outline import whole_footprints
from blurid.estimation.corrections import spikes
from blurid.estimation.corrections.displacement import Displacement
from blurid.estimation.corrections.lighting import Lighting
from blurid.estimation.corrections.spikes import Spikes
from blurid.rasters.base import Patch, View, Window
from blurid.rasters.loader import Images
from blurid.result.quality import Array
from blurid.runtime.arrays import either, padded
from blurid.runtime.devices import HOST, upload

_NEAR = 2  # A resampled pixel is valid if those within this many pixels of its place are.
_STEP = 8  # Between pixels so close, a field bends by far less than one.

_NO_SPIKES = Spikes()

_Plane = tuple[Tensor, Tensor | None]


@dataclass(frozen=True)
class Reference:
    """How one band's reference is made. By default it is the sharp band as it is."""

    mix: list[float] | None = None
    """The weight of each of the sharp bands."""
    displacement: Displacement | None = None
    lighting: Lighting | None = None
    spikes: Spikes = _NO_SPIKES
    """In true values. The sharp ones are replaced by the median around them."""

    @staticmethod
    def of(record: dict[str, Any]) -> "Reference":
        field, light = record["displacement"], record["lighting"]
        return Reference(
            record["mix"],
            field and Displacement.of(field),
            light and Lighting.of(light),
            Spikes(*record.get("spikes", ())),
        )


def prepared(images: Images, references: Sequence[Reference]) -> Images:
    """`images`, with a sharp band made for each of the blurred ones, which lose their spikes."""
    leasts = {
        band: each.spikes.blurred / abs(images.blurred.scales[band])
        for band, each in zip(images.blurred_bands, references, strict=False)
        if each.spikes.blurred
    }
    if leasts:
        images = replace(images, blurred=spikes.WithoutSpikes(images.blurred, leasts))
    if all(each == Reference(spikes=Spikes(blurred=each.spikes.blurred)) for each in references):
        return images
    sharp = _Made(images, references)
    return replace(images, sharp=sharp, sharp_bands=tuple(range(sharp.bands)))


class _Made(View):
    """One band for each reference, in true values."""

    def __init__(self, images: Images, references: Sequence[Reference]) -> None:
        super().__init__(source := images.sharp)
        self.bands, self.dtype = len(references), np.promote_types(source.dtype, np.float32)
        self.nodata, self.masked, self.rgb = None, True, False
        self.band_names, self.band_numbers, self.saturation = (), (), None
        self._references = references
        self._mixes = [
            {n: w for n, w in zip(images.sharp_bands, reference.mix, strict=True) if w}
            if reference.mix
            else {images.sources(band)[0][1]: 1.0}
            for band, reference in enumerate(references)
        ]
        self.scales = (1.0,) * self.bands
        self.offsets = tuple(
            sum(weight * source.offsets[band] for band, weight in mix.items())
            for mix in self._mixes
        )

    def reserve(self, rows: int, columns: int) -> None:
        fields = [np.abs(r.displacement.knots).max() for r in self._references if r.displacement]
        margin = 2 * math.ceil(max(fields) + REACH + 2) if fields else 0
        margin += 2 * spikes.REACH * any(each.spikes.sharp for each in self._references)
        super().reserve(rows + margin, columns + margin)

    def fetch(self, window: Window, bands: Sequence[int], device: torch.device) -> Patch:
        if window.overlap(self.extent) != window:
            return super().fetch(window, bands, device)
        planes, masks = zip(*(self._lit(window, band, device) for band in bands), strict=True)
        values = torch.stack(planes) if len(planes) > 1 else planes[0][None]
        if all(valid is None for valid in masks):
            return Patch(either(values), None)
        whole = torch.ones_like(planes[0], dtype=torch.bool)
        valid = torch.stack([whole if valid is None else valid for valid in masks])
        return Patch(either(values), either(valid))

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        return self.fetch(window, bands, HOST)

    def _lit(self, window: Window, band: int, device: torch.device) -> _Plane:
        values, valid = self._warped(window, band, device)
        lighting = self._references[band].lighting
        return lighting.apply(values, window) if lighting else values, valid

    def _mixed(self, window: Window, band: int, device: torch.device) -> _Plane:
        mix = self._mixes[band]
        values, valid = self.source.fetch(window, list(mix), device)
        planes = upload(values, device).to(getattr(torch, self.dtype.name))
        first, *weights = (weight * self.source.scales[n] for n, weight in mix.items())
        mixed = planes[0] if first == 1 and not weights else planes[0] * first
        for plane, weight in zip(planes[1:], weights, strict=True):
            mixed.add_(plane, alpha=weight)
        return mixed, None if valid is None else upload(valid, device).all(0)

    def _despiked(self, window: Window, band: int, device: torch.device) -> _Plane:
        if not (least := self._references[band].spikes.sharp):
            return self._mixed(window, band, device)
        values, valid = self._mixed(spikes.widened(window), band, device)
        values = values - spikes.spikes_of(values, valid, least)
        return values[spikes.INNER], None if valid is None else valid[spikes.INNER]

    def _warped(self, window: Window, band: int, device: torch.device) -> _Plane:
        if (field := self._references[band].displacement) is None:
            return self._despiked(window, band, device)
        rows, columns = (window[axis] + np.arange(window[axis + 2], dtype=float) for axis in (0, 1))
        left, width, across = _places(field.source_columns(rows, columns), device)
        # The first pass works on the columns that the second reads.
        first, second = field.source_rows(rows, left + np.arange(width, dtype=float))
        top, height, turned = _places((second.T, first.T), device)  # As the first pass reads them.
        down = turned.T
        values, valid = self._despiked(Window(top, left, height, width), band, device)
        warped = resample(values if valid is None else filled(values, valid), down, across)
        if valid is None:
            return warped, None
        near = padded(whole_footprints(valid, (2 * _NEAR,) * 2, 1), *[(_NEAR - 1, _NEAR)] * 2)
        return warped, near.gather(0, down.long()).gather(1, across.long())


def _places(factors: tuple[Array, Array], device: torch.device) -> tuple[int, int, Tensor]:
    """The first pixel that resampling reads, how many, and the places among those.

    The host takes the range from a coarse lattice, so that it need not ask the device.
    """
    down, across = factors
    coarse = np.r_[down[::_STEP], down[-1:]] @ np.c_[across[:, ::_STEP], across[:, -1:]]
    low, high = math.floor(coarse.min()) - 1, math.ceil(coarse.max()) + 1
    places = (upload(down, device) @ upload(across, device)).clamp_(low, high)
    return low - REACH, high - low + 2 * REACH + 1, places.sub_(low - REACH)
