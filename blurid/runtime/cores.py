"""How many cores and how much memory this process may use. Nothing here imports torch."""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

MOST_THREADS = 8
"""Each holds a tile in memory."""

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def cores() -> int:
    """Those that it may run on, or fewer if a container or a scheduler rations its CPU time."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(math.ceil(min([allowed or 1, *_quotas()])), 1)


def library_threads() -> int:
    """How many threads a codec may start. Like torch, it heeds ``OMP_NUM_THREADS``."""
    stated = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cores(), MOST_THREADS, (stated.isdecimal() and int(stated)) or MOST_THREADS)


def free_host_memory() -> int:
    """The bytes left by the machine, the control groups and ``ulimit``, whichever are fewest."""
    import psutil

    left = [psutil.virtual_memory().available, *_memory_left()]
    if hasattr(psutil, "RLIMIT_AS"):
        used = (process := psutil.Process()).memory_info()
        for kind, size in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                left.append(limit - size)
    return max(min(left), 0)


def _quotas() -> Iterator[float]:
    """In cores."""
    for folder, old in _groups("cpu"):
        names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if old else ("cpu.max",)
        words = " ".join(_text(folder / name) for name in names).split()
        if len(words) == 2 and all(word.isdecimal() for word in words):
            yield int(words[0]) / int(words[1])


def _memory_left() -> Iterator[int]:
    """A group's use includes cached files, which the system gives up on demand."""
    for folder, old in _groups("memory"):
        names = ("limit_in_bytes", "usage_in_bytes") if old else ("max", "current")
        limit, used = (_text(folder / f"memory.{name}").strip() for name in names)
        if limit.isdecimal():
            lines = rf"^{'total_' * old}(?:in)?active_file (\d+)"
            cached = sum(map(int, re.findall(lines, _text(folder / "memory.stat"), re.M)))
            yield int(limit) - int(used or 0) + cached


def _groups(controller: str) -> Iterator[tuple[Path, bool]]:
    """This process's control group and each above it, and whether they are of version 1."""
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(group.lstrip("/"))
            for part in (own, *own.parents):
                yield _CGROUPS / controllers / part, bool(controllers)


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
