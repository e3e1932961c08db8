"""An archive of pairs whose blur drifts, and what it costs to work through one."""

import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import tifffile
from scipy import ndimage

DRIFT = 0.05
"""Of the blur's width, in a year."""

_START, _YEARS = date(2020, 1, 1), 4
_SIGMAS = np.array([1.3, 1.1])
_SCATTER = 0.01  # Of the width between scenes, as focus follows the temperature.


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    memory: int
    """The most that all its processes held together, with shared pages counted once."""


def make_archive(folder: Path, count: int, side: int, seed: int = 0) -> Path:
    """Pairs of different scenes over four years, and their list. A second call reuses them."""
    folder = folder / f"{count}-of-{side}-seed-{seed}"
    if (listing := folder / "pairs.csv").exists():
        return listing
    folder.mkdir(parents=True, exist_ok=True)
    random, lines = np.random.default_rng(seed), ["sharp,blurred,date"]
    frequency = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
    for n, days in enumerate(np.sort(random.integers(0, 365 * _YEARS, count)).tolist()):
        ground = np.fft.irfft2(np.fft.rfft2(random.normal(size=(side, side))) / (frequency + 0.01))
        sharp = (5000 + 600 * ground / ground.std()).round()
        width = (1 + DRIFT) ** (days / 365.25) * random.normal(1, _SCATTER)
        blurred = ndimage.gaussian_filter(sharp, width * _SIGMAS) + random.normal(0, 6, sharp.shape)
        for name, image in ((f"sharp{n}.tif", sharp), (f"blurred{n}.tif", blurred)):
            tifffile.imwrite(folder / name, image.round().astype("u2"))
        lines.append(f"sharp{n}.tif,blurred{n}.tif,{_START + timedelta(days)}")
    listing.write_text("\n".join(lines) + "\n")
    return listing


def cost_of(arguments: Sequence[object]) -> Cost:
    """Of ``blurid`` with these arguments, from the start of Python to its end."""
    command = [sys.executable, "-m", "blurid", *map(str, arguments), "--quiet", "--overwrite"]
    start, memory, used = time.perf_counter(), 0, dict[int, float]()
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            used |= {each.pid: sum(each.cpu_times()[:2]) for each in family}
            sizes = [each.memory_full_info() for each in family]
            memory = max(memory, sum(getattr(size, "pss", size.uss) for size in sizes))
        with suppress(psutil.TimeoutExpired):
            if status := process.wait(0.25):
                raise subprocess.CalledProcessError(status, command)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return Cost(time.perf_counter() - start, sum(used.values()), memory)
