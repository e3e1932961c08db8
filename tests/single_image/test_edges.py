import numpy as np
import pytest
import tifffile
from scipy.ndimage import gaussian_filter, laplace
from single_image.scenes import FARM, OPTICS, assert_near, measure
from support import error, scene

import blurid
from blurid.single_image.edges import search
from experiments.edges.scenes import farmland, parcels, sensor, slanted_edge, telescope, truth

ROUND = sensor((0.6, 0.6))


@pytest.fixture(scope="module")
def fit():
    return blurid.measure(FARM)


def test_farmland_gives_the_figures_within_their_errors(fit):
    found = fit.bands[0]
    assert_near(found, OPTICS)
    for name, true in truth(OPTICS).items():
        errors = np.array(getattr(found.standard_errors, name))
        assert np.all(abs(getattr(found, name) - true) < 3 * errors)
        assert errors.max() < 0.04
    assert (fit.warnings, found.edges.assumed) == ([], [False, False])
    assert 8 <= found.edges.count < found.edges.found == len(found.edges.map)


def test_the_kernel_is_the_sensors_and_not_its_mirror_image(fit):
    frequencies = 4 * np.fft.fftfreq(len(fit.kernel))
    down, across = frequencies[:, None], frequencies
    centred = np.exp(2j * np.pi * 0.25 * (0.6 * down - 0.9 * across))
    true = np.fft.fftshift(np.fft.ifft2(OPTICS(down, across) * centred).real)
    assert fit.layout.ratio == 4
    assert error(fit.kernel, true) < min(0.05, error(fit.kernel, true[::-1, ::-1]) / 2)


def test_units_and_sign_do_not_matter(fit):
    assert error(measure(5e4 - 3e3 * FARM).kernel, fit.kernel) < 0.01


@pytest.mark.parametrize(
    "optics",
    [sensor((0.6, 0.5), sharpening=0.3), telescope(0.9), sensor((2.2, 1.5))],
    ids=["sharpened", "diffraction", "wide"],
)
def test_other_sensors(optics):
    found = blurid.measure(farmland(optics, 1, 256)).bands[0]
    assert_near(found, optics)
    assert (min(found.overshoot) > 0.04) == (abs(optics(0.1, 0.0)) > 1)


@pytest.mark.parametrize("sharpening", [0.0, 0.4])
def test_one_edge_gives_one_axis_and_the_other_is_assumed(sharpening):
    image = slanted_edge(ROUND, 200, 0)
    fit = measure(image - sharpening * laplace(image), window=(2, 2, 60, 60))
    found, true = fit.bands[0], truth(sensor((0.6, 0.6), sharpening=sharpening))["mtf_nyquist"]
    assert found.mtf_nyquist[1] == pytest.approx(true[1], abs=0.015)
    assert found.edges.assumed == [True, False]
    assert found.standard_errors.mtf_nyquist[0] > 5 * found.standard_errors.mtf_nyquist[1]
    assert [text[:31] for text in fit.warnings] == ["no edge shows the vertical blur"]


@pytest.mark.parametrize("dark", [0, 40])
def test_a_clipped_target_says_so(dark):
    step = (slanted_edge(ROUND, 200, 0) - 0.2) / 0.6
    image = (dark + 290 * step).clip(0, 255).round().astype(np.uint8)
    assert "the edges are clipped" in measure(image, window=(0, 0, 64, 64)).warnings[0]


def test_one_edge_on_rough_ground_that_nobody_chose_may_be_soft():
    rough = slanted_edge(ROUND, 100, 0) + 0.025 * scene((64, 64)) / scene((64, 64)).std()
    assert "too few sharp edges" in measure(rough).warnings[0]


@pytest.mark.parametrize("draw", [farmland, parcels])
def test_a_scene_of_soft_edges_says_so(draw):
    assert "the edges are soft" in measure(draw(OPTICS, 2, 256, soft=1.0)).warnings[0]


def test_the_window_grows_about_a_widely_blurred_target():
    found = measure(slanted_edge(wide := sensor((3, 3)), 100, 0, 128)).bands[0]
    assert found.fwhm[1] == pytest.approx(truth(wide)["fwhm"][1], rel=0.03)
    assert found.standard_errors.fwhm[1] < 0.15


def test_a_window_that_is_too_small_is_warned_of():
    assert "too wide" in measure(farmland(sensor((1.5, 1.5)), 1, 160), size=5).warnings[0]


@pytest.mark.parametrize(
    "image", [np.ones((80, 80)), scene((80, 80), slope=0), np.full((80, 80), np.nan), FARM[:6, :6]]
)
def test_a_scene_with_no_edge_is_refused(image):
    with pytest.raises(blurid.InputError, match="no straight, clean edge"):
        measure(image)


@pytest.mark.parametrize("hidden_by", ["mask", "nodata", "nothing"])
def test_the_rim_of_a_gap_is_not_taken_for_an_edge(hidden_by):
    rows, columns = np.indices(FARM.shape)
    valid = np.sin((rows + 0.3 * columns) / 12) < 0.8
    options = {"mask": {"mask": valid}, "nodata": {"nodata": 0}, "nothing": {}}[hidden_by]
    assert_near(measure(FARM * valid, **options).bands[0], OPTICS, width=0.06)


def test_each_band_has_its_own_kernel_and_an_empty_one_says_so():
    fit = measure(np.stack([FARM, np.ones_like(FARM), FARM.T]))
    assert_near(fit.bands[0], OPTICS)
    assert_near(fit.bands[2], lambda down, across: OPTICS(across, down))
    assert [found.measured for found in fit.bands] == [True, False, True]
    assert [text[:25] for text in fit.warnings] == ["band 2: there is no strai"]


def test_a_grid_follows_the_blur_and_an_empty_cell_borrows():
    image = np.hstack([FARM, farmland(ROUND, 3, 256), np.full_like(FARM, np.nan)])
    fit = measure(image, grid="1x3")
    (cells,) = fit.bands[0].cells
    assert_near(cells[0], OPTICS, width=0.05)
    assert_near(cells[1], ROUND)
    assert [cell.borrowed for cell in cells] == [False, False, True]
    assert "1 of 3 cells" in fit.warnings[-1]


def test_a_tolerance_stops_the_reading_early(monkeypatch):
    tiles, cut_out = [], search.cut_out
    monkeypatch.setattr(search, "_TILE", 60)
    monkeypatch.setattr(search, "cut_out", lambda *given: tiles.append(1) or cut_out(*given))
    fit = measure(np.tile(FARM, (3, 3)), tolerance=0.1)
    assert len(tiles) == 16
    assert fit.bands[0].standard_errors.kernel < 0.1


def test_sentinel_2_has_its_published_width_and_shows_an_added_blur(real_data):
    image = tifffile.imread(real_data / "sentinel2_malmo" / "B08.tif").astype(float)
    own, wider = (np.array(blurid.measure(gaussian_filter(image, s)).bands[0].fwhm) for s in (0, 1))
    assert np.all((own > 1.2) & (own < 1.5))
    assert np.sqrt((wider**2 - own**2) / (8 * np.log(2))) == pytest.approx([1, 1], rel=0.08)
