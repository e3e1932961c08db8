"""Pixels that are fetched for a GPU are valid where those that are read are, for no wait."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from support import scene

from blurid.estimation.corrections.displacement import Displacement
from blurid.estimation.corrections.lighting import Lighting
from blurid.estimation.corrections.reference import Reference, prepared
from blurid.estimation.corrections.spikes import Spikes, WithoutSpikes
from blurid.rasters.base import Window
from blurid.rasters.loader import Images
from blurid.rasters.opening import open_raster

CUDA = torch.device("cuda:0")


def fetched(raster, window, tally):
    patch = raster.fetch(window, [0], CUDA)
    assert tally.waits == {}
    return [part.cpu().numpy() for part in patch]


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "u4", "i8", "f2", "f4", "f8"])
@pytest.mark.parametrize("saturation", [100, 1e300])
def test_nodata_saturation_and_the_outside_are_not_valid(dtype, saturation, tally):
    image = np.arange(120).reshape(10, 12).astype(dtype)
    if image.dtype.kind == "f":
        image[1, :3] = np.nan, np.inf, -np.inf
    raster = open_raster(image, nodata=7, saturation=saturation)
    values, valid = fetched(raster, Window(-1, 0, 11, 12), tally)
    expected = np.isfinite(image) & (image != 7) & (image.astype(float) < saturation)
    assert_array_equal(valid[0], np.pad(expected, ((1, 0), (0, 0))))
    assert_array_equal(values[valid], image[expected])


def test_spikes_are_found_there(tally):
    image = scene((90, 100)).astype("f4")
    image[30, 50] = image[0, 22] = 50
    values, valid = fetched(
        WithoutSpikes(open_raster(image), {0: 5.0}), Window(0, 20, 70, 80), tally
    )
    assert np.argwhere(~valid[0]).tolist() == [[0, 2], [30, 30]]
    assert_array_equal(values[0], image[:70, 20:])


def test_a_reference_is_mixed_despiked_warped_and_lit_there(tally):
    bands = np.stack([scene((90, 100), seed) for seed in (1, 2)])
    bands[1, 40:44, 50:57] = np.nan
    sharp = open_raster(bands)
    field = Displacement.none(sharp.extent).plus(np.array([[0.3, -1.2], [0, 0.02], [-0.03, 0]]))
    light = Lighting(sharp.extent, [[1, 0.2, 0], [-0.1, 0, 0], [0.1, 0, 0]], 0.5, 0.1)
    made = prepared(
        Images(sharp, sharp, (0, 1), (0,)), [Reference([0.7, 0.3], field, light, Spikes(1e-3))]
    ).sharp
    values, valid = fetched(made, window := Window(0, 20, 70, 80), tally)
    expected = made.read(window, [0])
    assert 0.8 < valid.mean() < 1
    assert_array_equal(valid, expected.valid)
    assert_allclose(values[valid], expected.values[valid], atol=1e-12)
