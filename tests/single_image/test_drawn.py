"""The parts of the fit to drawn references, each against plain NumPy."""

import numpy as np
import pytest

from blurid.result.shape import half_maximum, spread_across
from blurid.single_image.drawn.basis import Basis, offsets
from blurid.single_image.drawn.noise import Drawing, noise_of
from blurid.single_image.drawn.stamps import Stamps

BASIS = Basis.of(0.9, 6)
WEIGHTS = np.random.default_rng(0).dirichlet(np.ones(len(BASIS)))


def test_a_terms_step_is_the_sum_of_its_taps():
    taps, normal = BASIS.taps(WEIGHTS, (121, 121), np.zeros(2)), np.array([0.6, -0.8])
    spread = spread_across(taps, normal)
    steps = BASIS.steps(offsets(len(spread)) + 1 / 8, normal) @ WEIGHTS
    assert spread.cumsum() == pytest.approx(steps, abs=5e-4)


def test_the_equations_of_stamps_are_those_of_dense_least_squares():
    rng = np.random.default_rng(1)
    places, weights = rng.uniform(-0.5, 0.5, (2, 2)), rng.uniform(0.5, 2, (2, 81))

    def terms(place):
        apart = (
            np.indices((9, 9)).reshape(2, -1, 1)
            - 4
            - place[:, None, None]
            - BASIS.centres.T[:, None]
        )
        return np.exp(-(apart**2).sum(0) / (2 * BASIS.widths**2)) / (2 * np.pi * BASIS.widths**2)

    values = np.array([rng.normal(50 * terms(place) @ WEIGHTS, 0.01) for place in places])
    stamps = Stamps(
        values.reshape(2, 9, 9), np.ones((2, 9, 9)), places, np.full(2, 50.0), np.zeros(2)
    )
    stamps.place(BASIS, WEIGHTS, weights.ravel())
    gram, forces, _ = stamps.equations(BASIS, weights.ravel())
    for n, place in enumerate(stamps.offsets):
        slopes = [
            (terms(place + way) - terms(place - way)) @ WEIGHTS / 2e-5 for way in 1e-5 * np.eye(2)
        ]
        root = np.sqrt(weights[n])[:, None]
        own = np.linalg.qr(root * np.c_[np.ones(81), terms(place) @ WEIGHTS, *slopes])[0]
        design = root * stamps.fluxes[n] * terms(place)
        design -= own @ (own.T @ design)
        gram -= design.T @ design
        assert forces[n] == pytest.approx(design.T @ (root[:, 0] * values[n]), abs=1e-6)
    assert abs(gram).max() < 1e-5


def test_the_noise_follows_the_level_and_outliers_get_no_weight():
    rng = np.random.default_rng(0)
    light = np.geomspace(0.1, 3000, 20_000)
    residuals = rng.normal(0, np.sqrt(100 + light))
    residuals[::100] = 1e4
    drawing = Drawing(residuals, light, light, np.ones(len(light)))
    noise = None
    for _ in range(5):
        noise = noise_of(drawing, noise)
    assert noise.variances == pytest.approx(100 + light, rel=0.3)
    assert noise.weights[::100].max() == 0


def test_the_half_maximum_of_a_turned_gaussian_is_its_ellipse():
    down, across = np.meshgrid(offsets(81), offsets(81), indexing="ij")
    turned = (across - 1j * down) * np.exp(-0.4j)
    bell = np.exp(-((turned.real / 2) ** 2 + (turned.imag / 1.2) ** 2) / 2)
    elongation = np.log(2 / 1.2) * np.array([np.cos(0.8), np.sin(0.8)])
    fwhm = np.sqrt(8 * np.log(2) * 2 * 1.2)
    assert half_maximum(bell[None], 4)[0] == pytest.approx([fwhm, *elongation], rel=1e-3)
