"""Which pictures a band gets, and their captions."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from blurid.report import curves, maps
from blurid.result.backdrop import Backdrop, Box
from blurid.result.fit import Fit
from blurid.result.illustrations import Illustrations
from blurid.result.measurement import Measurement
from blurid.result.quality import Array
from blurid.result.wording import AXES

Extras = Illustrations | Backdrop | None
"""What is shown of a band besides its fit."""

Pictures = Iterator[tuple[str, Figure]]

WIDE = "Where it was measured"
"""The heading of the picture that takes a whole row."""

_WITH_HALOS = ("edges", "stars", "lines")
_FAINT = 0.02  # Of the peak. The colours show nothing fainter.

_CROPS = {
    "Sharp": "The sharp image. All three crops are in the blurred image's units.",
    "Blurred": "The blurred image.",
    "Re-blurred": "The sharp image through the kernel. It should match the blurred one.",
}


def gallery(fit: Fit, index: int, extras: Extras) -> dict[str, Pictures]:
    """The pictures under each heading. Each is drawn when it is asked for."""
    found = fit.bands[index]
    if not found.measured:
        return {}
    groups = {"MTF and kernel": _kernel(fit, index)}
    if found.cells:
        groups["Across the scene"] = _cells(fit, index, found.cells)
    if isinstance(extras, Backdrop):
        if extras.profiles:
            groups["The pixels and the fit"] = _profiles(found, extras)
        groups[WIDE] = _places(found, extras)
    elif extras:
        top, left, rows, columns = fit.layout.region
        groups["How the fit went"] = _diagnostics(found, extras, (top, left, rows, columns))
        groups["A close look"] = ((text, maps.crop(extras, name)) for name, text in _CROPS.items())
    return groups


def _kernel(fit: Fit, index: int) -> Pictures:
    found, ratio = fit.bands[index], fit.layout.ratio
    taps = np.array(found.scene_kernel or fit.field.taps[0, 0, index].numpy())
    whose = " of the whole scene" if found.cells else ""
    yield (
        "The MTF, with bands of two standard errors each way.",
        curves.mtf(found, fit.layout.pixel_pitch),
    )
    core = _core(taps, ratio) if found.method in _WITH_HALOS else np.s_[:, :]
    yield "The kernel's line spread.", curves.spread(taps, ratio, core, summed=False)
    yield "The kernel's response to an edge.", curves.spread(taps, ratio, np.s_[:, :], summed=True)
    yield f"The kernel{whose}, over the blurred image's pixels.", maps.kernel(taps[core], ratio)
    errors = np.array(found.standard_errors.taps)
    yield "The standard error of each tap.", maps.kernel(errors[core], ratio)


def _core(taps: Array, ratio: int) -> tuple[slice, slice]:
    """The middle of a kernel whose window is mostly for a faint halo."""
    middles = np.array(taps.shape) // 2
    bright = np.argwhere(abs(taps) > _FAINT * taps.max()) - middles
    reach = int(1.5 * abs(bright).max()) + 2 * ratio
    down, across = (slice(max(middle - reach, 0), middle + reach + 1) for middle in middles)
    return down, across


def _cells(fit: Fit, index: int, cells: list[list[Measurement]]) -> Pictures:
    caption = "The kernel of each cell. A dashed frame marks one that is borrowed."
    yield caption, maps.kernel_grid(fit.field.taps[:, :, index].numpy(), cells)
    shown = {"fwhm": "FWHM, in pixels"}
    shown |= {"shift": "shift, in sharp pixels"} if fit.bands[index].method == "pair" else {}
    for name, label in shown.items():
        for axis, direction in enumerate(AXES):
            yield f"The {direction} {label}.", maps.cell_figures(cells, name, axis)


def _profiles(found: Measurement, backdrop: Backdrop) -> Pictures:
    widths = (found.edges and found.edges.widths) or [0.0]
    reach = 3 * max(found.fwhm) + max(widths) / 2
    for profile in backdrop.profiles:
        yield f"The pixels of {profile.title}.", curves.pixels(profile, reach)
        far = float(abs(profile.distances).max())
        yield (
            "What the fit leaves of them, as far as it looked.",
            curves.pixels(profile, far, residuals=True),
        )


def _places(found: Measurement, backdrop: Backdrop) -> Pictures:
    what = "tiles" if found.method == "blind" else found.method
    whole = np.prod(backdrop.window[2:]) > 0.95 * np.prod(backdrop.region[2:])
    yield (
        f"The {what} on {'the' if whole else 'a part of the'} image.",
        maps.places(found, backdrop),
    )


def _diagnostics(found: Measurement, shown: Illustrations, region: Box) -> Pictures:
    yield (
        "The RMS residual of a first kernel, in the blurred image's units. It should have no "
        "pattern. Grey areas had no valid pixels or were not read.",
        maps.residuals(shown, region),
    )
    yield "The share of the pixels that was dropped.", maps.dropped(shown, region)
    if found.corrections and (field := found.corrections.displacement):
        yield (
            "The displacement that was corrected, in sharp pixels about its mean. Arrows lead from "
            "the sharp image to the blurred, and are not to scale.",
            maps.displacement(field, region),
        )
    outcome = "converged" if found.converged else "did not converge"
    yield (
        "Convergence, relative to the kernel's norm. The running estimate has a provisional prior. "
        f"The final solve, on the stored moments, {outcome}.",
        curves.convergence(shown.distances),
    )
