"""Every command and script that takes --device, on a GPU against the CPU."""

import csv
import re
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module

import numpy as np
import pytest
import tifffile
import torch
from cli.in_process import invoke
from estimation.pairs import BLURRED, GROUND, KERNEL, PRIOR, SHARP
from support import ROOT, convolve, error

import gpu_check
from experiments.benchmark.contest import Contest
from experiments.edges.scenes import sensor, slanted_edge

QUICK = f"--config {ROOT / 'configs' / 'paper_quick.toml'} --side 128"


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    arrays = {"sharp": SHARP, "blurred": BLURRED, "kernel": KERNEL}
    arrays["edge"] = slanted_edge(sensor((0.6, 0.6)), 100, seed=0)
    arrays["shaken"] = convolve(GROUND[:128, :128], np.eye(5) / 5, 0.002)
    for name, array in arrays.items():
        np.save(tmp_path / name, array)
    monkeypatch.chdir(tmp_path)
    # A new process would not inherit the emulated device.
    monkeypatch.setattr(
        "experiments.metering.ProcessPoolExecutor", lambda *_: ThreadPoolExecutor(1)
    )


@pytest.fixture
def callers_modes(gpu, monkeypatch):
    """Autocast and deterministic mode. In that, CUDA refuses a median that returns an index."""

    def refusing(plain):
        def call(tensor, *arguments, **options):
            assert not (tensor.is_cuda and (arguments or options)), "it is not deterministic"
            return plain(tensor, *arguments, **options)

        return call

    for name in ("median", "nanmedian"):
        monkeypatch.setattr(torch.Tensor, name, refusing(getattr(torch.Tensor, name)))
    with torch.autocast("cuda"):
        yield


def command(name):
    return getattr(import_module(f"blurid.cli.{name}"), name)


def script(name):
    module = import_module(name)
    return getattr(module, "main", None) or module.benchmark


def on_both(program, line):
    """What it prints for the CPU and for the GPU. {} in `line` is the name of the device."""
    outputs = []
    for device in ("cpu", "cuda"):
        status, stdout, stderr = invoke(program, *line.format(device).split(), "--device", device)
        assert status == 0, stderr
        outputs.append(stdout)
    return outputs


def last_column(text):
    return [float(found) for found in re.findall(r"\s([-+]?\d+\.\d+)$", text, re.MULTILINE)]


@pytest.mark.parametrize(
    ("name", "line", "tolerance"),
    [
        ("estimate", "sharp.npy blurred.npy --report {0}.html --difference {0}-left.tif", 1e-6),
        ("measure", "edge.npy", 1e-6),
        ("measure", "shaken.npy --method blind --size 7", 0.02),
        ("simulate", "sharp.npy --kernel motion --noise 0.01", 1e-6),
        ("deblur", "blurred.npy --kernel kernel.npy", 1e-4),
    ],
)
def test_a_command_writes_the_same_file_on_a_gpu(name, line, tolerance, callers_modes):
    on_both(command(name), line + " -o {0}.tif")
    assert error(tifffile.imread("cuda.tif"), tifffile.imread("cpu.tif")) < tolerance


def test_the_demo_finds_its_kernel_on_a_gpu(gpu, monkeypatch):
    monkeypatch.setattr(import_module("blurid.cli.demo"), "_archive", id)  # It takes no device.
    status, stdout, _ = invoke(command("demo"), "--device", gpu)
    assert status == 0
    assert float(re.search(r"against the truth: ([.\d]+\d)", stdout)[1]) < 0.05


@pytest.mark.parametrize(
    ("name", "flags", "table"),
    [
        ("compare_solvers", "--passes 2", "solvers"),
        ("sweep_block_size", "--sides 64", "block_sizes"),
    ],
)
def test_an_experiment_ends_at_the_same_error_on_a_gpu(name, flags, table, gpu, tmp_path):
    on_both(script(name), f"{QUICK} {flags} -o {{}}")
    ends = []
    for device in ("cpu", "cuda"):
        with (tmp_path / device / f"{table}.csv").open() as file:
            ends.append({row["run"]: float(row["error"]) for row in csv.DictReader(file)})
    assert ends[1] == pytest.approx(ends[0], rel=1e-3)


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("benchmark", "sharp.npy blurred.npy --truth kernel.npy --only large --large-size 11"),
        ("benchmark_scale", "giants --side 512 --only sizes --size 11"),
        ("benchmark_deblur", "sharp.npy --crop 64 --noise 0.03 --only quality --method wiener"),
    ],
)
def test_a_benchmark_finds_the_same_errors_on_a_gpu(name, line, gpu, monkeypatch):
    # One run of a small window, with no grid, will do.
    monkeypatch.setattr("experiments.benchmark.contest.seconds_of", lambda work: 1.0)
    ours = Contest.ours
    monkeypatch.setattr(Contest, "ours", lambda self, **options: ours(self, size=9, **PRIOR))
    on_cpu, on_gpu = map(last_column, on_both(script(name), line))
    assert on_cpu
    assert on_gpu == pytest.approx(on_cpu, abs=0.011 if name == "benchmark_deblur" else 2e-4)


@pytest.mark.parametrize(("limit", "status", "verdict"), [(1e-4, 0, "agree"), (-1, 1, "DIFFER")])
def test_the_gpu_check_tells_whether_the_devices_agree(limit, status, verdict, gpu, monkeypatch):
    work = gpu_check.cases(128, 21)["deblur --method wiener" if status else "estimate"][0]
    monkeypatch.setattr(gpu_check, "cases", lambda *_: {"one": (work, limit)})
    monkeypatch.setattr(gpu_check, "seconds_of", lambda work: 1.0)
    outcome = invoke(gpu_check.main)
    assert (outcome.status, outcome.stdout.split()[-1]) == (status, verdict)
