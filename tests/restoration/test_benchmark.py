import runpy

import numpy as np
from cli.in_process import invoke
from skimage import data
from support import ROOT


def test_the_benchmark_reports_quality_and_speed(tmp_path):
    np.save(tmp_path / "sharp.npy", data.camera()[100:, 200:] / 255)
    command = runpy.run_path(ROOT / "scripts" / "benchmark_deblur.py")["benchmark"]
    flags = ["--crop", 64, "--noise", 0.03, "--iterations", 2, "--repeats", 1]
    flags += ["--method", "edge-preserving", "--cases", 1]
    status, stdout, _ = invoke(command, tmp_path / "sharp.npy", *flags)
    rows = {line.split()[0]: line.split()[1:] for line in stdout.splitlines()}
    assert status == 0
    assert {"smooth", "narrow", "defocus", "motion", "wiener", "richardson-lucy"} <= set(rows)
    assert float(rows["none"][0]) < 1
    assert float(rows["mean"][0]) > 0.3
    losses = [line.split()[-1] for line in stdout.splitlines() if "one hot pixel" in line]
    np.testing.assert_allclose(np.array(losses, float), [1, 1], atol=0.05)
