import numpy as np
import pytest
import rasterio
import torch
from filtering.cases import rms
from scipy import ndimage, signal
from support import convolve, gaussian, scene

import blurid
from blurid.filtering.kernels import as_field
from blurid.rasters.opening import open_raster
from blurid.restoration.periodogram import survey
from blurid.restoration.spectrum import Spectra

KERNEL, NOISE = gaussian((15, 15), (2.2, 1.6)), 0.01
SHARP = scene((192, 192), slope=1.3)
WHITE = np.random.default_rng(1).standard_normal(SHARP.shape)


def noisy(colour):
    noise = ndimage.convolve(WHITE, np.outer(colour, colour), mode="wrap")
    return convolve(SHARP, KERNEL) + NOISE * noise / noise.std()


@pytest.mark.parametrize("colour", [[1], [0.8, 0.2], [0.2, 0.6, 0.2]])
def test_the_colour_of_the_noise_is_found(colour):
    found = survey(open_raster(noisy(colour)), 0, as_field(KERNEL)).model
    assert found.noise * found.contrast == pytest.approx(NOISE, rel=0.1)
    assert any(found.colour) == (len(colour) > 1)
    spectra = Spectra.of(torch.from_numpy(KERNEL), found, (16, 16))
    line = abs(signal.freqz(colour, worN=16, whole=True)[1]) ** 2 / np.square(colour).sum()
    ratio = spectra.noise_power.numpy() * (found.contrast / NOISE) ** 2 / np.outer(line, line[:9])
    assert rms(np.log(ratio)) < 0.25


@pytest.mark.parametrize(
    "options", [{}, {"method": "richardson-lucy"}, {"method": "wiener", "noise": NOISE}]
)
def test_coloured_noise_is_not_taken_for_the_scene(options):
    blurred = noisy([0.2, 0.6, 0.2])
    assert rms(blurid.deblur(blurred, KERNEL, **options) - SHARP) < 0.95 * rms(blurred - SHARP)


@pytest.mark.parametrize("place", ["sentinel2", "sentinel2_malmo"])
def test_a_real_band_is_not_harmed_by_its_own_fit(real_data, place):
    sharp, blurred = (real_data / place / f"{name}.tif" for name in ("B08", "B8A"))
    fit = blurid.estimate(sharp, blurred, size=12)
    with rasterio.open(sharp) as fine, rasterio.open(blurred) as coarse:
        left = round((coarse.bounds.left - fine.bounds.left) / 10) + 16
        band = coarse.read(1)[8:-8, 8:-8]
        pixels = fine.read(1)[16:, left:][: 2 * band.shape[0], : 2 * band.shape[1]]
    averaged = pixels.reshape(len(band), 2, -1, 2).mean((1, 3))
    truth = fit.bands[0].gain * averaged + fit.bands[0].offset
    assert rms(blurid.deblur(blurred, fit)[8:-8, 8:-8] - truth) < rms(band - truth)
