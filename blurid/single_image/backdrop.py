"""The picture of the image that a report draws on."""

import math

import numpy as np

from blurid.rasters.base import Window
from blurid.result.backdrop import Backdrop
from blurid.single_image.findings import Finding
from blurid.single_image.image import Image

_MOST_READ, _MOST_SHOWN = 4096, 1024  # Pixels along a side.
_ROWS_AT_ONCE = 64


def backdrop_of(image: Image, finding: Finding) -> Backdrop:
    """All of one band's region, or if that is vast, a part about the places that were used."""
    region = image.region
    places = [(tile.top + tile.rows / 2, tile.left + tile.columns / 2) for tile in finding.tiles]
    marks = finding.edges or finding.stars
    places += [(row, column) for row, column, *_ in (marks.map if marks else [])]
    points = np.array(places or [region[:2]])
    centre = points[abs(points - np.median(points, 0)).sum(1).argmin()]
    sides = np.minimum(region[2:], _MOST_READ)
    step = min(math.ceil(sides.max() / _MOST_SHOWN), int(sides.min()))
    sides -= sides % step
    corner = (centre - sides / 2).clip(region[:2], np.add(region[:2], region[2:]) - sides)
    window = Window(*corner.astype(int).tolist(), *sides.tolist())
    parts = []
    for top in range(window.top, window.top + window.rows, tall := step * _ROWS_AT_ONCE):
        pixels = image.pixels(Window(top, window.left, tall, window.columns).overlap(window))[0]
        parts.append(pixels.reshape(-1, step, window.columns // step, step).mean((1, 3)))
    return Backdrop(np.vstack(parts), window, region, list(finding.tiles), list(finding.profiles()))
