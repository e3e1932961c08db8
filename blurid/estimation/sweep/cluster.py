"""Sharing a sweep between processes, on ``torch.distributed``."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import TypeVar

import psutil
import torch
import torch.distributed as dist

from blurid.estimation.sweep.state import SweepState
from blurid.runtime.cores import cores
from blurid.runtime.devices import choose_device
from blurid.runtime.errors import InputError
from blurid.runtime.threads import using_threads

T = TypeVar("T")

# Ranks first meet again after the sweep, and one whose share is empty may wait for hours.
# NCCL's own limit is 10 minutes. A rank that dies is noticed at once all the same.
_PATIENCE = timedelta(days=2)


@dataclass(frozen=True)
class Cluster:
    """This process's place among those that share the work. By default it is alone."""

    device: torch.device
    rank: int = 0
    size: int = 1

    def share(self, order: Sequence[int]) -> Sequence[int]:
        """This rank's blocks: one run of the order, so that no two decode the same strips."""
        return order[
            len(order) * self.rank // self.size : len(order) * (self.rank + 1) // self.size
        ]

    def own(self, path: Path) -> Path:
        """The name under which this rank keeps its own copy of a file."""
        return path.with_name(f"{path.name}.{self.rank}-of-{self.size}") if self.size > 1 else path

    def first(self, value: T) -> T:
        """Rank 0's `value`."""
        box = [value]
        if self.size > 1:
            with _talking():
                dist.broadcast_object_list(box, 0)
        return box[0]

    def reduce(self, state: SweepState) -> None:
        """Make every rank's state the sum of all."""
        if self.size == 1:
            return
        with _talking():
            for part in (*state.folds.parts, state.plain):
                dist.all_reduce(part)
            for array in (state.maps.sums, state.done):
                total = torch.from_numpy(array).to(self.device, torch.float64, copy=True)
                dist.all_reduce(total)
                array[...] = total.cpu().numpy()

    def total(self, sums: torch.Tensor) -> torch.Tensor:
        """The sum of every rank's `sums`."""
        if self.size > 1:
            with _talking():
                dist.all_reduce(sums)
        return sums

    def wait(self) -> None:
        """Return once every rank has come this far."""
        if self.size > 1:
            with _talking():
                dist.barrier()


@contextmanager
def join(device: str | torch.device, *, distributed: bool) -> Iterator[Cluster]:
    """The caller's process group, or else one made from what ``torchrun`` sets, or none."""
    chosen = choose_device(device)
    if not distributed:
        yield Cluster(chosen)
        return
    ours = not dist.is_initialized()
    if ours and "RANK" not in os.environ:
        raise InputError("a distributed estimate needs torchrun, or a process group of yours")
    with ExitStack() as stack:
        if chosen.type == "cuda":
            chosen = choose_device(f"cuda:{_own_gpu()}") if chosen.index is None else chosen
            stack.enter_context(torch.cuda.device(chosen))
        if threads := _share_of_cores():
            stack.enter_context(using_threads(threads))
        if ours:
            with _talking():
                backend = "nccl" if chosen.type == "cuda" else "gloo"
                dist.init_process_group(backend, timeout=_PATIENCE)
            stack.callback(dist.destroy_process_group)
        yield Cluster(chosen, dist.get_rank(), dist.get_world_size())


def _own_gpu() -> int:
    """The one that the caller has selected, or else the one that the launcher names."""
    return torch.cuda.current_device() or int(os.environ.get("LOCAL_RANK", 0))


def _share_of_cores() -> int | None:
    """This rank's cores, if it was ``torchrun`` and not the user who allowed it only one."""
    ranks = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    if ranks == 1 or os.environ.get("OMP_NUM_THREADS") != "1":
        return None
    try:
        # A process's environment, as others see it, is the one that it started with.
        launcher = psutil.Process(os.getppid()).environ()
    except psutil.Error:
        return None
    return None if "OMP_NUM_THREADS" in launcher else max(cores() // ranks, 1)


@contextmanager
def _talking() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        cause = str(error).splitlines()[0]
        raise ConnectionError(
            f"lost contact with another rank, so nothing is written: {cause}"
        ) from error
