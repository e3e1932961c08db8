"""Cores are shared out within the quota, and the caller's settings stay the caller's."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from rasters.deliveries import BLURRED, SHARP

import blurid
from blurid.runtime import cores, threads
from blurid.runtime.threads import (
    map_ahead,
    one_thread_each,
    own_settings,
    own_threads,
    together,
    using_threads,
)


def in_a_new_thread():
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(torch.get_num_threads).result()


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_a_quota_limits_the_cores(tmp_path, monkeypatch, membership, files, expected):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cores, "_CGROUPS", tmp_path)
    monkeypatch.setattr(cores, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(64)), raising=False)
    assert cores.cores() == expected


def test_torch_is_held_to_the_cores(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 2)
    with using_threads(5):
        with own_settings():
            assert torch.get_num_threads() == 2
        assert torch.get_num_threads() == 5


def test_lending_threads_changes_no_other_thread():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        for count in map_ahead(lambda _: torch.get_num_threads(), range(6)):
            with threads._SETTING:  # A worker may still be starting.
                assert (count, in_a_new_thread()) == (1, 3)
        assert (torch.get_num_threads(), in_a_new_thread()) == (3, 3)
    finally:
        torch.set_num_threads(before)


def test_openblas_has_one_thread_until_the_last_of_two_overlapping_blocks_ends():
    def counts():
        return {each["num_threads"] for each in threads._openblas().info()}

    if not counts():
        pytest.skip("NumPy is not built on OpenBLAS with threads of its own")
    first, second = threads._LONE_BLAS, threads.one_thread_each()
    with threads._openblas().limit(limits=2):
        first.__enter__()
        with second:
            first.__exit__()
            assert counts() == {1}
        assert counts() == {2}


def test_a_callback_sees_the_callers_settings():
    def settings():
        return torch.get_num_threads(), torch.backends.cudnn.allow_tf32

    with using_threads(2):
        before, seen = settings(), set()
        blurid.estimate(SHARP, BLURRED, size=5, lam=0, callback=lambda _: seen.add(settings()))
        assert seen == {before} == {settings()}


@pytest.mark.parametrize(
    ("stated", "expected"), [("", 6), ("2", 2), ("3,1", 3), ("64", 6), ("0", 6)]
)
def test_codecs_heed_the_quota_and_the_variable(monkeypatch, stated, expected):
    monkeypatch.setattr(cores, "cores", lambda: 6)
    monkeypatch.setenv("OMP_NUM_THREADS", stated)
    assert cores.library_threads() == expected


def test_with_one_thread_for_each_operation_two_pieces_of_work_still_run_side_by_side():
    barrier = threading.Barrier(2, timeout=20)

    def meet():
        barrier.wait()
        return own_threads()

    with using_threads(2):
        with one_thread_each():
            assert (own_threads(), *together(meet, meet)) == (1, 1, 1)
        assert own_threads() == 2
