import numpy as np
import pytest
from estimation.pairs import GROUND, PRIOR, clouded, estimate, least_squares
from support import convolve, error, gaussian

import blurid


def kernel_at(fraction):
    return gaussian((15, 15), (1.0 + fraction, 0.8 * (1.0 + fraction)))


def widening(sharp):
    """A blur that doubles in width from left to right."""
    knots = np.linspace(0, 1, 17)
    across = np.linspace(0, 1, sharp.shape[1])
    hats = (np.interp(across, knots, unit) for unit in np.eye(17))
    blurred = sum(hat * convolve(sharp, kernel_at(t)) for hat, t in zip(hats, knots, strict=True))
    return blurred + 0.01 * np.random.default_rng(0).standard_normal(sharp.shape)


@pytest.fixture(scope="module")
def case():
    blurred = widening(GROUND)
    return blurred, blurid.estimate(GROUND, blurred, size=15, grid="2x4")


def test_each_cell_has_its_own_kernel(case):
    _, fit = case
    assert fit.kernel.shape == (2, 4, 15, 15)
    for row, column in np.ndindex(2, 4):
        assert error(fit.kernel[row, column], kernel_at((column + 0.5) / 4)) <= 0.06
    assert fit.bands[0].dropped < 0.005
    widths = [cell.fwhm[0] for cell in fit.bands[0].cells[0]]
    assert widths == sorted(widths)


def test_the_kernel_is_known_at_any_position(case):
    _, fit = case
    assert error(fit.kernel_at(300, 448), kernel_at(0.5)) <= 0.06
    assert error(fit.kernel_at(0, 0), fit.kernel[0, 0]) < 1e-12


def test_the_field_deblurs_better_than_one_kernel(case):
    blurred, fit = case
    field, single = (
        error(blurid.deblur(blurred, kernel, method="wiener"), GROUND)
        for kernel in (fit, np.array(fit.bands[0].scene_kernel))
    )
    assert field < 0.9 * single


def test_cells_and_bands_are_exact():
    sharp = GROUND[:104, :204]
    blurred = np.stack([convolve(sharp, gaussian((5, 5)), 0.002, seed) for seed in (1, 2)])
    fit = estimate(sharp, blurred, size=5, lam=0, grid=(1, 2))
    assert fit.kernel.shape == (1, 2, 2, 5, 5)
    expected = least_squares(sharp[:, 100:], blurred[0, :, 100:], (5, 5))[0]
    assert error(fit.kernel[0, 1, 0], expected) < 1e-7


@pytest.mark.parametrize("filling", [np.nan, 0.3], ids=["no data", "no texture"])
def test_a_weak_cell_borrows_and_is_flagged(filling):
    sharp, kernel = GROUND[:400, :400].copy(), gaussian((9, 9))
    sharp[190:, :210] = 0.3
    blurred = convolve(sharp, kernel, 0.01)
    sharp[190:, :210] = filling
    with pytest.warns(blurid.BluridWarning, match=r"1 of 4 cells.*\(1, 0\).*borrow"):
        fit = blurid.estimate(sharp, blurred, size=9, grid=2)
    assert [cell.borrowed for row in fit.bands[0].cells for cell in row] == [0, 0, 1, 0]
    assert error(fit.kernel[1, 0], kernel) < 0.06


def half_calm():
    """A scene whose texture lies in the left part of each of four columns of cells."""
    contrast = np.interp(np.arange(640) % 160, [0, 10, 50, 60], [0.2, 1, 1, 0.2])
    return contrast * np.random.default_rng(5).uniform(-0.5, 0.5, (300, 640))


def test_a_cell_gives_the_kernel_at_its_centre_wherever_its_texture_lies():
    sharp = half_calm()
    fit = estimate(sharp, widening(sharp), size=15, grid="1x4")
    plain = blurid.refit(fit, lam=0)
    for column in range(4):
        truth = kernel_at((7 + 626 * (column + 0.5) / 4) / 640)
        assert error(fit.kernel[0, column], truth) < 0.03 < error(plain.kernel[0, column], truth)


def test_a_blur_that_changes_in_steps_is_not_smoothed():
    sharp, edges = half_calm(), [0, 163, 320, 476, 640]
    parts = [convolve(sharp, kernel_at(n / 3), 0.005)[:, edges[n] : edges[n + 1]] for n in range(4)]
    fit = estimate(sharp, np.hstack(parts), size=15, grid="1x4")
    for column in range(4):
        assert error(fit.kernel[0, column], kernel_at(column / 3)) < 0.03


def test_clouds_are_still_found_under_a_varying_blur():
    sharp = GROUND[:400]
    cloudy, opacity = clouded(widening(sharp), 0.15)
    fit = estimate(sharp, cloudy, size=15, grid="1x3")
    assert (opacity > 0.5).mean() < fit.bands[0].dropped < 0.3
    for column in range(3):
        assert error(fit.kernel[0, column], kernel_at((column + 0.5) / 3)) <= 0.06


def test_clouds_cost_the_cells_little():
    sharp, kernel = GROUND[:600, :600], gaussian((9, 9))
    blurred = convolve(sharp, kernel, 0.002)
    clear, cloudy = (
        np.mean(
            [
                error(cell, kernel)
                for cell in estimate(sharp, image, size=9, grid=3).kernel.flatten(0, 1)
            ]
        )
        for image in (blurred, clouded(blurred, 0.15)[0])
    )
    assert cloudy < 2 * clear


def test_a_grid_of_one_cell_is_the_whole_scene():
    sharp = GROUND[:200, :230]
    blurred = convolve(sharp, gaussian((7, 7)), 0.002)
    one, plain = (estimate(sharp, blurred, size=7, grid=grid, **PRIOR) for grid in (1, None))
    assert error(one.kernel[0, 0], plain.kernel) < 1e-6
