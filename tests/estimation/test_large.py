"""Large windows, which have no table, and large images, whose pixels are not kept."""

import logging

import numpy as np
import pytest
from estimation.pairs import GROUND, KERNEL, PRIOR, equations, estimate
from scipy.ndimage import gaussian_filter
from support import convolve, error, gaussian, scene

import blurid
from blurid.estimation import run
from blurid.estimation.plan import planning
from blurid.estimation.solve import curvature


def test_a_window_beyond_any_table_finds_a_wide_kernel_and_its_error():
    kernel = gaussian((91, 83), (10, 6), (4, -7))
    fit = blurid.estimate(GROUND, convolve(GROUND, kernel, 0.003), size=kernel.shape)
    assert error(fit.kernel, kernel) < min(0.02, 3 * fit.bands[0].standard_errors.kernel)
    assert fit.moments.folds.half is None


def test_products_alone_give_the_minimum_that_the_table_gives(monkeypatch):
    sharp = scene((200, 200))
    blurred = convolve(sharp, gaussian((33, 33), (4, 2.5)), 0.002)
    by_products = estimate(sharp, blurred, size=33, **PRIOR)
    monkeypatch.setattr(curvature, "DENSE_TAPS", 33 * 33)
    assert error(by_products.kernel, estimate(sharp, blurred, size=33, **PRIOR).kernel) < 1e-3


def test_a_window_over_the_limit_is_refused():
    with pytest.raises(blurid.InputError, match="257 x 257"):
        blurid.estimate(GROUND, GROUND, size=259)


@pytest.fixture
def streamed(monkeypatch):
    """Call it to have small pairs treated as large ones."""
    monkeypatch.setattr(planning, "_CRUDE", np.inf)
    return lambda: monkeypatch.setattr(run, "_MOST_KEPT_PIXELS", 0)


def test_one_pass_in_single_precision_is_well_within_the_error(streamed, monkeypatch, caplog):
    blurred = convolve(GROUND, KERNEL, 0.01)
    streamed()
    with caplog.at_level(logging.INFO, "blurid"):
        single = estimate(GROUND, blurred, size=9, **PRIOR)
    assert "single precision" in caplog.text
    assert "another pass" not in caplog.text
    monkeypatch.setattr(planning, "_FEW_PIXELS", np.inf)
    double = estimate(GROUND, blurred, size=9, **PRIOR)
    exact = estimate(GROUND, blurred, size=9, screen=False, whiten=False, **PRIOR)
    stated = exact.bands[0].standard_errors.kernel
    assert 0 < error(single.kernel, double.kernel) < stated / 10
    assert error(single.kernel, exact.kernel) < stated / 2


def test_an_upsampled_reference_is_kept_in_double_precision(caplog):
    sharp = gaussian_filter(GROUND, 2.5)
    with caplog.at_level(logging.INFO, "blurid"):
        estimate(sharp, convolve(sharp, KERNEL, 1e-7), size=9, **PRIOR)
    assert "double precision" in caplog.text


def test_a_crude_stand_in_is_mended_by_further_passes(streamed, caplog):
    rng, sky = np.random.default_rng(0), np.zeros((700, 700))
    sky[tuple(rng.integers(700, size=(2, 200)))] = 1e4 / rng.random(200)
    sky = gaussian_filter(sky, 0.7) + 200
    blurred = rng.poisson(convolve(sky, KERNEL))
    kept = estimate(sky, blurred, size=9, **PRIOR)
    streamed()
    with caplog.at_level(logging.INFO, "blurid"):
        fit = estimate(sky, blurred, size=9, **PRIOR)
    assert "another pass" in caplog.text
    assert error(fit.kernel, kept.kernel) < kept.bands[0].standard_errors.kernel / 2


def test_weighted_least_squares_is_exact_without_kept_pixels(streamed):
    sharp, sigma = GROUND[:150, :150], np.geomspace(0.001, 0.1, 150) * np.ones((150, 1))
    blurred = convolve(sharp, KERNEL, sigma)
    (x, y), roots = equations(sharp, blurred, (9, 9)), 1 / sigma[4:-4, 4:-4].ravel()
    h = np.linalg.lstsq(np.c_[x, np.ones(len(x))] * roots[:, None], y * roots)[0][:-1]
    streamed()
    fit = estimate(sharp, blurred, size=9, lam=0, variance=sigma**2)
    assert error(fit.kernel.ravel(), h / h.sum()) < 1e-6


def test_the_running_estimate_ends_at_the_final_kernel():
    seen, kernel = [], gaussian((15, 15), (2.2, 1.4))
    fit = estimate(GROUND, convolve(GROUND, kernel, 0.02), size=15, callback=seen.append)
    first, last = (error(seen[n].kernel, fit.kernel) for n in (0, -1))
    assert last < min(first / 4, fit.bands[0].standard_errors.kernel)
