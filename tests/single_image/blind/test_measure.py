"""The blind method as a user meets it. Images are small, and `scripts/` has the full benchmark."""

import json
import runpy

import numpy as np
import pytest
from cli.in_process import assert_refused, invoke
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import gaussian_filter
from skimage import data
from support import ROOT, convolve, scene

import blurid
from blurid.cli.deblur import deblur
from blurid.cli.measure import measure
from blurid.single_image.blind import overlays
from experiments.blind.cases import aligned_psnr, defocus, levin, peak_correlation, shake

pytestmark = pytest.mark.filterwarnings("error")

SHARP = data.camera()[80:208, 190:318] / 255
HOOK = np.zeros((13, 13))
HOOK[2:11, 3] = np.linspace(2, 1, 9)
HOOK[10, 3:10] = 1
HOOK = gaussian_filter(HOOK, 0.5) / HOOK.sum()
POINT = gaussian_filter(np.pad([[1.0]], (4, 12)), 0.9)
SHAKEN = convolve(SHARP, HOOK, 0.01)


def blind(image, **options):
    return blurid.measure(image, method="blind", device="cpu", **options)


def test_the_command_finds_shake_that_deblur_undoes(tmp_path):
    image, kernel, page, out = (tmp_path / n for n in ("in.npy", "k.tif", "k.html", "out.npy"))
    np.save(image, SHAKEN)
    flags = "--method", "blind", "-o", kernel, "--report", page, "--json"
    status, stdout, _ = invoke(measure, image, *flags)
    assert (status, json.loads(stdout)["warnings"]) == (0, [])
    assert "The tiles on the image." in page.read_text(encoding="utf-8")

    fit = blurid.load(kernel)
    taps, found = fit.kernel.numpy(), fit.bands[0]
    assert peak_correlation(taps, HOOK) > 0.85 > peak_correlation(taps[::-1, ::-1], HOOK)
    assert taps.min() >= 0 and taps.sum() == pytest.approx(1)
    assert np.abs(found.shift).max() <= 0.5
    assert (found.method, found.noise) == ("blind", pytest.approx(0.01, rel=0.15))

    assert invoke(deblur, image, "--kernel", kernel, "-o", out).status == 0
    assert aligned_psnr(np.load(out), SHARP) > aligned_psnr(SHAKEN, SHARP) + 3


def test_a_crisp_scene_leaves_no_spike_in_a_short_trail(real_data):
    trail = levin(real_data / "levin" / "im01_ker05.mat").kernel
    crisp = data.camera().reshape(256, 2, 256, 2).mean((1, 3))[30:170, 60:200] / 255
    assert blind(convolve(crisp, trail, 0.005)).kernel.max() < 2 * trail.max()


def test_defocus_is_a_filled_disk():
    disk = defocus(13, np.random.default_rng(0))
    assert peak_correlation(blind(convolve(SHARP, disk, 0.01)).kernel.numpy(), disk) > 0.9


@pytest.mark.parametrize("image", [SHARP, data.gravel()[:128, :128]], ids=["edges", "texture"])
def test_a_sharp_image_gives_nearly_the_identity(image):
    assert blind(image).kernel.max() > 0.8


def test_masked_missing_and_hot_pixels_do_not_vote_for_sharpness():
    rng = np.random.default_rng(0)
    counts = (1e6 + 4000 * SHAKEN).round()
    counts[rng.random(counts.shape) < 0.05] = -1
    counts.flat[rng.choice(counts.size, 20)] = 2e6
    usable = np.ones(counts.shape, bool)
    usable[100:, :40] = False
    counts[~usable] = 1e6 + 4000 * (rng.random((~usable).sum()) < 0.5)
    fit = blind(counts, nodata=-1, mask=usable)
    assert peak_correlation(fit.kernel.numpy(), HOOK) > 0.85
    assert fit.bands[0].noise == pytest.approx(40, rel=0.2)


def test_a_stamp_and_a_frame_are_left_out_and_named():
    marked = SHAKEN.copy()
    marked[-22:-10, -60:-12][
        np.kron(np.random.default_rng(0).random((4, 16)) > 0.5, np.ones((3, 3))) > 0
    ] = 1.4
    with pytest.warns(blurid.BluridWarning, match="date stamp"):
        fit = blind(np.pad(marked, 8, constant_values=1.2))
    assert peak_correlation(fit.kernel.numpy(), HOOK) > 0.85


def test_a_faint_caption_with_smooth_letters_is_masked_whole():
    ink = Image.new("L", (128, 128))
    ImageDraw.Draw(ink).text((6, 100), "2009/06/21 14:35", 255, ImageFont.load_default(14))
    ink, soft = np.array(ink) / 255, gaussian_filter(SHARP, 3)
    marks = overlays.overlaid(soft * (1 - ink) + 0.9 * ink)
    assert marks[ink > 0].all() and marks.mean() < 0.4
    assert not overlays.overlaid(soft).any()


def test_clipped_lamps_are_left_out():
    lamps = np.zeros(SHARP.shape)
    lamps[20::45, 25::40] = 150
    night = convolve(SHARP + gaussian_filter(lamps, 1), HOOK, 0.01).clip(max=1.5)
    assert peak_correlation(blind(night).kernel.numpy(), HOOK) > 0.85


def test_a_real_shake_keeps_its_long_faint_trail(real_data):
    case = levin(real_data / "levin" / "im02_ker04.mat")
    assert peak_correlation(blind(case.blurred).kernel.numpy(), case.kernel) > 0.75


def test_each_band_of_a_window_has_its_own_kernel_of_the_size_given():
    bands = np.stack([SHAKEN, convolve(SHARP, HOOK.T, 0.01)])
    fit = blind(
        np.pad(bands, [(0, 0), (9, 0), (0, 70)], "wrap"), window=(9, 0, 128, 128), size=(15, 16)
    )
    assert fit.kernel.shape == (2, 15, 16)
    for taps, truth in zip(fit.kernel.numpy(), (HOOK, HOOK.T), strict=True):
        assert peak_correlation(taps, truth) > 0.85


@pytest.mark.parametrize(
    ("image", "options", "cause"),
    [
        (np.random.default_rng(0).random((64, 64)), {}, "noise is"),
        (convolve(scene((96, 96)), defocus(7, np.random.default_rng(0)), 0.002), {}, "no edges"),
        (np.hstack([SHAKEN, convolve(SHARP, np.eye(11)[::-1] / 11, 0.01)]), {}, "other parts"),
        (np.pad([[1.0]], 32), {}, "too little of the image"),
        (convolve(SHARP, 0.6 * POINT + 0.4 * np.roll(POINT, (5, 7), (0, 1)), 0.01), {}, "apart"),
        (SHAKEN, {"size": 7}, "larger --size"),
        (SHAKEN.clip(max=np.quantile(SHAKEN, 0.8)), {}, "clipped highlights"),
    ],
    ids=["noise", "no edges", "two blurs", "one point", "broken", "cut", "burnt"],
)
def test_a_doubtful_kernel_comes_with_a_warning(image, options, cause):
    with pytest.warns(blurid.BluridWarning) as issued:
        fit = blind(image, **options)
    assert any(cause in str(warning.message) for warning in issued)
    assert fit.bands[0].doubted


@pytest.mark.parametrize(
    ("image", "flags", "cause"),
    [
        (SHAKEN[:40], [], "at least 48 x 48 pixels, got 40 x 128"),
        (SHAKEN, ["--size", 65], "up to 64 x 64"),
        (np.ones((64, 64)), [], "no detail"),
        (np.add.outer(np.arange(64), 2.0 * np.arange(64)), [], "no detail"),
    ],
    ids=["small", "size", "flat", "ramp"],
)
def test_what_cannot_be_measured_is_refused(image, flags, cause, tmp_path):
    np.save(tmp_path / "in.npy", image)
    arguments = [tmp_path / "in.npy", "--method", "blind", "-o", tmp_path / "k.tif", *flags]
    assert_refused(measure, arguments, cause, tmp_path)


def test_the_benchmark_scores_a_case():
    command = runpy.run_path(ROOT / "scripts" / "benchmark_blind.py")["benchmark"]
    flags = "--only", "accuracy", "--first", 11, "--count", 1, "--side", 128
    status, stdout, _ = invoke(command, *flags)
    means = next(line for line in stdout.splitlines() if line.startswith("mean of 1: all"))
    ours, _, gaussian = map(float, means.split()[4:7])
    assert (status, stdout.splitlines()[-1]) == (0, "Deblurring helps in 1 of 1.")
    assert ours > gaussian + 0.2


def test_the_score_ignores_a_shift_but_not_a_half_turn():
    trail = shake(21, np.random.default_rng(0))
    assert peak_correlation(np.pad(trail, (0, 5)), trail) == pytest.approx(1)
    assert peak_correlation(trail[::-1, ::-1], trail) < 0.9
