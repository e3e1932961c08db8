import io
import sys
from types import SimpleNamespace

import click
import psutil
import pytest
import torch

from blurid import BluridWarning, InputError
from blurid.cli.shared import run
from blurid.runtime import cores
from blurid.runtime.devices import HOST, choose_device, free_memory, memory_advice
from blurid.runtime.threads import in_threads, own_settings


def test_what_torch_holds_idle_counts_as_free(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (100, 1000))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 700)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 200)
    assert free_memory(torch.device("cuda")) == 600


def test_a_card_that_torch_has_no_kernels_for_is_not_used(tally, monkeypatch):
    def launch(*arguments, **options):
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device")

    monkeypatch.setattr(torch, "ones", launch)
    with pytest.warns(BluridWarning, match="no kernel image.*so the CPU is used"):
        assert choose_device("auto") == HOST
    with pytest.raises(InputError, match=r"no kernel image.*--device cpu"):
        choose_device("cuda")


@pytest.mark.parametrize(("current", "rank", "index"), [(2, "0", 2), (0, "1", 1), (0, "4", 1)])
def test_cuda_means_the_callers_device_in_every_thread(tally, monkeypatch, current, rank, index):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: current)
    monkeypatch.setenv("LOCAL_RANK", rank)
    assert choose_device("cuda") == choose_device("auto") == torch.device("cuda", index)


def test_threads_work_on_the_callers_stream(monkeypatch):
    taken = []
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda: "the caller's")
    monkeypatch.setattr(torch.cuda, "set_stream", taken.append)
    assert list(in_threads(lambda _: list(taken), [0], 1)) == [["the caller's"]]


@pytest.mark.filterwarnings("ignore:.*CUDA is not available")
def test_the_callers_cuda_autocast_is_set_aside():
    torch.set_autocast_enabled("cuda", True)
    try:
        with own_settings():
            assert not torch.is_autocast_enabled("cuda")
        assert torch.is_autocast_enabled("cuda")
    finally:
        torch.set_autocast_enabled("cuda", False)


@pytest.mark.parametrize(
    ("membership", "folder", "limit", "used", "prefix"),
    [
        ("0::/job/step", "job", "max", "current", ""),
        ("4:memory:/job/step", "memory/job", "limit_in_bytes", "usage_in_bytes", "total_"),
    ],
)
def test_a_control_group_limits_free_memory(
    tmp_path, monkeypatch, membership, folder, limit, used, prefix
):
    (tmp_path / folder / "step").mkdir(parents=True)
    (tmp_path / "membership").write_text(membership)
    (tmp_path / folder / "step" / f"memory.{limit}").write_text("max\n")
    stat = f"anon 5\n{prefix}inactive_file 200\n{prefix}active_file 30"
    for name, text in {limit: 9000, used: 5000, "stat": stat}.items():
        (tmp_path / folder / f"memory.{name}").write_text(f"{text}\n")
    monkeypatch.setattr(cores, "_CGROUPS", tmp_path)
    monkeypatch.setattr(cores, "_MEMBERSHIP", tmp_path / "membership")
    assert free_memory(HOST) == 4230


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="the system has no such limit")
def test_ulimit_limits_free_memory(monkeypatch):
    limits = {psutil.RLIMIT_AS: (9000, 9000), psutil.RLIMIT_DATA: (psutil.RLIM_INFINITY,) * 2}
    monkeypatch.setattr(psutil.Process, "rlimit", lambda _, kind: limits[kind])
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(vms=7000, data=1))
    assert free_memory(HOST) == 2000


def test_running_out_of_host_memory_has_a_remedy():
    with pytest.raises(MemoryError, match="try less"), memory_advice("less"):
        torch.empty(1 << 60, dtype=torch.uint8)


def test_a_console_with_few_signs_gets_them_spelled(monkeypatch):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1251"))
    monkeypatch.setattr(sys, "argv", ["say"])
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("warnings.showwarning", None)
    with pytest.raises(SystemExit, match="0"):
        run(click.Command("say", callback=lambda: click.echo("R² ± Ж 日")))
    assert console.buffer.getvalue().decode("cp1251") == "R^2 ± Ж \\u65e5\n"
