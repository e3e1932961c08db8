import numpy as np
import pytest
import torch
from filtering.cases import convolve_field, rms, widening
from scipy import ndimage
from scipy.optimize import minimize, minimize_scalar
from skimage import data, restoration
from support import convolve, gaussian, scene

from blurid import Potential, deblur
from blurid.filtering.kernels import as_field
from blurid.filtering.tiles import TILE_SIDES
from blurid.optim.potentials import NAMES
from blurid.rasters.opening import open_raster
from blurid.restoration.api import METHODS
from blurid.restoration.methods import EdgePreserving
from blurid.restoration.periodogram import survey
from blurid.restoration.spectrum import BandModel, Curve, Spectra
from blurid.simulation import preset

PHOTO = data.camera()[60:300, 140:380] / 255
every_method = pytest.mark.parametrize("method", METHODS)


def observed(sharp, kernel, noise):
    """The truth and its blur, cropped so that unseen ground leaks in at the borders."""
    inner = (slice(12, -12),) * 2
    return sharp[inner], convolve(sharp, kernel, noise)[inner]


def decibels(worse, better):
    return 20 * np.log10(worse / better)


@pytest.mark.parametrize("name", ["smooth", "narrow", "defocus", "motion"])
@pytest.mark.parametrize("noise", [0.03, 0.005])
def test_untuned_against_scikit_image_at_its_best_weight(name, noise):
    kernel = preset(name)
    sharp, blurred = observed(PHOTO, kernel, noise)
    padded = np.pad(blurred, 52, "symmetric")

    def peer_error(exponent):
        restored = restoration.wiener(padded, kernel, 10**exponent, clip=False)
        return rms(restored[52:-52, 52:-52] - sharp)

    peer = minimize_scalar(peer_error, bounds=(-5, 2), options={"xatol": 0.05}).fun
    assert decibels(peer, rms(deblur(blurred, kernel) - sharp)) > 0.3
    assert decibels(peer, rms(deblur(blurred, kernel, method="wiener") - sharp)) > -0.3


def test_wiener_nears_the_ideal_filter_when_the_sharp_sensor_fades_at_nyquist():
    shape, kernel, noise = (256, 256), preset("narrow"), 0.002
    down, across = np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1])
    fading = np.exp(-24 * (down**4 + across**4))
    sharp = np.fft.irfft2(np.fft.rfft2(scene(shape)) * fading)
    blurred = ndimage.convolve(sharp, kernel, mode="wrap")
    blurred += noise * np.random.default_rng(1).standard_normal(shape)

    power = (fading / (np.hypot(down, across) + 0.01)) ** 2
    power *= np.mean(abs(np.fft.rfft2(sharp - sharp.mean())) ** 2 / power) / sharp.size
    response = np.fft.rfft2(np.roll(np.pad(kernel, (0, shape[0] - 21)), -10, (0, 1)))
    ideal = response.conj() / (abs(response) ** 2 + noise**2 / power)
    least = rms(np.fft.irfft2(np.fft.rfft2(blurred) * ideal) - sharp)
    errors = deblur(blurred, kernel, method="wiener") - sharp
    assert decibels(rms(errors[8:-8, 8:-8]), least) < 0.3


@pytest.mark.parametrize("noise", [0.03, 0.005])
def test_richardson_lucy_stops_near_its_best(noise):
    kernel = gaussian((11, 11))
    sharp, blurred = observed(PHOTO[:140, :140], kernel, noise)
    chosen, *fixed = (
        rms(deblur(blurred, kernel, method="richardson-lucy", iterations=count) - sharp)
        for count in (None, 2, 4, 8, 16, 32, 64)
    )
    assert decibels(chosen, min(fixed)) < 0.3


@pytest.mark.parametrize("penalty", NAMES)
def test_every_potential_beats_the_linear_filter_on_edges(penalty):
    kernel = gaussian((11, 11))
    sharp, blurred = observed(PHOTO[:140, :140], kernel, 0.02)
    linear = rms(deblur(blurred, kernel, method="wiener") - sharp)
    assert decibels(linear, rms(deblur(blurred, kernel, penalty=penalty) - sharp)) > 0.3


def test_edge_preserving_minimises_its_criterion():
    shape, kernel, noise = (24, 20), gaussian((5, 5)), 0.1
    blurred = convolve(5 * PHOTO[40:64, 90:110], kernel, noise)
    spectra = Spectra.of(
        torch.from_numpy(kernel), BandModel(0, 1, noise, Curve(-1, -1.3, 0, -0.5)), shape
    )
    method = EdgePreserving(400, Potential.named("hyperbolic"), 0.3, 4.0)
    restored = method.prepare(spectra)(torch.from_numpy(blurred))

    delta = 0.3 * torch.fft.irfft2(1 - spectra.unexplained, shape)[0, 0].sqrt()
    pool = torch.tensor([1.0, 2, 1], dtype=torch.float64) / 4

    def criterion(pixels):
        x = torch.tensor(pixels.reshape(shape), requires_grad=True)
        fitted, white = (
            torch.fft.irfft2(torch.fft.rfft2(x) * response, shape)
            for response in (spectra.transfer, spectra.whitening.sqrt())
        )
        energy = (white.roll(-1, 0) - white) ** 2 + (white.roll(-1, 1) - white) ** 2
        wrapped = torch.nn.functional.pad(energy[None], (1, 1, 1, 1), "circular")
        pooled = torch.nn.functional.conv2d(wrapped, torch.outer(pool, pool)[None, None])
        misfit = (fitted - torch.from_numpy(blurred)).square().sum() / (2 * noise**2)
        value = misfit + 4 * delta**2 * (1 + pooled / delta**2).sqrt().sum()
        return value.item(), torch.autograd.grad(value, x)[0].numpy().ravel()

    options = {"ftol": 1e-14, "gtol": 1e-8}
    best = minimize(criterion, blurred.ravel(), jac=True, method="L-BFGS-B", options=options)
    np.testing.assert_allclose(restored.ravel(), best.x, atol=1e-4)


@pytest.mark.parametrize("name", ["smooth", "narrow", "defocus", "motion"])
@pytest.mark.parametrize("noise", [0.03, 0.005])
@pytest.mark.parametrize("missing", [0, 0.05])
def test_noise_is_estimated(name, noise, missing):
    _, blurred = observed(PHOTO, preset(name), noise)
    blurred[np.random.default_rng(0).random(blurred.shape) < missing] = np.nan
    found = survey(open_raster(blurred), 0, as_field(preset(name))).model
    assert found.noise * found.contrast == pytest.approx(noise, rel=0.12)


@pytest.mark.parametrize("filler", [np.nan, 0.5])
def test_noise_is_found_in_a_small_part_of_a_large_image(filler):
    kernel, image = gaussian((11, 11)), np.full((2500, 2500), filler, "f4")
    image[1180:1564, 1190:1574] = convolve(scene((384, 384)), kernel, 0.02)
    found = survey(open_raster(image), 0, as_field(kernel)).model
    assert found.noise * found.contrast == pytest.approx(0.02, rel=0.12)


@every_method
@pytest.mark.parametrize(("name", "noise"), [("smooth", 0.005), ("motion", 0.03)])
def test_tiles_leave_no_seams(method, name, noise, monkeypatch):
    _, blurred = observed(PHOTO, preset(name), noise)
    blurred[100:125, 90:120] = np.nan
    whole = deblur(blurred, preset(name), method=method)
    monkeypatch.setitem(TILE_SIDES, "cpu", 112)
    difference = (deblur(blurred, preset(name), method=method) - whole)[np.isfinite(whole)]
    assert rms(difference) < 0.03 * noise
    assert abs(difference).max() < 0.5 * noise


@every_method
def test_borders_and_nodata_do_not_ring(method):
    kernel = preset("defocus")
    # A slope makes the ends of the image differ, and its level is far from any filler.
    ground = scene((200, 200)) + np.linspace(10, 12, 200)
    sharp, blurred = observed(ground, kernel, 0.01)
    rows, columns = np.indices(blurred.shape)
    holes = (rows + columns / 2 < 50) | (np.hypot(rows - 110, columns - 100) < 15)
    errors = deblur(np.where(holes, np.nan, blurred), kernel, method=method) - sharp
    distance = ndimage.distance_transform_edt(np.pad(~holes, 1))[1:-1, 1:-1]
    for near, far in [(0, 4), (4, 10), (10, 20)]:
        ring = (distance > near) & (distance <= far)
        assert rms(errors[ring]) < 1.2 * rms(errors[distance > 20])
        assert rms(errors[ring]) < rms((blurred - sharp)[ring])


def test_a_blur_without_noise_is_undone_up_to_the_borders():
    kernel = preset("narrow")
    sharp, blurred = observed(PHOTO, kernel, 0)
    assert rms(deblur(blurred, kernel) - sharp) < 0.1 * rms(blurred - sharp)


@every_method
def test_a_field_beats_the_single_kernel(method):
    sharp = np.hstack([PHOTO[:120], PHOTO[:120, ::-1]])
    noise = 0.01 * np.random.default_rng(0).standard_normal(sharp.shape)
    blurred = convolve_field(sharp, widening((1, 24), (21, 21), 1.5)) + noise
    field = widening((1, 4), (21, 21), 1.5)
    single, varying = (
        rms(deblur(blurred, kernel, method=method) - sharp)
        for kernel in (field.mean((0, 1)), field)
    )
    assert decibels(single, varying) > 0.3


def test_equal_cells_blend_into_the_single_kernel():
    kernel = gaussian((11, 11))
    _, blurred = observed(PHOTO, kernel, 0.02)
    difference = deblur(blurred, np.tile(kernel, (2, 3, 1, 1))) - deblur(blurred, kernel)
    assert abs(difference).max() < 0.2 * 0.02
