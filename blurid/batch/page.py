"""The page of a run. Its charts are SVG, so that each point is a link and any screen shows them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader
from matplotlib.ticker import MaxNLocator

from blurid import __version__
from blurid.batch.records import Record
from blurid.batch.series import LABELS, Series, date_at, years
from blurid.batch.tables import Row
from blurid.batch.trends import Array
from blurid.runtime.outputs import atomic

_LEFT, _RIGHT, _TOP, _BOTTOM = 46, 332, 8, 176  # Of the plot, in a view of 340 x 200.
_LETTERS = 48  # That fit across it.
_LEAST_SPAN = 0.02  # In years.


def write_page(
    path: Path,
    command: str,
    rows: Sequence[Row],
    records: dict[str, Record],
    series: Sequence[Series],
) -> None:
    scenes: dict[str, list[Row]] = defaultdict(list)
    for row in rows:
        scenes[row["key"]].append(row)
    bands: dict[str, dict[str, list[Series]]] = defaultdict(lambda: defaultdict(list))
    for each in series:
        bands[each.title][LABELS[each.figure]].append(each)
    templates = Environment(
        loader=PackageLoader("blurid.batch", "."), autoescape=True, trim_blocks=True
    )
    page = templates.get_template("page.html.jinja").stream(
        command=command,
        scenes=scenes,
        records=records,
        bands=bands,
        chart_of=_Chart.of,
        labels=LABELS,
        version=__version__,
    )
    with atomic(path) as draft, draft.open("w", encoding="utf-8", errors="replace") as file:
        file.writelines(page)


@dataclass(frozen=True)
class _Chart:
    """Where the series of one figure go. Scenes with no dates are in the order of their list."""

    dated: bool
    across: tuple[float, float]
    up: tuple[float, float]

    @staticmethod
    def of(series: Sequence[Series]) -> "_Chart":
        times = np.concatenate([_places(each) for each in series])
        # One scene's long error bar must not flatten the others.
        reach = np.median(np.concatenate([each.errors for each in series]))
        values = np.concatenate([each.values for each in series])
        margin = reach + 0.08 * np.ptp(values) + 1e-3 * abs(values).max() + 1e-9
        spare = max(0.04 * np.ptp(times), _LEAST_SPAN / 2 if series[0].dated else 0.5)
        across = times.min() - spare, times.max() + spare
        return _Chart(series[0].dated, across, (values.min() - margin, values.max() + margin))

    def x(self, times: Any) -> Any:
        return np.interp(times, self.across, (_LEFT, _RIGHT)).round(1)

    def y(self, values: Any) -> Any:
        return np.interp(values, self.up, (_BOTTOM, _TOP)).round(1)

    def levels(self) -> list[tuple[float, str]]:
        ticks = MaxNLocator(5).tick_values(*self.up)
        return [(self.y(t), f"{round(t, 9):g}") for t in ticks if self.up[0] <= t <= self.up[1]]

    def marks(self) -> list[tuple[float, str]]:
        if self.dated:
            ticks = [(years(date), text) for date, text in _calendar(*map(date_at, self.across))]
        else:
            whole = MaxNLocator(5, integer=True, min_n_ticks=1)
            ticks = [(t, f"{t:g}") for t in whole.tick_values(*self.across)]
        inside = [(self.x(t), text) for t, text in ticks if self.across[0] <= t <= self.across[1]]
        return inside[:: 1 + len(inside) * (len(ticks[0][1]) + 2) // _LETTERS]

    def points(self, series: Series) -> Iterator[tuple[Any, ...]]:
        """Each scene's row, whether it stands out, its x and y, and the ends of its error bar."""
        heights = (self.y(series.values + side * series.errors) for side in (0, -1, 1))
        return zip(
            series.rows, series.trend.outliers, self.x(_places(series)), *heights, strict=True
        )

    def line(self, series: Series) -> str:
        times = np.linspace(series.times.min(), series.times.max(), 9)
        corners = zip(self.x(times), self.y(series.fitted(times)), strict=True)
        return " ".join(f"{x},{y}" for x, y in corners)


def _calendar(first: datetime, last: datetime) -> list[tuple[datetime, str]]:
    """The starts of the years, the months or the days about these dates, whichever suit."""
    span, days = range(first.year, last.year + 1), (last - first).days
    if days > 2 * 366:
        return [(datetime(year, 1, 1), str(year)) for year in span]
    if days > 2 * 31:
        return [(datetime(y, m, 1), f"{y}-{m:02}") for y in span for m in range(1, 13)]
    starts = (datetime(*first.timetuple()[:3]) + timedelta(n) for n in range(days + 2))
    return [(start, f"{start:%Y-%m-%d}") for start in starts]


def _places(series: Series) -> Array:
    return series.times if series.dated else np.arange(1, len(series.rows) + 1, dtype=float)
