"""Estimates on a GPU: the kernel of the CPU, for few operations and waits."""

import numpy as np
import pytest
from estimation.pairs import BLURRED, GROUND, KERNEL, PRIOR, SHARP, clouded, estimate
from support import convolve, error, gaussian, scene

import blurid
from experiments.faults.pairs import FaultyPair
from experiments.gpu.counts import count

CLOUDY = clouded(BLURRED, 0.1)[0]
HOLED = np.where(scene(SHARP.shape, 5) > 0.8, np.nan, SHARP)
HAZY = BLURRED + 0.1 * scene(SHARP.shape, 7, slope=2)
NOISY = SHARP + 0.003 * np.random.default_rng(3).standard_normal(SHARP.shape)
FAULTS = {"rotation": 0.5, "vignetting": 0.8, "hot pixels": 0.5, "gaps": 0.5}
FAULTY = FaultyPair(GROUND[400:640, 300:560], KERNEL, FAULTS)

CASES = {
    "many faults": (FAULTY.sharp, FAULTY.blurred, PRIOR),
    "least squares": (SHARP, BLURRED, {"lam": 0}),
    "clouds": (SHARP, CLOUDY, {"block_size": 70}),
    "haze": (SHARP, HAZY, PRIOR),
    "holes": (HOLED, BLURRED, {"penalty": "welsch"}),
    "a noisy reference": (NOISY, BLURRED, {"sharp_noise": 0.003, **PRIOR}),
    "counts at ratio 2": ((1000 * SHARP).astype("u2"), BLURRED[::2, ::2], {"ratio": 2, **PRIOR}),
    "bands and cells": (SHARP, np.stack([CLOUDY, BLURRED]), {"grid": "1x2", "order": 3}),
    "a large window": (SHARP, BLURRED, {"size": 17}),
    "a tolerance": (SHARP, BLURRED, {"tolerance": 0.1, "block_size": 48, **PRIOR}),
}


@pytest.mark.parametrize(("sharp", "blurred", "options"), CASES.values(), ids=CASES)
def test_a_gpu_gives_the_fit_of_the_cpu(sharp, blurred, options, gpu):
    on_cpu, on_gpu = (
        estimate(sharp, blurred, device=device, **{"size": 9} | options) for device in ("cpu", gpu)
    )
    assert error(on_gpu.kernel, on_cpu.kernel) < 1e-6
    assert on_gpu.warnings == on_cpu.warnings
    assert on_gpu.bands[0].dropped == on_cpu.bands[0].dropped
    errors = [fit.bands[0].standard_errors.kernel for fit in (on_cpu, on_gpu)]
    assert errors[1] == pytest.approx(errors[0], rel=1e-3)


def test_a_checkpoint_of_a_gpu_resumes_on_the_cpu_and_its_moments_refit(gpu, tmp_path):
    options = {"size": 9, "block_size": 70, "checkpoint": tmp_path / "state.npz", **PRIOR}
    estimate(SHARP, BLURRED, device=gpu, callback=lambda now: now.blocks == 5, **options)
    resumed = estimate(SHARP, BLURRED, device="cpu", **options)
    whole = estimate(SHARP, BLURRED, device=gpu, **options | {"checkpoint": None})
    assert error(resumed.kernel, whole.kernel) < 1e-6
    assert error(blurid.refit(whole, **PRIOR).kernel, whole.kernel) < 1e-6


@pytest.mark.filterwarnings("ignore::blurid.BluridWarning")
def test_a_gpu_is_asked_for_little(monkeypatch):
    monkeypatch.setattr("blurid.estimation.run._MOST_KEPT_PIXELS", 0)  # As for a large pair.
    blurred = convolve(GROUND, gaussian((21, 21), (2.5, 1.8)), 0.02)
    blocks, stages = count(GROUND, blurred, size=21)
    assert stages["sweep"].launches <= 150 * blocks
    assert stages["sweep"].waits <= 2
    assert stages["solve"].launches < 3000
    assert stages["solve"].waits < 60


@pytest.mark.parametrize("ratio", [1, 2])
def test_more_blocks_that_need_corrections_bring_no_more_waits(ratio):
    sharp = np.where(np.isnan(HOLED), 0, 1000 * SHARP + 1).astype("u2")
    blurred = np.stack([CLOUDY, HAZY])[:, ::ratio, ::ratio].astype("f4")
    options = {"size": 6, "ratio": ratio, "nodata": 0, "block_size": 48 // ratio, **PRIOR}
    with pytest.warns(blurid.BluridWarning):
        blocks, stages = count(sharp, blurred, **options)
    assert blocks >= 20
    assert stages["sweep"].waits == len(blurred)


def test_a_small_memory_makes_more_batches_and_the_same_kernel(tally, monkeypatch):
    options = {"size": 9, "block_size": 70, "device": "cuda", **PRIOR}
    whole, waits = estimate(SHARP, CLOUDY, **options), tally.waits.total()
    tally.clear()
    monkeypatch.setattr("blurid.estimation.sweep.measuring.free_memory", lambda device: 40 << 20)
    assert error(estimate(SHARP, CLOUDY, **options).kernel, whole.kernel) < 1e-8
    assert tally.waits.total() > waits


@pytest.mark.parametrize("image", [0, 1])
def test_a_stray_nodata_value_is_refused_on_a_gpu_too(image, gpu):
    pair = [np.tile(each, (5, 5)).astype("f4") for each in (SHARP, BLURRED)]
    pair[image][30, 30] = -3.4e38  # Between the tiles of the sample.
    with pytest.raises(blurid.InputError, match=r"--nodata=-3\.4e\+38$"):
        estimate(*pair, size=3, align=False, screen=False, device=gpu)
