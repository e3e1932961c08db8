"""A scene's cells of the table, band by band."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from blurid.batch.tables import AXES, PER_AXIS
from blurid.rasters.base import Raster
from blurid.rasters.image import open_bands
from blurid.rasters.opening import open_raster
from blurid.rasters.options import ImageOptions
from blurid.rasters.products import find_product
from blurid.rasters.sampling.recovered import probes
from blurid.result import wording
from blurid.result.fit import Fit
from blurid.result.measurement import Measurement
from blurid.runtime.diagnostics import Diagnostic, noting

Cells = dict[str, Any]

_PROBE = 256


def of_fit(fit: Fit, notes: Sequence[Diagnostic]) -> list[Cells]:
    return [
        {"band": str(wording.band_name(fit, n)), "diagnostics": _codes(notes, found.band)}
        | (_measured(found) if found.measured else {})
        for n, found in enumerate(fit.bands)
    ]


def _measured(found: Measurement) -> Cells:
    errors, size = found.standard_errors, found.pixel_size
    cells = {name: getattr(found, name) for name in ("niirs", "gain", "noise", "r_squared")}
    cells |= {"niirs_error": errors.niirs, "gain_error": errors.gain, "kernel_error": errors.kernel}
    metres = size and np.multiply(errors.fwhm, size).tolist()
    for name in PER_AXIS:
        values, spreads = getattr(found, name), getattr(errors, name, metres)
        for n, axis in enumerate(AXES if values else ()):
            cells |= {f"{name}_{axis}": values[n], f"{name}_{axis}_error": spreads and spreads[n]}
    known = {k: float(v) for k, v in cells.items() if v is not None and math.isfinite(v)}
    return {"method": found.method, **known}


def of_restored(
    image: str, output: Path, options: dict[str, Any], notes: Sequence[Diagnostic]
) -> list[Cells]:
    """Its sharpening is the RMS difference between neighbours, after over before."""
    reading = ImageOptions.parse({name: options.get(name) for name in ImageOptions.declarations()})
    with noting(), open_raster(output, nodata=math.nan, band_axis=reading.band_axis) as after:
        product = find_product(image)
        wanted = reading.band or (after.band_names if product else None)
        before, bands = open_bands(product or image, wanted or None, reading, image)
        with before:
            if len(bands) != after.bands:  # The kernel chose some, and only the output says which.
                names = after.band_names or [str(n + 1) for n in range(after.bands)]
                return [{"band": name, "diagnostics": _codes(notes, None)} for name in names]
            return [
                {
                    "band": (before.band_names and before.band_names[band])
                    or str(before.number(band)),
                    "diagnostics": _codes(notes, before.number(band)),
                    "sharpening": _sharpening(before, band, after, n),
                }
                for n, band in enumerate(bands)
            ]


def _sharpening(before: Raster, band: int, after: Raster, index: int) -> float | None:
    powers = np.zeros(2)
    for (_, old, valid), (_, new, kept) in zip(
        probes(before, band, _PROBE), probes(after, index, _PROBE), strict=True
    ):
        both = np.where(
            valid & kept, [old * before.scales[band], new * after.scales[index]], np.nan
        )
        powers += sum(np.nansum(np.diff(both, axis=axis) ** 2, (1, 2)) for axis in (1, 2))
    return float(np.sqrt(powers[1] / powers[0])) if powers[0] else None


def _codes(notes: Sequence[Diagnostic], band: int | None) -> str:
    """Those of this band and of the whole scene, or all."""
    own = (note.code for note in notes if band is None or note.band in (None, band))
    return " ".join(dict.fromkeys(own))
