"""What a method finds in one band, and putting a fit together from that."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from blurid import __version__
from blurid.rasters.base import Window
from blurid.result import assembly
from blurid.result.absolute import rated
from blurid.result.features import Feature, Profile
from blurid.result.fit import Fit, with_diagnostics
from blurid.result.layout import Layout
from blurid.result.measurement import Edges, Measurement, Stars
from blurid.result.quality import FREQUENCIES, Array
from blurid.runtime.diagnostics import Diagnostic
from blurid.runtime.errors import InputError
from blurid.single_image.drawn.basis import RATIO, offsets
from blurid.single_image.image import Image
from blurid.single_image.settings import Settings

NO_PRIOR = {"penalty": "quadratic", "order": 0, "lam": 0.0, "delta": 1.0, "nonnegative": False}


class NothingFound(InputError):
    """No band of an image holds what a method measures."""

    def __init__(self, message: str, looked_for: str = "") -> None:
        super().__init__(message)
        self.looked_for = looked_for


@dataclass(frozen=True, kw_only=True)
class Finding:
    """One kernel, and how far to trust it."""

    kernel: Array
    """(rows, columns), summing to 1, with its origin at (rows // 2, columns // 2)."""
    deviations: Array
    """Changes of the kernel, (M, rows, columns), whose squares sum to its squared error."""
    method: str = "edges"
    ratio: int = 1
    """Taps to a pixel."""
    unseen: float = 0.0
    """The share of the light that may lie beyond the window, as a standard error."""
    noise: float
    """The standard deviation of the residuals, in stored values."""
    r_squared: float
    pixels: int
    converged: bool = True
    prior: dict[str, Any]
    """With the keys `penalty`, `order`, `lam`, `delta` and `nonnegative`."""
    warnings: list[Diagnostic] = field(default_factory=list)
    tiles: Sequence[Window] = ()
    """Where the kernel was fitted, for the report."""
    edges: Edges | None = None
    stars: Stars | None = None
    features: Callable[[], Iterable[Feature]] = tuple
    profiles: Callable[[], Iterable[Profile]] = tuple
    """Both are worked out only for a table or a report, once, and while the image is open."""
    snr: float | None = None
    """The scene's own, if the figures are absolute, so that the image can be rated."""
    borrowed: bool = False
    cells: "Sequence[Finding]" = ()
    """With a grid, the kernel of each cell, row by row."""


def each_band(
    image: Image, find: Callable[[Image], Finding | None], method: str, looked_for: str
) -> list[Finding]:
    """What `find` makes of each band by itself. At least one must hold what is `looked_for`."""
    found = [find(replace(image, bands=(band,))) for band in image.bands]
    if not any(found):
        raise NothingFound(
            f"{image.part} has no {looked_for} among its usable pixels; choose another --window, "
            "or give neither --method nor --width to look for edges, stars and lines in turn",
            looked_for,
        )
    return [each or unmeasured(method, looked_for) for each in found]


def unmeasured(method: str, looked_for: str, size: Sequence[int] = (4 * RATIO + 1,) * 2) -> Finding:
    """What keeps the place of an empty band: about a pixel, which deblurring ignores."""
    squares = np.add.outer(*(offsets(side) ** 2 for side in size))
    kernel, wider = (assembly.normalised(np.exp(-squares / (2 * s**2))) for s in (0.3, 0.8))
    message = f"there is no {looked_for}, so the kernel is a placeholder of one pixel"
    return Finding(
        kernel=kernel,
        deviations=(wider - kernel)[None],
        method=method,
        ratio=RATIO,
        noise=0.0,
        r_squared=0.0,
        pixels=0,
        converged=False,
        prior=NO_PRIOR,
        warnings=[Diagnostic("not-measured", message)],
        edges=Edges(count=0, found=0, scatter=0.0, assumed=[True, True], map=[]),
    )


def assemble(image: Image, settings: Settings, findings: Sequence[Finding]) -> Fit:
    """The fit of `image`, from one finding for each of its bands."""
    every = [each for whole in findings for each in (whole, *whole.cells)]
    size = np.max([each.kernel.shape for each in every], 0).tolist()
    layout = Layout(
        size=size,
        grid=list(settings.grid) if settings.grid else None,
        ratio=findings[0].ratio,
        phase=[0.0, 0.0],
        compensated=[0, 0],
        shape=list(image.raster.shape),
        region=list(image.region),
        pixel_size=list(map(float, image.pixel_size)) if image.pixel_size else None,
        warped=False,
        band_pairs=[[number, number] for number in image.numbers],
        **image.facts(),
    )
    kernels, bands, warnings = [], [], []
    for band, whole in zip(image.bands, findings, strict=True):
        number, scale = image.raster.number(band), abs(image.raster.scales[band])
        name = (image.raster.band_names and image.raster.band_names[band]) or number
        found = measurement_of(whole, number, scale, layout, settings)
        if layout.grid:
            cells = [measurement_of(c, number, scale, layout, settings) for c in whole.cells]
            found = assembly.with_cells(found, padded(whole.kernel, size), cells, layout)
        kernels.append([padded(each.kernel, size) for each in whole.cells or [whole]])
        bands.append(found)
        warnings += [w.about(number, name if len(findings) > 1 else None) for w in whole.warnings]
    origin = {"blurid": __version__, "images": [[image.raster.name]], "settings": settings.record()}
    taps = layout.shaped(torch.from_numpy(np.stack(kernels, 1)))
    return with_diagnostics(Fit(taps, bands, [], layout, origin), warnings)


def padded(taps: Array, size: Iterable[int]) -> Array:
    """Kernels with zeros around them, out to `size`. Their origin stays their origin."""
    pairs = zip(size, taps.shape[-2:], strict=True)
    sides = [(new // 2 - old // 2, (new + 1) // 2 - (old + 1) // 2) for new, old in pairs]
    return np.pad(taps, [(0, 0)] * (taps.ndim - 2) + sides)


def framed(taps: Array, size: Sequence[int]) -> Array:
    """A kernel padded or cut to `size`, about its origin."""
    wide = padded(taps, np.maximum(size, taps.shape))
    top, left = np.array(wide.shape) // 2 - np.array(size) // 2
    return wide[top : top + size[0], left : left + size[1]]


def measurement_of(
    finding: Finding, band: int, scale: float, layout: Layout, settings: Settings
) -> Measurement:
    """The figures of one finding. `scale` turns stored values into true ones."""
    _, found = assembly.assemble(
        padded(finding.kernel, layout.size),
        padded(finding.deviations, layout.size),
        layout,
        band=band,
        sharp_band=band,
        offset=0.0,
        noise=float(finding.noise * scale),
        r_squared=float(finding.r_squared),
        pixels=int(finding.pixels),
        converged=bool(finding.converged),
        prior=finding.prior,
        method=finding.method,
        stars=finding.stars,
        edges=finding.edges,
        borrowed=finding.borrowed,
        doubted=bool(finding.warnings),
    )
    # The deviations can spread that light only over the window, which the lowest frequencies pass.
    passed = np.sinc(np.outer(finding.kernel.shape, FREQUENCIES / finding.ratio).clip(max=1))
    mtf = np.hypot(found.standard_errors.mtf, finding.unseen * passed * (FREQUENCIES > 0))
    errors = replace(found.standard_errors, mtf=mtf.tolist(), gain=0.0)  # One image shows no gain.
    found = replace(found, gain=1.0, standard_errors=errors)
    return rated(found, finding.snr and (settings.snr or finding.snr))
