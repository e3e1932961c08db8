"""The page of a restoration: the places that changed most, the kernel, and its check."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from blurid.report import maps, plots
from blurid.report.page import write_page
from blurid.runtime.diagnostics import Diagnostic
from blurid.runtime.outputs import PathLike

Array = NDArray[np.float64]

_STYLES: dict[str, dict[str, Any]] = {
    "The image": {"color": "black", "linestyle": "none", "marker": "."},
    "Kernel as given": {"color": "C0"},
    "Kernel as used": {"color": "C1"},
    "Noise": {"color": "0.5", "linestyle": ":"},
}


class Change(NamedTuple):
    """One place of the image."""

    size: float
    """The RMS of the change."""
    corner: tuple[int, int]
    before: Array
    after: Array
    """Both are (bands, rows, columns), with NaN for missing pixels."""


class BandCheck(NamedTuple):
    name: str
    facts: Mapping[str, str]
    given: Array
    used: Array | None
    """The kernel after the check, if that changed it."""
    frequencies: Array
    spectra: Mapping[str, Array]
    """The power at those frequencies: the image's, and what each model makes of it."""


def write_restoration_report(
    path: PathLike,
    facts: Mapping[str, str],
    diagnostics: Sequence[Diagnostic],
    changes: Sequence[Change],
    checks: Sequence[BandCheck],
    *,
    rgb: bool,
) -> None:
    write_page(
        path,
        "restoration.html.jinja",
        facts=facts,
        diagnostics=diagnostics,
        changes=[(change, _before_and_after(change, rgb=rgb)) for change in changes if change.size],
        checks=[(check, _pictures(check)) for check in checks],
    )


def _before_and_after(change: Change, *, rgb: bool) -> Figure:
    """On one scale: in colour, or else the band that changed most."""
    pair = np.stack([change.before, change.after])
    band = np.nansum(np.square(pair[1] - pair[0]), (1, 2)).argmax()
    pair = np.moveaxis(pair[:, :3], 1, -1) if rgb else pair[:, band]
    low, high = np.nanpercentile(pair, [0.5, 99.5])
    shown = np.nan_to_num((pair - low) / ((high - low) or 1), nan=0.5).clip(0, 1)
    figure = Figure((6.4, 3.5), layout="constrained")
    for axes, title, image in zip(figure.subplots(1, 2), ("Before", "After"), shown, strict=True):
        axes.imshow(image, "gray", vmin=0, vmax=1, interpolation="nearest")
        axes.set(title=title, xticks=[], yticks=[])
    return figure


def _pictures(check: BandCheck) -> list[tuple[str, Figure]]:
    figure, axes = plots.panel()
    for label, power in check.spectra.items():
        axes.semilogy(check.frequencies, power + 1e-30, label=label, **_STYLES[label])
    axes.set(xlabel="cycles per pixel", ylabel="power", xlim=(0, 0.5))
    caption = (
        "The image's spectrum over all directions, and the fitted scene's under the kernel, with "
        "the noise. Where the dots lie well above a line, the image is sharper than it allows."
    )
    found = [(caption, plots.with_legend(figure))]
    found.append(("The kernel as given, on the image's pixels.", maps.kernel(check.given, 1)))
    if check.used is not None:
        found.append(("The kernel as used.", maps.kernel(check.used, 1)))
    return found
