"""The report's pictures of kernels and of the scene. A box is in the blurred image's pixels."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter
from numpy.typing import ArrayLike

from blurid.report.plots import draw_kernel, grey_scale, number, panel, wide_panel, with_legend
from blurid.result.backdrop import Backdrop, Box
from blurid.result.corrections import DisplacementField
from blurid.result.illustrations import Illustrations
from blurid.result.measurement import Measurement
from blurid.result.quality import Array

_USED, _SOFT, _MISSING = "#00b843", "#ff7f0e", "lightblue"
_MOST_LABELLED_CELLS = 4  # To a side.


def kernel(taps: ArrayLike, ratio: int) -> Figure:
    figure, axes = panel()
    draw_kernel(axes, taps, ratio)
    return figure


def kernel_grid(taps: Array, cells: list[list[Measurement]]) -> Figure:
    """All cells' kernels on one scale."""
    down, across, rows, columns = taps.shape
    framed = np.pad(taps, [(0, 0), (0, 0), (1, 1), (1, 1)], constant_values=np.nan)
    sheet = framed.transpose(0, 2, 1, 3).reshape(down * (rows + 2), -1)
    figure, axes = panel()
    limit, extent = abs(taps).max(), (-0.5, across - 0.5, down - 0.5, -0.5)
    shape = (rows + 2) / (columns + 2)
    axes.imshow(sheet, "RdBu_r", vmin=-limit, vmax=limit, extent=extent, aspect=shape)
    axes.set_facecolor("0.8")
    _mark_cells(axes, cells)
    return figure


def cell_figures(cells: list[list[Measurement]], name: str, axis: int) -> Figure:
    figure, axes = panel()
    values = np.array([[getattr(cell, name)[axis] for cell in row] for row in cells])
    figure.colorbar(axes.imshow(values, "summer"), ax=axes, shrink=0.8)
    if max(values.shape) <= _MOST_LABELLED_CELLS:
        for (row, column), value in np.ndenumerate(values):
            axes.text(column, row, f"{value:z.2f}", ha="center", va="center")
    _mark_cells(axes, cells)
    return figure


def residuals(shown: Illustrations, region: Box) -> Figure:
    low = shown.noise / 4
    style = {"cmap": "viridis", "norm": LogNorm(low, 64 * low)}
    figure, _ = _map(np.maximum(shown.residuals, low), region, "{x:g}", **style)
    figure.axes[-1].yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    return figure


def dropped(shown: Illustrations, region: Box) -> Figure:
    figure, _ = _map(shown.dropped, region, PercentFormatter(1), cmap="Reds", vmin=0, vmax=1)
    return figure


def displacement(field: DisplacementField, region: Box) -> Figure:
    """Its length in colour, and its direction by arrows."""
    down, across = shifts = np.array(field.map)
    figure, axes = _map(np.hypot(down, across), region, "{x:g}", cmap="YlOrBr", vmin=0)
    rows, columns = (
        region[axis] + region[axis + 2] * (np.arange(count) + 0.5) / count
        for axis, count in enumerate(down.shape)
    )
    arrows = shifts[::-1, ::2, ::2] / max(field.largest, 1e-9) * max(region[2:]) / 9
    axes.quiver(
        columns[::2], rows[::2], *arrows, angles="xy", scale_units="xy", scale=1, pivot="middle"
    )
    return figure


def crop(shown: Illustrations, name: str) -> Figure:
    figure, axes = panel(3.9)
    axes.imshow(shown.crops[name], interpolation="nearest", **grey_scale(shown.crops.values()))
    axes.set(xticks=[], yticks=[], facecolor=_MISSING)
    return figure


def places(found: Measurement, backdrop: Backdrop) -> Figure:
    """The edges, the lines, the stars or the tiles, over the image."""
    figure, axes = wide_panel(backdrop.window[2:])
    extent = _extent(backdrop.window)
    axes.imshow(backdrop.pixels, extent=extent, **grey_scale([backdrop.pixels]))
    for top, left, rows, columns in backdrop.tiles:
        corner = left - 0.5, top - 0.5
        axes.add_patch(Rectangle(corner, columns, rows, fill=False, color=_USED, lw=2, zorder=3))
    axes.set(xlim=extent[:2], ylim=extent[2:], facecolor=_MISSING)
    number(axes, "columns", "rows")
    if not (marks := found.edges or found.stars):
        return figure
    table = np.array(marks.map)
    used = np.argsort(np.argsort(-table[:, -1])) < marks.count
    others = "too soft" if found.edges else "left out"
    for chosen, colour, label in ((used, _USED, "used"), (~used, _SOFT, others)):
        if found.stars and chosen.any():
            axes.plot(*table[chosen, 1::-1].T, "o", ms=13, mfc="none", color=colour, label=label)
        elif chosen.any():
            ends = table[chosen][:, [1, 0, 3, 2]].reshape(-1, 2, 2)
            lines = LineCollection(list(ends), colors=colour, label=label, capstyle="round", lw=2)
            axes.add_collection(lines, autolim=False)
    return with_legend(figure)


def _map(values: Array, region: Box, ticks: Any, **style: Any) -> tuple[Figure, Axes]:
    figure, axes = panel()
    image = axes.imshow(values, extent=_extent(region), **style)
    bar = figure.colorbar(image, ax=axes, shrink=0.8)
    bar.ax.yaxis.set(major_formatter=ticks, minor_formatter=NullFormatter())
    axes.set_facecolor("0.8")
    number(axes, "columns", "rows")
    return figure, axes


def _mark_cells(axes: Axes, cells: list[list[Measurement]]) -> None:
    """Number them, and frame those that borrow."""
    for row, column in np.argwhere([[cell.borrowed for cell in line] for line in cells]):
        axes.add_patch(Rectangle((column - 0.45, row - 0.45), 0.9, 0.9, fill=False, ls="--"))
    number(axes, "cell column", "cell row")


def _extent(box: Box) -> tuple[float, float, float, float]:
    top, left, rows, columns = box
    return left - 0.5, left + columns - 0.5, top + rows - 0.5, top - 0.5
