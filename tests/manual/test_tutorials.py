"""Each tutorial runs, and finds the truth that it simulated."""

import csv
from pathlib import Path

import numpy as np
import pytest
import tifffile
from manual.transcripts import follow

import blurid


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_two_ways_to_a_satellites_mtf_agree():
    statuses, names = follow("satellite")
    assert statuses == [0, 0, 0]
    relative, pair, edges = names["bands"].values()
    assert (np.array(pair.mtf_nyquist) < relative.mtf_nyquist).all()
    error = np.hypot(pair.standard_errors.mtf_nyquist, edges.standard_errors.mtf_nyquist)
    assert (abs(np.subtract(pair.mtf_nyquist, edges.mtf_nyquist)) < 2 * error).all()


def test_the_chart_gives_the_mtf_of_its_lens():
    statuses, names = follow("chart")
    assert statuses == [0]
    assert names["mtf"] == pytest.approx(names["truth"], abs=0.015)


def test_the_stars_give_their_seeing_and_their_transient():
    statuses, names = follow("stars")
    assert statuses == [0, 0]
    assert blurid.load("psf.fits").bands[0].stars.fwhm == pytest.approx(4, rel=0.02)
    assert blurid.load("kernel.fits").bands[0].gain == pytest.approx(0.8, rel=0.03)
    assert (names["row"], names["column"]) == (60, 70)
    assert names["flux"] == pytest.approx(0.98 * 32_000, abs=3 * 400)


def test_the_pipeline_restores_and_survives_a_wrong_kernel():
    statuses, names = follow("deconvolution")
    assert statuses == [0, 0, 0, 0]
    rms_error = names["rms_error"]
    assert rms_error(tifffile.imread("restored.tif")) < 0.4 * rms_error(names["blurred"])
    blurred, checked, trusted = names["errors"]
    assert checked < blurred < trusted


def test_the_archive_gives_its_drift_and_its_odd_scene():
    assert follow("archive").statuses == [1, 0]
    with Path("trend/results.csv").open() as results, Path("trend/trends.csv").open() as trends:
        odd = [row["scene"] for row in csv.DictReader(results) if "fwhm" in row["stands_out"]]
        trend = next(csv.DictReader(trends))
    assert odd == ["scene6.tif"]
    assert abs(float(trend["per_year"]) - 5) < 3 * float(trend["per_year_error"]) < 2
