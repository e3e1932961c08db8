import numpy as np
import pytest
from estimation.pairs import GROUND, PRIOR, clouded, estimate
from support import convolve, error, gaussian

import blurid
from blurid.simulation import preset

KERNEL = gaussian((11, 11))
BLURRED = convolve(GROUND, KERNEL, 0.02)


@pytest.fixture(scope="module")
def clear():
    return blurid.estimate(GROUND, BLURRED, size=11)


def test_a_clean_pair_loses_nothing(clear):
    assert clear.bands[0].dropped == 0


def test_nor_does_one_whose_noise_grows_with_brightness():
    blurred = np.random.default_rng(0).poisson(2000 * convolve(GROUND, KERNEL)).astype(float)
    assert blurid.estimate(GROUND, blurred, size=11, **PRIOR).bands[0].dropped < 0.002


@pytest.mark.parametrize("which", [0, 1])
def test_clouds_in_one_image_are_left_out_and_the_ground_between_is_kept(clear, which):
    images = [GROUND, BLURRED]
    images[which], opacity = clouded(images[which], 0.15, 25)
    fit = blurid.estimate(*images, size=11)
    (found,) = fit.bands
    assert error(fit.kernel, KERNEL) < 2 * error(clear.kernel, KERNEL)
    assert 0.15 < found.dropped < 0.3
    cover = (opacity > 0).reshape(8, 112, 8, 112).mean((1, 3))
    assert np.corrcoef(cover.ravel(), np.ravel(found.dropped_map))[0, 1] > 0.9
    unscreened = estimate(*images, size=11, screen=False, whiten=False, **PRIOR)
    assert error(unscreened.kernel, KERNEL) > 5 * error(fit.kernel, KERNEL)


@pytest.mark.parametrize("which", [0, 1])
def test_clouds_are_found_though_a_wide_blur_and_noise_leave_no_detail(which):
    kernel = gaussian((17, 17), (2.6, 2.0))
    images = [GROUND, convolve(GROUND, kernel, 0.035)]
    clear = estimate(*images, size=17)
    images[which] = clouded(images[which], 0.15, 40)[0]
    fit = estimate(*images, size=17)
    assert error(fit.kernel, kernel) < 2 * error(clear.kernel, kernel)
    assert fit.bands[0].corrections.displacement is None


def test_whitening_does_not_hide_the_references_clouds_under_a_noisy_shake():
    kernel = preset("motion")
    fit = estimate(clouded(GROUND, 0.2, 12)[0], convolve(GROUND, kernel, 0.03), size=21)
    assert error(fit.kernel, kernel) < 0.12


def test_changed_ground_is_left_out(clear):
    blurred = BLURRED.copy()
    blurred[100:400, 500:800] = BLURRED[500:800, 100:400]
    fit = blurid.estimate(GROUND, blurred, size=11)
    assert error(fit.kernel, KERNEL) < 2 * error(clear.kernel, KERNEL)
    assert fit.bands[0].dropped == pytest.approx(300**2 / 886**2, abs=0.02)


def test_a_scene_that_is_mostly_cloud_gives_its_kernel_and_a_warning():
    with pytest.warns(blurid.BluridWarning, match="were left out"):
        fit = blurid.estimate(GROUND, clouded(BLURRED, 0.6, 30)[0], size=11)
    assert error(fit.kernel, KERNEL) < 0.04


@pytest.mark.parametrize("column", [104, 108, 109])
def test_a_hot_spot_in_the_next_block_is_kept_out_of_this_ones_halo(column):
    sharp, blurred = GROUND[:300, :300].copy(), convolve(GROUND, KERNEL, 0.002)[:300, :300]
    sharp[150:153, column : column + 3] = 20  # A lone pixel would be taken out beforehand.
    small, whole = (estimate(sharp, blurred, size=11, block_size=n, **PRIOR) for n in (100, 300))
    assert error(small.kernel, whole.kernel) < 1e-6
    assert error(small.kernel, KERNEL) < 0.03
    assert small.bands[0].dropped == whole.bands[0].dropped > 0


def test_an_area_with_another_blur_is_kept():
    sharp, kernels = GROUND[:400, :600], (gaussian((13, 13), (n, n)) for n in (0.8, 1.5))
    narrow, wide = (convolve(sharp, kernel, 0.001) for kernel in kernels)
    (found,) = estimate(sharp, np.hstack([narrow[:, :400], wide[:, 400:]]), size=13).bands
    assert found.dropped < 0.05
    assert 2.0 < found.fwhm[0] < 3.0
