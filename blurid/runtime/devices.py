"""Choosing a device, and moving pixels to it."""

import ctypes
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from blurid.runtime.cores import free_host_memory
from blurid.runtime.diagnostics import warn
from blurid.runtime.errors import InputError

HOST = torch.device("cpu")

_CACHE_BYTES = 1 << 20


def choose_device(name: str | torch.device) -> torch.device:
    """The device called ``auto``, ``cpu``, ``cuda`` or ``cuda:N``, checked to work.

    A GPU always gets its index, since each thread has a current device of its own.
    """
    name = str(name).lower()
    kind, colon, index = name.partition(":")
    if name != "auto" and (kind not in ("cpu", "cuda") or (colon and not index.isdecimal())):
        raise InputError(f"device must be auto, cpu, cuda or cuda:N, got {name!r}")
    if kind == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return HOST
    if kind == "cuda" and int(index or 0) >= (count := torch.cuda.device_count()):
        raise InputError(f"device {name} is not available: torch finds {count} CUDA devices")
    try:
        device = torch.device("cuda", int(index) if index else _own_gpu())
        torch.ones(1, device=device)  # Torch also counts cards that it has no kernels for.
    except (RuntimeError, AssertionError) as error:
        cause = f"torch cannot run on the GPU ({str(error).strip().splitlines()[0]})"
        remedy = "install a build of torch for this card, or pass --device cpu"
        if name != "auto":
            raise InputError(f"device {name} is not available: {cause}; {remedy}") from error
        warn("gpu-unusable", f"{cause}, so the CPU is used; {remedy}")
        return HOST
    return device


def _own_gpu() -> int:
    """The one that the calling thread has selected, or else the one that ``torchrun`` names."""
    rank = int(os.environ.get("LOCAL_RANK", 0))
    return torch.cuda.current_device() or rank % max(torch.cuda.device_count(), 1)


def free_memory(device: torch.device) -> int:
    """The bytes that can still be allocated on `device`."""
    if device.type == "cuda":
        # The driver counts all that torch's allocator holds as used, though part of it is idle.
        idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + idle
    return free_host_memory()


def batch_bytes(device: torch.device) -> int:
    """How much to work on at once: what fits a core's cache, or enough to keep a GPU busy."""
    return max(_CACHE_BYTES, free_memory(device) // 64) if device.type == "cuda" else _CACHE_BYTES


def allocate(like: Tensor, *shape: int, zeroed: bool = False) -> Tensor:
    """A float64 tensor on the device of `like`, for a table or a block of many megabytes.

    NumPy asks the system for huge pages and torch does not, so that its memory is four times as
    quick to touch for the first time.
    """
    if like.is_cpu and math.prod(shape) > _CACHE_BYTES // 2:
        return torch.from_numpy((np.zeros if zeroed else np.empty)(shape))
    return (like.new_zeros if zeroed else like.new_empty)(shape, dtype=torch.float64)


def keep_freed_memory() -> None:
    """glibc hands freed blocks back to the system at once, and each new one costs page faults.

    It stops that for all sizes up to the largest that was ever freed, if that is under 32 MB.
    """
    np.empty(31 << 20, np.uint8)


def return_freed_memory() -> None:
    """glibc keeps what a thread has freed, where no other thread or large table can use it."""
    with suppress(AttributeError, OSError, TypeError):  # Other C libraries have no such call.
        ctypes.CDLL(None).malloc_trim(0)


def upload(array: NDArray[Any] | Tensor, device: torch.device) -> Tensor:
    """`array` on `device` in its own type. The copy to a GPU is pinned and does not wait."""
    if isinstance(array, Tensor):
        return array.to(device, non_blocking=array.is_cpu)
    if device.type == "cuda":  # A mapped file is copied once, straight into the pinned buffer.
        dtype = torch.from_numpy(np.empty(0, array.dtype)).dtype
        tensor = torch.empty(array.shape, dtype=dtype, device=HOST, pin_memory=True)
        np.copyto(tensor.numpy(), array)
    else:
        as_it_is = device.type == "cpu" and min(array.strides, default=0) >= 0
        tensor = torch.from_numpy(np.require(array, requirements=["W"] if as_it_is else ["C", "W"]))
    return tensor.to(device, non_blocking=True)


def download(*tensors: Tensor) -> list[NDArray[Any]]:
    """These on the host, for one wait. Whole numbers must be small enough for a float64."""
    flat = torch.cat([tensor.flatten().double() for tensor in tensors]).cpu()
    parts = zip(flat.split([tensor.numel() for tensor in tensors]), tensors, strict=True)
    return [part.view(like.shape).to(like.dtype).numpy() for part, like in parts]


@contextmanager
def memory_advice(remedy: str) -> Iterator[None]:
    """Turn torch's running out of memory into a `MemoryError` that says what to try."""
    try:
        yield
    except torch.OutOfMemoryError as error:
        raise MemoryError(f"the GPU is out of memory; try {remedy}, or --device cpu") from error
    except RuntimeError as error:
        if "DefaultCPUAllocator" not in str(error):  # On the host it has no class of its own.
            raise
        raise MemoryError(f"out of memory; try {remedy}") from error
