"""The numbers that a test engineer takes away, as CSV: each feature's figures, and the curves."""

import csv
from collections.abc import Iterable, Iterator, Mapping
from itertools import zip_longest
from typing import Any

import numpy as np

from blurid.result import wording
from blurid.result.assembly import standard_error
from blurid.result.features import Feature
from blurid.result.fit import Fit
from blurid.result.measurement import Measurement
from blurid.result.quality import FREQUENCIES, Array, figures
from blurid.runtime.outputs import PathLike, atomic
from blurid.single_image.findings import Finding

_FEATURES = [
    *("band", "kind", "row", "column", "angle", "used", "length", "width", "ellipticity"),
    *("mtf50", "mtf30", "mtf_nyquist", "fwhm"),
]
_CURVES = ["band", "axis", "cycles_per_pixel", "mtf", "mtf_error"]
_SPREADS = ["pixels", "line_spread", "edge_response"]
_STEPS_PER_CYCLE = 100
_FINE_SPECTRUM = 4096

Row = dict[str, Any]


def write_table(path: PathLike, fit: Fit, features: Mapping[int, list[Feature]]) -> None:
    """A row for each edge, star or line. `features` are by the bands' numbers."""
    per_mm = ["mtf50_cycles_per_mm", "mtf30_cycles_per_mm"] if fit.layout.pixel_pitch else []
    rows = (
        {"band": name} | _figures_of(feature, fit)
        for name, found in wording.named_bands(fit)
        for feature in features.get(found.band, [])
    )
    _write(path, _FEATURES + per_mm, rows)


def write_curves(path: PathLike, fit: Fit, findings: Mapping[int, Finding]) -> None:
    """For each band and axis: the MTF, and beside it the responses to a line and to an edge."""
    per_mm = ["cycles_per_mm"] if fit.layout.pixel_pitch else []
    rows = (
        {"band": name} | row
        for index, (name, found) in enumerate(wording.named_bands(fit))
        if found.measured
        for axis in (0, 1)
        for row in _curves(fit, index, found, findings.get(found.band), axis)
    )
    _write(path, _CURVES + per_mm + _SPREADS, rows)


def _figures_of(feature: Feature, fit: Fit) -> Row:
    ratio, row = fit.layout.ratio, feature._asdict() | {"used": int(feature.used)}
    own = figures(np.outer(row.pop("spread"), [1.0]), ratio)
    row |= {"mtf_nyquist": own["mtf_nyquist"][0], "fwhm": own["fwhm"][0]}
    mtf = abs(np.fft.rfft(feature.spread, _FINE_SPECTRUM))
    for name, level in ("mtf50", 0.5), ("mtf30", 0.3):
        if (after := int((mtf < level).argmax())) > 0:
            place = np.interp(level, mtf[[after, after - 1]], [after, after - 1])
            row[name] = place * ratio / _FINE_SPECTRUM
            if pitch := fit.layout.pixel_pitch:
                turn = np.radians(45 if feature.kind == "star" else feature.angle)
                per_micrometre = np.hypot(np.cos(turn) / pitch[0], np.sin(turn) / pitch[1])
                row[f"{name}_cycles_per_mm"] = 1000 * row[name] * per_micrometre
    return row


def _curves(
    fit: Fit, index: int, found: Measurement, finding: Finding | None, axis: int
) -> Iterator[Row]:
    """A band that was measured through a pair has no `finding`, and no errors past Nyquist."""
    ratio, pitch = fit.layout.ratio, fit.layout.pixel_pitch
    cycles = np.arange(round(min(1, ratio / 2) * _STEPS_PER_CYCLE) + 1) / _STEPS_PER_CYCLE
    errors = np.interp(cycles, FREQUENCIES, found.standard_errors.mtf[axis], right=np.nan)
    if finding:
        line, moves = finding.kernel.sum(1 - axis), finding.deviations.sum(2 - axis)
        tried = _mtf(np.r_[[line], line + moves, line - moves], cycles / ratio)
        errors = np.where(np.isnan(errors), standard_error(tried), errors)
    else:
        line = np.array(found.scene_kernel or fit.field.taps[0, 0, index].numpy()).sum(1 - axis)
    columns = {"cycles_per_pixel": cycles, "mtf": _mtf(line, cycles / ratio), "mtf_error": errors}
    columns |= {"cycles_per_mm": 1000 * cycles / pitch[axis]} if pitch else {}
    places = (np.arange(len(line)) - len(line) // 2) / ratio
    columns |= dict(zip(_SPREADS, (places, line * ratio, line.cumsum() - line / 2), strict=True))
    for values in zip_longest(*columns.values()):
        yield {"axis": wording.AXES[axis]} | dict(zip(columns, values, strict=True))


def _mtf(lines: Array, cycles_per_tap: Array) -> Array:
    waves = np.exp(-2j * np.pi * np.outer(np.arange(lines.shape[-1]), cycles_per_tap))
    return np.asarray(abs(lines @ waves) / lines.sum(-1, keepdims=True))


def _write(path: PathLike, names: list[str], rows: Iterable[Row]) -> None:
    with atomic(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, names)
        writer.writeheader()
        writer.writerows({name: _cell(value) for name, value in row.items()} for row in rows)


def _cell(value: Any) -> Any:
    if not isinstance(value, float | np.floating):
        return value
    return f"{value:z.6g}" if np.isfinite(value) else None
