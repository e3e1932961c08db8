"""A fit in words, as both the terminal and the report show it."""

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from blurid.result.fit import Fit
    from blurid.result.layout import Layout
    from blurid.result.measurement import Measurement

LABELS = {
    "mtf_nyquist": "MTF at Nyquist",
    "mtf50": "MTF50, cycles/px",
    "fwhm": "FWHM, px",
    "rer": "RER",
    "edge_slope": "Edge slope, /px",
    "overshoot": "Overshoot",
    "shift": "Shift, sharp px",
}

AXES = ("vertical", "horizontal")

_BASES = {
    "edges": "Figures are absolute, if the sharpest edges on the ground are perfect steps.",
    "stars": "Figures are absolute, if the smallest sources are points.",
    "lines": "Figures are absolute, if the lines are even strips of that width.",
    "blind": "Figures are relative to a sharp image with the same pixels.",
}

_AREAS = [
    [" ".join(filter(None, (row, column))) or "centre" for column in ("left", "", "right")]
    for row in ("top", "", "bottom")
]


def headline(fit: "Fit") -> str:
    layout, origin = fit.layout, fit.origin
    text = f"Kernel of {layout.size[0]} x {layout.size[1]} taps"
    if layout.ratio > 1:
        text += f", {layout.ratio} to a {'pixel' if is_lone(fit) else 'blurred pixel'}"
    if layout.grid:
        text += f", for each of {layout.grid[0]} x {layout.grid[1]} cells"
    if any(layout.compensated):
        text += f", its window moved by {tuple(layout.compensated)} to align the images"
    if origin.get("blocks") != origin.get("total_blocks"):
        text += f"; stopped after {origin['blocks']:,} of {origin['total_blocks']:,} blocks"
    return text + "."


def is_lone(fit: "Fit") -> bool:
    """Whether the fit comes from one image or product, with no sharp image given."""
    return "method" in fit.origin["settings"]


def basis(fit: "Fit") -> str:
    """What the figures are relative to."""
    settings = fit.origin["settings"]
    if is_lone(fit):
        return _BASES[fit.bands[0].method]
    if isinstance(mtf := settings["reference_mtf"], str):
        return f"Figures are absolute, by {mtf}, whose errors they include."
    if mtf:
        given = " and ".join(f"{value:g}" for value in dict.fromkeys(mtf))
        return f"Figures are absolute, for a Gaussian reference whose MTF at Nyquist is {given}."
    return "Figures are relative to the sharp image: its own MTF is divided out (--reference-mtf)."


def mask_note(fit: "Fit") -> str | None:
    if not (mask := fit.layout.mask):
        return None
    return "Mask: {name} ({meaning}) left out {left_out:.1%} of the image.".format(**mask)


def band_name(fit: "Fit", index: int) -> str:
    """What users call the band at this index of the fit."""
    names = fit.layout.band_names
    return (names and names[index][1]) or str(fit.bands[index].band)


def band_title(fit: "Fit", index: int) -> str | None:
    """The heading of a band's figures. A lone band with no name needs none."""
    name = band_name(fit, index)
    return f"Band {name}" if len(fit.bands) > 1 or not name.isdecimal() else None


def named_bands(fit: "Fit") -> list[tuple[str, "Measurement"]]:
    """The bands, and then the luminance if it was measured."""
    named = [(band_name(fit, index), found) for index, found in enumerate(fit.bands)]
    return named + ([("luminance", grey)] if (grey := fit.bands[0].luminance) else [])


def tabled(fit: "Fit") -> tuple[str, str, str]:
    """The figures of `band_table`: those quoted for a satellite's named bands, or for a camera."""
    if fit.layout.band_names and fit.layout.pixel_size:
        return "mtf_nyquist", "fwhm", "rer"
    return "mtf50", "mtf_nyquist", "fwhm"


def band_table(fit: "Fit") -> list[list[str]]:
    """A line for each band: name, pixel, source, three figures on both axes, and NIIRS."""
    table = []
    for name, found in named_bands(fit):
        cells = [figure(found, each, axis, brief=True) for each in tabled(fit) for axis in (0, 1)]
        cells.append("-" if found.niirs is None else f"{found.niirs:z.1f}")
        size = f"{found.pixel_size[0]:.3g} m" if found.pixel_size and found.measured else "-"
        marks = found.edges or found.stars
        source = _counted(marks.count, found.method) if marks else found.method
        cells = [cell if found.measured else "-" for cell in cells]
        table.append([name + " !" * found.doubted, size, source, *cells])
    return table


def _counted(count: int, plural: str) -> str:
    return f"{count} {plural.removesuffix('s' * (count == 1))}"


def method_note(fit: "Fit") -> str | None:
    """What one image was measured on."""
    if not is_lone(fit):
        return None
    method, chosen = fit.bands[0].method, fit.origin["settings"]["method"] == "auto"
    target = any(found.edges and found.edges.target for found in fit.bands)
    return f"Method: {method}{', of a test target' * target}{' (chosen by auto)' * chosen}."


def per_millimetre(found: "Measurement", layout: "Layout") -> list[tuple[str, str, str]]:
    """A row like those of `figure_rows`, if the pixel pitch is known."""
    if not (layout.pixel_pitch and found.mtf50 and found.standard_errors.mtf50 and found.measured):
        return []
    each = zip(found.mtf50, found.standard_errors.mtf50, layout.pixel_pitch, strict=True)
    down, across = (
        f"{1000 * value / pitch:.1f} ± {max(1000 * error / pitch, 0.1):.1f}"
        + " (assumed)" * bool(found.edges and found.edges.assumed[axis])
        for axis, (value, error, pitch) in enumerate(each)
    )
    return [("MTF50, cycles/mm", down, across)]


def table_notes(fit: "Fit") -> list[str]:
    """What the marks in `band_table` mean."""
    table = band_table(fit)
    marks = "".join(text for row in table for text in row[3:])
    notes = {
        "A pair is the band against a mix of the finest, and has the errors of both.": any(
            found.method == "pair" and is_lone(fit) for found in fit.bands
        ),
        "! This band has a warning.": any("!" in row[0] for row in table),
        "* No edge or line shows this axis, so it is assumed.": "*" in marks,
        "? The reference has no signal there, so it is not measurable.": "?" in marks,
    }
    return [note for note, applies in notes.items() if applies]


def figure_rows(found: "Measurement") -> list[tuple[str, str, str]]:
    """Each figure's name, then its vertical and its horizontal value with the standard error."""
    names = ["mtf_nyquist", "mtf50", "fwhm", "rer", "edge_slope", "overshoot"]
    names += ["shift"] if found.method == "pair" else []
    return [
        (LABELS[name], figure(found, name, 0), figure(found, name, 1))
        for name in names
        if getattr(found, name) and found.measured
    ]


def figure(found: "Measurement", name: str, axis: int, *, brief: bool = False) -> str:
    """One value with its standard error, and unless it is `brief`, in metres too."""
    if getattr(found, name) is None:  # An older kernel file does not hold it.
        return "-"
    value, error = (getattr(each, name)[axis] for each in (found, found.standard_errors))
    if name == "mtf50" and error < 1e-9 and min(found.mtf[axis]) > 0.5:
        return f"above {value:.3f}"  # The MTF is still higher where the taps' grid ends.
    digits = 2 if brief and error >= 0.005 and name != "mtf50" else 3
    text = f"{value:z.{digits}f} ± {max(error, 0.001):.{digits}f}"
    if found.edges and found.edges.assumed[axis]:
        return text + ("*" if brief else " (assumed)")
    if name == "mtf_nyquist" and found.corrections and found.corrections.measurable[axis] < 0.5:
        return text + ("?" if brief else " (not measurable)")
    metres = getattr(found, f"{name}_metres", None)
    return f"{text} ({metres[axis]:z.2f} m)" if metres and not brief else text


def facts(found: "Measurement") -> list[tuple[str, str]]:
    if not found.measured:
        return [(found.method.capitalize(), "none, so this band is not measured")]
    rows = []
    if found.niirs is not None:
        rating = f"{found.niirs:z.2f} ± {max(found.standard_errors.niirs or 0, 0.01):.2f}"
        snr = f"{found.snr:.3g} (--snr, or else the scene's own contrast over its noise)"
        rows.append(("NIIRS", f"{rating} by GIQE 5, at an SNR of {snr}"))
    rows += profile(found)
    if marks := found.edges or found.stars:
        text = f"{marks.count} used of {marks.found} found"
        scatter = f"; their widths scatter by {marks.scatter:.0%}" if marks.count > 1 else ""
        rows.append((found.method.capitalize(), text + scatter))
    if found.edges and found.edges.widths:
        shown = dict.fromkeys(f"{width:.2f}" for width in found.edges.widths)
        rows.append(("Line width, px", ", ".join(shown)))
    fit = f"R² {found.r_squared:.4f}, noise {found.noise:.3g}, from {found.pixels:,} pixels"
    rows.append(("Fit", fit))
    if found.method == "pair":
        rows.append(("Gain, offset", f"{found.gain:.4g}, {found.offset:.4g}"))
    rows.append(("Kernel error", f"about {found.standard_errors.kernel:.1%} of its norm"))
    if not marks:
        rows.append(("Prior", _prior(found)))
    if found.cells:
        widths = [width for row in found.cells for cell in row for width in cell.fwhm]
        rows.append(("Across the grid", f"FWHM from {min(widths):.2f} to {max(widths):.2f} px"))
    return rows


def profile(found: "Measurement") -> list[tuple[str, str]]:
    """The figures that astronomers quote, if stars were measured."""
    if not (stars := found.stars):
        return []
    ellipticity = f"{stars.ellipticity:.3f} ± {max(stars.ellipticity_error, 0.001):.3f}"
    return [
        ("Profile FWHM, px", f"{stars.fwhm:.3f} ± {max(stars.fwhm_error, 0.001):.3f}"),
        ("Ellipticity", f"{ellipticity}, with the long axis at {stars.angle:.0f} degrees"),
    ]


def corrections(found: "Measurement", layout: "Layout") -> list[tuple[str, str]]:
    """What was done to a pair before the fit, each by name and with its size."""
    rows = found.corrections.rows(layout.mixed_bands) if found.corrections else []
    if found.dropped is not None:
        rows.append(("Dropped", _dropped(found.dropped, found.dropped_map or [[0.0]])))
    return rows


def _prior(found: "Measurement") -> str:
    prior = found.prior
    text = "{penalty} of order {order}, lambda {lam:.3g}, delta {delta:.3g}".format(**prior)
    return (text if prior["lam"] else "none") + (", non-negative" if prior["nonnegative"] else "")


def _dropped(share: float, areas: list[list[float]]) -> str:
    if not share:
        return "nothing"
    text = f"{share:.1%} of the pixels" if share >= 0.001 else "under 0.1% of the pixels"
    worst, row, column = max((s, i, j) for i, line in enumerate(areas) for j, s in enumerate(line))
    down, across = (
        math.floor(3 * (index + 0.5) / parts)
        for index, parts in ((row, len(areas)), (column, len(areas[0])))
    )
    return f"{text}, most at the {_AREAS[down][across]}" if worst else text
