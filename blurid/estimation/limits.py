"""How large a problem may be, checked before anything is allocated."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

import torch

from blurid.convolution.packed import Packing
from blurid.runtime.devices import free_memory
from blurid.runtime.errors import InputError
from blurid.runtime.threads import one_thread_each

MOST_TAPS = 81 * 81
MOST_GRID_SIDE = 32
MOST_BANDS = 256
MOST_RATIO = 16
MOST_BLOCKS = 1 << 24
MOST_MOMENT_BYTES = 8 << 30

LARGE_TAPS = 35 * 35
"""Beyond this, the N x N tables take more time and memory than the pixels do."""

_MOST_SERIAL_TAPS = 29 * 29
_WORKING_TABLES = 24  # N x N matrices alive at once while blocks are measured or priors compared.


def threads_for(size: Sequence[int]) -> AbstractContextManager[None]:
    """A block for fitting a window. Only large matrices are worth sharing among threads."""
    return one_thread_each() if math.prod(size) <= _MOST_SERIAL_TAPS else nullcontext()


def table_bytes(taps: int) -> int:
    return 8 * (taps + 2) ** 2


def fold_count(taps: int, kernels: int) -> int:
    """How many folds each kernel's moments are kept in: more are better, and cost memory.

    It is a square, because in a grid the folds are the rows and columns of parts of a cell.
    """
    each = kernels * table_bytes(taps)
    return 16 if 16 * each <= 256 << 20 else 9 if 9 * each <= 2 << 30 else 4


def check_limits(
    size: tuple[int, int], grid: tuple[int, int], bands: int, ratio: int, device: torch.device
) -> None:
    taps, kernels = math.prod(size), math.prod(grid) * bands
    if taps > MOST_TAPS:
        raise InputError(
            f"a {size[0]} x {size[1]} kernel has {taps} taps, and the limit is {MOST_TAPS} "
            "(81 x 81); choose a smaller --size"
        )
    if max(grid) > MOST_GRID_SIDE:
        raise InputError(
            f"the limit is {MOST_GRID_SIDE} grid cells a side, got {grid[0]}x{grid[1]}"
        )
    if bands > MOST_BANDS:
        raise InputError(f"the limit is {MOST_BANDS} bands, got {bands}; pick some with --band")
    if ratio > MOST_RATIO:
        raise InputError(
            f"the limit on the ratio of pixel sizes is {MOST_RATIO}, got {ratio}; "
            "average the sharp image down first"
        )
    # A stride rounds the window up to whole blurred pixels while a block is measured.
    measured = math.prod(ratio * math.ceil(side / ratio) for side in size)
    stored = kernels * fold_count(taps, kernels) * 8 * math.prod(Packing(size, ratio).shape)
    needed = stored + (_WORKING_TABLES + 8 * bands) * table_bytes(measured)
    limit = min(MOST_MOMENT_BYTES + needed - stored, free_memory(device))
    if needed > limit:
        raise InputError(
            f"{kernels} kernel(s) of {size[0]} x {size[1]} need {needed / 2**30:.1f} GiB of memory "
            f"on {device}, over the limit of {limit / 2**30:.1f} GiB; choose a smaller --size or "
            "--grid, or fewer bands with --band"
        )
