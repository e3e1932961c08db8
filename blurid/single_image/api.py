"""`measure`: the public way in to measuring one image."""

from collections.abc import Sequence

import torch

from blurid.estimation.api import Bands, Sides
from blurid.estimation.limits import MOST_GRID_SIDE
from blurid.rasters.opening import Source, files_of
from blurid.rasters.products import find_product
from blurid.result.backdrop import Backdrop
from blurid.result.fit import Fit
from blurid.runtime.devices import choose_device
from blurid.runtime.diagnostics import announce
from blurid.runtime.errors import InputError
from blurid.runtime.outputs import PathLike, check_outputs
from blurid.runtime.threads import own_settings
from blurid.single_image.product import measure_product
from blurid.single_image.run import Run
from blurid.single_image.settings import Settings


def measure(
    image: Source,
    *,
    method: str = "edges",
    size: Sides | None = None,
    window: Sequence[int] | str | None = None,
    band: Bands | None = None,
    band_axis: str | None = None,
    nodata: float | None = None,
    gamma: float | str | None = None,
    saturation: float | None = None,
    mask: Source | None = None,
    mask_kind: str | None = None,
    grid: Sides | None = None,
    snr: float | None = None,
    tolerance: float | None = None,
    seed: int = 0,
    device: str | torch.device = "auto",
    output: PathLike | None = None,
    report: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
    strict: bool = False,
) -> Fit:
    """The blur of one image, with no sharp reference.

    The image is a path, an array, a tensor or anything sliceable, shaped ([bands,] rows, columns).
    It may also be a Sentinel-2 or Landsat product, of which every band is measured. The options
    are those of ``blurid measure``; docs/measuring.md explains each.

    Raises `InputError` for bad input. Each of `Fit.warnings` is also issued as a `BluridWarning`.
    """
    given = locals()
    settings = Settings.parse({name: given[name] for name in Settings.declarations()})
    if settings.grid and max(settings.grid) > MOST_GRID_SIDE:
        raise InputError(
            f"the limit is {MOST_GRID_SIDE} grid cells a side, got {max(settings.grid)}"
        )
    check_outputs([output], [report], overwrite=overwrite, inputs=files_of(image, mask))
    backdrops: dict[int, Backdrop] = {}
    run = Run(
        source=image,
        mask=mask,
        device=choose_device(device),
        progress=progress,
        backdrops=None if report is None else backdrops,
    )
    product = find_product(image) if settings.method == "edges" else None
    with own_settings():
        fit = measure_product(product, run, settings) if product else run.measure(settings)
    if output is not None:
        fit.save(output, overwrite=overwrite)
    if report is not None:
        from blurid.report import write_report  # It imports matplotlib.

        write_report(report, fit, [backdrops.get(found.band) for found in fit.bands])
    announce(fit.diagnostics, strict=strict)
    return fit
