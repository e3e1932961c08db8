"""The trials of whole MTF curves, on targets and on lines. Each gives the rows of a table."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import blurid
from blurid.result.quality import FREQUENCIES
from experiments.edges.contests import Row
from experiments.edges.scenes import Array, Optics, farmland, sensor, telescope
from experiments.edges.targets import chequered_site, exposed, haloed, mtf_of, normal_of, straight

_DEGREES = 5.0
_PLAIN = sensor((0.6, 0.6))
_SKIRTED = haloed(sensor((0.5, 0.5)), 0.15, 1.5)


class Trial(NamedTuple):
    optics: Optics
    draw: Callable[[Optics, int], Array]
    options: Mapping[str, Any] = {}


def _straight(optics: Optics, seed: int, width: float | None = None, waves: float = 0.0) -> Array:
    return exposed(straight(optics, _DEGREES, width), 100, seed, waves)


def _site(optics: Optics, seed: int) -> Array:
    ground = farmland(sensor((0.1, 0.1)), seed, 144)
    return exposed(chequered_site(optics, ground, 30, _DEGREES), 80, seed, 0.005)


TARGETS = {
    "10% in a halo of σ 8": Trial(haloed(_PLAIN, 0.1, 8), _straight),
    "10% in flare of σ 15": Trial(haloed(_PLAIN, 0.1, 15), _straight),
    "a sharpening halo of σ 3": Trial(haloed(_PLAIN, -0.5, 3), _straight),
    "a sharp core on a skirt": Trial(haloed(sensor((0.25, 0.25)), 0.5, 2.5), _straight),
    "diffraction": Trial(telescope(0.9), _straight),
    "a chequered site among fields": Trial(haloed(sensor((0.5, 0.65)), 0.06, 3), _site),
}
LINES = {
    "0.7 wide": Trial(_SKIRTED, partial(_straight, width=0.7), {"width": 0.7}),
    "2 wide": Trial(_SKIRTED, partial(_straight, width=2), {"width": 2}),
    "2 wide, over waves of 2%": Trial(
        _SKIRTED, partial(_straight, width=2, waves=0.02), {"width": 2}
    ),
    "5 wide, with no width given": Trial(_SKIRTED, partial(_straight, width=5)),
}


def curves(title: str, trials: Mapping[str, Trial], seeds: range) -> Iterator[Row]:
    """The largest error of the MTF across each reference up to Nyquist, and what is covered."""
    yield title, ["mean worst", "worst", "covered", "warned"]
    normal = normal_of(_DEGREES)
    for name, (optics, draw, options) in trials.items():
        fits = [blurid.measure(draw(optics, seed), **options) for seed in seeds]
        found = [mtf_of(fit.kernel.numpy(), fit.layout.ratio, normal, FREQUENCIES) for fit in fits]
        misses = abs(np.array(found) - abs(optics(*np.outer(normal, FREQUENCIES))))[:, 1:]
        errors = np.array([fit.bands[0].standard_errors.mtf[1][1:] for fit in fits])
        warned = sum(any(each.code != "axis-assumed" for each in fit.diagnostics) for fit in fits)
        cells = [f"{misses.max(1).mean():.4f}", f"{misses.max():.4f}"]
        yield name, [*cells, f"{np.mean(misses <= 2 * errors):.0%}", f"{warned} of {len(fits)}"]
