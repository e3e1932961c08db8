"""The rows of a run, and writing them as CSV."""

import csv
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from blurid.batch.records import Record
from blurid.batch.scenes import Scene
from blurid.rasters.locations import locate
from blurid.runtime.outputs import atomic

Row = dict[str, Any]

AXES = ("vertical", "horizontal")
PER_AXIS = ("fwhm", "fwhm_metres", "mtf_nyquist", "mtf50", "rer", "shift")

_FIGURES = [
    *(f"{name}_{axis}{end}" for name in PER_AXIS for axis in AXES for end in ("", "_error")),
    *("niirs", "niirs_error", "gain", "gain_error", "kernel_error", "noise", "r_squared"),
]
_FIRST = ["scene", "date", "sensor", "band", "status"]
_LAST = ["stands_out", "diagnostics", "error", "output"]
COLUMNS = {
    "estimate": [*_FIRST, *_FIGURES, *_LAST, "sharp"],
    "measure": [*_FIRST, "method", *_FIGURES, *_LAST],
    "deblur": [*_FIRST, "sharpening", *_LAST],
}
TREND_COLUMNS = [
    "sensor",
    "band",
    "figure",
    "scenes",
    "level",
    "per_year",
    "per_year_error",
    "unit",
]

_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def rows_of(scene: Scene, record: Record) -> Iterator[Row]:
    """One for each band, or one that gives the cause of its failure. A list's facts come first."""
    date = scene.date.isoformat(timespec="seconds") if scene.date else record.date[:19]
    shared = {
        "key": scene.key,
        "scene": scene.name,
        "sharp": locate(scene.others.get("sharp", scene.image)).name,
        "date": date.removesuffix("T00:00:00"),
        "sensor": scene.sensor or record.sensor,
        "status": "failed" if record.error else "ok",
        "error": record.error,
        "output": record.outputs.get("output"),
    }
    return (shared | cells for cells in record.bands or [{}])


def write_table(path: Path, columns: Sequence[str], rows: Sequence[Row]) -> None:
    """In UTF-8. If it is not ASCII too, it starts with the mark that Excel needs to see that."""
    text = io.StringIO()
    text.write(",".join(columns) + "\r\n")
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    encoding = "ascii" if text.getvalue().isascii() else "utf-8-sig"
    with atomic(path) as draft:
        draft.write_bytes(text.getvalue().encode(encoding, "replace"))


def _cell(value: object) -> object:
    if isinstance(value, float):
        return float(f"{value:.6g}")
    # A spreadsheet runs text that starts as a formula does, even in quotes.
    is_formula = isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA)
    return f"'{value}" if is_formula else value
