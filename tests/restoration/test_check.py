"""Deblurring with a kernel that is wrong does no harm, or says why."""

import io
from dataclasses import replace

import numpy as np
import pytest
import torch
from filtering.cases import codes, rms
from PIL import Image
from scipy import ndimage
from scipy.io import loadmat
from skimage import data
from skimage.restoration import wiener
from support import convolve, gaussian

import blurid
from blurid import deblur
from blurid.rasters.opening import open_raster
from blurid.restoration.api import METHODS
from blurid.restoration.blockiness import compression_error
from blurid.restoration.check.rivals import defocus
from blurid.restoration.check.scoring import Scorer
from blurid.restoration.excerpts import best_excerpts
from blurid.restoration.periodogram import passed_under_taper, survey
from blurid.result.field import KernelField, Uncertainty
from blurid.result.fit import with_diagnostics
from blurid.runtime.diagnostics import Diagnostic
from blurid.simulation import preset

SCENES = [
    data.camera()[60:316, 140:396],
    data.astronaut()[:256, 100:356, 1],
    data.gravel()[:256, :256],
]
SCENES = [each / each.std() for each in SCENES]
INNER = np.s_[12:-12, 12:-12]


def shake(seed):
    path = ndimage.gaussian_filter1d(np.random.default_rng(seed).normal(size=(2, 400)), 25).cumsum(
        1
    )
    path -= path.mean(1, keepdims=True)
    taps = np.histogram2d(*path * 7 / abs(path).max(), np.arange(-10.5, 11))[0]
    return ndimage.gaussian_filter(taps, 0.5, mode="constant") / len(path[0])


def outcome(true, given, sharp=SCENES[0], noise=0.01, **options):
    """The error after over the error before, and the codes of what was said."""
    blurred = convolve(sharp, true, noise)
    with codes() as said:
        restored = deblur(blurred, given, **options)
    return rms((restored - sharp)[INNER]) / rms((blurred - sharp)[INNER]), said


def bell(sigma):
    return preset(f"gaussian:{sigma}")


def test_the_smeared_spectrum_is_that_of_tapered_blurred_noise():
    kernel, side = gaussian((5, 8)), 24
    taper = np.outer(*[np.hanning(side + 2)[1:-1]] * 2)
    # White noise is the sum of independent impulses, so the powers of their images add.
    impulses = np.eye((side + 8) ** 2).reshape(-1, side + 8, side + 8)
    images = ndimage.convolve(impulses, kernel[None], mode="constant")[:, 4:-4, 4:-4]
    expected = np.square(abs(np.fft.rfft2(images * taper))).sum(0) / np.square(taper).sum()
    np.testing.assert_allclose(passed_under_taper(kernel[None], (side, side)), expected, atol=1e-9)


@pytest.mark.parametrize("name", ["smooth", "narrow", "defocus", "motion", "line:9,30"])
def test_a_right_kernel_is_used_as_it_is(name):
    blurred = convolve(SCENES[1], preset(name), 0.01)
    with codes() as said:
        checked = deblur(blurred, preset(name), method="wiener")
    assert said == []
    assert np.array_equal(
        checked, deblur(blurred, preset(name), method="wiener", trust_kernel=True)
    )


@pytest.mark.parametrize("sigma", [0.6, 0.8])
def test_a_field_of_stars_is_not_too_sharp_for_its_kernel(sigma):
    stars = 100.0 * (np.random.default_rng(0).random((256, 256)) < 0.01)
    harm, said = outcome(bell(sigma), bell(sigma), stars)
    assert harm < 0.1 and said == []


@pytest.mark.parametrize("method", METHODS)
def test_a_kernel_that_is_too_wide_is_narrowed_unless_it_is_trusted(method):
    harm, said = outcome(bell(1.2), bell(1.7), method=method)
    assert harm < 0.8 and said == ["kernel-too-wide"]
    harm, said = outcome(bell(1.2), bell(1.7), method=method, trust_kernel=True)
    assert harm > 1.5 and said == []


@pytest.mark.parametrize(
    ("true", "given", "code"),
    [
        (preset("disk:4"), preset("disk:5"), "kernel-too-wide"),
        (preset("disk:4"), preset("disk:3.4"), "kernel-too-narrow"),
        (preset("gaussian:2,1"), preset("gaussian:1,2"), "kernel-turned"),
        (shake(1), shake(1)[::-1, ::-1], "kernel-turned"),
        (shake(3), shake(3)[:, ::-1], "kernel-turned"),
    ],
)
def test_a_kernel_that_the_image_can_put_right_does_nearly_as_well(true, given, code):
    harm, said = outcome(true, given, SCENES[2])
    assert said == [code]
    assert harm < 1.25 * outcome(true, true, SCENES[2])[0]


def test_another_blur_altogether_leaves_the_image_as_it_is():
    blurred = convolve(SCENES[0], bell(1.2), 0.01)
    with codes() as said:
        assert np.array_equal(deblur(blurred, preset("line:9")), blurred)
    assert said == ["kernel-contradicted"]


def cusp(size):
    """Its MTF falls as a power of frequency, which a scene's spectrum can mimic."""
    taps = np.exp(-np.hypot(*np.mgrid[-12:13, -12:13]) / size)
    return taps / taps.sum()


def test_a_width_that_the_image_cannot_settle_is_hedged():
    moon = data.moon()[64:448, 64:448] / 13.0
    trusted, _ = outcome(cusp(0.95), cusp(1.7), moon, 0.005, trust_kernel=True)
    harm, said = outcome(cusp(0.95), cusp(1.7), moon, 0.005)
    assert harm < trusted / 2.5 and said == ["kernel-width-unconfirmed"]
    harm, said = outcome(cusp(0.95), cusp(0.95), SCENES[1])
    assert harm < 0.5 and said == []


def test_a_heavy_tailed_kernel_that_may_do_harm_is_narrowed():
    sharp = data.camera()[:384, :384] / 74.0
    harm, said = outcome(cusp(1.1), cusp(1.7), sharp, 0.026)
    assert harm < 0.8 and said == ["kernel-width-unconfirmed"]
    harm, said = outcome(cusp(1.1), cusp(1.1), sharp, 0.026)
    assert harm < 0.7 and said == []


@pytest.mark.parametrize(
    ("true", "given"), [(preset("line:8,30"), cusp(1.3)), (preset("disk:3"), cusp(1.3))]
)
def test_a_smooth_kernel_for_a_trail_or_a_defocus_does_no_harm(true, given):
    assert outcome(true, given, SCENES[2], trust_kernel=True)[0] > 1.1
    assert outcome(true, given, SCENES[2]) == (1, ["kernel-contradicted"])


@pytest.mark.parametrize("radius", [2.2, 3.7, 6.0])
def test_a_defocus_is_found_by_its_rings_whatever_the_kernel(radius):
    disk = preset(f"disk:{radius}")
    field = KernelField(torch.from_numpy(bell(1.5))[None, None, None])
    seen = survey(open_raster(convolve(SCENES[2], disk, 0.003)), 0, field)
    scorer = Scorer(seen, 0 * seen.power)
    found = defocus(scorer, scorer.unknown(scorer.given()), seen.shape).transfer
    misses = []
    for taps in (disk, preset(f"disk:{0.92 * radius}"), preset(f"disk:{1.08 * radius}")):
        padded = np.roll(np.pad(taps, (0, 128 - len(taps))), -(len(taps) // 2), (0, 1))
        misses.append(rms(found - np.fft.rfft2(padded).real))
    assert np.argmin(misses) == 0


def test_a_mirrored_ghost_is_turned_though_the_kernel_nearly_fits():
    ghost = np.pad(bell(1.2), 4)
    ghost = (2 * ghost + np.roll(ghost, (3, -2), (0, 1))) / 3
    harm, said = outcome(ghost, ghost[::-1], SCENES[1], 0.04)
    assert said == ["kernel-turned"]
    assert harm < 1.1 * outcome(ghost, ghost, SCENES[1], 0.04)[0]


def test_taps_that_are_off_centre_by_whole_pixels_are_announced():
    slipped = np.pad(bell(1.2), [(4, 0), (0, 2)])
    with pytest.warns(blurid.BluridWarning, match="2 taps down and -1 across"):
        deblur(convolve(SCENES[0], bell(1.2), 0.01), slipped, method="wiener")
    harm, said = outcome(bell(1.2), slipped, keep_shift=True)
    assert harm < 0.7 and said == []


def as_if_blind(taps, error):
    known = Uncertainty(np.zeros((2, 26)), guessed=error)
    return KernelField(torch.from_numpy(taps)[None, None, None], uncertainties=(known,))


def test_a_blind_kernel_with_a_large_error_is_used_unless_it_is_a_bell():
    for trail in (shake(1), shake(3), preset("disk:6")):
        harm, said = outcome(trail, as_if_blind(trail, 0.7))
        assert harm < 0.8 and said == []
    harm, said = outcome(bell(1.5), as_if_blind(bell(1.5), 0.7))
    assert harm == 1 and said == ["kernel-unconfirmed"]


def test_the_softness_of_an_enlarged_photograph_is_not_undone_blindly(real_data):
    picture = Image.open(real_data / "photo_pairs" / "NikonD5500_040L.PNG")
    blurred = np.asarray(picture, float)[200:456, 340:596, 1]
    with codes() as said:
        restored = deblur(blurred, blurid.measure(blurred, method="blind"))
    assert np.array_equal(restored, blurred) and "kernel-unconfirmed" in said


def compressed(picture, quality):
    Image.fromarray(picture.round().astype("u1")).save(
        file := io.BytesIO(), "JPEG", quality=quality
    )
    return np.asarray(Image.open(file), float)


def error_found(image):
    return compression_error(best_excerpts(open_raster(image), 0, 128))


@pytest.mark.parametrize("quality", [50, 85])
def test_the_error_of_jpeg_is_found_in_a_crop_and_is_not_sharpened(quality):
    sharp = data.coffee()[:384, 100:484, 1].astype(float)
    clean = convolve(sharp, cusp(1))
    sharp, clean, blurred = (each[3:, 5:] for each in (sharp, clean, compressed(clean, quality)))
    assert error_found(blurred) == pytest.approx(rms(blurred - clean), rel=0.3)
    with codes() as said:
        restored = deblur(blurred, cusp(1))
    assert rms(restored - sharp) < 0.75 * rms(blurred - sharp) and said == []


@pytest.mark.parametrize(("square", "sigma"), [(8, 1.2), (16, 0.6), (32, 0.6)])
def test_a_chart_on_the_grid_of_jpeg_is_no_compression(square, sigma):
    chart = (np.indices((256, 256)) // square).sum(0) % 2.0
    assert error_found(convolve(chart, bell(sigma), 0.01)) == 0
    assert error_found(convolve(SCENES[square % 3], bell(sigma), 0.01)) == 0


@pytest.mark.parametrize(("step", "expected"), [(1, []), (100, ["collar"])])
def test_a_flat_corner_is_a_collar_only_if_it_stands_apart(step, expected):
    levels = convolve(SCENES[2], bell(2)).round() + 100
    levels[:40, :40] = levels.max() + step
    with codes() as said:
        deblur(levels / 255, bell(2), method="wiener", trust_kernel=True)
    assert said == expected


def test_sharp_text_is_not_smoothed_away_as_noise():
    page = data.page().astype(float)
    with codes() as said:
        assert np.array_equal(deblur(page, bell(1.2)), page)
    assert said == ["kernel-contradicted"]


def test_loud_smooth_noise_is_still_removed():
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(256, 256)), 0.6)
    blurred = convolve(SCENES[0], bell(2.5)) + 0.3 * noise / noise.std()
    with codes() as said:
        restored = deblur(blurred, bell(2.5))
    assert rms(restored - SCENES[0]) < 0.75 * rms(blurred - SCENES[0]) and said == []


def test_the_colours_of_a_picture_are_restrained_alike():
    planes = [convolve(data.astronaut()[:256, 100:356, n] * 1.0, bell(2.5), 1) for n in range(3)]
    planes[2] = data.astronaut()[:256, 100:356, 2]
    picture = Image.fromarray(np.dstack(planes).clip(0, 255).astype("u1"))
    with codes() as said:
        assert np.array_equal(deblur(picture, bell(2.5)), picture)
    assert set(said) == {"kernel-contradicted"}


def test_an_image_is_refused_as_a_kernel_and_so_is_a_saturation_below_it():
    with pytest.raises(blurid.InputError, match="looks like an image"):
        deblur(bell(1.2), SCENES[0])
    with pytest.raises(blurid.InputError, match="above the darkest value"):
        deblur(SCENES[0], bell(1.2), saturation=-1)


def test_each_band_is_judged_on_its_own():
    bands = np.stack([convolve(SCENES[2], bell(sigma), 0.01) for sigma in (1.7, 1.1)])
    with pytest.warns(blurid.BluridWarning, match="^band 2: .*too wide") as caught:
        restored = deblur(bands, bell(1.7), method="wiener")
    assert [each.message.diagnostic.band for each in caught] == [2]
    assert all(
        rms(new - SCENES[2]) < rms(old - SCENES[2])
        for new, old in zip(restored, bands, strict=True)
    )


def test_strict_raises_before_anything_is_written(tmp_path):
    blurred = convolve(SCENES[2], bell(1.2), 0.01)
    with codes(), pytest.raises(blurid.BluridWarning, match="too wide"):
        deblur(blurred, bell(1.7), output=tmp_path / "out.tif", strict=True)
    assert not list(tmp_path.iterdir())


def wrong_in_a_random_way(rng):
    """A blur, and a kernel that has another size, angle, shape or direction."""

    def drawn(family, size, angle, seed):
        return [
            lambda: preset(f"gaussian:{1.5 * size},{1.1 * size},{angle}"),
            lambda: preset(f"disk:{3.5 * size}"),
            lambda: preset(f"line:{9 * size},{angle}"),
            lambda: shake(seed),
        ][family]()

    true = {"family": rng.integers(4), "size": rng.uniform(0.8, 1.3), "angle": rng.uniform(0, 180)}
    true["seed"] = rng.integers(1000)
    changes = [
        {"size": true["size"] * rng.uniform(0.7, 1.8), "seed": true["seed"] + 1},
        {"angle": true["angle"] + rng.uniform(10, 90), "size": true["size"] * 1.2},
        {"family": (true["family"] + rng.integers(1, 4)) % 4},
    ]
    given = drawn(**true | changes[rng.integers(3)])
    return drawn(**true), np.rot90(given, rng.integers(4)) if true["family"] == 3 else given


@pytest.mark.parametrize("seed", range(24))
def test_a_kernel_that_is_wrong_in_a_random_way_does_no_harm(seed):
    rng = np.random.default_rng(seed)
    true, given = wrong_in_a_random_way(rng)
    harm, said = outcome(true, given, SCENES[seed % 3], noise=10 ** rng.uniform(-2.2, -1.2))
    assert harm <= (1.05 if said else 1)


@pytest.fixture(scope="module")
def enlarged():
    """A picture, its enlargement from a third of the pixels with aliases and noise, and a fit."""
    sharp = SCENES[0][:255, :255]
    small = convolve(sharp, bell(1), 0.03)[1::3, 1::3]
    blurred = ndimage.zoom(small, 3, order=3, mode="reflect", grid_mode=True)
    with codes():
        return sharp, blurred, blurid.estimate(sharp, blurred, size=15)


def test_a_pairs_residuals_keep_aliases_and_smooth_noise_from_being_sharpened(enlarged):
    sharp, blurred, fit = enlarged
    with codes():
        checked, trusted = (deblur(blurred, fit, trust_kernel=each) for each in (False, True))
    before, checked, trusted = (rms((each - sharp)[INNER]) for each in (blurred, checked, trusted))
    assert checked < before < trusted / 1.5


def test_a_pairs_kernel_beats_the_best_plain_wiener_filter(enlarged):
    sharp, blurred, fit = enlarged
    padded, kernel = np.pad(blurred, 32, "symmetric"), fit.kernel.numpy()
    peers = (wiener(padded, kernel, weight, clip=False) for weight in np.geomspace(1e-3, 1, 13))
    best = min(rms((each[32:-32, 32:-32] - sharp)[INNER]) for each in peers)
    with codes():
        assert rms((deblur(blurred, fit) - sharp)[INNER]) < best


def test_a_flagged_fit_is_announced(enlarged):
    _, blurred, fit = enlarged
    flagged = with_diagnostics(fit, [Diagnostic("swapped", "the images look swapped")])
    with pytest.warns(blurid.BluridWarning, match="came with a warning: the images look swapped"):
        deblur(blurred[:64, :64], flagged, method="wiener")


def test_a_fits_standard_errors_restrain_the_filter(enlarged):
    fit, roughness = enlarged[2], []
    blurred = convolve(SCENES[2], fit.kernel.numpy(), 0.003)
    for error in (0.0, 0.1):
        errors = replace(fit.bands[0].standard_errors, mtf=[[0.0] + [error] * 25] * 2)
        band = replace(fit.bands[0], standard_errors=errors, residual_spectrum=None)
        with codes():
            restored = deblur(blurred, replace(fit, bands=[band]), method="wiener")
        roughness.append(rms(np.diff(restored)))
    assert rms(np.diff(blurred)) < roughness[1] < 0.9 * roughness[0]


@pytest.mark.parametrize("name", ["NikonD5500_040", "iPhoneX_040"])
def test_a_real_photograph_gains_from_its_pairs_kernel(real_data, name):
    pictures = (Image.open(real_data / "photo_pairs" / f"{name}{side}.PNG") for side in "HL")
    sharp, blurred = (np.asarray(each, float)[200:456, 440:696, 1] for each in pictures)
    with codes():
        restored = deblur(blurred, blurid.estimate(sharp, blurred, size=15))
    assert rms((restored - sharp)[INNER]) < rms((blurred - sharp)[INNER])


def test_a_real_shake_that_was_published_for_correlation_is_turned(real_data):
    stored = loadmat(real_data / "levin" / "im01_ker01.mat")
    with codes() as said:
        restored = deblur(stored["y"], stored["f"])
    assert said == ["kernel-turned"]
    np.testing.assert_allclose(restored, deblur(stored["y"], stored["f"][::-1, ::-1]), atol=0.01)


def test_the_report_shows_where_the_image_changed_most(tmp_path):
    sharp = SCENES[2] - SCENES[2].mean()
    sharp[96:192, :96] *= 4
    blurred = convolve(sharp, bell(1.2), 0.01)
    with codes():
        restored = deblur(blurred, bell(1.6), report=tmp_path / "report.html")
    page, change = (tmp_path / "report.html").read_text(), (restored - blurred)[96:192, :96]
    assert page.split("From row ")[1].startswith(
        f"96, column 0. The RMS change is {rms(change):.3g}."
    )
    assert "Warning (kernel-too-wide)" in page and "The kernel as used" in page
    assert page.count("data:image/png") == 4 + 3
