"""A fit in a few lines, for the terminal."""

from typing import TYPE_CHECKING

from blurid.result import wording

if TYPE_CHECKING:
    from blurid.result.fit import Fit


def summarise(fit: "Fit") -> str:
    lines = [
        wording.headline(fit),
        *filter(None, [wording.method_note(fit), wording.mask_note(fit)]),
    ]
    tabled = wording.is_lone(fit) and len(fit.bands) > 1
    lines += _table(fit) if tabled else _sections(fit)
    return "\n".join(
        [*lines, "", wording.basis(fit), *(wording.table_notes(fit) if tabled else [])]
    )


def _sections(fit: "Fit") -> list[str]:
    lines = []
    for index, found in enumerate(fit.bands):
        lines += ["", *filter(None, [wording.band_title(fit, index)])]
        rows = [("", "vertical", "horizontal"), *wording.figure_rows(found)]
        rows += wording.per_millimetre(found, fit.layout)
        width = max(len(row[1]) for row in rows) + 4
        lines += [f"  {name:<18}{down:<{width}}{across}" for name, down, across in rows]
        facts = wording.facts(found) + wording.corrections(found, fit.layout)
        lines += [f"  {name:<18}{text}" for name, text in facts]
    return lines


def _table(fit: "Fit") -> list[str]:
    titles = [text for name in wording.tabled(fit) for text in (wording.LABELS[name], "")]
    axes = ["vertical", "horizontal"] * len(wording.tabled(fit))
    rows = [["", "", "", *titles, ""], ["Band", "Pixel", "From", *axes, "NIIRS"]]
    rows += wording.band_table(fit)
    lines = _aligned(rows)
    named = wording.named_bands(fit)
    if more := [
        [name, *row[1:]]
        for name, found in named
        for row in wording.per_millimetre(found, fit.layout)
    ]:
        lines += _aligned([["MTF50, cycles/mm", *wording.AXES], *more])
    if more := [
        [name, *(text for _, text in wording.profile(found))]
        for name, found in named
        if found.stars
    ]:
        lines += _aligned([["Band", "Profile FWHM, px", "Ellipticity"], *more])
    return lines


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    return ["", *("".join(map(str.ljust, row, widths)).rstrip() for row in rows)]
