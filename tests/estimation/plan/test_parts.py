"""Each part of the plan alone, on equations whose faults are known."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from estimation.pairs import GROUND, KERNEL, clouded
from scipy.ndimage import gaussian_filter, map_coordinates
from support import convolve, design_matrix, error, gaussian

from blurid.estimation.corrections.displacement import Displacement
from blurid.estimation.corrections.model import Model
from blurid.estimation.corrections.reference import Reference, prepared
from blurid.estimation.corrections.stripes import Stripes
from blurid.estimation.equations import Equations
from blurid.estimation.geometry import Geometry
from blurid.estimation.inputs import open_inputs
from blurid.estimation.plan import shifts
from blurid.estimation.plan.alignment import align, wide_tiles
from blurid.estimation.plan.checks import curve_likeness
from blurid.estimation.plan.fitting import SampleFit
from blurid.estimation.plan.noise import with_noise
from blurid.estimation.plan.reweighting import fit_robustly
from blurid.estimation.plan.sampling import sample_tiles
from blurid.estimation.plan.spectra import Spectra
from blurid.estimation.plan.starts import Start, Starts
from blurid.estimation.plan.window_choice import place_window
from blurid.estimation.settings import Settings
from blurid.estimation.weighted import Weighted
from blurid.rasters.base import Window

SHARP = GROUND[400:720, 300:620] / GROUND.std()
CLEAN = convolve(SHARP, KERNEL)
WHITE = np.random.default_rng(0).standard_normal(SHARP.shape)
SETTINGS, HOME = Settings.parse({}), Geometry((1, 1), 1, (0, 0))


def equations(sharp, blurred):
    x, y = (torch.tensor(each).float()[None] for each in (sharp, blurred[4:-4, 4:-4]))
    return Equations(x, y, KERNEL.shape, 1)


def modelled(sharp, blurred):
    """The true kernel, with the noise that its residuals show."""
    own, model = equations(sharp, blurred), Model(h=KERNEL.tolist())
    return with_noise(model, own, model.residuals(own), torch.ones_like(own.counts), SETTINGS), own


def test_a_sample_fit_reaches_the_misfit_of_weighted_least_squares():
    own, weights = (
        equations(SHARP, CLEAN + 0.01 * WHITE),
        np.linspace(0, 1, 312) * np.ones((312, 1)),
    )
    fit = SampleFit(Weighted(own, torch.tensor(weights).float()[None]))
    rows, roots = (
        np.c_[design_matrix(SHARP, (9, 9)), np.ones(312**2)],
        weights.reshape(-1, 1) ** 0.5,
    )
    _, (least,), *_ = np.linalg.lstsq(rows * roots, own.y.numpy().reshape(-1, 1) * roots)
    assert fit.misfit == pytest.approx(least / weights.sum(), rel=0.01)
    assert error(fit.h, KERNEL) < 3 * fit.tap_error * 9 / np.linalg.norm(KERNEL) < 0.1


def test_white_noise_leaves_every_weight_at_one():
    model, own = modelled(SHARP, CLEAN + 0.01 * WHITE)
    assert model.even
    assert (model.weigh(own).weighted.weights == 1).all()


def test_noise_that_grows_with_the_level_is_found():
    sharp = gaussian_filter(WHITE, 1).T + np.linspace(0, 40, 320)
    clean = convolve(sharp, KERNEL)
    model, _ = modelled(sharp, clean + WHITE * np.sqrt(1e-3 * (clean + 2)))
    assert model.noise.per_level == pytest.approx(1e-3, rel=0.1)


def test_a_hot_pixel_loses_the_equations_that_it_spoils_and_few_others():
    sharp = SHARP.copy()
    sharp[104, 204] += 100
    model, own = modelled(sharp, CLEAN + 0.01 * WHITE)
    weights = model.weigh(own).weighted.weights[0]
    assert not weights[96:105, 196:205].any()
    assert (weights < 1).sum() <= 32**2


def test_the_rim_is_dropped_among_hot_pixels_even_where_the_residuals_are_calm():
    model, own = modelled(SHARP, CLEAN + 0.01 * WHITE)
    weights = replace(model, hot=True).weigh(own).weighted.weights[0]
    assert not weights[0].any() and weights[32:-32, 32:-32].all()


def test_empty_sky_in_a_noisy_reference_has_little_say():
    sky = gaussian_filter((WHITE > 3.4) * 3000.0, 1.5)
    model, own = modelled(sky + WHITE.T, convolve(sky, KERNEL) + WHITE[::-1])
    weights, stars = model.weigh(own).weighted.weights[0], sky[4:-4, 4:-4] > 50
    assert 0.5 < model.sharp_floor <= 1  # The stars' faint wings do follow the kernel.
    assert weights.median() < weights[stars].median() / 10


def test_the_vote_prefers_a_start_that_clouds_have_not_drawn():
    own = equations(SHARP, 10 * clouded((CLEAN + 0.01 * WHITE) / 10, 0.3)[0])
    plain = SampleFit(Weighted(own, torch.ones_like(own.y))).h
    best = Starts(own, Start("", plain, torch.ones_like(own.counts)), Stripes(), 1000).best()
    assert error(best.h, KERNEL) < 0.15 < error(plain, KERNEL)


def test_reweighting_drops_the_clouds_and_keeps_the_ground():
    cloudy, opacity = clouded((CLEAN + 0.01 * WHITE) / 10, 0.2)
    learnt = fit_robustly(equations(SHARP, 10 * cloudy), SETTINGS)
    weights, opacity = learnt.weighing.weighted.weights[0], opacity[4:-4, 4:-4]
    assert error(learnt.fit.h, KERNEL) < 0.05
    assert not weights[opacity > 0.2].any()
    assert (weights[opacity == 0] > 0).float().mean() > 0.7


def test_reweighting_whitens_haze():
    haze = gaussian_filter(WHITE.T, 12)
    learnt = fit_robustly(equations(SHARP, CLEAN + 0.01 * WHITE + haze / haze.std() / 5), SETTINGS)
    assert learnt.model.whitening.removed > 0.98
    assert learnt.weighing.residuals.white.std() < 0.0125


def test_the_spectra_give_the_noise_of_the_reference():
    learnt = fit_robustly(equations(SHARP + 0.05 * WHITE.T, CLEAN + 0.01 * WHITE), SETTINGS)
    assert Spectra(learnt, warped=False).noise(None).variance == pytest.approx(0.05**2, rel=0.15)


def test_a_tone_curve_shows_in_the_residuals():
    linear, curved = (
        fit_robustly(equations(SHARP, each + 0.002 * WHITE), SETTINGS)
        for each in (CLEAN, convolve(SHARP**2.2, KERNEL) ** (1 / 2.2))
    )
    assert curve_likeness(linear, 1, 0) < 0.1 < 0.5 < curve_likeness(curved, 1, 0)


def test_local_shifts_give_the_plane_that_made_them():
    down, across = np.indices(SHARP.shape) - 159.5
    moved = map_coordinates(SHARP, [down + 159.5 - 1e-3 * across, across + 159.5], order=5)
    learnt = fit_robustly(own := equations(SHARP, convolve(moved, KERNEL) + 0.01 * WHITE), SETTINGS)
    places = 12 + 16 * np.arange(20.0)
    seen = shifts.measure(learnt, own, places[None, :, None], places[None, None])
    slopes = shifts.Plane.through(seen, Window(0, 0, 320, 320)).coefficients[1:]
    assert slopes == pytest.approx(np.array([[0, 0], [1e-3, 0]]), abs=1e-4)


def test_a_warp_is_scipys_in_any_window():
    extent, turn = Window(0, 0, *GROUND.shape), np.radians(3)
    field = Displacement.none(extent).plus(np.array([[20, -25], [0, turn], [-turn, 0]]))
    places = np.indices((600, 600)) + 150
    expected = map_coordinates(GROUND, places - field.over(*[np.arange(150, 750)] * 2), order=5)
    with open_inputs(GROUND, GROUND, None, SETTINGS) as (_, images):
        warped = prepared(images, [Reference(displacement=field)]).sharp
        assert error(warped.read(Window(150, 150, 600, 600), [0]).values[0], expected) < 0.003


def test_phase_correlation_finds_a_whole_shift():
    blurred = np.roll(convolve(GROUND, gaussian((9, 9), centre=(0, 0)), 0.02), (37, -12), (0, 1))
    with open_inputs(GROUND, blurred, None, SETTINGS) as (_, images):
        assert align(images, HOME, wide_tiles(images, HOME), turning=True) == ((37, -12), None)


def test_a_window_is_moved_onto_its_kernel_and_holds_it():
    blurred = np.roll(convolve(SHARP, gaussian((9, 9), centre=(0, 0)), 0.01), (20, -15), (0, 1))
    with open_inputs(SHARP, blurred, None, SETTINGS) as (_, images):
        trial = place_window(images, HOME, (19, -15), SETTINGS, 65)
    assert trial.geometry.compensated == (20, -15)
    assert 9 <= trial.geometry.size[0] <= 17


def test_the_sample_covers_a_small_pair_and_avoids_the_collar_of_a_large_one():
    footprint = Geometry((9, 9), 1, (0, 0)).footprint
    with open_inputs(SHARP, CLEAN, None, SETTINGS) as (_, images):
        assert sum(tile.blurred.values.size for tile in sample_tiles(images, footprint)) == 312**2
    island = np.pad(GROUND, ((1500, 0), (0, 1500)), constant_values=np.nan)
    with open_inputs(island, island, None, SETTINGS) as (_, images):
        tiles = sample_tiles(images, footprint)
    assert sum(np.isfinite(tile.blurred.values).sum() for tile in tiles) > 400**2
