"""Fields, files and plain references for the tests of blurring and deblurring."""

from contextlib import contextmanager

import numpy as np
import rasterio
from affine import Affine
from support import convolve, gaussian

from blurid.runtime.diagnostics import noting

TRANSFORM = Affine(10, 0, 300_000, 0, -10, 5_000_000)


def widening(grid, size=(13, 13), narrowest=1.0):
    """A field, (grid rows, grid columns, rows, columns), that doubles in width to the right."""
    widths = narrowest * (1 + (np.arange(grid[1]) + 0.5) / grid[1])
    return np.array(
        [
            [gaussian(size, (width, 0.8 * width), angle=0.5 + 0.2 * row) for width in widths]
            for row in range(grid[0])
        ]
    )


def convolve_field(image, kernels):
    """Every cell's blur of the whole image, mixed linearly between the cells' centres."""
    down, across = (
        np.array([np.interp((np.arange(n) + 0.5) / n * m - 0.5, range(m), e) for e in np.eye(m)])
        for n, m in zip(image.shape, kernels.shape[:2], strict=True)
    )
    return sum(
        np.outer(down[row], across[column]) * convolve(image, kernels[row, column])
        for row, column in np.ndindex(kernels.shape[:2])
    )


def write_geotiff(path, bands, scales=None, offsets=None, **options):
    count, height, width = bands.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, count, "EPSG:32632", TRANSFORM, bands.dtype, **options
    ) as file:
        file.write(bands)
        file.scales, file.offsets = scales or file.scales, offsets or file.offsets
    return path


def rms(difference):
    return np.sqrt(np.mean(np.square(difference, dtype=float)))


class Watched:
    """A sliceable image that records the most pixels it was asked for at once."""

    def __init__(self, array):
        self.array, self.shape, self.most = array, array.shape, 0

    def __getitem__(self, index):
        self.most = max(self.most, self.array[index].size)
        return self.array[index]


@contextmanager
def codes():
    """Yields a list that is filled with the codes of blurid's warnings when the block ends."""
    said = []
    with noting() as notes:
        yield said
    said += [note.code for note in notes]
