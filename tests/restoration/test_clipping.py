"""Clipped lights, blank holes and collars that no tag marks."""

import numpy as np
import pytest
from filtering.cases import codes, rms
from scipy import ndimage
from skimage import data
from support import convolve, gaussian, scene

from blurid import deblur
from blurid.restoration import excerpts
from blurid.simulation import preset

KERNEL = gaussian((9, 9))
SHARP = 1000 + 2000 * scene((200, 220), slope=1.3)
BLURRED = convolve(SHARP, KERNEL, 3)
ROWS, COLUMNS = np.indices(SHARP.shape)


def loss(restored, where):
    return rms((restored - SHARP)[where]) / rms((deblur(BLURRED, KERNEL) - SHARP)[where])


@pytest.fixture(scope="module")
def night():
    lights = 1e5 * (np.random.default_rng(0).random(SHARP.shape) < 2e-4)
    sharp = SHARP + ndimage.gaussian_filter(lights, 1)
    return sharp.clip(max=3000), convolve(sharp, preset("motion"), 3).clip(max=3000)


def test_clipped_lights_are_lower_bounds(night):
    sharp, blurred = night

    def error(**options):
        with codes():
            return rms(deblur(blurred, preset("motion"), **options).clip(max=3000) - sharp)

    as_values, as_gaps = error(saturation=np.inf), np.where(blurred < 3000, blurred, np.nan)
    assert error() < min(0.85 * as_values, 0.6 * rms(blurred - sharp))
    seen = blurred < 3000
    with codes():
        bounded, gapped = (
            deblur(each, preset("motion")).clip(max=3000) for each in (blurred, as_gaps)
        )
    assert rms((bounded - sharp)[seen]) < rms((gapped - sharp)[seen])


def test_a_soft_clip_can_be_given(night):
    sharp, blurred = night
    uneven = np.where(blurred < 3000, blurred, 3000 + np.random.default_rng(0).random(sharp.shape))
    with codes():
        given, found = (
            deblur(uneven, preset("motion"), saturation=3000),
            deblur(blurred, preset("motion")),
        )
    assert rms(given - found) < 0.02 * rms(blurred - sharp)


@pytest.mark.parametrize("colour", [65535, 2000, 300])
def test_a_collar_of_any_colour_is_a_gap_and_keeps_its_colour(colour):
    inside = (ROWS + 0.2 * COLUMNS > 60) & (COLUMNS - 0.2 * ROWS < 180)
    with codes() as said:
        restored = deblur(np.where(inside, BLURRED.round(), colour).astype("u2"), KERNEL)
    assert said == ["collar"] and (restored[~inside] == colour).all()
    assert loss(restored, inside) < 1.1


def test_a_sky_that_is_flat_or_clipped_is_no_collar():
    sky = convolve(data.camera()[:200, 100:400].astype(float), KERNEL)
    for image in (sky.round(), sky.clip(max=180).round()):
        with codes() as said:
            deblur(image.astype("u1"), KERNEL, method="wiener")
        assert "collar" not in said


@pytest.mark.parametrize("sampled", [True, False])
@pytest.mark.parametrize("value", [-9999, 65535])
def test_a_blank_hole_does_not_ring(value, sampled, monkeypatch):
    hole = np.hypot(ROWS - 170, COLUMNS - 180) < 9
    if not sampled:
        monkeypatch.setattr(excerpts, "_starts", lambda length, size, count: [0] * count)
    restored = deblur(np.where(hole, value, BLURRED), KERNEL)
    assert (restored[hole] == value).all()
    assert loss(restored, ndimage.binary_dilation(hole, iterations=12) & ~hole) < 1.2
