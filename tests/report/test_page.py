import base64
import html
import io
import re
from dataclasses import replace

import numpy as np
import pytest
from estimation.pairs import BLURRED, SHARP, clouded, estimate
from matplotlib.image import imread
from report.records import CORRECTIONS
from single_image.scenes import FARM, measure
from support import ROOT

import blurid
from blurid import report
from blurid.result.illustrations import Illustrations

CROPS = ("Sharp", "Blurred", "Re-blurred")
EVEN = np.ones((4, 4))


def pictures(page):
    """All that the page refers to, each checked to be a picture within it that is not blank."""
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    for source in sources:
        picture = base64.b64decode(source.removeprefix("data:image/png;base64,"), validate=True)
        assert imread(io.BytesIO(picture)).std() > 0.02
    return sources


def test_the_page_stands_alone_and_shows_file_names_as_text(tmp_path):
    np.save(name := tmp_path / "<script>alert(1) é.npy", clouded(BLURRED, 0.1)[0])
    fit = estimate(SHARP, name, size=9, grid="1x2", report=tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;alert(1) é.npy" in page
    assert f"{fit.bands[0].dropped:.1%} of the pixels" in page
    assert len(pictures(page)) == 16


def test_one_image_gets_the_same_page_with_its_edges(tmp_path):
    found = measure(FARM, report=tmp_path / "report.html").bands[0]
    page = (tmp_path / "report.html").read_text("utf-8")
    assert f"{found.fwhm[1]:.3f}\N{NO-BREAK SPACE}±" in page
    assert f"{found.edges.count} used of {found.edges.found} found" in page
    assert "Corrections" not in page
    assert len(pictures(page)) == 10


def test_every_correction_is_named_with_its_size_and_the_displacement_is_mapped(tmp_path):
    fit = blurid.load(ROOT / "tests" / "formats" / "kernel-v1.tif")
    shown = Illustrations(
        fit.kernel.numpy(), {1: 0.1}, EVEN, EVEN, 1.0, dict.fromkeys(CROPS, SHARP)
    )
    corrected = replace(fit, bands=[replace(fit.bands[0], corrections=CORRECTIONS)])
    report.write_report(tmp_path / "report.html", corrected, [shown])
    page = html.unescape((tmp_path / "report.html").read_text("utf-8"))
    assert len(CORRECTIONS.rows()) == 4
    for name, size in CORRECTIONS.rows():
        assert f"<dt>{name}</dt><dd>{size}</dd>" in page
    assert 'alt="The displacement' in page
    assert page.count("(not measurable)") == 1


@pytest.mark.parametrize("ratio", [1, 2])
def test_the_crops_line_up_and_the_map_shows_the_noise(tmp_path, monkeypatch, ratio):
    shown = []
    monkeypatch.setattr(report, "write_report", lambda path, fit, bands: shown.extend(bands))
    estimate(
        SHARP, BLURRED[::ratio, ::ratio], size=9, ratio=ratio, lam=0, report=tmp_path / "r.html"
    )
    crops = shown[0].crops
    assert np.std(crops["Blurred"] - crops["Re-blurred"]) == pytest.approx(0.004, rel=0.1)
    assert (
        np.corrcoef(crops["Sharp"][::ratio, ::ratio].ravel(), crops["Blurred"].ravel())[0, 1] > 0.8
    )
    assert np.sqrt(np.mean(shown[0].residuals ** 2)) == pytest.approx(0.004, rel=0.1)
