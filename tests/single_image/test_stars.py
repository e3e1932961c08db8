import numpy as np
import pytest
from astropy.io import fits
from single_image.scenes import assert_near, codes, measure
from support import error

import blurid
from blurid.cli.summary import summarise
from blurid.single_image.drawn.basis import Basis
from blurid.single_image.drawn.stamps import _gram
from experiments.edges.scenes import sensor
from experiments.edges.skies import nebula, seeing, star_field

SEEING = seeing(3, 3, 1.25, 30)
COMA = sensor((0.8, 0.6), 0.3, (0.3, 1.2, -1.6))
SKY = star_field(COMA, 0, 12, 128).image


@pytest.fixture(scope="module")
def field():
    return star_field(SEEING, 0, 25, 256, cluttered=True)


@pytest.fixture(scope="module")
def fit(field):
    return measure(field.image)


def test_auto_uses_the_stars_and_no_galaxy_pair_cosmic_ray_or_saturated_star(field, fit):
    found = fit.bands[0]
    used = np.array([place for *place, used in found.stars.map if used])
    assert (found.method, fit.warnings) == ("stars", [])
    # The noise hides the shape of a source that peaks under twice the sky.
    bright = used[field.image[tuple(used.round().astype(int).T)] > 400]
    assert len(bright) >= 12
    assert np.hypot(*(bright[:, None] - field.stars).T).min(0).max() < 0.2
    assert_near(found, SEEING, width=0.015, mtf=0.005)
    assert "Method: stars (chosen by auto)" in summarise(fit)


def test_the_profile_has_the_figures_that_astronomers_quote(fit, tmp_path):
    stars = fit.bands[0].stars
    # The pixel's square adds about 0.13 to the width, and takes a tenth off the ellipticity.
    assert stars.fwhm == pytest.approx(3.13, abs=0.04)
    assert (stars.ellipticity, stars.angle) == (
        pytest.approx(0.185, abs=0.015),
        pytest.approx(30, abs=2),
    )
    fit.save(tmp_path / "kernel.fits")
    assert blurid.load(tmp_path / "kernel.fits").bands[0].stars == stars


def coma_error(kernel):
    cycles = 4 * np.fft.fftfreq(len(kernel))
    down, across = cycles[:, None], cycles
    centred = np.exp(2j * np.pi * 0.3 * (1.2 * down - 1.6 * across))
    true = np.fft.fftshift(np.fft.ifft2(COMA(down, across) * centred).real)
    return error(kernel, true)


def test_the_kernel_is_the_telescopes_and_not_its_mirror_image():
    kernel = measure(SKY, method="stars").kernel
    assert coma_error(kernel) < 0.02 < 0.2 < coma_error(kernel.flip(0, 1))


@pytest.mark.parametrize(("sigma", "expected"), [(0.42, []), (0.22, ["undersampled"])])
def test_undersampled_stars_are_right_or_doubted(sigma, expected):
    fit = measure(
        star_field(optics := sensor((sigma, 1.2 * sigma)), 0, 30, 160).image, method="stars"
    )
    assert codes(fit) == expected
    if not expected:
        assert_near(fit.bands[0], optics, width=0.02, mtf=0.01)


def test_a_variance_map_discounts_noisy_pixels():
    rng = np.random.default_rng(0)
    extra = 1e5 * (rng.random(SKY.shape) < 0.5)
    noisy = SKY + rng.normal(0, extra**0.5)
    told, untold = (
        coma_error(measure(noisy, method="stars", variance=given).kernel)
        for given in (SKY + extra, None)
    )
    assert told < 0.7 * untold


def test_a_grid_follows_the_blur():
    image = np.hstack([SKY, star_field(other := sensor((1.1, 1.3)), 1, 12, 128).image])
    ((left, right),) = measure(image, method="stars", grid="1x2").bands[0].cells
    assert_near(left, COMA, width=0.02)
    assert_near(right, other, width=0.02)


@pytest.mark.parametrize("fronts", [False, True], ids=["clouds", "fronts"])
def test_auto_takes_the_stars_on_a_bright_nebula(fronts):
    glow = np.random.default_rng(0).poisson(1500 * nebula(SEEING, 0, 192, fronts=fronts))
    fit = measure(star_field(SEEING, 0, 20, 192).image + glow)
    assert (fit.bands[0].method, fit.warnings) == ("stars", [])
    assert_near(fit.bands[0], SEEING, width=0.015, mtf=0.005)


def test_one_star_may_be_a_galaxy():
    assert codes(measure(star_field(SEEING, 2, 1, 96).image, method="stars")) == ["few-stars"]


@pytest.mark.parametrize("method", ["auto", "edges", "stars", "lines"])
def test_an_empty_sky_is_told_what_was_looked_for_and_never_sent_to_blind(method):
    with pytest.raises(blurid.InputError) as refusal:
        measure(star_field(SEEING, 0, 0, 64).image[:, :60], method=method)
    sought = {"edges": "clean edge", "stars": "unsaturated star", "lines": "straight line"}
    assert all(
        text in str(refusal.value) for name, text in sought.items() if method in (name, "auto")
    )
    assert "blind" not in str(refusal.value)


def test_real_stars_have_the_width_that_their_source_states(real_data):
    fit = measure(fits.getdata(real_data / "decam" / "DEC-OBS04e.mini.fits").astype(float))
    assert (fit.bands[0].method, fit.warnings) == ("stars", [])
    assert np.mean(fit.bands[0].fwhm) == pytest.approx(4.09, rel=0.03)


def test_the_curvature_is_that_of_the_explicit_design_for_a_point_far_off_its_stamps_centre():
    basis, rng = Basis.of(1.0, 16), np.random.default_rng(0)
    distances = np.arange(33) - 16 - np.array([[7.3], [-6.1]])[..., None]
    (down, across), weights = basis.factors(distances), rng.random((1, 33, 33))
    design = down[0][:, None, basis.down] * across[0][:, basis.across]
    expected = np.einsum("ij,ija,ijb->ab", weights[0], design, design, optimize=True)
    found = _gram(basis, down, across, weights, 7.3)
    assert abs(found - expected).max() < 1e-12 * abs(expected).max()
    assert abs(_gram(basis, down, across, weights, 0) - expected).max() > 1e-9 * abs(expected).max()
