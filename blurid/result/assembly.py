"""From a kernel and its one-standard-error moves to a `Measurement`, for every method."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blurid.result.layout import Layout
from blurid.result.measurement import Measurement, StandardErrors
from blurid.result.quality import Array, Transfer, figures


def assemble(
    taps: Array,
    moves: ArrayLike,
    layout: Layout,
    *,
    normalise: bool = True,
    transfers: Sequence[float | Transfer] | None = None,
    moved: ArrayLike = 0.0,
    tap_errors: Array | float = 0.0,
    gain_error: float = 0.0,
    **facts: Any,
) -> tuple[Array, Measurement]:
    """The kernel as it is stored, and its figures with their standard errors.

    `moves`, (M, rows, columns), are changes of `taps` whose outer products sum to its covariance.
    The sum of the taps is the gain, and is divided out of the kernel if `normalise`. `transfers`
    make the figures absolute, as in `figures`, and `moved` is added to the shift. `tap_errors` and
    `gain_error` are standard errors that the moves leave out, in the units of `taps`. `facts` are
    the other fields of the measurement.
    """
    moves = np.reshape(moves, (-1, *taps.shape))
    tried = np.concatenate([taps[None], taps + moves, taps - moves])
    kernels = np.stack([normalised(each) for each in tried])
    every = figures(kernels, layout.ratio, transfers)
    every["shift"] = every.pop("centroid") + np.asarray(moved)
    every |= {"taps": kernels, "gain": tried.sum((1, 2))} if normalise else {"taps": tried}
    found = {name: values[0] for name, values in every.items()}
    errors = {name: standard_error(values) for name, values in every.items()}

    kernel, gain = found.pop("taps").copy(), float(found.pop("gain", 1.0))
    relative = np.linalg.norm(errors["taps"]) / max(float(np.linalg.norm(kernel)), 1e-300)
    errors["taps"] = np.hypot(errors["taps"], tap_errors / (gain or np.inf))
    errors["gain"] = np.hypot(errors["gain"], gain_error) if normalise else np.zeros(())
    metres = np.array(layout.pixel_size) if layout.pixel_size else None
    return kernel, Measurement(
        gain=gain,
        shift_metres=None if metres is None else (found["shift"] * metres / layout.ratio).tolist(),
        fwhm_metres=None if metres is None else (found["fwhm"] * metres).tolist(),
        standard_errors=StandardErrors(kernel=float(relative), **_listed(errors)),
        **_listed(found),
        **facts,
    )


def standard_error(values: Array) -> Array:
    """Of a figure, given along the first axis for a kernel and then for its moves each way.

    Each way counts by itself: about a zero of the MTF, the two would cancel in a difference.
    """
    return np.asarray(np.sqrt(((values[1:] - values[0]) ** 2).sum(0) / 2))


def with_cells(
    whole: Measurement, kernel: Array, cells: Sequence[Measurement], layout: Layout
) -> Measurement:
    """The measurement of a whole scene that has this `kernel`, with its grid's, row by row."""
    columns = layout.grid[1] if layout.grid else 1
    rows = [list(cells[n : n + columns]) for n in range(0, len(cells), columns)]
    return replace(whole, cells=rows, scene_kernel=kernel.tolist())


def normalised(taps: Array) -> Array:
    """`taps` scaled to sum to 1. With no gain at all, the images say nothing: the unit impulse."""
    if abs(total := taps.sum()) > 1e-12 * abs(taps).max():
        return np.asarray(taps / total)
    impulse = np.zeros_like(taps)
    impulse[taps.shape[0] // 2, taps.shape[1] // 2] = 1
    return impulse


def _listed(arrays: dict[str, Array]) -> dict[str, Any]:
    return {name: np.asarray(values).tolist() for name, values in arrays.items()}
