"""How large a problem may be, checked before anything is allocated."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

import torch

from blurid.convolution.packed import Packing
from blurid.estimation.settings import Settings
from blurid.runtime.devices import free_memory
from blurid.runtime.errors import InputError
from blurid.runtime.threads import one_thread_each

MOST_TAPS = 257 * 257
MOST_GRID_SIDE = 32
MOST_BANDS = 256
MOST_RATIO = 16
MOST_BLOCKS = 1 << 24
MOST_MOMENT_BYTES = 8 << 30

DENSE_TAPS = 31 * 31
"""Up to here an N x N table is small, and its Cholesky factor is the quickest preconditioner."""

VAST_TAPS = 65 * 65
"""Beyond this a solve is costly, so it stops once what is left is small against the noise."""

_MOST_EXACT_TAPS = 81 * 81
_MOST_PRODUCTS = 2e10
_WORKING_TABLES = 24  # Alive at once while exact blocks are measured or priors compared.


def wants_exact(settings: Settings, size: tuple[int, int]) -> bool:
    """Whether blocks should give exact tables, which make one pass enough for plain weights.

    That is for a criterion that is given in full. Least squares must be exact in its weakest
    directions too, so it takes them for larger windows.
    """
    given = settings.lam is not None and settings.delta is not None
    most = _MOST_EXACT_TAPS if settings.lam == 0 else DENSE_TAPS * given
    return not (settings.screen or settings.whiten) and math.prod(size) <= most


def affords_exact(size: tuple[int, int], weighted_pixels: int) -> bool:
    """Whether exact tables cost about a second at most. Weights of 0 and 1 cost next to nothing."""
    return (
        math.prod(size) <= DENSE_TAPS and weighted_pixels * math.prod(size) ** 2 <= _MOST_PRODUCTS
    )


def threads_for(size: Sequence[int], *, exact: bool = False) -> AbstractContextManager[None]:
    """A block for fitting a window. Only large tables are worth sharing among threads."""
    return nullcontext() if exact and math.prod(size) > DENSE_TAPS else one_thread_each()


def table_bytes(taps: int) -> int:
    return 8 * (taps + 2) ** 2


def fold_count(packing: Packing, kernels: int, *, exact: bool) -> int:
    """How many folds each kernel's sums are kept in: more are better, and cost memory.

    It is a square, because in a grid the folds are the rows and columns of parts of a cell.
    """
    each = kernels * _fold_bytes(packing, exact)
    return 16 if 16 * each <= 512 << 20 else 9 if 9 * each <= 2 << 30 else 4


def _fold_bytes(packing: Packing, exact: bool) -> int:
    return 8 * (6 * packing.taps + exact * math.prod(packing.shape))


def check_limits(
    size: tuple[int, int],
    grid: tuple[int, int],
    bands: int,
    ratio: int,
    device: torch.device,
    *,
    exact: bool,
) -> None:
    taps, kernels, packing = math.prod(size), math.prod(grid) * bands, Packing(size, ratio)
    if taps > MOST_TAPS:
        raise InputError(
            f"a {size[0]} x {size[1]} kernel has {taps} taps, and the limit is {MOST_TAPS} "
            "(257 x 257); choose a smaller --size"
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
    stored = kernels * fold_count(packing, kernels, exact=exact) * _fold_bytes(packing, exact)
    # A stride rounds the window up to whole blurred pixels while a block is measured.
    working = (
        exact * (_WORKING_TABLES + 8 * bands) * table_bytes(ratio**2 * math.prod(packing.window))
    )
    limit = min(MOST_MOMENT_BYTES + working, free_memory(device))
    if (needed := stored + working) > limit:
        raise InputError(
            f"{kernels} kernel(s) of {size[0]} x {size[1]} need {needed / 2**30:.1f} GiB of memory "
            f"on {device}, over the limit of {limit / 2**30:.1f} GiB; choose a smaller --size or "
            "--grid, or fewer bands with --band"
        )
