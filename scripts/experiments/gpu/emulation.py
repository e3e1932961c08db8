"""A CUDA device that computes on the CPU, so that the code for a GPU runs without one.

Its tensors say that they are on ``cuda:0`` and carry real values. Like a real device it refuses
mixed devices and `Tensor.numpy`. It counts the operations that would be launched and the times
that the host would wait. It cannot show streams, speed, or the rounding of CUDA's own libraries.
"""

import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cache
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

CUDA, CPU = torch.device("cuda:0"), torch.device("cpu")
MEMORY = 16 << 30

_COPIES = {"_to_copy", "copy_"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_SILENT = {"_unsafe_view", "resize_", "empty", "empty_like", "empty_strided", "new_empty"}
_WAITING = {
    *("_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount"),
    *("_unique2", "unique_dim", "unique_consecutive", "_linalg_check_errors", "_linalg_eigh"),
    *("_linalg_svd", "linalg_pinv", "linalg_lstsq", "cholesky_inverse", "cholesky_solve"),
}


@dataclass
class Tally:
    """What the device was asked for, by the name of the operation."""

    launches: Counter[str] = field(default_factory=Counter)
    waits: Counter[str] = field(default_factory=Counter)
    seconds: float = 0.0
    """The CPU time that stood in for the device, or went into emulating it."""

    def clear(self) -> None:
        self.launches, self.waits, self.seconds = Counter(), Counter(), 0.0


class DeviceTensor(Tensor):
    held: Tensor
    tally = Tally()
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @staticmethod
    def __new__(cls, held: Tensor) -> "DeviceTensor":
        with torch.inference_mode(held.is_inference()):
            tensor = Tensor._make_wrapper_subclass(
                cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=CUDA
            )
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        raise RuntimeError("a tensor has outlived the emulated GPU")

    def __del__(self) -> None:
        """Freeing the memory that stood in for the device's is no work of the host's either."""
        start = time.thread_time()
        vars(self).clear()
        self.tally.seconds += time.thread_time() - start

    def __repr__(self) -> str:  # type: ignore[override]
        return f"DeviceTensor({self.held})"

    def tolist(self) -> Any:
        return self.cpu().tolist()

    def numpy(self, *, force: bool = False) -> Any:
        if not force:
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        return self.cpu().numpy(force=True)


class _Device(TorchDispatchMode):
    """Runs each operation on the tensors that its arguments hold. Each thread has its own."""

    def __init__(self, tally: Tally, lock: threading.Lock) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.tally, self.lock = tally, lock

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Nothing is compiled, and importing the compiler takes seconds.

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        start, kwargs = time.thread_time(), kwargs or {}
        kwargs.pop("pin_memory", None)  # Without a driver, plain memory stands in for it.
        leaves = [leaf for each in (*args, *kwargs.values()) for leaf in _listed(each)]
        inside = {id(each.held): each for each in leaves if type(each) is DeviceTensor}
        if not inside and not any(map(_is_cuda, leaves)):
            self.tally.seconds += time.thread_time() - start
            return func(*args, **kwargs)
        name, composite, silent = _facts(func)
        if composite:  # In inference mode, operations arrive before they are broken into kernels.
            with self:
                return func.decompose(*args, **kwargs)

        leaving = kwargs.get("device") == CPU or (name == "copy_" and args[0].is_cpu)
        waits = _waits(name, args, kwargs, leaves) or leaving
        result = func(*_on_host(args), **{key: _on_host(each) for key, each in kwargs.items()})
        result = result if leaving else _on_device(result, inside)
        with self.lock:
            self.tally.launches[name] += not silent
            self.tally.waits.update([name] * waits)
            self.tally.seconds += time.thread_time() - start
        return result


@cache
def _facts(func: Any) -> tuple[str, bool, bool]:
    """Its name, whether it is made of other operations, and whether it launches nothing."""
    name = func.overloadpacket.__name__
    composite = func.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd)
    return name, composite, func.is_view or name in _SILENT or torch.Tag.inplace_view in func.tags


def _waits(name: str, args: Any, kwargs: dict[str, Any], leaves: list[Any]) -> bool:
    """Whether the host would wait. Raises where CUDA would refuse a tensor on the host."""
    tensors = [each for each in leaves if isinstance(each, Tensor)]
    strays = [each for each in tensors if each.is_cpu and (each.ndim or each is kwargs.get("out"))]
    if name in _COPIES:
        return bool(strays) and not (kwargs.get("non_blocking") or (len(args) > 2 and args[2]))
    if name in _INDEXING and args[0].is_cuda and not any(t is args[-1] for t in strays):
        return bool(strays) or any(t is not None and t.dtype == torch.bool for t in args[1])
    mixed = strays or (name.endswith("_") and args[0].is_cpu)
    if mixed and not (name.startswith("new_") or name.endswith("_like")):
        raise RuntimeError(f"{name} expected all tensors on one device, found cuda:0 and cpu")
    return name in _WAITING


def _listed(value: Any) -> Sequence[Any]:
    return value if isinstance(value, list | tuple) else [value]


def _is_cuda(value: Any) -> bool:
    return isinstance(value, torch.device) and value.type == "cuda"


def _on_host(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_on_host(each) for each in value]
    return value.held if isinstance(value, DeviceTensor) else CPU if _is_cuda(value) else value


def _on_device(value: Any, inside: dict[int, DeviceTensor]) -> Any:
    if isinstance(value, list | tuple):
        return type(value)([_on_device(each, inside) for each in value])
    if not isinstance(value, Tensor):
        return value
    if (tensor := inside.get(id(value))) is None:
        tensor = DeviceTensor(value)
        torch._C._set_conj(tensor, value.is_conj())
    elif (tensor.shape, tensor.stride()) != (value.shape, value.stride()):  # Reshaped in place.
        with torch._C._DisableTorchDispatch():
            tensor.data = DeviceTensor(value)
    return tensor


def _forget_tensors() -> None:
    """blurid caches a few on each device, and those of a real one must not meet these."""
    for name, module in list(sys.modules.items()):
        for value in list(vars(module).values()) if name.startswith("blurid.") else ():
            if isinstance(value, type(_facts)):
                value.cache_clear()


@contextmanager
def emulated_gpu() -> Iterator[Tally]:
    """A block in which torch has one CUDA device, in this thread and in those that start."""
    tally, lock = Tally(), threading.Lock()

    @contextmanager
    def installed() -> Iterator[None]:
        before = torch._C._only_lift_cpu_tensors()
        torch._C._set_only_lift_cpu_tensors(True)  # Or `torch.tensor` would bypass the mode.
        try:
            with _Device(tally, lock):
                yield
        finally:
            torch._C._set_only_lift_cpu_tensors(before)

    stubs: dict[str, Any] = {
        "_lazy_init": lambda: None,
        "is_available": lambda: True,
        "device_count": lambda: 1,
        "current_device": lambda: 0,
        "get_device_name": lambda device=None: "An emulated GPU",
        "device": nullcontext,
        "synchronize": lambda device=None: tally.waits.update(["synchronize"]),
        "mem_get_info": lambda device=None: (MEMORY, MEMORY),
        "memory_reserved": lambda device=None: 0,
        "memory_allocated": lambda device=None: 0,
    }
    torch._C._ensureCUDADeviceGuardSet()
    _forget_tensors()
    with ExitStack() as stack:
        stack.callback(_forget_tensors)
        stack.enter_context(patch.object(DeviceTensor, "tally", tally))
        stack.enter_context(patch.multiple(torch.cuda, **stubs))
        stack.enter_context(
            patch.object(threading.Thread, "run", installed()(threading.Thread.run))
        )
        stack.enter_context(installed())
        yield tally
