"""The blind method's steps, each against something independent."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import ndimage
from scipy.optimize import nnls
from skimage import data
from support import convolve, gaussian, scene

from blurid.single_image.blind import judgement, taps
from blurid.single_image.blind.canvas import (
    Canvas,
    gradient,
    gradient_adjoint,
    picture,
    power,
    spectrum,
)
from blurid.single_image.blind.refinement import Refined, likeliest
from blurid.single_image.blind.search import best_of
from blurid.single_image.blind.tiles import choose
from blurid.single_image.image import open_image
from blurid.single_image.settings import Settings
from experiments.blind.cases import peak_correlation, shake

RNG = np.random.default_rng
TRAIL = shake(15, RNG(0))
SHARP = data.camera()[80:208, 190:318] / 255
POINT = torch.ones(1, 1).double()


def tiles_of(image):
    return torch.from_numpy(image - image.mean()).float()[None]


def test_the_transfer_function_convolves():
    kernel, canvas = gaussian((5, 7)), Canvas(tiles_of(scene((30, 41))), (5, 7))
    blurred = picture(spectrum(canvas.pixels) * canvas.transfer(torch.from_numpy(kernel)))
    assert_allclose(blurred[0], ndimage.convolve(canvas.pixels[0], kernel, mode="wrap"), atol=1e-5)


def test_the_gradient_has_its_adjoint():
    x, y = (torch.from_numpy(RNG(0).normal(size=shape)) for shape in [(1, 6, 8), (2, 1, 6, 8)])
    assert_allclose((gradient(x) * y).sum(), (x * gradient_adjoint(y)).sum())


def test_a_step_is_non_negative_least_squares():
    canvas = Canvas(tiles_of(RNG(0).normal(size=(40, 36))), (3, 5))
    truth = RNG(1).normal(0.1, 0.1, (3, 5))
    sharp = canvas.pixels[0].double().numpy()
    blurred = ndimage.convolve(sharp, truth, mode="wrap")
    design = [np.roll(sharp, (i - 1, j - 2), (0, 1)).ravel() for i, j in np.ndindex(3, 5)]
    expected = nnls(np.transpose(design), blurred.ravel())[0].reshape(3, 5)
    assert (expected == 0).any()

    start = torch.full((3, 5), 1 / 15).double()
    x, y = (spectrum(torch.from_numpy(image)) for image in (sharp, blurred))
    found = taps.step(canvas, start, (x * canvas.transfer(start) - y) * x.conj(), power(x))
    assert_allclose(found, expected / expected.sum(), atol=1e-5)


def test_the_likelihood_tells_a_kernel_from_its_half_turn_and_from_no_blur():
    choices = POINT, torch.from_numpy(TRAIL).flip(0, 1), torch.from_numpy(TRAIL)
    assert likeliest(Canvas(tiles_of(convolve(SHARP, TRAIL, 0.01)), (15, 15)), choices) == 2
    assert likeliest(Canvas(tiles_of(SHARP), (15, 15)), choices) == 0


def test_a_witness_replaces_a_search_that_went_astray():
    astray = Refined(torch.from_numpy(TRAIL).flip(0, 1), torch.zeros(1), torch.zeros(()))
    tiles = tiles_of(convolve(SHARP, TRAIL, 0.01))
    found, losers = best_of(tiles, astray, [POINT, torch.from_numpy(TRAIL)], (12, 12))
    assert peak_correlation(found.kernel.numpy(), TRAIL) > 0.85
    assert losers[0] is astray.kernel and losers[1] is POINT


def test_no_witness_replaces_a_sharp_kernel():
    sharp = Refined(POINT, torch.zeros(1), torch.zeros(()))
    tiles = tiles_of(convolve(SHARP, TRAIL, 0.01))
    assert best_of(tiles, sharp, [torch.from_numpy(TRAIL)], (12, 12))[0] is sharp


def test_a_sharp_witness_casts_doubt_on_a_point_with_a_faint_trail():
    trailed = np.full((31, 1), 0.025)
    trailed[15] = 0.25
    facts = {"r_squared": 0.99, "kurtosis": 8, "cut": 0}
    assert not judgement.warnings(trailed, [trailed, trailed], **facts)
    (warning,) = judgement.warnings(trailed, [trailed, POINT.numpy()], **facts)
    assert "part of the image is sharp" in warning.message


def test_one_witness_that_strays_does_not_set_the_errors():
    kernel, near, far = (gaussian((15, 15), (s, 2)) for s in (2, 2.2, 0.6))
    both, one = (judgement.deviations(kernel, each)[:2] for each in ([near, far], [near, near]))
    assert np.linalg.norm(one) == pytest.approx(np.linalg.norm(near - kernel), rel=0.01)
    assert np.linalg.norm(one) < np.linalg.norm(both) < 1.42 * np.linalg.norm(one)


def test_agreement_allows_for_a_shift_between_taps():
    moved = gaussian((13, 15), centre=(1.9, -0.8))
    assert judgement.agreement(moved, gaussian((11, 11))) == pytest.approx(1, abs=1e-3)


class Ocean:
    """A gigapixel of faint noise with scattered islands, which counts the pixels that are read."""

    shape, dtype, ndim = (384 * 90, 384 * 90), np.dtype("f4"), 2

    def __init__(self):
        self.pixels_read = 0
        self.water = RNG(0).normal(0, 0.01, (384, 384)).astype("f4")
        self.land = self.water + data.camera()[:384, :384].astype("f4") / 255

    def __getitem__(self, key):
        rows, columns = (np.arange(*part.indices(self.shape[0])) for part in key[-2:])
        self.pixels_read += len(rows) * len(columns)
        island = (rows[:1] // 384 + columns[:1] // 384) % 7 == 0
        return (self.land if island.any() else self.water)[rows % 384][:, columns % 384]


def test_the_best_tiles_of_a_gigapixel_are_chosen_from_a_bounded_sample():
    ocean = Ocean()
    with open_image(ocean, None, Settings()) as image:
        fitted, held_out = choose(image, seed=0)
    windows = {tile.window for tile in fitted + held_out}
    assert (len(fitted), len(held_out), len(windows)) == (3, 2, 5)
    assert all((window.top + window.left) // 384 % 7 == 0 for window in windows)
    assert ocean.pixels_read < 50e6
