"""The image that is measured: its bands, its usable pixels, and reading it a tile at a time."""

import math
from collections.abc import Generator, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

import numpy as np
from tqdm import tqdm

from blurid.rasters import image as opened
from blurid.rasters.base import Patch, Raster, Window
from blurid.rasters.loader import Footprint, Images, TileDataset, blocks
from blurid.rasters.opening import Source
from blurid.rasters.sampling import on_own_pixels
from blurid.rasters.variance import open_variance
from blurid.result.quality import Array
from blurid.runtime.errors import InputError
from blurid.single_image.settings import Settings


@dataclass(frozen=True, kw_only=True)
class Image(opened.Image):
    region: Window
    """The part to measure. No pixel outside it is valid."""
    variance: Raster | None = None
    """Of each pixel's noise, on the image's grid."""
    progress: bool = False

    @property
    def part(self) -> str:
        """What a message calls the region."""
        return "the window of " * (self.region != self.raster.extent) + self.raster.name

    def read(self, window: Window) -> Patch:
        """Stored values, (bands, rows, columns). `window` may reach outside the region."""
        patch = super().read(window)
        if (inside := window.overlap(self.region)) != window:
            covered = np.zeros(window[2:], bool)
            covered[inside.slices(window)] = True
            patch = patch.only(covered)
        return patch

    def pixels(self, window: Window) -> Array:
        """As `read`, in float64 and NaN where not valid."""
        values, valid = self.read(window)
        return values.astype(float) if valid is None else np.where(valid, values, np.float64("nan"))

    def variances(self, window: Window) -> Array:
        """Of `pixels` but for a factor, and infinite where not valid. With no map, all are 1."""
        if self.variance is None:
            return np.ones((len(self.bands), *window[2:]))
        bands = self.bands if self.variance.bands > 1 else [0] * len(self.bands)
        values, valid = self.variance.read(window, bands)
        return np.where(True if valid is None else valid, values.astype(float), np.inf)

    def around(self, tile: Window, margin: int) -> Window:
        """A tile with as much of this margin as the region has."""
        wider = Window(*(n - margin for n in tile[:2]), *(n + 2 * margin for n in tile[2:]))
        return wider.overlap(self.region)

    def tile_count(self, side: int) -> int:
        return math.prod(math.ceil(each / side) for each in self.region[2:])

    def tiles(self, side: int, seed: int, margin: int = 0) -> Generator[Window, None, None]:
        """Windows that cover the region once, in a random order that suits the file's layout.

        The cache is sized for reading each with `margin` more pixels all round.
        """
        windows = blocks(self.region, (side, side))
        halo = Footprint((2 * margin + 1, 2 * margin + 1), 1, (-margin, -margin))
        alone = Images(self.raster, self.raster, self.bands, self.bands, self.mask)
        order = TileDataset(alone, halo, windows).shuffled(seed)
        hidden = None if self.progress else True  # None hides it unless stderr is a terminal.
        yield from tqdm([windows[n] for n in order], unit="tile", leave=False, disable=hidden)


@contextmanager
def open_image(
    source: Source,
    mask: Source | None,
    settings: Settings,
    *,
    variance: Source | None = None,
    progress: bool = False,
) -> Iterator[Image]:
    with opened.open_image(source, settings, mask) as image:
        region = image.raster.extent
        if settings.window:
            region = image.own(_inside(Window(*settings.window), image.given))
        noise = None if settings.method == "blind" else open_variance(variance, image.given)
        noise = noise and on_own_pixels(noise, image.raster)
        with noise or nullcontext():
            yield Image(**vars(image), region=region, variance=noise, progress=progress)


def _inside(region: Window, raster: Raster) -> Window:
    if region.overlap(raster.extent) != region:
        raise InputError(
            f"the window {','.join(map(str, region))} reaches outside {raster.name}, which has "
            f"{raster.shape[0]} rows and {raster.shape[1]} columns; it is top,left,rows,columns"
        )
    return region
