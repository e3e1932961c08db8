import errno
from pathlib import Path

import numpy as np
import pytest
import tifffile
from cli.in_process import assert_refused, invoke
from numpy.testing import assert_array_equal
from support import convolve, gaussian, run_python, scene

import blurid
from blurid.cli.deblur import deblur
from blurid.filtering.tiles import TILE_SIDES
from blurid.restoration.tiles import Restoration
from blurid.simulation import preset

KERNEL = gaussian((7, 7))
COUNTS = (3000 * convolve(scene((80, 100)), KERNEL, 0.01) + 500).astype("u2")
USUAL = ["blurred.tif", "--kernel", "kernel.npy", "-o", "out.tif"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("blurred.tif", COUNTS)
    tifffile.imwrite("empty.tif", np.full((30, 30), np.nan))
    np.save("kernel.npy", KERNEL)
    np.save("two.npy", [KERNEL, KERNEL])
    Path("cut.npy").write_bytes(Path("kernel.npy").read_bytes()[:200])
    Path("cut.tif").write_bytes(Path("blurred.tif").read_bytes()[:9000])
    Path("run.toml").write_text('method = "wiener"\nnoise = 40')


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--penalty cauchy --keep-shift", {"penalty": "cauchy", "keep_shift": True}),
        ("--method richardson-lucy --iterations 3", {"method": "richardson-lucy", "iterations": 3}),
        ("--config run.toml --noise 60", {"method": "wiener", "noise": 60}),
        (f"--dtype float32 --nodata {COUNTS[9, 9]}", {"dtype": "f4", "nodata": COUNTS[9, 9]}),
    ],
)
def test_agrees_with_the_function(flags, options):
    assert invoke(deblur, *USUAL, "-q", *flags.split()) == (0, "wrote out.tif\n", "")
    expected = blurid.deblur(COUNTS, KERNEL, **options)
    assert_array_equal(tifffile.imread("out.tif"), expected, strict=True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("absent.tif --kernel kernel.npy -o out.tif", "absent.tif"),
        ("cut.tif --kernel kernel.npy -o out.tif", "truncated"),
        ("empty.tif --kernel kernel.npy -o out.tif", "no valid pixels"),
        ("blurred.tif --kernel absent.tif -o out.tif", "absent.tif"),
        ("blurred.tif --kernel cut.npy -o out.tif", "cut.npy"),
        ("blurred.tif --kernel run.toml -o out.tif", "not a kernel file"),
        ("blurred.tif --kernel two.npy -o out.tif", "kernels for 2 bands"),
        ("blurred.tif --kernel kernel.npy -o out.tif --method sharp", "unknown method"),
        ("blurred.tif --kernel kernel.npy -o out.tif --device cuda:99", "not available"),
        ("blurred.tif --kernel kernel.npy -o cut.tif", "--overwrite"),
        ("blurred.tif --kernel kernel.npy -o kernel.npy --overwrite", "also an input"),
        ("blurred.tif --kernel kernel.npy -o absent/out.tif", "does not exist"),
    ],
)
def test_bad_input(arguments, cause, tmp_path):
    assert_refused(deblur, arguments.split(), cause, tmp_path)


@pytest.mark.parametrize(
    ("failure", "message"),
    [
        (KeyboardInterrupt(), "interrupted"),
        (OSError(errno.ENOSPC, "No space left on device"), "cannot write out.tif: No space"),
    ],
)
def test_a_failure_half_way_leaves_the_earlier_output(failure, message, tmp_path, monkeypatch):
    compute = Restoration.compute

    def fail_late(self, window):
        if window.top:
            raise failure
        return compute(self, window)

    monkeypatch.setitem(TILE_SIDES, "cpu", 64)
    monkeypatch.setattr(Restoration, "compute", fail_late)
    Path("out.tif").write_text("earlier work")
    before = set(tmp_path.iterdir())
    status, _, stderr = invoke(deblur, *USUAL, "--overwrite", "-q")
    assert status == 1 and message in stderr
    assert set(tmp_path.iterdir()) == before and Path("out.tif").read_text() == "earlier work"


def test_the_commands_load_without_torch():
    code = "import sys, blurid.cli.deblur, blurid.cli.simulate; print('torch' in sys.modules)"
    assert run_python("-c", code).stdout == "False\n"


def test_the_kernel_may_be_a_preset():
    flags = ["--kernel", "gaussian:1", "-o", "out.tif", "-q", "--trust-kernel"]
    assert invoke(deblur, "blurred.tif", *flags) == (0, "wrote out.tif\n", "")
    expected = blurid.deblur(COUNTS, preset("gaussian:1"), trust_kernel=True)
    assert_array_equal(tifffile.imread("out.tif"), expected)
