"""What all pictures share, and the demo's two. No window and no global state is involved."""

import io
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike, NDArray

from blurid.result.quality import Array
from blurid.runtime.outputs import PathLike, atomic

_PANEL_WIDTH = 3.9  # In inches. On a phone 390 pixels wide, its type is then 13 pixels high.
_ROW_WIDTH = 9.6


def panel(height: float = 3.2) -> tuple[Figure, Axes]:
    """One picture of the report."""
    figure = Figure((_PANEL_WIDTH, height), layout="constrained")
    return figure, figure.subplots()


def wide_panel(shape: tuple[int, int]) -> tuple[Figure, Axes]:
    """A map that takes a whole row of the report, for an image of this shape."""
    scale = min((_ROW_WIDTH - 0.8) / shape[1], (_ROW_WIDTH - 2) / shape[0])
    size = max(scale * shape[1], 2) + 0.8, max(scale * shape[0], 0.5) + 0.95
    figure = Figure(size, layout="constrained")
    return figure, figure.subplots()


def with_legend(figure: Figure) -> Figure:
    """Above the axes, where it hides nothing."""
    figure.legend(loc="outside upper center", ncols=2, frameon=False, columnspacing=1)
    return figure


def save(figure: Figure, path: PathLike) -> None:
    with atomic(path) as draft:
        draft.write_bytes(as_png(figure))


def as_png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=140, metadata={"Software": None})
    return picture.getvalue()


def draw_kernel(axes: Axes, taps: ArrayLike, ratio: int = 1, limit: float | None = None) -> None:
    """Taps about their origin, `ratio` to a pixel. Zero is white and negative is blue."""
    values = np.asarray(taps)
    limit = limit or float(abs(values).max()) or 1.0
    top, left = (-(side // 2) - 0.5 for side in values.shape)
    extent = np.array([left, left + values.shape[1], top + values.shape[0], top]) / ratio
    image = axes.imshow(values, "RdBu_r", vmin=-limit, vmax=limit, extent=tuple(extent))
    axes.figure.colorbar(image, ax=axes, shrink=0.8).ax.set_ylim(min(values.min(), 0), limit)
    number(axes, "columns", "rows")


def number(axes: Axes, across: str, down: str) -> None:
    """Name both axes, and put a few whole numbers on each."""
    axes.set(xlabel=across, ylabel=down)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def grey_scale(images: Iterable[NDArray[Any]]) -> dict[str, Any]:
    """Keywords for `imshow` that put these images on one scale."""
    low, high = np.nanpercentile(np.concatenate([image.ravel() for image in images]), [1, 99])
    return {"cmap": "gray", "vmin": low, "vmax": high}


def kernel_against_truth(estimate: Array, truth: Array) -> Figure:
    figure = Figure((_ROW_WIDTH, 2.9), layout="constrained")
    shown = {"True kernel": truth, "Estimate": estimate, "Difference": estimate - truth}
    for axes, (title, taps) in zip(figure.subplots(1, 3), shown.items(), strict=True):
        draw_kernel(axes, taps, limit=truth.max() if taps is estimate else None)
        axes.set_title(title)
    return figure


def pictures(images: Mapping[str, NDArray[Any]]) -> Figure:
    """Images side by side, on one grey scale."""
    figure = Figure((_ROW_WIDTH, _ROW_WIDTH / len(images) + 0.4), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        axes.imshow(image, interpolation="nearest", **grey_scale(images.values()))
        axes.set(title=title, xticks=[], yticks=[])
    return figure
