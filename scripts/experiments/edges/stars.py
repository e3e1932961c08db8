"""The trials of `blurid.measure` on stars, beside photutils' `EPSFBuilder`.

photutils is told where the true stars are, and is timed from there. blurid finds its own.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits
from scipy import ndimage
from scipy.optimize import least_squares

import blurid
from experiments.edges.contests import Row
from experiments.edges.scenes import Array, Optics, sensor, telescope
from experiments.edges.skies import seeing, star_field

_OVERSAMPLINGS = (2, 4)
_RADIUS = 12
_HELD_OUT = 3

SKIES: dict[str, tuple[Optics, bool]] = {
    "seeing of 3 pixels, elongated": (seeing(3, 2.5, 1.2, 30), False),
    "the same, cluttered": (seeing(3, 2.5, 1.2, 30), True),
    "undersampled, 1.4 pixels": (seeing(1.1), False),
    "diffraction": (telescope(0.45), False),
    "coma": (sensor((0.8, 0.6), 0.3, (0.3, 1.5, -2)), False),
}


class Built(NamedTuple):
    taps: Array
    ratio: int
    seconds: float
    """Of CPU."""


def ours(image: Array) -> Built:
    start = time.process_time()
    fit = blurid.measure(image, method="stars")
    return Built(fit.kernel.numpy(), fit.layout.ratio, time.process_time() - start)


def theirs(image: Array, places: Array, ratio: int) -> Built:
    from astropy.nddata import NDData
    from astropy.table import Table
    from photutils.psf import EPSFBuilder, extract_stars

    places = places[
        ((places > _RADIUS + 1) & (places < np.array(image.shape) - _RADIUS - 2)).all(1)
    ]
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        table = Table({"y": places[:, 0], "x": places[:, 1]})
        stars = extract_stars(NDData(image - np.median(image)), table, size=2 * _RADIUS + 1)
        found, _ = EPSFBuilder(oversampling=ratio, progress_bar=False)(stars)
    return Built(np.asarray(found.data), ratio, time.process_time() - start)


def simulated(seeds: range) -> Iterator[Row]:
    """The kernel's relative error, and photutils' CPU time over blurid's."""
    titles = [f"{name} {n}x" for name in ("photutils", "time") for n in _OVERSAMPLINGS]
    yield "60 stars", ["blurid", *titles]
    ours(star_field(seeing(3), 0, 10, 128).image)  # The first call imports.
    for name, (optics, cluttered) in SKIES.items():
        table = []
        for seed in seeds:
            image, places = star_field(optics, seed, cluttered=cluttered)
            built = [ours(image), *(theirs(image, places, n) for n in _OVERSAMPLINGS)]
            table.append([[_error(each, optics), each.seconds] for each in built])
        yield name, _cells(np.median(table, 0), ".2%")


def real(paths: list[Path]) -> Iterator[Row]:
    """Each of the brightest stars is hidden in turn, and then fitted with the others' kernel.

    The figure is the RMS of what is left of its core, over its peak.
    """
    titles = [f"{name} {n}x" for name in ("photutils", "time") for n in _OVERSAMPLINGS]
    yield "Stars that were held out", ["blurid", *titles]
    for path in paths:
        image, table = fits.getdata(path).astype(float), []
        stars = blurid.measure(image, method="stars").bands[0].stars
        assert stars
        places = np.array([place for *place, used in stars.map if used])
        for index, (row, column) in enumerate(np.rint(places[:_HELD_OUT]).astype(int)):
            near = np.s_[row - _RADIUS : row + _RADIUS + 1, column - _RADIUS : column + _RADIUS + 1]
            if min(image[near].shape) <= 2 * _RADIUS:
                continue
            hidden, others = image.copy(), np.delete(places, index, 0)
            hidden[near] = np.nan
            built = [ours(hidden), *(theirs(image, others, n) for n in _OVERSAMPLINGS)]
            table.append([[_left_of(image[near], each), each.seconds] for each in built])
        yield path.name, _cells(np.mean(table, 0), ".2%")


def _cells(table: Array, style: str) -> list[str]:
    errors, seconds = table.T
    return [format(n, style) for n in errors] + [f"{n / seconds[0]:.1f}" for n in seconds[1:]]


def _error(built: Built, optics: Optics) -> float:
    """Up to one cycle a pixel, at the best shift and scale."""
    cycles = np.arange(-48, 48) / 48
    down, across = (
        np.exp(-2j * np.pi * np.outer(cycles / built.ratio, np.arange(n) - (n - 1) / 2))
        for n in built.taps.shape
    )
    found, true = down @ built.taps @ across.T, optics(cycles[:, None], cycles).ravel()

    def misses(shift: Array) -> Array:
        moved = (found * np.outer(*np.exp(-2j * np.pi * np.outer(shift, cycles)))).ravel()
        gaps = moved * np.vdot(moved, true).real / np.vdot(moved, moved).real - true
        return np.asarray(np.r_[gaps.real, gaps.imag] / np.linalg.norm(true))

    return _least(misses)


def _left_of(star: Array, built: Built) -> float:
    offsets = np.indices(star.shape).reshape(2, -1) - _RADIUS
    core = np.hypot(*offsets) <= _RADIUS / 2
    middle, values = (np.array(built.taps.shape)[:, None] - 1) / 2, star.ravel()
    at: Any = partial(ndimage.map_coordinates, built.taps)

    def misses(shift: Array) -> Array:
        model = at(middle + built.ratio * (offsets - shift[:, None]))
        design = np.stack([model, np.ones_like(model)], 1)
        left = values - design @ np.linalg.lstsq(design, values)[0]
        return np.asarray(left[core] / np.ptp(values) / core.sum() ** 0.5)

    return _least(misses)


def _least(misses: Callable[[Array], Array]) -> float:
    """The norm of the misses at the best shift."""
    return float(np.linalg.norm(least_squares(misses, [0.1, 0.1]).fun))
