"""Scenes with edges under a known blur, and products made of them."""

import warnings

import numpy as np
from rasters.files import gdal_write, grid

import blurid
from blurid.result.quality import FREQUENCIES
from experiments.edges.scenes import farmland, sensor, truth
from experiments.edges.targets import mtf_of, normal_of

OPTICS = sensor((0.7, 0.4), 0.3, (0.25, 0.6, -0.9))
"""Elongated, turned and skewed, so that any flip or transpose shows."""
FARM = farmland(OPTICS, 0, 256)


def measure(image, **options):
    """`blurid.measure`, for tests that read `Fit.warnings` or do not mind them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", blurid.BluridWarning)
        return blurid.measure(image, **options)


def codes(fit):
    return [each.code for each in fit.diagnostics]


def mtf_misses(fit, optics, degrees):
    """Up to Nyquist, across an edge or a line that leans by this much from the columns."""
    normal = normal_of(degrees)
    found = mtf_of(fit.kernel.numpy(), fit.layout.ratio, normal, FREQUENCIES)
    return abs(found - abs(optics(*np.outer(normal, FREQUENCIES))))


def assert_near(found, optics, width=0.04, mtf=0.03):
    true = truth(optics)
    assert np.abs(found.fwhm / true["fwhm"] - 1).max() < width
    assert np.abs(found.mtf_nyquist - true["mtf_nyquist"]).max() < mtf


def write(path, image, metres):
    """In counts, on a map."""
    path.parent.mkdir(parents=True, exist_ok=True)
    counts = (2000 + 10_000 * image[None]).round().astype("u2")
    lossless = {"reversible": "yes", "quality": 100} if path.suffix == ".jp2" else {}
    gdal_write(path, counts, "JP2OpenJPEG" if lossless else "GTiff", **lossless, **grid(metres))
    return path


def halved(optics):
    """`FARM`'s ground in pixels twice as large, under a blur of `optics` in those pixels."""

    def centred(down, across):
        return optics(2 * down, 2 * across) * np.exp(1j * np.pi * (down + across))

    image = farmland(centred, 0, 256, noise=0)[::2, ::2]
    return np.random.default_rng(1).normal(image, 0.004)
