import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from scipy.special import ndtr
from single_image.scenes import codes, measure, mtf_misses

from blurid.result.quality import FREQUENCIES
from experiments.edges.scenes import farmland, sensor
from experiments.edges.targets import chequered_site, exposed, haloed, mtf_of, normal_of, straight

SKEWED = sensor((0.6, 0.5), 0.3, (0.2, 0.5, -0.8))


@pytest.mark.parametrize(
    ("optics", "degrees"),
    [(haloed(SKEWED, 0.1, 10), 5), (haloed(SKEWED, -0.4, 3), 97)],
    ids=["flare", "sharpening halo"],
)
def test_the_whole_curve_of_one_edge_is_right_and_nothing_is_doubted(optics, degrees):
    fit = measure(exposed(straight(optics, degrees, shape=(100, 100)), 300, 0))
    assert mtf_misses(fit, optics, degrees).max() < 0.01
    assert (codes(fit), fit.bands[0].edges.target) == (["axis-assumed"], True)


@pytest.mark.parametrize(
    "lit",
    [
        lambda scene, x: (scene + 0.3) * (1 + 0.12 * x) - 0.3,
        lambda scene, x: (scene + 0.3) * (1 - 0.3 * (x - 0.15) ** 2) - 0.3,
        lambda scene, x: scene + 5 - 0.08 * x,
    ],
    ids=["slope", "vignetting", "stray light on a pedestal"],
)
def test_uneven_light_is_no_halo_and_hides_none(lit):
    optics = haloed(SKEWED, 0.1, 8)
    scene = lit(straight(optics, 5, shape=(100, 128)), np.linspace(-0.5, 0.5, 128))
    fit = measure(exposed(scene, 300, 0))
    assert mtf_misses(fit, optics, 5).max() < 0.012
    assert codes(fit) == ["axis-assumed"]


@pytest.mark.parametrize(("halo", "most"), [(0, 0.01), (0.1, 0.06)])
def test_in_a_small_picture_a_slope_is_taken_off_or_counted_in_the_errors(halo, most):
    optics = haloed(SKEWED, halo, 8)
    scene = (straight(optics, 5, shape=(64, 64)) + 0.3) * np.linspace(0.95, 1.05, 64)
    fit = measure(exposed(scene, 300, 0))
    misses, errors = mtf_misses(fit, optics, 5), np.array(fit.bands[0].standard_errors.mtf[1])
    assert misses.max() < most
    assert np.all(misses[1:] < 2.5 * errors[1:])


def test_the_errors_cover_a_halo_that_the_picture_is_too_small_for():
    optics = haloed(sensor((0.6, 0.6)), 0.1, 10)
    fit = measure(exposed(straight(optics, 5, shape=(60, 30)), 300, 0))
    misses, errors = mtf_misses(fit, optics, 5), np.array(fit.bands[0].standard_errors.mtf[1])
    assert misses.max() > 0.02
    assert np.all(misses[1:] < 3 * errors[1:])


def test_an_edge_that_wobbles_gives_its_mean_blur():
    small, zoom = straight(optics := sensor((0.2, 0.2)), 5, shape=(100, 40)), 1.6
    image = ndimage.affine_transform(small, [1 / zoom] * 2, output_shape=(150, 60), order=1)

    def enlarged(down, across):
        down, across = zoom * down, zoom * across
        return optics(down, across) * (np.sinc(down) * np.sinc(across)) ** 2

    assert mtf_misses(measure(exposed(image, 300, 0)), enlarged, 5).max() < 0.025


def test_an_edge_that_distortion_has_bent_is_still_a_target():
    rows, columns = np.indices((200, 60))
    edge = ndtr((columns - 17 - 0.09 * rows - 4e-4 * (rows - 100) ** 2) / 0.7)
    fit = measure(exposed(edge, 200, 0))
    assert codes(fit) == ["axis-assumed"]
    assert fit.bands[0].fwhm[1] == pytest.approx(0.7 * 2.355, rel=0.02)


def test_squares_that_differ_a_little_give_their_mean_and_a_row_for_every_edge(tmp_path):
    points, chart = np.moveaxis(np.indices((150, 225)), 0, -1), 1.0
    for n, middle in enumerate(37 + 75 * np.argwhere(np.ones((2, 3)))):
        sides = [(points - middle) @ normal_of(5 + n / 2 + 90 * turn) for turn in range(4)]
        chart -= ndtr((22 - np.array(sides)) / (0.68 + 0.008 * n)).prod(0)
    vignetted = chart * (1 - 1e-5 * ((points - [75, 112]) ** 2).sum(-1))
    fit = measure(exposed(vignetted, 300, 0), table=tmp_path / "t.csv")
    assert fit.warnings == []
    true = np.exp(-2 * (np.pi * 0.7 * FREQUENCIES) ** 2)
    assert abs(fit.bands[0].mtf - true).max() < 0.025
    assert len((tmp_path / "t.csv").read_text().splitlines()) == 1 + 24


@pytest.mark.parametrize("grey", [0, 0.3])
def test_a_chequered_site_is_found_among_fields(grey):
    site = chequered_site(SKEWED, farmland(sensor((0.1, 0.1)), 1, 128), 28, 8, grey)
    fit = measure(exposed(site, 100, 0))
    assert (fit.warnings, fit.bands[0].edges.target, fit.bands[0].edges.count) == ([], True, 4)
    assert max(mtf_misses(fit, SKEWED, degrees).max() for degrees in (8, 98)) < 0.02


def test_a_real_edge_has_the_curve_that_burns_published(real_data):
    table = np.loadtxt(real_data / "targets/h_edge_published.csv", delimiter=",", skiprows=1)
    cycles, _, green = table[(table[:, 0] > 0.03) & (table[:, 0] <= 0.5), :3].T
    fit = measure(np.array(Image.open(real_data / "targets/h_edge.tif"))[..., 1])
    assert abs(mtf_of(fit.kernel.numpy(), 4, normal_of(84.6), cycles) - green).max() < 0.025
    assert codes(fit) == ["axis-assumed"]
