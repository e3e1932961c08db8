"""Score estimate and deblur on pixels that are not what they seem, beside the plain image.

The photographs are scikit-image's, and each score is the worst of the two, and of three phases of
a mosaic. Harm is the RMS error after deblurring over that before.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click
import numpy as np
import rasterio
from affine import Affine
from numpy.typing import NDArray
from rasterio.warp import calculate_default_transform, reproject
from scipy import ndimage
from skimage import data

import blurid
from blurid.cli.shared import config_option, run
from blurid.rasters.sampling.carriers import PATTERNS, Pattern
from blurid.rasters.sampling.demosaicing import tiled
from blurid.simulation import preset

Array = NDArray[Any]

ROW = "{:<22}{:>7}{:>14}{:>14}{:>16}{:>7}".format
GAINS = np.array([0.45, 1.0, 0.65])
NOISE = 0.007  # Of the green image's standard deviation.
CRS, EAST = ("EPSG:32618", "EPSG:4326"), 430_000
EXPORTS = {
    "degrees at 60 N": (6_650_000, 8.983e-5),
    "gdalwarp at 38 N": (4_200_000, None),
    "gdalwarp at 55 N": (6_100_000, None),
}


def mosaic(colours: Array, pattern: Pattern) -> Array:
    """From (3, rows, columns)."""
    sites = tiled(np.where(pattern.colours % 2, 1, pattern.colours), colours.shape[1:])
    return np.asarray(np.take_along_axis(colours, sites[None], 0)[0] * GAINS[sites])


def repeated(image: Array) -> Array:
    return np.asarray(ndimage.zoom(image, (3, 1.7), order=0, mode="nearest", grid_mode=True)[1:])


def in_degrees(image: Array, path: Path, north: float, step: float | None) -> Path:
    """By nearest neighbour. With no `step`, on the grid that gdalwarp would choose."""
    bounds = EAST, north - 10 * image.shape[0], EAST + 10 * image.shape[1], north
    grid, *sides = calculate_default_transform(*CRS, *image.shape[::-1], *bounds, resolution=step)
    own = Affine(10, 0, EAST, 0, -10, north)
    with rasterio.open(path, "w", "GTiff", *sides, 1, CRS[1], grid, "float64", np.nan) as file:
        reproject(image, rasterio.band(file, 1), src_transform=own, src_crs=CRS[0])
    return path


def pairs(picture: Array, kernel: Array, folder: Path) -> Iterator[tuple[str, Any, Any]]:
    """The first is the plain one."""
    sharp, random = np.moveaxis(picture, 2, 0).astype(float), np.random.default_rng(0)
    blurred = ndimage.convolve(sharp, kernel[None], mode="mirror")
    blurred += random.normal(0, NOISE * sharp[1].std(), sharp.shape)
    yield "green", sharp[1], blurred[1]
    yield "repeated", repeated(sharp[1]), repeated(blurred[1])
    for name, place in EXPORTS.items():
        files = in_degrees(sharp[1], folder / "s.tif", *place), folder / "b.tif"
        yield name, files[0], in_degrees(blurred[1], files[1], *place)
    for each in PATTERNS:
        yield "grey mosaics", mosaic(sharp[[1, 1, 1]], each), mosaic(blurred[[1, 1, 1]], each)
        for phase in (0, 0), (-1, -2), (3, 1):
            moved = replace(each, colours=np.roll(each.colours, phase, (0, 1)))
            yield each.name, mosaic(sharp, moved), mosaic(blurred, moved)


def pixels(image: Array | Path) -> Array:
    if not isinstance(image, Path):
        return image
    with rasterio.open(image) as file:
        return np.asarray(file.read(1))


def scores(picture: Array, kernel: Array, folder: Path) -> Iterator[tuple[str, list[float]]]:
    plain = None
    for kind, sharp, blurred in pairs(picture, kernel, folder):
        fit = blurid.estimate(sharp, blurred, size=kernel.shape)
        found = fit.bands[0]
        plain = plain or found
        restored, truth = np.squeeze(blurid.deblur(blurred, kernel)), pixels(sharp)
        yield (
            kind,
            [
                float(np.linalg.norm(fit.kernel.numpy() - kernel) / np.linalg.norm(kernel)),
                abs(np.divide(found.fwhm, plain.fwhm) - 1).max(),
                abs(np.subtract(found.mtf_nyquist, plain.mtf_nyquist)).max(),
                np.nanstd(restored - truth) / np.nanstd(pixels(blurred) - truth),
            ],
        )


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--side", type=click.IntRange(96), default=300, help="Of the crops.")
@config_option
def main(side: int) -> None:
    warnings.simplefilter("ignore", blurid.BluridWarning)
    click.echo(ROW("", "sigma", "kernel error", "FWHM off by", "Nyquist off by", "harm"))
    for sigma in (1.0, 0.6):
        kernel, rows = preset(f"gaussian:{sigma},{1.2 * sigma},30"), defaultdict(list)
        with TemporaryDirectory() as folder:
            for picture in (data.astronaut(), data.chelsea()):
                for kind, row in scores(picture[:side, :side], kernel, Path(folder)):
                    rows[kind].append(row)
        for kind, found in rows.items():
            click.echo(ROW(kind, sigma, *(f"{worst:.3f}" for worst in np.max(found, 0))))


if __name__ == "__main__":
    run(main)
