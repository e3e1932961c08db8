import numpy as np
import pytest
import tifffile
from scipy.ndimage import gaussian_filter
from single_image.scenes import FARM, codes, measure, mtf_misses, write

import blurid
from blurid.single_image.settings import Settings
from experiments.edges.scenes import farmland, sensor
from experiments.edges.targets import exposed, haloed, straight

OPTICS = haloed(sensor((0.5, 0.45), 0.3, (0.2, 0.4, -0.6)), 0.1, 1.5)


def bridge(width, degrees=7, waves=0.0):
    return exposed(straight(OPTICS, degrees, width, (90, 70)), 200, 0, waves)


def test_a_width_in_metres_gives_the_kernel(tmp_path):
    fit = measure(write(tmp_path / "bridge.tif", bridge(1.2), 10), width="12m")
    assert (fit.bands[0].method, fit.bands[0].edges.widths) == ("lines", [pytest.approx(1.2)])
    assert mtf_misses(fit, OPTICS, 7).max() < 0.015
    assert (codes(fit), fit.origin["settings"]["width"]) == (["axis-assumed"], "12m")


def test_a_width_in_metres_follows_the_direction_among_oblong_pixels():
    width = Settings.parse({"width": " 12 M"}).width
    assert [width.pixels(normal, (10, 4)) for normal in np.eye(2)] == pytest.approx([1.2, 3])


def test_waves_are_not_taken_for_a_halo():
    fit = measure(-bridge(2, 100, waves=0.02), method="lines", width=2)
    assert mtf_misses(fit, OPTICS, 100).max() < 0.05


def test_undulating_water_is_not_taken_for_a_halo():
    swell = gaussian_filter(np.random.default_rng(2).standard_normal((90, 70)), 15)
    swell *= 0.01 / swell.std()
    assert mtf_misses(measure(bridge(2, waves=0.01) + swell, width=2), OPTICS, 7).max() < 0.02


def test_a_soft_strip_with_sharp_things_on_it_is_no_line():
    beach = straight(sensor((4, 4)), 7, 16, (90, 90))
    with pytest.raises(blurid.InputError, match="no straight line"):
        measure(exposed(beach * exposed(0.7 + 0 * beach, 12, 1), 200, 0), width=1.2)


def test_a_bridge_over_real_water_is_found_beside_the_land(real_data):
    coast = tifffile.imread(real_data / "sentinel2" / "B08.tif")[1200:1600, 1000:1500].astype(float)
    coast[150:250, 350:450] += 1800 * straight(OPTICS, 8, 1.2, (100, 100))
    fit = measure(coast, width=1.2)
    assert (codes(fit), fit.bands[0].edges.count) == (["axis-assumed"], 1)
    assert mtf_misses(fit, OPTICS, 8).max() < 0.04


def test_a_clearer_line_that_the_edges_show_to_be_wider_is_passed_over():
    sharp = sensor((0.5, 0.5))
    hedge, road = (straight(sharp, 7, width, (90, 60)) for width in (2.2, 0.7))
    strips = exposed(np.vstack([hedge, 0.6 * road, np.zeros((60, 60))]), 300, 0)
    fields = farmland(sharp, 0, 256)
    fit = measure(np.hstack([fields, strips]), width=0.7)
    assert mtf_misses(fit, sharp, 7).max() < 0.03
    strips[90:] = exposed(np.zeros((150, 60)), 300, 1)
    assert "width-mismatch" in codes(measure(np.hstack([fields, strips]), width=0.7))


def test_the_ground_may_differ_between_the_sides_of_a_line():
    fit = measure(bridge(1.2) + 0.08 * straight(OPTICS, 7, None, (90, 70)), width=1.2)
    assert mtf_misses(fit, OPTICS, 7).max() < 0.015


@pytest.mark.parametrize("band", ["B03", "B04"])
def test_real_roads_give_the_width_that_field_borders_do(real_data, band):
    path = real_data / "sentinel2_malmo" / f"{band}.tif"
    roads, borders = (measure(path, **given) for given in ({"width": 0.7}, {}))
    assert roads.bands[0].fwhm == pytest.approx(borders.bands[0].fwhm, abs=0.35)
    taps = roads.kernel.numpy()
    assert abs(np.argwhere(taps == taps.max()) - np.array(taps.shape) // 2).max() <= 1


def test_auto_finds_a_wide_line_and_its_width():
    found = (fit := measure(bridge(5))).bands[0]
    assert (found.method, found.edges.widths) == ("lines", [pytest.approx(5, abs=0.05)])
    assert mtf_misses(fit, OPTICS, 7).max() < 0.015


def test_a_width_that_the_line_cannot_have_is_warned_of():
    assert "width-mismatch" in codes(measure(bridge(2), width=4))


@pytest.mark.parametrize(
    ("image", "options", "cause"),
    [
        (bridge(1.5), {"method": "lines"}, "its width is needed"),
        (bridge(2), {"width": 500}, "no line can be 500 pixels wide"),
        (bridge(2), {"width": "12m"}, "no pixel size"),
        (bridge(None), {"method": "lines"}, "no straight line"),
        (FARM, {"width": "12km"}, "such as 12m"),
        (FARM, {"width": 0}, "above 0"),
        (FARM, {"width": 2, "method": "stars"}, "does not go with"),
    ],
)
def test_what_cannot_be_measured_is_refused(image, options, cause):
    with pytest.raises(blurid.InputError, match=cause):
        measure(image, **options)
