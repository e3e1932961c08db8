"""The report's curves."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from blurid.report.plots import panel, with_legend
from blurid.result.features import Profile
from blurid.result.measurement import Measurement
from blurid.result.quality import FREQUENCIES, Array
from blurid.result.wording import AXES

_MOST_DOTS = 6000


def mtf(found: Measurement, pitch: Sequence[float] | None = None) -> Figure:
    """A curve is dashed where it is assumed or not measurable. `pitch` is in micrometres."""
    figure, axes = panel()
    limits = found.corrections.measurable if found.corrections else [0.5, 0.5]
    for axis, name in enumerate(AXES):
        values, band = np.array(found.mtf[axis]), 2 * np.array(found.standard_errors.mtf[axis])
        assumed, colour = found.edges and found.edges.assumed[axis], f"C{axis}"
        known = limits[axis] + 1e-9 >= FREQUENCIES
        style, label = ("--", f"{name}, assumed") if assumed else ("-", name)
        axes.plot(FREQUENCIES[known], values[known], style, color=colour, label=label)
        axes.plot(FREQUENCIES, values, "--", color=colour, linewidth=0.8)
        axes.fill_between(FREQUENCIES, values - band, values + band, color=colour, alpha=0.2, lw=0)
    if min(limits) < 0.5:
        axes.axvspan(min(limits), 0.5, color="0.88", zorder=0, label="not measurable")
    axes.set(xlabel="cycles per pixel", ylabel="MTF", xlim=(0, 0.5))
    axes.set_ylim(0, min(axes.get_ylim()[1], 1.5 * np.max(found.mtf)))
    axes.grid(alpha=0.3)
    size, unit = (pitch, "mm") if pitch else (found.pixel_size, "km")
    if size and np.isclose(size[0], size[1], rtol=0.01):
        pixel = size[0] / 1000
        scales = (lambda f: np.divide(f, pixel), lambda f: np.multiply(f, pixel))
        axes.secondary_xaxis("top", functions=scales).set_xlabel(f"cycles per {unit}")
    return with_legend(figure)


def spread(kernel: Array, ratio: int, shown: tuple[slice, slice], *, summed: bool) -> Figure:
    """The response to a line, or `summed`, to an edge, over the `shown` taps."""
    figure, axes = panel()
    for axis, name in enumerate(AXES):
        line = kernel.sum(1 - axis)
        values = np.r_[0, line.cumsum()] if summed else line * ratio
        distances = (np.arange(len(values)) - len(line) // 2 - summed / 2) / ratio
        axes.plot(distances[shown[axis]], values[shown[axis]], label=name)
    axes.set(xlabel=f"pixels from the {'edge' if summed else 'line'}", ylabel="response")
    axes.grid(alpha=0.3)
    return with_legend(figure)


def pixels(profile: Profile, reach: float, *, residuals: bool = False) -> Figure:
    """The pixels within `reach` over their model, or less it."""
    figure, axes = panel()
    near = np.flatnonzero(abs(profile.distances) <= reach)
    distances, fitted = profile.distances[near], profile.fitted[near]
    values = profile.values[near] - residuals * fitted
    dots = np.random.default_rng(0).permutation(len(near))[:_MOST_DOTS]
    size = 4 if len(dots) < 500 else 2
    axes.plot(distances[dots], values[dots], ".", ms=size, mew=0, alpha=0.7, label="pixels")
    # The model differs a little with direction, so it is drawn as its mean at each distance.
    bins = np.unique((distances * 40 / reach).round(), return_inverse=True)[1]
    x, y = (np.bincount(bins, each) / np.bincount(bins) for each in (distances, fitted))
    axes.plot(x, 0 * y if residuals else y, color="C3", linewidth=1, label="fit")
    axes.set(xlabel="distance, in pixels", ylabel="pixel less fit" if residuals else "response")
    axes.grid(alpha=0.3)
    return with_legend(figure)


def convergence(distances: Mapping[int, float]) -> Figure:
    """The sweep, and then the final solve, which reads no more blocks and ends at the result."""
    figure, axes = panel()
    blocks, gaps = list(distances), list(distances.values())
    axes.plot(blocks, gaps, ".-", label="running estimate")
    axes.plot(blocks[-1:] * 2, [gaps[-1], 0], ":", color="C2")
    axes.plot(blocks[-1], 0, "o", color="C2", label="final kernel", clip_on=False, zorder=3)
    axes.set_xscale("log", base=2)
    axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(max(min(gaps), 1e-6))))
    axes.set(xlabel="blocks read", ylabel="distance to the final kernel")
    axes.set(xlim=(0.8, 1.25 * max(blocks[-1], 2)), ylim=(0, 2 * max(*gaps, 1e-6)))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    axes.grid(alpha=0.3)
    return with_legend(figure)
