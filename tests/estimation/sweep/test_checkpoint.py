import os
import random
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from estimation.pairs import BLURRED, GROUND, SHARP, clouded, estimate
from support import ROOT, error, gaussian

import blurid
from blurid import InputError
from experiments.faults.pairs import FaultyPair

OPTIONS = {"size": 9, "block_size": 24}
CLOUDY = clouded(BLURRED, 0.1)[0]


def stop_at(count):
    return lambda progress: progress.blocks == count


@pytest.fixture(scope="module")
def whole():
    return blurid.estimate(SHARP, CLOUDY, **OPTIONS)


@pytest.fixture
def saved(tmp_path):
    estimate(SHARP, CLOUDY, **OPTIONS, checkpoint=tmp_path / "run.ckpt", callback=stop_at(30))
    return tmp_path / "run.ckpt"


def test_resuming_reads_only_the_rest_and_gives_the_same_fit(saved, whole):
    seen = []
    fit = blurid.estimate(SHARP, CLOUDY, **OPTIONS, checkpoint=saved, callback=seen.append)
    assert [progress.blocks for progress in seen] == list(range(31, 81))
    assert error(fit.kernel, whole.kernel) < 1e-9
    assert fit.bands[0].dropped == whole.bands[0].dropped
    finished = blurid.estimate(SHARP, CLOUDY, **OPTIONS, checkpoint=saved, callback=pytest.fail)
    assert error(finished.kernel, whole.kernel) < 1e-9


def test_every_correction_survives_a_checkpoint(tmp_path):
    faults = dict.fromkeys(("rotation", "vignetting", "noisy reference", "gaps"), 0.9)
    pair = FaultyPair(GROUND[400:720, 300:620], gaussian((7, 7), (0.9, 0.6)), faults)
    images, options = (pair.sharp, pair.blurred), {"size": 7, "checkpoint": tmp_path / "run.ckpt"}
    whole = estimate(*images, size=7)
    estimate(*images, **options, callback=stop_at(5))
    resumed = estimate(*images, **options)
    made = resumed.bands[0].corrections
    assert all((made.displacement, made.lighting, made.whitening, made.sharp_noise, made.plateaus))
    assert made == whole.bands[0].corrections
    assert error(resumed.kernel, whole.kernel) < 1e-9
    assert resumed.bands[0].noise == pytest.approx(whole.bands[0].noise)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_before_it_takes_effect(tmp_path, number):
    before = signal.signal(number, signal.default_int_handler)
    options = OPTIONS | {"checkpoint": tmp_path / "run.ckpt", "output": tmp_path / "k.tif"}
    try:
        with pytest.raises(KeyboardInterrupt):
            blurid.estimate(
                SHARP,
                CLOUDY,
                **options,
                callback=lambda p: p.blocks == 7 and os.kill(os.getpid(), number),
            )
        assert signal.getsignal(number) is signal.default_int_handler
    finally:
        signal.signal(number, before)
    assert os.listdir(tmp_path) == ["run.ckpt"]  # noqa: PTH208
    assert np.load(tmp_path / "run.ckpt")["done"].sum() == 7


SAVING_ALWAYS = """
import blurid.estimation.sweep.checkpoint, blurid.cli
blurid.estimation.sweep.checkpoint.Checkpoint.due = True
blurid.cli.main()
"""


def test_sigkill_at_random_moments_loses_nothing(tmp_path):
    np.save(tmp_path / "a.npy", SHARP)
    np.save(tmp_path / "b.npy", CLOUDY)
    flags = "estimate a.npy b.npy -o k.tif --size 9 --block-size 8 --checkpoint run.ckpt"
    state, moments, counts = tmp_path / "run.ckpt", random.Random(0), [0]
    for _ in range(3):
        stamp = state.exists() and state.stat().st_mtime_ns
        with subprocess.Popen(
            [sys.executable, "-c", SAVING_ALWAYS, *flags.split()], cwd=tmp_path
        ) as job:
            while job.poll() is None and (state.exists() and state.stat().st_mtime_ns) == stamp:
                time.sleep(0.005)
            time.sleep(moments.uniform(0, 0.2))
            job.kill()
        counts.append(np.load(state)["done"].sum())
    assert counts == sorted(set(counts))
    assert not (tmp_path / "k.tif").exists()
    resumed, plain = (
        estimate(SHARP, CLOUDY, size=9, block_size=8, checkpoint=path) for path in (state, None)
    )
    assert error(resumed.kernel, plain.kernel) < 1e-9
    assert not list(tmp_path.glob(".*"))


def touched(image):
    image = image.copy()
    image[150, 17] += 1e-3
    return image


@pytest.mark.parametrize(
    ("images", "options", "cause"),
    [
        ((SHARP, CLOUDY), {"size": 7}, r"other settings: size was \[9, 9\]"),
        ((SHARP, CLOUDY), {"lam": 1}, "other settings: lam"),
        ((touched(SHARP), CLOUDY), {}, "other inputs: the sharp image"),
        ((SHARP, touched(CLOUDY)), {}, "other inputs: the blurred image"),
        ((SHARP, CLOUDY), {"mask": SHARP > 0.2}, "other inputs: the mask"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_kept(saved, images, options, cause):
    before = saved.read_bytes()
    with pytest.raises(InputError, match=cause):
        blurid.estimate(*images, **OPTIONS | options, checkpoint=saved, overwrite=True)
    assert saved.read_bytes() == before


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data: data[: len(data) // 2], "damaged or truncated"),
        (lambda data: data[:39999] + bytes([data[39999] ^ 1]) + data[40000:], "damaged"),
        (lambda data: b"", "not a blurid checkpoint"),
    ],
)
def test_a_damaged_one_is_refused(saved, spoil, cause):
    saved.write_bytes(spoil(saved.read_bytes()))
    with pytest.raises(InputError, match=cause):
        blurid.estimate(SHARP, CLOUDY, **OPTIONS, checkpoint=saved)


def test_version_1_still_resumes(tmp_path):
    formats = ROOT / "tests" / "formats"
    sharp, blurred = np.load(formats / "pair.npy")
    state = shutil.copy(formats / "checkpoint-v1.npz", tmp_path)
    options, seen = {"size": 3, "lam": 0, "block_size": 16}, []
    fit = estimate(sharp, blurred, **options, checkpoint=state, callback=seen.append)
    assert seen[0].blocks == 5
    assert error(fit.kernel, estimate(sharp, blurred, **options).kernel) < 1e-9
