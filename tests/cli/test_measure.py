import json

import numpy as np
import pytest
import tifffile
from cli.in_process import assert_refused, invoke
from single_image.scenes import FARM, halved, write

import blurid
from blurid.cli.deblur import deblur
from blurid.cli.estimate import estimate
from blurid.cli.measure import measure
from experiments.edges.scenes import farmland, sensor


@pytest.fixture
def image(tmp_path):
    return write(tmp_path / "farm.tif", FARM, 10)


def test_the_kernel_file_feeds_deblur_and_estimate(image, tmp_path):
    kernel, restored = tmp_path / "kernel.tif", tmp_path / "restored.tif"
    status, out, err = invoke(measure, image, "-o", kernel, "--snr", 50)
    found = blurid.load(kernel).bands[0]
    assert (status, err) == (0, "")
    assert f"{found.fwhm[0]:.3f} ±" in out and f"{found.edges.count} used" in out
    assert "by GIQE 5, at an SNR of 50" in out

    assert invoke(deblur, image, "--kernel", kernel, "-o", restored).status == 0
    ideal = 2000 + 10_000 * farmland(sensor((0.1, 0.1)), 0, 256)
    before, after = (np.std(tifffile.imread(path) - ideal) for path in (image, restored))
    assert after < 0.9 * before

    coarse = write(tmp_path / "coarse.tif", halved(sensor((0.4, 0.4))), 20)
    status, out, err = invoke(
        estimate,
        image,
        coarse,
        "--reference-mtf",
        kernel,
        "--size",
        10,
        "-o",
        tmp_path / "pair.tif",
    )
    assert status == 0, err
    assert f"absolute, by {kernel}" in out and "NIIRS" in out


def test_json_is_the_record_and_warnings_go_to_stderr(image):
    status, out, err = invoke(measure, image, "--window", "0,0,60,70", "--json")
    record = json.loads(out)
    assert (status, record["layout"]["region"]) == (0, [0, 0, 60, 70])
    assert record["warnings"][0] in err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--window", "1,2,3"], "top,left,rows,columns"),
        (["--window", "200,0,64,64"], "reaches outside"),
        (["--window", "0,0,8,8"], "no straight, clean edge"),
        (["--method", "edge"], "edges"),
        (["--size", "99"], "up to 96 pixels, got 99"),
        (["--band", "2"], "band"),
        (["--snr", "0"], "snr"),
        (["--grid", "999"], "grid cells"),
    ],
)
def test_bad_options_are_refused(image, tmp_path, options, cause):
    assert_refused(measure, [image, "-o", tmp_path / "k.tif", *options], cause, tmp_path)


def test_it_does_not_write_over_its_image(image, tmp_path):
    assert_refused(measure, [image, "-o", image, "--overwrite"], "input", tmp_path)
