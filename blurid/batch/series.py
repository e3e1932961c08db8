"""One figure of one band of one sensor, over all the scenes."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np

from blurid.batch.tables import AXES, Row
from blurid.batch.trends import Array, Trend, fit_trend

LABELS = {
    "fwhm": "FWHM, px",
    "mtf_nyquist": "MTF at Nyquist",
    "rer": "Relative edge response",
    "sharpening": "Sharpening",
}

_RATIOS = ("fwhm", "sharpening")  # These change by a share, and the others by an amount.
_EPOCH, _YEAR = datetime(2000, 1, 1), timedelta(365.25)


@dataclass(frozen=True, eq=False)
class Series:
    sensor: str
    band: str
    figure: str
    axis: str
    """Empty for a figure that has none."""
    rows: Sequence[Row]
    """All have a date, or none has."""

    @property
    def column(self) -> str:
        return "_".join(filter(None, (self.figure, self.axis)))

    @property
    def title(self) -> str:
        return ", ".join(filter(None, (self.sensor, f"band {self.band}")))

    @property
    def dated(self) -> bool:
        return bool(self.rows[0]["date"])

    @cached_property
    def times(self) -> Array:
        """In years since 2000."""
        return np.array(
            [years(datetime.fromisoformat(r["date"] or "2000-01-01")) for r in self.rows]
        )

    @cached_property
    def values(self) -> Array:
        return np.array([row[self.column] for row in self.rows])

    @cached_property
    def errors(self) -> Array:
        return np.array([row.get(f"{self.column}_error", 0.0) for row in self.rows])

    @cached_property
    def trend(self) -> Trend:
        if self.figure in _RATIOS:
            return fit_trend(self.times, np.log(self.values), self.errors / self.values)
        return fit_trend(self.times, self.values, self.errors)

    def fitted(self, times: Array) -> Array:
        line = self.trend.level + self.trend.slope * times
        return np.exp(line) if self.figure in _RATIOS else line

    def summary(self) -> Row:
        """Its row of the trends. The change in a year is in per cent if its `unit` says so."""
        slope, error, unit = self.trend.slope, self.trend.error, "%" * (self.figure in _RATIOS)
        if unit and error is not None:
            # Scenes that are minutes apart can give any rate.
            slope, error = 100 * np.expm1(min(slope, 50)), 100 * np.exp(min(slope, 50)) * error
        return {
            "sensor": self.sensor,
            "band": self.band,
            "figure": self.column,
            "scenes": int((~self.trend.outliers).sum()),
            "level": float(self.fitted(self.times.mean(keepdims=True))[0]),
            "per_year": None if error is None else float(slope),
            "per_year_error": None if error is None else float(error),
            "unit": unit,
        }

    def in_words(self) -> str:
        row = self.summary()
        if (error := row["per_year_error"]) is None:
            return "no trend: that takes three scenes with dates"
        digits = int(np.clip(1 - np.floor(np.log10(error or 1e-9)), 0, 5))
        return f"{row['per_year']:+.{digits}f} ± {error:.{digits}f}{row['unit']} a year"


def years(date: datetime) -> float:
    return (date - _EPOCH) / _YEAR


def date_at(time: float) -> datetime:
    return _EPOCH + time * _YEAR


def series_of(rows: Sequence[Row]) -> Iterator[Series]:
    """Where some scenes have dates, those without are left out."""
    groups = defaultdict(list)
    for row in rows:
        groups[row["sensor"], row.get("band", "")].append(row)
    for (sensor, band), members in groups.items():
        members = [row for row in members if row["date"]] or members
        for figure in LABELS:
            for axis in ("", *AXES):
                column = Series(sensor, band, figure, axis, ()).column
                least = 0 if figure in _RATIOS else -np.inf
                if known := [row for row in members if (row.get(column) or least) > least]:
                    yield Series(sensor, band, figure, axis, known)
