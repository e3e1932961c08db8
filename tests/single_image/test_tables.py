import csv

import numpy as np
import pytest
from astropy.io import fits
from cli.in_process import invoke
from PIL import Image
from single_image.scenes import FARM, measure

import blurid
from blurid.cli.measure import measure as command
from experiments.edges.scenes import sensor, truth
from experiments.edges.skies import seeing, star_field
from experiments.edges.targets import exposed, normal_of, straight

COLOURS = [sensor((sigma, sigma)) for sigma in (0.7, 0.5, 0.9)]


def luminance(down, across):
    return np.tensordot([0.2126, 0.7152, 0.0722], [each(down, across) for each in COLOURS], 1)


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def numbers(rows, name):
    return np.array([float(row[name]) for row in rows if row[name]])


@pytest.fixture(scope="module")
def chart(tmp_path_factory):
    """The folder of a colour edge's outputs, and what the command said. Its pitch is 4 µm."""
    folder = tmp_path_factory.mktemp("chart")
    planes = [exposed(straight(each, 6, shape=(64, 40)), 500, n) for n, each in enumerate(COLOURS)]
    exif = Image.Exif()
    exif[0x8769] = {0xA20E: 2500.0, 0xA20F: 2500.0, 0xA210: 3}
    Image.fromarray((170 * np.dstack(planes)).round().astype("u1")).save(
        folder / "c.png", exif=exif
    )
    outputs = "--table", folder / "t.csv", "--curves", folder / "c.csv", "-o", folder / "k.tif"
    status, out, err = invoke(command, folder / "c.png", *outputs)
    assert status == 0, err
    return folder, out, err


def test_the_table_has_each_colour_and_the_luminance(chart):
    rows = rows_of(chart[0] / "t.csv")
    assert [row["band"] for row in rows] == ["1", "2", "3", "luminance"]
    for row, optics in zip(rows, [*COLOURS, luminance], strict=True):
        cycles = np.linspace(0, 0.5, 101)
        mtf = abs(optics(*np.outer(normal_of(6), cycles)))
        true = [*np.interp([0.5, 0.3], mtf[::-1], cycles[::-1]), mtf[-1]]
        found = [float(row[name]) for name in ("mtf50", "mtf30", "mtf_nyquist")]
        assert found == pytest.approx(true, abs=0.008)
        assert float(row["fwhm"]) == pytest.approx(truth(optics)["fwhm"][1], rel=0.03)
        assert float(row["mtf50_cycles_per_mm"]) == pytest.approx(250 * found[0], rel=1e-4)
        place = [float(row[name]) for name in ("row", "column", "angle")]
        assert place == pytest.approx([32, 20, 96], abs=0.8)


def test_the_curves_go_on_to_one_cycle_a_pixel(chart):
    rows = [r for r in rows_of(chart[0] / "c.csv") if (r["band"], r["axis"]) == ("2", "horizontal")]
    cycles, places = numbers(rows, "cycles_per_pixel"), numbers(rows, "pixels")
    assert (cycles[-1], numbers(rows, "cycles_per_mm")[-1]) == (1, 250)
    assert numbers(rows, "mtf") == pytest.approx(abs(COLOURS[1](0, cycles)), abs=0.015)
    assert numbers(rows, "line_spread").sum() / 4 == pytest.approx(1, abs=1e-4)
    response = np.interp([-4, 0, 4], places, numbers(rows, "edge_response"))
    assert response == pytest.approx([0, 0.5, 1], abs=0.01)


def test_the_summary_has_mtf50_and_each_warning_once(chart):
    folder, out, err = chart
    assert all(text in out for text in ("MTF50, cycles/px", "MTF50, cycles/mm", "luminance"))
    assert err.count("no edge shows the vertical blur") == 1
    assert blurid.load(folder / "k.tif").bands[0].luminance.fwhm[1] == pytest.approx(
        truth(luminance)["fwhm"][1], rel=0.03
    )


def test_each_edge_of_a_scene_has_a_row_and_the_soft_ones_are_wider(tmp_path):
    edges = measure(FARM, table=tmp_path / "t.csv").bands[0].edges
    used, widths = (numbers(rows_of(tmp_path / "t.csv"), name) for name in ("used", "fwhm"))
    assert (len(used), used.sum()) == (edges.found, edges.count)
    assert np.median(widths[used == 0]) > 1.2 * np.median(widths[used == 1])


def test_each_star_has_a_row_and_the_report_shows_them(tmp_path):
    image = star_field(optics := seeing(2.5, 3, 1.4, 120), 0, 8, 128).image
    fits.writeto(tmp_path / "sky.fits", image, fits.Header({"XPIXSZ": 5.0}))
    outputs = {"table": tmp_path / "t.csv", "report": tmp_path / "r.html"}
    fit = measure(tmp_path / "sky.fits", method="stars", **outputs)
    rows = [row for row in rows_of(tmp_path / "t.csv") if row["used"] == "1"]
    assert (len(rows), fit.layout.pixel_pitch) == (fit.bands[0].stars.count, [5, 5])
    assert np.median(numbers(rows, "angle")) == pytest.approx(120, abs=3)
    assert np.median(numbers(rows, "fwhm")) == pytest.approx(truth(optics)["fwhm"].mean(), rel=0.03)
    page = (tmp_path / "r.html").read_text("utf-8")
    assert all(text in page for text in ("Ellipticity", "the brightest stars", "The stars on the"))
