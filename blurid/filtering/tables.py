"""Reading a matrix from text, as programs and spreadsheets write it and as people type it."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from blurid.runtime.diagnostics import warn
from blurid.runtime.errors import InputError

_MOST_BYTES = 32 << 20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_NUMBER = re.compile(r"[+-]?((\d+([.,]\d*)?|[.,]\d+)([ed][+-]?\d+)?|nan|inf)", re.I)
_SEPARATORS = ("\t", ";", "|", " ", ",")  # A comma is last, since it may be a decimal mark.
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")

Rows = dict[int, list[str]]
"""The cells of each line that has any, by its number."""


def read_table(path: Path) -> NDArray[np.float64] | None:
    """The numbers in a text file, or None if it is not text or has no row of numbers.

    Comments, titles and the labels of rows and columns are passed over. Anything else is refused.
    """
    if path.stat().st_size > _MOST_BYTES or "\0" in (text := _decoded(path.read_bytes())):
        return None
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    lines = [
        re.sub(r"^\s*(%|//).*|#(?![A-Z/]+[0!?]*(\W|$)).*", "", line) for line in text.splitlines()
    ]
    if len(written := list(filter(str.strip, lines))) == 1 and "]" in written[0]:
        lines = re.split(r"\]\s*,?\s*\[|;", written[0])  # As Python or MATLAB would take it.
    lines = [re.sub(r"^[^\[]*\[|[\[\]]", "", line) for line in lines]
    rows = max((_split(lines, separator) for separator in _SEPARATORS), key=_merit)
    numeric = [n for n, cells in rows.items() if 2 * _count(cells) >= len(cells)]
    if not numeric:
        return None
    rows = {n: cells for n, cells in rows.items() if numeric[0] <= n <= numeric[-1]}
    return _matrix(_unlabelled(rows, path), path)


def _decoded(content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    try:
        return content.decode(encoding).rstrip("\x1a")
    except UnicodeDecodeError:
        return content.decode("latin-1")


def _split(lines: list[str], separator: str) -> Rows:
    rows = {}
    for number, line in enumerate(lines, 1):
        line = " ".join(line.split()) if separator == " " else line
        cells = next(
            csv.reader([line.rstrip("; ")], delimiter=separator, skipinitialspace=True), []
        )
        cells = [cell.strip().strip("'") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows[number] = cells
    while rows and not any(cells[0] for cells in rows.values()):
        rows = {number: cells[1:] for number, cells in rows.items()}
    return rows


def _count(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)


def _merit(rows: Rows) -> tuple[bool, float]:
    """Whether a split gives rows of several numbers, and the share of its cells that are any."""
    counts = {number: _count(cells) for number, cells in rows.items()}
    widest = max(counts.values(), default=0)
    cells = sum(len(rows[number]) for number, count in counts.items() if count)
    return widest > 1, sum(counts.values()) / max(cells, 1)


def _unlabelled(rows: Rows, path: Path) -> Rows:
    """Without a first column of words, and a first row or column that counts, as pandas writes."""
    if not any(_NUMBER.fullmatch(cells[0]) for cells in rows.values()):
        rows = {number: cells[1:] for number, cells in rows.items()}
    first, *rest = rows
    if rest and _counts(rows[first][not rows[first][0] :]):
        warn("kernel-labels", f"line {first} of {path} only counts the columns, so it is left out")
        del rows[first]
    if min(map(len, rows.values())) > 1 and _counts([cells[0] for cells in rows.values()]):
        warn("kernel-labels", f"the first column of {path} only counts the rows, so it is left out")
        rows = {number: cells[1:] for number, cells in rows.items()}
    return rows


def _counts(cells: list[str]) -> bool:
    """Whether these are at least three whole numbers in a row, from 0, 1 or minus half of them."""
    starts = (0, 1, -(len(cells) // 2)) if len(cells) > 2 else ()
    return any(cells == [str(start + n) for n in range(len(cells))] for start in starts)


def _matrix(rows: Rows, path: Path) -> NDArray[np.float64]:
    width = max(map(len, rows.values()))
    for number, cells in rows.items():
        if wrong := [cell for cell in cells if not _NUMBER.fullmatch(cell)]:
            what = f"{wrong[0]!r}, which is not a number" if wrong[0] else "an empty cell"
            raise InputError(f"line {number} of {path} has {what}; a kernel holds only numbers")
        if len(cells) != width:
            raise InputError(
                f"line {number} of {path} has {len(cells)} numbers and another has {width}; "
                "a kernel must have rows of equal length"
            )
    every = [cell for cells in rows.values() for cell in cells]
    commas = [cell for cell in every if "," in cell]
    if commas and (any("." in cell for cell in every) or all(map(_THOUSANDS.fullmatch, commas))):
        raise InputError(
            f"the comma in {commas[0]!r} in {path} could mark decimals or thousands; "
            "write the numbers with decimal points, and without grouping"
        )
    numbers = [float(cell.lower().replace(",", ".").replace("d", "e")) for cell in every]
    return np.reshape(numbers, (-1, width))
