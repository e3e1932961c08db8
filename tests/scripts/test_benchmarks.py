import re
from importlib.util import find_spec

import numpy as np
import pytest
import tifffile
from cli.in_process import invoke
from support import ROOT, convolve, error, gaussian, run_python, scene

import benchmark_accuracy
import benchmark_scale
from experiments.benchmark import accuracy
from experiments.benchmark.giants import in_strips, tiled_pair
from experiments.benchmark.peers import PEERS
from experiments.metering import metered

KERNEL = gaussian((7, 6), (1.0, 0.7))
SHARP = scene((256, 300), slope=0.5).astype("f4")
BLURRED = convolve(SHARP, KERNEL, 0.001).astype("f4")


def rows_of(status, stdout, stderr):
    assert status == 0, stderr
    table = (re.split(r"\s{2,}", line.strip()) for line in stdout.splitlines())
    return {name: cells for name, *cells in table}


def test_the_benchmark_gives_times_memory_and_errors(tmp_path):
    for name, array in {"a": SHARP, "b": BLURRED, "k": KERNEL}.items():
        np.save(tmp_path / name, array)
    flags = ["a.npy", "b.npy", "--truth", "k.npy", "--repeats", "1"]
    flags += ["--only", "usual", "--only", "counts"]
    job = run_python(ROOT / "scripts" / "benchmark.py", *flags, cwd=tmp_path)
    rows = rows_of(job.returncode, job.stdout, job.stderr)
    for name in (
        "defaults",
        "prior given",
        "prior given, collar, holes",
        "whole command, defaults",
    ):
        seconds, yardstick, ratio, found = (float(rows[name][n]) for n in (0, 1, 2, -1))
        rounding = 0.001 * (ratio + 1) + 0.01 * yardstick
        assert 0 < seconds == pytest.approx(ratio * yardstick, abs=rounding)
        assert 0 < found < 0.01
    assert rows["defaults"][5].endswith(" MB")
    assert 0 < int(rows["each block"][0]) < int(rows["solve"][0])


@pytest.mark.parametrize("name", PEERS)
def test_each_peer_is_driven_correctly(name):
    module = {"SFFT": "sfft", "PyLops LSQR": "pylops"}.get(name, "scipy")
    if not find_spec(module):
        pytest.skip(f"needs {module}")
    kernel = PEERS[name](lambda: (SHARP, BLURRED), KERNEL)()
    assert error(kernel / kernel.sum(), KERNEL) < 0.06 < error(KERNEL[::-1, ::-1], KERNEL)


def test_the_scale_benchmark_runs_on_small_images(tmp_path, monkeypatch):
    monkeypatch.setattr(benchmark_scale, "apart", lambda work: work())
    flags = ["--side", "600", "--only", "layouts"]
    rows = rows_of(*invoke(benchmark_scale.main, tmp_path, *flags))
    assert rows["600², tiles"][-2:] == rows["600², strips"][-2:]
    assert float(rows["600², tiles"][-1]) < 0.06


def test_the_copy_in_strips_has_the_same_pixels(tmp_path):
    sharp, _ = tiled_pair(tmp_path, 515, "identity")
    with tifffile.TiffFile(in_strips(sharp)) as copy, tifffile.TiffFile(sharp) as tiles:
        assert (copy.pages[0].is_tiled, tiles.pages[0].is_tiled) == (False, True)
        assert np.array_equal(copy.asarray(), tiles.asarray())


def test_the_meter_sees_memory_that_is_freed_again():
    reading = metered(lambda: np.sort(np.ones(10_000_000)).cumsum().sum())
    assert reading.result == 10_000_000 * 10_000_001 / 2
    assert reading.memory > 80e6


def test_the_accuracy_benchmark_reports_coverage(tmp_path):
    np.save(tmp_path / "a.npy", SHARP[:100, :100])
    flags = [tmp_path / "a.npy", "--only", "coverage", "--trials", "2"]
    rows = rows_of(*invoke(benchmark_accuracy.main, *flags))
    assert 85 <= int(rows["least squares, white noise"][0].rstrip("%")) < 100


def test_the_accuracy_benchmark_compares_with_the_right_kernels():
    sharp = scene((150, 150), slope=0).astype("f4")
    assert max(accuracy.errors(sharp, 1e-4, size=23)) < 0.002
