"""`measure`: the public way in to measuring one image."""

import re
from collections.abc import Iterator, Sequence

import torch

from blurid.estimation.api import Bands, Sides
from blurid.estimation.limits import MOST_GRID_SIDE
from blurid.rasters.opening import Source, files_of
from blurid.rasters.products import find_product
from blurid.result.backdrop import Backdrop
from blurid.result.features import Feature
from blurid.result.fit import Fit, with_diagnostics
from blurid.runtime.arguments import documented
from blurid.runtime.devices import choose_device
from blurid.runtime.diagnostics import Diagnostic, announce
from blurid.runtime.errors import InputError
from blurid.runtime.outputs import PathLike, check_outputs
from blurid.runtime.threads import own_settings
from blurid.single_image.drawn.clearing import MOST_REACH
from blurid.single_image.product import measure_product
from blurid.single_image.run import Run
from blurid.single_image.settings import Settings
from blurid.single_image.tables import write_curves, write_table


@documented(Settings)
def measure(
    image: Source,
    *,
    method: str = "auto",
    width: float | str | None = None,
    size: Sides | None = None,
    window: Sequence[int] | str | None = None,
    band: Bands | None = None,
    band_axis: str | None = None,
    nodata: float | None = None,
    gamma: float | str | None = None,
    saturation: float | None = None,
    mask: Source | None = None,
    mask_kind: str | None = None,
    variance: Source | None = None,
    pixel_pitch: float | None = None,
    grid: Sides | None = None,
    snr: float | None = None,
    tolerance: float | None = None,
    seed: int = 0,
    device: str | torch.device = "auto",
    output: PathLike | None = None,
    report: PathLike | None = None,
    table: PathLike | None = None,
    curves: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
    strict: bool = False,
) -> Fit:
    """The blur of one image, with no sharp reference.

    Args:
        image: A file, a product, a URL, an array, a tensor or a picture. Every band is measured.

    Returns:
        The kernel and its figures. Each of its `warnings` is also issued as a `BluridWarning`.

    Raises:
        InputError: For a file or an option that cannot be used.

    Examples:
        >>> fit = blurid.measure("chart.png", gamma="srgb")
        >>> vertical, horizontal = fit.bands[0].mtf50
    """
    given = locals()
    settings = Settings.parse({name: given[name] for name in Settings.declarations()})
    _check(settings, variance, table)
    check_outputs(
        [output],
        [report, table, curves],
        overwrite=overwrite,
        inputs=files_of(image, mask, variance),
    )
    backdrops: dict[int, Backdrop] = {}
    features: dict[int, list[Feature]] = {}
    run = Run(
        source=image,
        mask=mask,
        variance=variance,
        device=choose_device(device),
        progress=progress,
        backdrops=None if report is None else backdrops,
        features=None if table is None else features,
        tabled=table is not None or curves is not None,
    )
    product = find_product(image) if settings.method != "blind" else None
    with own_settings():
        fit = measure_product(product, run, settings) if product else run.measure(settings)
    if not product:
        fit = with_diagnostics(fit, _said_once(fit))
    if output is not None:
        fit.save(output, overwrite=overwrite)
    if table is not None:
        write_table(table, fit, features)
    if curves is not None:
        write_curves(curves, fit, run.findings)
    if report is not None:
        from blurid.report import write_report  # It imports matplotlib.

        write_report(report, fit, [backdrops.get(found.band) for found in fit.bands])
    announce(fit.diagnostics, strict=strict)
    return fit


def _check(settings: Settings, variance: Source | None, table: PathLike | None) -> None:
    """Refuse options that are too large, or that the method would ignore."""
    if settings.grid and max(settings.grid) > MOST_GRID_SIDE:
        raise InputError(
            f"the limit is {MOST_GRID_SIDE} grid cells a side, got {max(settings.grid)}"
        )
    if settings.width and settings.method not in ("auto", "lines"):
        raise InputError(
            f"--width is that of a line, so it does not go with --method {settings.method}"
        )
    if settings.method == "blind":
        for flag, value in {"--variance": variance, "--table": table}.items():
            if value is not None:
                raise InputError(f"{flag} is for edges, stars and lines; leave it out")
    elif settings.size and max(settings.size) > 2 * MOST_REACH:
        raise InputError(
            f"edges, stars and lines give a kernel of up to {2 * MOST_REACH} pixels, got "
            f"{max(settings.size)}; choose a smaller --size"
        )


def _said_once(fit: Fit) -> Iterator[Diagnostic]:
    """A warning that every band has, but for its figures, becomes one about the whole image."""
    groups: dict[tuple[str, str], list[Diagnostic]] = {}
    for each in fit.diagnostics:
        groups.setdefault((each.code, re.sub(r"^band [^:]*: |\d+", "", each.message)), []).append(
            each
        )
    for first, *others in groups.values():
        if not others or len(others) + 1 != len(fit.bands) or first.band is None:
            yield from (first, *others)
            continue
        name, _, message = first.message.partition(": ")
        same = all(each.message.endswith(f": {message}") for each in others)
        yield Diagnostic(first.code, message if same else f"{name}, like the others: {message}")
