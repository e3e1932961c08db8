"""Cosmic rays are taken out, and spikes of the scene are not."""

import numpy as np
import pytest
import torch
from estimation.pairs import estimate
from scipy import ndimage
from support import convolve, error, gaussian

from blurid.estimation.corrections.reference import Reference, prepared
from blurid.estimation.corrections.spikes import Spikes, spikes_of
from blurid.rasters.base import Window
from blurid.rasters.loader import Images
from blurid.rasters.opening import open_raster

KERNEL = gaussian((9, 9), (1.3, 0.9), (0.4, -0.3))


def stars(width, seed=0):
    """A noisy field, and the same under `KERNEL`."""
    rng, sky = np.random.default_rng(seed), np.zeros((256, 256))
    sky[tuple(rng.integers(10, 246, size=(2, 25)))] = 400 * rng.random(25) ** -1.0
    sky = ndimage.gaussian_filter(sky, width)
    return (image + rng.normal(size=sky.shape) for image in (sky, convolve(sky, KERNEL)))


def rays(seed=1):
    rng, image = np.random.default_rng(seed), np.zeros((256, 256))
    for row, column in rng.integers(250, size=(30, 2)):
        steps = np.arange(rng.integers(1, 5))
        image[row + steps, column + steps * rng.integers(2)] = 10 ** rng.uniform(1.3, 2.5)
    return image


def test_the_spikes_are_those_of_scipys_median_filter():
    image = np.random.default_rng(0).standard_t(2, (40, 50))
    median = ndimage.median_filter(np.pad(image, 3, "edge"), 3)
    structure = ndimage.maximum_filter(median, 5) - ndimage.minimum_filter(median, 5)
    excess = image - median[3:-3, 3:-3]
    expected = excess * (abs(excess) > 2 * structure[3:-3, 3:-3] + 1.5)
    assert (expected > 0).any() and (expected < 0).any()
    np.testing.assert_array_equal(spikes_of(torch.tensor(image), None, 1.5), expected)


def test_a_despiked_pixel_does_not_depend_on_the_window_that_reads_it():
    raster = open_raster(next(stars(1.5)) + rays())
    made = prepared(Images(raster, raster, (0,), (0,)), [Reference(spikes=Spikes(sharp=5.0))]).sharp
    whole, part = (made.read(w, [0]).values[0] for w in (raster.extent, Window(50, 60, 90, 80)))
    assert (whole != raster.read(raster.extent, [0]).values[0])[50:140, 60:140].any()
    np.testing.assert_array_equal(part, whole[50:140, 60:140])


@pytest.mark.parametrize("unit", [1, 1e-4])
def test_cosmic_rays_leave_the_kernel_as_it_was(unit):
    sharp, blurred = stars(1.2)
    clean, rayed = (estimate(unit * each, blurred, size=9) for each in (sharp, sharp + rays()))
    assert clean.bands[0].corrections.spikes is None
    assert rayed.bands[0].corrections.spikes == {"sharp": pytest.approx(5 * unit, rel=0.4)}
    assert error(rayed.kernel, clean.kernel.numpy()) < 0.02


def test_many_rays_in_the_blurred_image_cost_only_their_own_pixels():
    sharp, blurred = stars(1.2)
    hits = sum(map(rays, range(8)))
    clean, rayed = (estimate(sharp, each, size=9) for each in (blurred, blurred + hits))
    assert list(rayed.bands[0].corrections.spikes) == ["blurred"]
    assert rayed.bands[0].pixels > 0.95 * clean.bands[0].pixels
    assert error(rayed.kernel, clean.kernel.numpy()) < 0.02


def test_hot_pixels_that_both_images_share_are_taken_out_of_both():
    clean, hot = (estimate(*(each + n * rays() for each in stars(1.2)), size=9) for n in (0, 1))
    assert list(hot.bands[0].corrections.spikes) == ["sharp", "blurred"]
    assert error(hot.kernel, clean.kernel.numpy()) < 0.02


def test_a_resumed_run_takes_out_the_same_spikes_at_ratio_2(tmp_path):
    sharp, blurred = stars(1.5)
    pair = [(100 + each).astype("u2") for each in (sharp + rays(), (blurred + rays(2))[::2, ::2])]
    options, state = {"size": 10, "ratio": 2, "block_size": 32}, tmp_path / "state.npz"
    estimate(*pair, callback=lambda progress: progress.blocks == 5, checkpoint=state, **options)
    resumed, whole = estimate(*pair, checkpoint=state, **options), estimate(*pair, **options)
    assert list(resumed.bands[0].corrections.spikes) == ["sharp", "blurred"]
    assert error(resumed.kernel, whole.kernel.numpy()) < 1e-7


def test_points_under_hardly_any_blur_are_kept_in_both_images():
    sharp, _ = stars(0)
    kernel = gaussian((5, 5), (0.45, 0.35), (0.1, 0))
    fit = estimate(sharp, convolve(sharp, kernel, 1.0), size=5)
    assert fit.bands[0].corrections.spikes is None
    assert error(fit.kernel, kernel) < 0.01


@pytest.mark.parametrize("width", [0, 0.45])
def test_undersampled_stars_are_kept(width):
    fit = estimate(*stars(width), size=9)
    assert fit.bands[0].corrections.spikes is None
    assert error(fit.kernel, KERNEL) < 0.02
