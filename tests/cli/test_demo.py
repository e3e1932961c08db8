import re

from cli.in_process import invoke
from matplotlib.image import imread

from blurid.cli.demo import demo


def test_the_demo_estimates_reports_and_restores(tmp_path):
    status, out, err = invoke(demo, "-o", str(tmp_path / "demo"))
    assert (status, err) == (0, "")
    assert float(re.search(r"against the truth: (\d\.\d+)", out)[1]) < 0.02
    before, after = map(int, re.search(r"(\d+) before, (\d+) after", out).groups())
    assert after < before / 2
    assert "2 to a blurred pixel" in out
    alone = out.partition("4. No reference")[2]
    assert 1.1 < float(re.search(r"FWHM, px +(\d\.\d+)", alone)[1]) < 1.7
    assert "The edges on the image" in (tmp_path / "demo" / "edges.html").read_text("utf-8")
    assert "12 scenes, 1 standing out" in out
    rate, spread = map(float, re.search(r"vertical FWHM \+(\S+) ± (\S+)% a year", out).groups())
    assert abs(rate - 5) < 3 * spread < 1.5
    for name in ("kernels.png", "deblurring.png"):
        assert imread(tmp_path / "demo" / name).std() > 0.05

    status, _, err = invoke(demo, "-o", str(tmp_path / "demo"))
    assert status == 2
    assert "--overwrite" in err
