import numpy as np
import pytest
import torch
from estimation.pairs import BLURRED, GROUND, KERNEL, SHARP, clouded, estimate, least_squares
from support import convolve, error, scene

import blurid


def test_the_callback_sees_the_kernel_converge_and_can_stop():
    seen = []

    def watch(progress):
        seen.append((progress.blocks, progress.total_blocks, error(progress.kernel, KERNEL)))
        return progress.blocks == 20

    fit = blurid.estimate(SHARP, BLURRED, size=9, block_size=32, callback=watch)
    assert [row[:2] for row in seen] == [(n, 42) for n in range(1, 21)]
    assert seen[-1][2] < 0.02
    assert (fit.origin["blocks"], fit.origin["total_blocks"]) == (20, 42)
    assert 0.4 < fit.bands[0].pixels / (192 * 222) < 0.5


def test_an_error_in_the_callback_reaches_the_caller_and_threads_are_given_back():
    threads = torch.get_num_threads()
    with pytest.raises(ZeroDivisionError):
        blurid.estimate(SHARP, BLURRED, size=9, callback=lambda progress: 1 / 0)
    assert torch.get_num_threads() == threads


def test_a_tolerance_stops_early_and_is_met():
    blurred = convolve(GROUND, KERNEL, 0.01)
    fit = blurid.estimate(GROUND, blurred, size=9, block_size=48, tolerance=0.03)
    assert fit.origin["blocks"] < fit.origin["total_blocks"] / 2
    assert error(fit.kernel, KERNEL) < 0.03


class TestRefit:
    def test_a_new_prior_needs_no_new_pass(self):
        again = blurid.refit(blurid.estimate(SHARP, BLURRED, size=9).moments, lam=0)
        assert error(again.kernel, least_squares(SHARP, BLURRED, (9, 9))[0]) < 1e-7

    def test_scenes_in_their_own_units_add_up_to_a_better_kernel(self):
        fits = []
        for seed in range(6):
            sharp = scene((100, 100), seed)
            blurred = (1 + seed) * convolve(sharp, KERNEL, 0.005, 9 + seed) + 10 * seed
            fits.append(estimate(100**seed * sharp, blurred, size=9, lam=0))
        joint = blurid.refit(sum(fit.moments for fit in fits), lam=0)
        assert joint.bands[0].pixels == 6 * 92**2
        assert error(joint.kernel, KERNEL) < 0.55 * np.mean([error(f.kernel, KERNEL) for f in fits])
        assert (joint.bands[0].gain, joint.bands[0].noise) == pytest.approx((1, 0.005), rel=0.05)

    def test_unlike_moments_are_refused(self):
        one, other = (estimate(SHARP, BLURRED, size=side, lam=0).moments for side in (7, 9))
        with pytest.raises(blurid.InputError, match="differ in size"):
            one + other


def test_running_out_of_gpu_memory_names_a_remedy(monkeypatch):
    def exhausted(*arguments):
        raise torch.OutOfMemoryError

    monkeypatch.setattr("blurid.estimation.sweep.measuring.Meter.weigh", exhausted)
    with pytest.raises(MemoryError, match="--block-size"):
        blurid.estimate(SHARP, BLURRED, size=9)


def test_the_callers_torch_settings_change_nothing():
    sharp, blurred = GROUND[:300, :300], clouded(convolve(GROUND, KERNEL, 0.01), 0.1)[0][:300, :300]
    usual = estimate(sharp, blurred, size=9).kernel
    torch.set_default_dtype(torch.float64)
    try:
        in_double = estimate(sharp, blurred, size=9).kernel
    finally:
        torch.set_default_dtype(torch.float32)
    with torch.inference_mode():
        in_inference = estimate(torch.tensor(sharp), blurred, size=9).kernel
    with torch.autocast("cpu"):
        in_autocast = estimate(sharp, blurred, size=9).kernel
    for kernel in (in_double, in_inference, in_autocast):
        assert error(kernel, usual) < 1e-6
    assert not usual.is_inference()
