from pathlib import Path

import numpy as np
import pytest
import tifffile
from cli.in_process import assert_refused, invoke
from numpy.testing import assert_allclose, assert_array_equal
from support import convolve, scene

import blurid
from blurid.cli.simulate import simulate

SHARP = scene((80, 100)).astype("f4")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("sharp.tif", SHARP)
    Path("cut.tif").write_bytes(Path("sharp.tif").read_bytes()[:9000])
    Path("taken.tif").write_text("earlier work")


@pytest.mark.parametrize(("name", "read"), [("k.tif", tifffile.imread), ("k.NPY", np.load)])
def test_the_saved_kernel_is_the_one_applied(name, read):
    arguments = ["sharp.tif", "-o", "out.tif", "--kernel", "line:7,30", "--save-kernel", name]
    status, stdout, stderr = invoke(simulate, *arguments)
    assert (status, stdout) == (0, f"wrote out.tif\nwrote {name}\n")
    assert "simulating" in stderr
    assert_allclose(tifffile.imread("out.tif"), convolve(SHARP, read(name)), atol=1e-6)
    assert invoke(simulate, "sharp.tif", "-o", "again.npy", "--kernel", name).status == 0
    assert_allclose(np.load("again.npy"), tifffile.imread("out.tif"), atol=1e-7)


def test_flags_override_the_config():
    Path("run.toml").write_text('kernel = "narrow"\nnoise = 0.1\nseed = 1\noverwrite = true')
    flags = ["--config", "run.toml", "--seed", 5, "-q"]
    outcome = invoke(simulate, "sharp.tif", "-o", "taken.tif", *flags)
    assert (outcome.status, outcome.stderr) == (0, "")
    expected = blurid.simulate(SHARP, "narrow", noise=0.1, seed=5)
    assert_array_equal(tifffile.imread("taken.tif"), expected)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("absent.tif -o out.tif --kernel narrow --save-kernel k.npy", "absent.tif"),
        ("cut.tif -o out.tif --kernel narrow", "truncated"),
        ("sharp.tif -o out.tif --kernel narow", "did you mean 'narrow'"),
        ("sharp.tif -o out.tif --kernel absent.npy", "cannot read absent.npy"),
        ("sharp.tif -o out.tif --kernel narrow --noise -1", "noise must be"),
        ("sharp.tif -o out.tif --kernel narrow --dtype word", "dtype must be"),
        ("sharp.tif -o out.tif --kernel narrow --device cuda:99", "not available"),
        ("sharp.tif -o out.gif --kernel narrow", "must end in"),
        ("sharp.tif -o taken.tif --kernel narrow", "--overwrite"),
        ("sharp.tif -o sharp.tif --kernel narrow --overwrite", "also an input"),
        ("sharp.tif -o out.tif --kernel narrow --save-kernel out.tif", "two names"),
        ("sharp.tif -o out.tif --kernel narrow --save-kernel taken.tif", "--overwrite"),
        ("sharp.tif -o out.tif", "--kernel"),
    ],
)
def test_bad_input(arguments, cause, tmp_path):
    assert_refused(simulate, arguments.split(), cause, tmp_path)
