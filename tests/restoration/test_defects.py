import numpy as np
import pytest
import torch
from filtering.cases import rms
from scipy import ndimage
from skimage import data
from support import convolve, gaussian

from blurid import deblur
from blurid.filtering.kernels import as_field
from blurid.filtering.tiles import TILE_SIDES
from blurid.rasters.opening import open_raster
from blurid.restoration.api import METHODS
from blurid.restoration.defects import DefectFinder
from blurid.restoration.periodogram import survey
from blurid.restoration.points import twisted
from blurid.simulation import preset

KERNEL, NOISE = gaussian((9, 9), (1.1, 0.8)), 0.005
SHARP = 0.5 + data.camera()[80:208, 160:300] / 255
BLURRED = convolve(SHARP, KERNEL, NOISE)


def added(*parts):
    change = np.zeros(SHARP.shape)
    for where, height in parts:
        change[where] = height
    return change


def scattered(count, low, high):
    rng = np.random.default_rng(count)
    return added((tuple(rng.integers(0, SHARP.shape, (count, 2)).T), rng.uniform(low, high, count)))


DEFECTS = {
    "one hot pixel": added(((40, 70), 1e4)),
    "hot pixels": scattered(60, 2, 60),
    "warm and cold pixels": scattered(30, -0.5, 0.5),
    "on the border": added(((0, 30), 9), ((127, 139), 9), ((60, 1), 9)),
    "clusters": added((np.s_[20:23, 30:33], 9), (np.s_[90:92, 100:102], 9)),
    "a track": added(((np.arange(50, 70), np.arange(20, 40)), 9)),
    "dead lines": -BLURRED * added((np.s_[:, 50:52], 1), (np.s_[99], 1)),
    "offset columns": added((np.s_[80:, 30], 3), (np.s_[:, 110], 0.3)),
}


def model_of(image):
    return survey(open_raster(image), 0, as_field(KERNEL)).model


def defects_of(image, kernel):
    return DefectFinder.under(torch.from_numpy(kernel)[None]).find(image[None], None)


@pytest.mark.parametrize("shape", [(1, 300, 260), (5, 128, 120), (2, 9, 8)])
def test_twists_are_those_of_scipy(shape):
    images = np.random.default_rng(0).standard_normal(shape)
    twist = ndimage.convolve(images, np.outer([1, -2, 1], [1, -2, 1])[None], mode="mirror")
    np.testing.assert_array_equal(twisted(images, 6.0), np.flatnonzero(abs(twist) > 6))


@pytest.mark.parametrize(
    ("name", "method"),
    [*((name, "wiener") for name in DEFECTS), *(("hot pixels", each) for each in METHODS[::2])],
)
def test_defects_neither_ring_nor_vanish(name, method):
    change = DEFECTS[name]
    clean, faulty = (deblur(image, KERNEL, method=method) for image in (BLURRED, BLURRED + change))
    far = ~ndimage.maximum_filter(change != 0, 5)
    assert rms((faulty - SHARP)[far]) < 1.05 * rms((clean - SHARP)[far])
    strong = abs(change) > 2
    np.testing.assert_allclose((faulty - clean)[strong], change[strong], atol=0.3)


@pytest.mark.parametrize("name", ["hot pixels", "dead lines"])
def test_defects_do_not_count_as_noise(name):
    found = model_of(BLURRED + DEFECTS[name])
    assert found.noise * found.contrast == pytest.approx(NOISE, rel=0.1)


@pytest.mark.parametrize(("column", "gain", "offset"), [(190, 0, 0), (131, 1, 0.1)])
def test_one_line_under_a_mild_blur_is_not_taken_for_stripes(column, gain, offset):
    sharp, kernel = data.brick()[:256, :256] / 255, gaussian((5, 5), (0.55, 0.5))
    blurred = convolve(sharp, kernel, 0.001)
    faulty = blurred.copy()
    faulty[:, column] = gain * faulty[:, column] + offset
    clean, restored = (deblur(image, kernel, method="wiener") for image in (blurred, faulty))
    far = abs(np.arange(256) - column) > 15
    assert rms((restored - sharp)[:, far]) < 1.05 * rms((clean - sharp)[:, far])


def test_a_blemish_of_another_shape_does_not_count_as_noise():
    image = convolve(data.camera() / 255, KERNEL, NOISE)
    image[np.hypot(*(np.indices(image.shape) - 200)) < 9] = 20
    found = model_of(image)
    assert found.noise * found.contrast == pytest.approx(NOISE, rel=0.1)


def test_defects_beside_gaps_and_seams_do_not_ring(monkeypatch):
    monkeypatch.setitem(TILE_SIDES, "cpu", 80)
    image, change = BLURRED.copy(), added(((79, 80), 9), ((30, 40), 9))
    image[20:30, 30:50] = np.nan
    clean, faulty = (deblur(each, KERNEL, method="wiener") for each in (image, image + change))
    assert np.nanmax(abs(faulty - change - clean)) < 0.1


@pytest.mark.parametrize("name", ["narrow", "defocus", "motion", "line:7,45", "gaussian:0.4"])
def test_stars_and_thin_lines_are_not_defects(name):
    kernel, sky = np.asarray(preset(name)), np.full(SHARP.shape, 100.0)
    sky += 1e4 * scattered(40, 0, 10) ** 3 + added((np.s_[:, 33], 1e4), (np.s_[70:72], 1e4))
    assert defects_of(np.random.default_rng(0).poisson(convolve(sky, kernel)) / 1, kernel) is None


@pytest.mark.parametrize("method", METHODS)
def test_stars_are_sharpened_among_hot_pixels(method):
    stars, hot = scattered(25, 1e3, 3e4), scattered(20, 1e3, 3e4)
    blurred = convolve(stars + 200, KERNEL, 10)
    restored = deblur(blurred + hot, KERNEL, method=method)
    inside = np.pad((stars > 0)[4:-4, 4:-4], 4)
    assert (restored[inside] - 200 > 1.5 * (blurred[inside] - 200)).all()


@pytest.mark.parametrize("axis", [0, 1])
def test_stripes_are_measured_and_removed(axis):
    offsets = np.random.default_rng(0).normal(0, 3 * NOISE, SHARP.shape[axis])
    striped = BLURRED + np.expand_dims(offsets, 1 - axis)
    found = model_of(striped)
    assert found.noise * found.contrast == pytest.approx(NOISE, rel=0.1)
    assert found.stripes[axis] ** 0.5 * found.contrast == pytest.approx(offsets.std(), rel=0.3)
    assert found.stripes[1 - axis] == 0
    clean, restored = (deblur(image, KERNEL, method="wiener") for image in (BLURRED, striped))
    assert rms(restored - clean) < offsets.std()
