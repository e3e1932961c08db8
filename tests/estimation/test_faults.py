"""Each way in which real pairs depart from the model, with no option given."""

import warnings

import numpy as np
import pytest
import tifffile
from estimation.pairs import GROUND, clouded, estimate
from scipy.ndimage import gaussian_filter, map_coordinates, rotate
from support import convolve, error, gaussian, scene

import blurid
from blurid.result.quality import figures
from experiments.faults.pairs import FaultyPair
from experiments.faults.trials import nyquist_misses

SHARP = GROUND[400:720, 300:620]
SPREAD = SHARP.std()
KERNEL = 0.8 * gaussian((9, 9), (0.8, 0.55), (0, 0)) + 0.2 * gaussian((9, 9), (1, 0.8), (0.8, -1))
BLURRED = convolve(SHARP, KERNEL, 0.01 * SPREAD)
NOTHING = {"whiten": False, "screen": False, "warp": False, "sharp_noise": 0}


def acted(fit):
    return {name for name, _ in fit.bands[0].corrections.rows()}


def assert_sound(fit, kernel=KERNEL, most=0.03):
    misses = nyquist_misses(fit, kernel)
    assert fit.warnings == []
    assert misses.max() < most
    assert (misses < 3 * np.array(fit.bands[0].standard_errors.mtf_nyquist)).all()


@pytest.mark.parametrize(
    ("faults", "named"),
    [
        ({"haze": 0.8}, {"Whitening"}),
        ({"vignetting": 0.8}, {"Whitening", "Lighting"}),
        ({"noisy reference": 0.9}, {"Sharp noise"}),
        ({"resampled noise": 1.0}, {"Sharp noise"}),
        ({"rotation": 0.5}, {"Displacement"}),
        ({"terrain": 0.6}, {"Displacement"}),
        ({"clouds in both": 0.5}, set()),
        ({"hot pixels": 0.5}, set()),
        ({"stripes": 1.0}, {"Stripes"}),
        ({"gaps": 0.8}, {"Plateaus"}),
        ({"haze": 0.6, "noisy reference": 0.6, "rotation": 0.2, "hot pixels": 0.2}, {"Whitening"}),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, dict) else "",
)
def test_a_fault_is_corrected_and_named(faults, named):
    pair = FaultyPair(SHARP, KERNEL, faults)
    fit, plain = (estimate(pair.sharp, pair.blurred, size=9, **o) for o in ({}, NOTHING))
    assert_sound(fit)
    assert named <= acted(fit)
    assert error(fit.kernel, KERNEL) < 0.6 * error(plain.kernel, KERNEL)


@pytest.mark.parametrize("sharp", [SHARP, scene((300, 300), slope=1.3)], ids=["real", "made"])
@pytest.mark.parametrize("noise", [0.001, 0.02])
def test_a_clean_pair_gets_no_correction(sharp, noise):
    blurred = convolve(sharp, KERNEL, noise)
    fit = estimate(sharp, blurred, size=9)
    plain = estimate(sharp, blurred, size=9, **NOTHING, **fit.bands[0].prior)  # By exact tables.
    assert acted(fit) <= {"MTF"}
    assert error(fit.kernel, plain.kernel) < 1e-6


@pytest.mark.parametrize("corner", [0, 300, 640])
def test_nor_does_a_small_one_with_much_noise(corner):
    sharp = GROUND[corner : corner + 256, corner : corner + 256]
    blurred = convolve(sharp, gaussian((11, 11), (1.2, 0.8)), 0.3 * sharp.std(), seed=0)
    assert acted(estimate(sharp, blurred, size=11)) <= {"MTF"}


def test_gain_offset_and_noise_keep_their_meanings_under_whitening():
    haze = gaussian_filter(np.random.default_rng(3).standard_normal(SHARP.shape), 25)
    haze = 0.1 * SPREAD * (haze - haze.mean()) / haze.std()
    blurred = 3 * (BLURRED + haze) + 7
    (found,) = blurid.estimate(SHARP, blurred, size=9).bands
    assert found.corrections.whitening > 0.9
    assert (found.gain, found.offset) == pytest.approx((3, 7), rel=0.01)
    assert found.noise == pytest.approx(0.3 * SPREAD, rel=0.1)
    assert found.r_squared == pytest.approx(1 - found.noise**2 / blurred.var(), abs=0.002)


@pytest.mark.parametrize("sharp", [SHARP, scene((300, 300), slope=1.3)], ids=["real", "made"])
@pytest.mark.parametrize("given", [False, True])
def test_the_noise_of_the_sharp_image_is_found_or_taken(sharp, given):
    sigma = 0.05 * sharp.std()
    noisy = sharp + sigma * np.random.default_rng(4).standard_normal(sharp.shape)
    blurred = convolve(sharp, KERNEL, sigma / 5)
    fit = estimate(noisy, blurred, size=9, sharp_noise=sigma if given else None)
    assert fit.bands[0].corrections.sharp_noise == pytest.approx(sigma, rel=0.05)
    assert_sound(fit)


def test_coloured_noise_in_the_blurred_image_is_not_put_down_to_the_sharp_one():
    sharp = scene((300, 300), slope=1.3)
    noise = gaussian_filter(np.random.default_rng(4).standard_normal(sharp.shape), 0.7)
    assert "Sharp noise" not in acted(estimate(sharp, convolve(sharp, KERNEL) + noise / 50, size=9))


def test_a_blur_that_varies_is_not_put_down_to_noise_or_lighting():
    narrow, wide = (convolve(SHARP, gaussian((9, 9), (s, 0.9 * s))) for s in (0.55, 1.0))
    share, noise = np.linspace(0, 1, 320), np.random.default_rng(0).standard_normal(SHARP.shape)
    blurred = (1 - share) * narrow + share * wide + 0.01 * SPREAD * noise
    assert not acted(estimate(SHARP, blurred, size=9)) & {"Sharp noise", "Lighting"}


def test_a_noise_above_the_images_own_spread_is_refused():
    with pytest.raises(blurid.InputError, match=r"--sharp-noise 5 is more than .* units"):
        blurid.estimate(SHARP, BLURRED, size=9, sharp_noise=5)


def test_a_reference_with_no_signal_left_says_where_it_ends():
    soft = gaussian_filter(SHARP, 1.5)
    noisy = soft + 0.03 * SPREAD * np.random.default_rng(4).standard_normal(soft.shape)
    with pytest.warns(blurid.BluridWarning, match="not measurable above"):
        fit = blurid.estimate(noisy, convolve(soft, KERNEL, 0.01 * SPREAD), size=9)
    assert all(0.1 < limit < 0.36 for limit in fit.bands[0].corrections.measurable)


def test_the_displacement_is_reported_as_it_was_made():
    turn, scale = np.radians(1.5), 0.01
    down, across = np.indices(SHARP.shape) - 159.5
    field = np.array([scale * down - turn * across, turn * down + scale * across])
    moved = map_coordinates(SHARP, np.indices(SHARP.shape) - field, order=5, mode="mirror")
    fit = estimate(SHARP, convolve(moved, KERNEL, 0.01 * SPREAD), size=9)
    found = fit.bands[0].corrections.displacement
    assert (found.rotation, found.scale) == pytest.approx((1.5, scale), rel=0.03)
    assert found.rms == pytest.approx(field.std((1, 2)), rel=0.05)
    assert_sound(fit)


@pytest.mark.parametrize("kind", ["turn", "terrain"])
def test_a_displacement_of_many_pixels_is_found(kind):
    down, across = np.indices(GROUND.shape) - 447.5
    field = {
        "turn": np.radians(2.5) * np.array([-across, down]) + [[[20]], [[-30]]],
        "terrain": 4 * np.array([np.sin(across / 130), np.sin((down - across) / 170)]),
    }[kind]
    moved = map_coordinates(GROUND, np.indices(GROUND.shape) - field, order=5, mode="mirror")
    fit = estimate(GROUND, convolve(moved, KERNEL, 0.01 * SPREAD), size=9)
    assert fit.bands[0].corrections.displacement.rms == pytest.approx(field.std((1, 2)), rel=0.1)
    assert fit.bands[0].fwhm == pytest.approx(figures(KERNEL)["fwhm"], rel=0.03)
    assert fit.warnings == []


def test_a_shift_that_is_not_undone_is_warned_of():
    pair = FaultyPair(SHARP, KERNEL, {"rotation": 0.2})
    with pytest.warns(blurid.BluridWarning, match="shift .* still varies .* use --warp"):
        blurid.estimate(pair.sharp, pair.blurred, size=9, warp=False)


@pytest.mark.parametrize("shared", [0, 1])
@pytest.mark.parametrize("axis", ["vertical", "horizontal"])
def test_stripes_in_every_line_are_filtered_out(axis, shared):
    stripes = 0.1 * SPREAD * np.random.default_rng(5).standard_normal((320, 1))
    stripes = stripes.T if axis == "vertical" else stripes
    fit = estimate(SHARP + stripes, BLURRED + shared * stripes, size=9)
    assert fit.bands[0].corrections.stripes == [axis]
    assert error(fit.kernel, KERNEL) < 0.02


def test_straight_roads_are_no_stripes():
    sharp = SHARP + SPREAD * (np.random.default_rng(5).random(320) < 0.05)
    assert acted(estimate(sharp, convolve(sharp, KERNEL, 0.01 * SPREAD), size=9)) == set()


def test_stripes_in_an_image_that_must_be_warped_are_warned_of():
    pair = FaultyPair(SHARP, KERNEL, {"stripes": 1, "rotation": 0.3})
    with pytest.warns(blurid.BluridWarning, match="has stripes"):
        blurid.estimate(pair.sharp, pair.blurred, size=9)


@pytest.mark.parametrize("seed", [1, 2, 5])
def test_the_ground_wins_against_clouds_of_a_like_area_and_the_doubt_is_said(seed):
    coast = np.where(np.arange(320) < 80, SHARP, SHARP.min())
    pair = FaultyPair(coast, KERNEL, {"clouds in both": 0.7}, seed=seed)
    with pytest.warns(blurid.BluridWarning) as caught:
        fit = blurid.estimate(pair.sharp, pair.blurred, size=13)
    assert "follows another kernel" in str(caught[0].message)
    assert error(fit.kernel, np.pad(KERNEL, 2)) < 0.03


def test_the_variation_of_the_gain_is_reported_as_it_was_made():
    sharp = np.random.default_rng(0).random((300, 300))
    light = 1 + 0.3 * np.linspace(-1, 1, 300)[:, None] - 0.2 * np.linspace(-1, 1, 300) ** 2
    (found,) = blurid.estimate(sharp, light * convolve(sharp, KERNEL, 0.002), size=9).bands
    assert found.corrections.lighting == pytest.approx(light.std() / light.mean(), rel=0.06)
    assert found.gain == pytest.approx(light.mean(), rel=0.02)


def test_a_few_stars_in_an_empty_sky_keep_their_say():
    rng, sky = np.random.default_rng(0), np.zeros((256, 256))
    sky[tuple(rng.integers(20, 236, size=(2, 8)))] = 2e5 * 0.6 ** np.arange(8)
    sky = gaussian_filter(sky, 2.1) + 800
    first, second = (rng.poisson(sky).astype(float) for _ in range(2))
    fit = estimate(first, second, size=13)
    left = second - fit.bands[0].gain * convolve(first, fit.kernel.numpy()) - fit.bands[0].offset
    assert fit.bands[0].gain == pytest.approx(1, abs=0.02)
    assert left.std() < (second - first).std()


def test_the_gains_error_covers_the_wings_that_a_window_cuts_off():
    rng, sky = np.random.default_rng(0), np.zeros((400, 400))
    sky[tuple(rng.integers(400, size=(2, 100)))] = 2e4 / rng.random(100)
    moffat = (1 + np.square(np.mgrid[-20:21, -20:21]).sum(0) / 6) ** -2.5
    sky = gaussian_filter(sky, 1.0)
    blurred = rng.poisson(0.8 * convolve(sky, moffat / moffat.sum()) + 300)
    (found,) = estimate(rng.poisson(sky + 300), blurred, size=15).bands
    assert abs(found.gain - 0.8) < found.standard_errors.gain < 0.03


def test_hot_pixels_that_outnumber_the_stars_do_not_win():
    rng, (sky, hot) = np.random.default_rng(0), np.zeros((2, 400, 400))
    sky[tuple(rng.integers(400, size=(2, 150)))] = 2e4 * rng.random(150) ** -0.5
    hot[tuple(rng.integers(400, size=(2, 200)))] = rng.uniform(2000, 40000, 200)
    sky, kernel = gaussian_filter(sky, 1.0) + 200, gaussian((9, 9))
    fit = estimate(sky + hot, rng.poisson(convolve(sky, kernel)) + hot, size=9)
    assert error(fit.kernel, kernel) < 0.1


def sparse_stars(seed):
    rng, sky = np.random.default_rng(seed), np.zeros((400, 400))
    sky[tuple(rng.integers(10, 390, size=(2, 40)))] = 2000 * rng.random(40) ** -1.2
    return rng, gaussian_filter(sky, 1.2) + 300


def test_a_rotation_is_found_from_a_few_stars_in_a_noisy_sky():
    rng, sky = sparse_stars(0)
    turned = rotate(sky, 0.2, reshape=False, order=5, mode="nearest")
    (found,) = estimate(rng.poisson(sky), rng.poisson(convolve(turned, KERNEL).clip(0))).bands
    assert found.corrections.displacement.rotation == pytest.approx(0.2, abs=0.02)


def test_a_star_that_is_clipped_in_four_pixels_is_left_out():
    rng, sky = sparse_stars(1)
    sharp, blurred = (rng.poisson(image) for image in (sky, convolve(sky, KERNEL)))
    level = np.sort(sharp, None)[-4]
    (found,) = estimate(sharp.clip(max=level), blurred, size=9).bands
    assert found.corrections.plateaus == {"sharp_clip": level}


def test_clipped_stars_are_left_out():
    rng, sky = np.random.default_rng(0), np.zeros((300, 300))
    sky[tuple(rng.integers(300, size=(2, 150)))] = 3000 * rng.random(150) ** -1.1
    sky = gaussian_filter(sky, 0.7) + 200
    pair = [image.clip(max=1e4) for image in (sky, rng.poisson(convolve(sky, KERNEL)))]
    fit, plain = (estimate(*pair, size=9, **options) for options in ({}, NOTHING))
    assert fit.bands[0].corrections.plateaus["sharp_clip"] == 1e4
    assert error(fit.kernel, KERNEL) < min(0.1, error(plain.kernel, KERNEL) / 2)


def test_the_opaque_core_of_a_cloud_is_left_to_the_screen_with_its_rim():
    ground, kernel = 0.6 * GROUND[:520, :520], gaussian((13, 13), (1, 0.7))
    fit = estimate(clouded(ground, 0.15, 20)[0], convolve(ground, kernel, 0.003), size=13)
    assert fit.bands[0].corrections.plateaus is None
    assert error(fit.kernel, kernel) < 0.012  # It is 0.027 with the core taken for clipping.


@pytest.mark.parametrize("fill", [-1, -9999, 65535])
def test_an_untagged_fill_is_left_out_however_far_it_lies(fill):
    gap = (np.arange(320)[:, None] + 0.15 * np.arange(320)) % 40 < 10
    fit = estimate(*(np.where(gap, fill, image).astype("f4") for image in (SHARP, BLURRED)), size=9)
    assert set(fit.bands[0].corrections.plateaus.values()) == {fill}
    assert_sound(fit)


def test_the_chosen_size_fits_between_narrow_gaps():
    gap = (np.arange(320)[:, None] + 0.15 * np.arange(320)) % 24 < 8
    fit = estimate(*(np.where(gap, np.nan, image) for image in (SHARP, BLURRED)))
    assert_sound(fit)


def test_the_chosen_size_covers_a_few_blurred_pixels_at_any_ratio():
    blurred = convolve(GROUND[:450, :450], np.ones((9, 9)) / 81, 0.001)[4::9, 4::9]
    assert min(estimate(GROUND[:450, :450], blurred, ratio=9).layout.size) >= 27


class TestMix:
    bands = np.stack([SHARP, GROUND[:320, :320], GROUND[500:820, :320].T])
    weights = np.array([0.6, -0.15, 0.25])
    blurred = convolve(np.tensordot(weights, bands, 1), KERNEL, 0.01 * SPREAD)

    def test_it_finds_the_weights_and_the_kernel(self):
        fit = blurid.estimate(self.bands, self.blurred, sharp_band="mix", size=9)
        assert fit.bands[0].corrections.mix == pytest.approx(self.weights, abs=0.005)
        assert error(fit.kernel, KERNEL) < 0.02

    def test_a_wide_blur_does_not_spoil_the_weights(self):
        wide = gaussian((15, 15), (2.2, 1.8))
        blurred = convolve(np.tensordot(self.weights, self.bands, 1), wide, 0.01 * SPREAD)
        fit = estimate(self.bands, blurred, sharp_band="mix", size=15)
        assert fit.bands[0].corrections.mix == pytest.approx(self.weights, abs=0.02)

    def test_it_is_suggested_when_it_would_help(self):
        with pytest.warns(blurid.BluridWarning, match="--sharp-band mix would explain"):
            blurid.estimate(self.bands, self.blurred, sharp_band=1, size=9)


def test_the_difference_is_the_blurred_image_less_the_model(tmp_path):
    blurred = 2 * BLURRED + 1
    blurred[200, 100] += 1
    fit = blurid.estimate(SHARP, blurred, size=9, difference=tmp_path / "d.tif")
    (found,), written = fit.bands, tifffile.imread(tmp_path / "d.tif")
    expected = blurred - found.gain * convolve(SHARP, fit.kernel.numpy()) - found.offset
    assert written[4:-4, 4:-4] == pytest.approx(expected[4:-4, 4:-4], abs=1e-5)
    assert written[200, 100] == pytest.approx(1, abs=0.02)
    assert np.isnan(written[:4]).all()


@pytest.mark.filterwarnings("ignore::blurid.BluridWarning")
def test_a_varying_shake_and_a_noisy_reference_leave_no_ripples():
    steps = np.linspace(-1, 1, 40)

    def trail(bend):
        return sum(
            gaussian((15, 15), (0.6, 0.6), (4 * t, bend * t**2 - 2 + t)) for t in steps
        ) / len(steps)

    rng, across = np.random.default_rng(0), np.linspace(0, 1, 255)
    sharp, (left, right) = gaussian_filter(SHARP[:255, :255], 0.6), (trail(3), trail(3.8))
    blurred = (1 - across) * convolve(sharp, left) + across * convolve(sharp, right)
    pair = (image + 0.03 * SPREAD * rng.standard_normal(sharp.shape) for image in (sharp, blurred))
    fit = estimate(*pair, size=15)
    others = blurid.refit(fit, nonnegative=True), blurid.refit(fit, penalty="hyperbolic")
    chosen, *errors = (error(each.kernel, (left + right) / 2) for each in (fit, *others))
    assert chosen < 1.1 * min(errors)


def test_the_edges_of_the_samples_tiles_do_not_pass_for_noise_in_the_reference():
    kernel = gaussian((21, 21), (2.6, 1.8))
    fit = estimate(GROUND, convolve(GROUND, kernel, 0.02), size=27, lam=1e-4, delta=1e-3)
    assert fit.moments.systematics[0].noise is None  # Neither corrected for, nor in doubt.


def test_a_small_hazy_scene_brings_only_its_share_of_its_doubt_to_a_sum():
    hazy = FaultyPair(SHARP[:90, :90], KERNEL, {"haze": 0.8}, noise=0.05)
    clear, small = (
        estimate(*pair, size=5) for pair in ((SHARP, BLURRED), (hazy.sharp, hazy.blurred))
    )
    assert small.bands[0].corrections.whitening
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", blurid.BluridWarning)
        both = blurid.refit(clear.moments + small.moments)
    own, hazy_error, pooled = (fit.bands[0].standard_errors.kernel for fit in (clear, small, both))
    share = small.bands[0].pixels / both.bands[0].pixels
    assert pooled < own + share * hazy_error
