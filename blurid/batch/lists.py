"""A list of scenes, however a spreadsheet or an editor saved it."""

import csv
import io
import json
import re
from collections.abc import Iterator
from pathlib import Path

from blurid.runtime.errors import InputError

SUFFIXES = (".csv", ".tsv", ".txt", ".lst")
IMAGE = "image"

Row = dict[str, str]
"""The cells that are not empty, by the name of their column."""

_IMAGES = ("blurred", IMAGE, "scene", "path", "file", "filename", "url")
_OTHERS = ("sharp", "mask", "variance", "kernel", "date", "sensor")
_SEPARATORS = ",;\t|"


def read_list(path: Path) -> dict[int, Row]:
    """By line. A list with no header has one image to a line."""
    text = _decoded(path)
    for separator in _SEPARATORS:
        lines = list(_lines(text, separator, path))
        for place, (_, cells) in enumerate(lines):
            if columns := _columns(cells, path):
                return _rows(lines[place + 1 :], columns, cells, path)
    return _bare(text, path)


def _decoded(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    try:
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")  # What Excel calls CSV in the West.
    return re.sub(r"\r+\n?", "\n", text.replace("\ufeff", "").rstrip("\x1a"))


def _lines(text: str, separator: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """But for empty ones and comments."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if any(cells) and not re.match(r"#(\s|$)|```", cells[0]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}, is not CSV: {error}") from error


def _columns(cells: list[str], path: Path) -> dict[str, int]:
    """Where each known column is, if these cells are the header."""
    names = [cell.casefold() for cell in cells]
    if (image := next((name for name in _IMAGES if name in names), None)) is None:
        return {}
    for name in (image, *_OTHERS):
        if names.count(name) > 1:
            raise InputError(f"{path} has two columns called {name}; rename or remove one")
    return {IMAGE: names.index(image)} | {n: names.index(n) for n in _OTHERS if n in names}


def _rows(
    lines: list[tuple[int, list[str]]], columns: dict[str, int], header: list[str], path: Path
) -> dict[int, Row]:
    rows = {}
    for line, cells in lines:
        if any(cells[len(header) :]):
            raise InputError(
                f"{path}, line {line}, has more cells than the header; put a name that holds the "
                "separator in double quotes"
            )
        row = {name: cells[at] for name, at in columns.items() if at < len(cells) and cells[at]}
        if row and cells != header:
            if IMAGE not in row:
                raise InputError(f"{path}, line {line}, has no {header[columns[IMAGE]]}")
            rows[line] = row
    return rows


def _bare(text: str, path: Path) -> dict[int, Row]:
    rows = {}
    for line, cells in _lines(text, "\t", path):
        name = cells[0].rstrip(_SEPARATORS)
        is_one = not re.search("[,;|]", name) or "://" in name or (path.parent / name).exists()
        if any(cells[1:]) or not is_one:
            raise InputError(
                f"{path} has several columns and no header that names them; call one image, or "
                "for pairs two of them sharp and blurred"
            )
        if name:
            rows[line] = {IMAGE: name}
    return rows
