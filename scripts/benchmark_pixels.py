"""Score estimate and deblur on pixels that are not what they seem, beside the plain image.

The photographs are scikit-image's. Harm is the RMS error after deblurring over that before.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import click
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from skimage import data

import blurid
from blurid.cli.shared import config_option, run
from blurid.simulation import preset

Array = NDArray[Any]

ROW = "{:<22}{:>7}{:>14}{:>14}{:>16}{:>7}".format
GAINS = np.array([0.45, 1.0, 0.65])
NOISE = 0.007  # Of the green image's standard deviation.


def mosaic(colours: Array) -> Array:
    """RGGB, from (3, rows, columns)."""
    sites = (np.indices(colours.shape[1:]) % 2).sum(0)
    return np.asarray(np.take_along_axis(colours, sites[None], 0)[0] * GAINS[sites])


def repeated(image: Array) -> Array:
    return image.repeat(3, 0).repeat(3, 1)[1:, 2:]


def pairs(picture: Array, kernel: Array) -> Iterator[tuple[str, Array, Array]]:
    """The first is the plain one."""
    sharp, random = np.moveaxis(picture, 2, 0).astype(float), np.random.default_rng(0)
    blurred = ndimage.convolve(sharp, kernel[None], mode="mirror")
    blurred += random.normal(0, NOISE * sharp[1].std(), sharp.shape)
    yield "green", sharp[1], blurred[1]
    yield "repeated", repeated(sharp[1]), repeated(blurred[1])
    yield "grey mosaic", mosaic(sharp[[1, 1, 1]]), mosaic(blurred[[1, 1, 1]])
    yield "mosaic", mosaic(sharp), mosaic(blurred)


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--side", type=click.IntRange(96), default=300, help="Of the crops.")
@config_option
def main(side: int) -> None:
    warnings.simplefilter("ignore", blurid.BluridWarning)
    click.echo(ROW("", "sigma", "kernel error", "FWHM off by", "Nyquist off by", "harm"))
    for name in ("astronaut", "chelsea"):
        for sigma in (0.6, 1.0):
            kernel, plain = preset(f"gaussian:{sigma},{1.2 * sigma},30"), None
            for kind, sharp, blurred in pairs(getattr(data, name)()[:side, :side], kernel):
                fit = blurid.estimate(sharp, blurred, size=kernel.shape)
                found = fit.bands[0]
                plain = plain or found
                scores = (
                    np.linalg.norm(fit.kernel.numpy() - kernel) / np.linalg.norm(kernel),
                    abs(np.divide(found.fwhm, plain.fwhm) - 1).max(),
                    abs(np.subtract(found.mtf_nyquist, plain.mtf_nyquist)).max(),
                    (blurid.deblur(blurred, kernel) - sharp).std() / (blurred - sharp).std(),
                )
                click.echo(ROW(f"{name}, {kind}", sigma, *(f"{score:.3f}" for score in scores)))


if __name__ == "__main__":
    run(main)
