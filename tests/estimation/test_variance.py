"""A map of the blurred image's noise."""

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from estimation.pairs import KERNEL, SHARP, equations, estimate
from support import convolve, error

import blurid

SIGMA = np.where(np.random.default_rng(3).random(SHARP.shape) < 0.5, 0.002, 0.1)
BLURRED = convolve(SHARP, KERNEL, SIGMA)


@pytest.fixture(scope="module")
def weighted():
    return blurid.estimate(SHARP, BLURRED, size=9, variance=SIGMA**2)


def test_it_gives_the_noisy_pixels_little_say(weighted):
    assert error(weighted.kernel, KERNEL) < 0.01
    assert error(estimate(SHARP, BLURRED, size=9).kernel, KERNEL) > 0.04


def test_with_lambda_zero_it_is_weighted_least_squares():
    (x, y), roots = equations(SHARP, BLURRED, (9, 9)), 1 / SIGMA[4:-4, 4:-4].ravel()
    h = np.linalg.lstsq(np.c_[x, np.ones(len(x))] * roots[:, None], y * roots)[0][:-1]
    fit = estimate(SHARP, BLURRED, size=9, lam=0, variance=SIGMA**2)
    assert error(fit.kernel.ravel(), h / h.sum()) < 1e-6


def test_its_scale_does_not_matter(weighted, tmp_path):
    tifffile.imwrite(tmp_path / "v.tif", 1e4 * SIGMA**2)
    fit = blurid.estimate(SHARP, BLURRED, size=9, variance=tmp_path / "v.tif")
    assert error(fit.kernel, weighted.kernel) < 1e-3


@pytest.mark.parametrize(("name", "power"), [("ERR", 1), ("VAR", 2), ("WHT", -2)])
def test_a_fits_files_own_is_used_and_announced(weighted, tmp_path, name, power):
    planes = fits.ImageHDU(BLURRED, name="SCI"), fits.ImageHDU(SIGMA**power, name=name)
    fits.HDUList([fits.PrimaryHDU(), *planes]).writeto(path := tmp_path / "b.fits")
    own, named, refused = (
        estimate(SHARP, f"{path}[SCI]", size=9, variance=given)
        for given in (None, f"{path}[{name}]", "none")
    )
    assert [each.code for each in own.diagnostics] == ["variance-from-file"]
    assert max(error(fit.kernel, weighted.kernel) for fit in (own, named)) < 1e-3
    assert error(refused.kernel, KERNEL) > 0.04


def test_pixels_without_one_are_left_out():
    variance = np.where(SIGMA < 0.01, 1, np.nan)
    variance[:50] = 0
    fit = estimate(SHARP, BLURRED, size=9, lam=0, variance=variance)
    assert fit.bands[0].pixels == np.sum(variance[4:-4, 4:-4] == 1)


@pytest.mark.parametrize(
    ("variance", "cause"),
    [
        (SIGMA[1:], "must have the size of"),
        (np.where(np.arange(230) == 7, -1, SIGMA), "negative at row .*, column 7"),
        (0.01, "must be a map"),
        (0 * SIGMA, "no valid pixels"),
    ],
)
def test_a_bad_map_is_refused(variance, cause):
    with pytest.raises(blurid.InputError, match=cause):
        blurid.estimate(SHARP, BLURRED, size=9, variance=variance)
