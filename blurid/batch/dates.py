"""Dates, as lists and the names of files spell them. All are in UTC, with no zone attached."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from blurid.runtime.errors import InputError

_CLOCK = re.compile(r"[ ,T]+(\d{1,2}):(\d\d)(?::(\d\d))?(?:\.\d+)?\s*([AP]M)?\s*(?:Z|UTC)?$", re.I)
_PLAIN = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y")
_ORDERS = {"day": ("%d %m %Y", "%d %m %y"), "month": ("%m %d %Y", "%m %d %y")}
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_YEAR = r"(?:19[7-9]|20\d)\d"
_IN_NAMES = {  # The first that matches counts.
    rf"_V({_YEAR}\d{{4}}T\d{{6}})_": "%Y%m%dT%H%M%S",  # Early Sentinel-2 starts with another.
    rf"(?<!\d)({_YEAR}\d{{4}})[T_](\d{{6}})(?!\d)": "%Y%m%d%H%M%S",
    rf"(?<!\d)({_YEAR}\d{{3}})T(\d{{6}})": "%Y%j%H%M%S",
    rf"(?<!\d)({_YEAR})[-_./]?([01]\d)[-_./]?([0-3]\d)(?!\d)": "%Y%m%d",
    rf"(?:^L[A-Z]\d{{7}}|\.A)({_YEAR}\d{{3}})(?!\d)": "%Y%j",
}


def in_name(name: str) -> datetime | None:
    for pattern, form in _IN_NAMES.items():
        for found in re.finditer(pattern, name):
            if date := _spelled("".join(found.groups()), form):
                return date
    return None


def parse(text: str, order: str | None = None) -> datetime | None:
    """A date that can mean only one day, or one with its "day" or its "month" first."""
    with suppress(ValueError):
        date = datetime.fromisoformat(text)
        return date.astimezone(UTC).replace(tzinfo=None) if date.tzinfo else date
    if re.fullmatch(r"[2-6]\d{4}([.,]\d+)?", text):  # A cell that has lost its format.
        return _SPREADSHEET_EPOCH + timedelta(float(text.replace(",", ".")))
    time = timedelta()
    if clock := _CLOCK.search(text):
        hour = int(clock[1]) % 12 + 12 * (clock[4].upper() == "PM") if clock[4] else int(clock[1])
        time = timedelta(hours=hour, minutes=int(clock[2]), seconds=int(clock[3] or 0))
        text = text[: clock.start()]
    if re.fullmatch(r"\d\d?\.\d\d?\.\d+", text):  # Nobody who writes dots starts with the month.
        order = "day"
    words = " ".join(re.split(r"[\s,./:-]+", text))
    dates = (_spelled(words, form) for form in (*_PLAIN, *_ORDERS.get(order or "", ())))
    return next((date + time for date in dates if date), None)


def parse_column(cells: Mapping[int, str], name: str) -> dict[int, datetime]:
    """By line. A day above 12 in one cell settles the order of day and month in all."""
    readings = [{n: parse(text, order) for n, text in cells.items()} for order in _ORDERS]
    whole = [dates for dates in readings if all(dates.values())]
    for line, text in cells.items():
        if not whole and not readings[0][line]:
            fault = "is no date"
        elif whole and whole[0][line] != whole[-1][line]:
            fault = "may have its day or its month first"
        else:
            continue
        raise InputError(f"{name}, line {line}: {text!r} {fault}; write it as 2024-01-31")
    return {line: date for line, date in whole[0].items() if date}


def _spelled(text: str, form: str) -> datetime | None:
    with suppress(ValueError):
        return datetime.strptime(text, form)
    return None
