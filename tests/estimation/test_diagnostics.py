"""What an estimate says of itself, in a form that programs can use."""

import json

import numpy as np
import pytest
from cli.in_process import invoke
from estimation.pairs import BLURRED, GROUND, KERNEL, SHARP, estimate
from support import convolve, gaussian, scene

import blurid
from blurid.cli.estimate import estimate as command
from experiments.faults.pairs import FaultyPair

UNRELATED = scene(SHARP.shape, 9)


def codes(fit):
    return [each.code for each in fit.diagnostics]


def test_each_has_a_code_and_a_band_and_is_saved(tmp_path):
    fit = estimate(SHARP, np.stack([BLURRED, UNRELATED]), size=9, output=tmp_path / "k.tif")
    for each in (fit, blurid.load(tmp_path / "k.tif")):
        assert [(d.code, d.band, d.message) for d in each.diagnostics] == [
            ("misfit", 2, *fit.warnings)
        ]


def test_strict_raises_the_first_once_the_kernel_is_written(tmp_path):
    with pytest.raises(blurid.BluridWarning, match="does not fit"):
        estimate(SHARP, UNRELATED, size=9, strict=True, output=tmp_path / "k.tif")
    assert (tmp_path / "k.tif").exists()
    assert codes(blurid.estimate(SHARP, BLURRED, size=9, strict=True)) == []


def test_the_command_logs_each_round_and_is_strict_on_request(tmp_path):
    np.save(tmp_path / "s.npy", SHARP)
    np.save(tmp_path / "b.npy", convolve(SHARP, gaussian((25, 25), (4, 3)), 0.002))
    files = [tmp_path / name for name in ("s.npy", "b.npy")]
    done = invoke(
        command,
        *files,
        "-o",
        tmp_path / "k.tif",
        *["--size", "9", "--json", "-v", "--strict"],
    )
    assert done.status == 3
    assert "round 1" in done.stderr
    assert [each["code"] for each in json.loads(done.stdout)["diagnostics"]] == ["window-too-small"]


def test_a_sum_keeps_those_of_its_scenes():
    good, bad = (estimate(SHARP, blurred, size=9) for blurred in (BLURRED, UNRELATED))
    with pytest.warns(blurid.BluridWarning, match="in scene 2, .* does not fit"):
        assert codes(blurid.refit(good.moments + bad.moments))[0] == "misfit"


@pytest.mark.parametrize("ratio", [1, 2])
def test_the_seams_of_a_mosaic_are_named(ratio):
    sharp, kernel = GROUND[:600, :600], gaussian((13, 13), (0.9 * ratio, 0.7 * ratio))
    patches = np.random.default_rng(0).normal(0, 2 * sharp.std(), (12, 12))
    steps, blurred = np.kron(patches, np.ones((50, 50))), convolve(sharp, kernel, 0.02)
    clean, mosaic = (
        estimate(sharp + each, (blurred + each)[::ratio, ::ratio], size=13, ratio=ratio)
        for each in (0, steps)
    )
    bias = np.subtract(mosaic.bands[0].mtf, clean.bands[0].mtf).max()
    assert codes(clean) == []
    assert bias < 0.02 or {"seams", "stripes"} & set(codes(mosaic))


def test_a_straight_edge_that_the_blur_has_seen_is_no_seam():
    patches = np.random.default_rng(0).normal(0, 2 * GROUND.std(), (8, 8))
    sharp = GROUND[:400, :400] + np.kron(patches, np.ones((50, 50)))
    assert codes(estimate(sharp, convolve(sharp, KERNEL, 0.02), size=9)) == []


def test_clouds_with_parallax_under_a_wide_blur_do_not_move_the_kernel_in_silence():
    kernel = gaussian((21, 21), (3, 2.5), (0, 0))
    pair = FaultyPair(GROUND[:600, :600], kernel, {"clouds in both": 1}, noise=0.05)
    fit = estimate(pair.sharp, pair.blurred, size=25)
    (found,) = fit.bands
    assert (np.abs(found.shift) < 3 * np.array(found.standard_errors.shift) + 0.02).all()
    assert np.abs(found.shift).max() < 0.15 or {"parallax", "second-kernel"} & set(codes(fit))


def test_a_blur_that_varies_is_named_and_its_error_covers_both_halves():
    sharp, share = GROUND[:500, :500], np.linspace(0, 1, 500)
    narrow, wide = (convolve(sharp, gaussian((11, 11), (s, s)), 0.003) for s in (1.0, 1.3))
    fit = estimate(sharp, (1 - share) * narrow + share * wide, size=11)
    assert codes(fit) == ["blur-varies"]
    assert 2 * min(fit.bands[0].standard_errors.fwhm) > 2.355 * 0.3 / 4
