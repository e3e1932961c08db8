"""Sharing the CPU's cores between tiles, without disturbing the caller's threads."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar, cast

import torch
from threadpoolctl import ThreadpoolController

from blurid.runtime.cores import MOST_THREADS, cores

T = TypeVar("T")
U = TypeVar("U")

_SETTING = threading.RLock()
_SPARED = ContextVar("spared", default=0)


def own_threads() -> int:
    """How many threads torch uses for the calling thread's operations."""
    with _SETTING:
        return torch.get_num_threads()


def _set_own_threads(count: int) -> None:
    """Torch's setter also sets the default of every later thread, so that is put back."""
    with _SETTING:
        if count != torch.get_num_threads():
            default = _in_new_thread(torch.get_num_threads)
            torch.set_num_threads(count)
            if count != default:
                _in_new_thread(lambda: torch.set_num_threads(default))


def _in_new_thread(action: Callable[[], T]) -> T:
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(action).result()


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """A block in which torch uses `count` threads for the calling thread, and no other changes."""
    before = own_threads()
    _set_own_threads(count)
    try:
        yield
    finally:
        _set_own_threads(before)


@contextmanager
def own_settings() -> Iterator[None]:
    """A block without the caller's autocast, and with no more threads than cores.

    Torch's default number knows of no container's quota.
    """
    with using_threads(min(own_threads(), cores())), ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


@cache
def _openblas() -> ThreadpoolController:
    """NumPy's and SciPy's, which have threads of their own."""
    return ThreadpoolController().select(threading_layer="pthreads")


class _LoneBlas:
    """A block in which OpenBLAS takes one thread. Its setting belongs to the whole process, so the
    first of the blocks that overlap changes it, and the last puts it back."""

    def __init__(self) -> None:
        self._blocks, self._undo = 0, ExitStack()

    def __enter__(self) -> None:
        with _SETTING:
            if not self._blocks:
                self._undo.enter_context(_openblas().limit(limits=1))
            self._blocks += 1

    def __exit__(self, *_: object) -> None:
        with _SETTING:
            self._blocks -= 1
            if not self._blocks:
                self._undo.close()


_LONE_BLAS = _LoneBlas()


@contextmanager
def one_thread_each() -> Iterator[None]:
    """A block in which each operation takes one thread, and the others are left to `map_ahead`.

    Small operations gain nothing from more. MKL's threads also spin while they wait for each other,
    whatever the wait policy, which doubles the time on a busy machine. Those of OpenBLAS go on
    spinning long after a product, on the cores that the tiles need.
    """
    token = _SPARED.set(_SPARED.get() or own_threads())
    try:
        with using_threads(1), _LONE_BLAS:
            yield
    finally:
        _SPARED.reset(token)


def together(first: Callable[[], T], second: Callable[[], U]) -> tuple[T, U]:
    """The results of both, worked out side by side."""
    one, other = map_ahead(lambda work: work(), (first, second))
    return cast(T, one), cast(U, other)


def map_ahead(work: Callable[[T], U], items: Iterable[T]) -> Generator[U, None, None]:
    """``map(work, items)`` in order, with the next few items under way on other threads.

    Torch's threads are lent to the pool until the generator is closed: one tile per core keeps
    each in its own cache, and is faster than all cores on one tile.
    """
    threads = own_threads()
    workers = min(_SPARED.get() or threads, MOST_THREADS)
    with using_threads(share := max(threads // workers, 1)):
        yield from in_threads(work, items, workers, lambda: _set_own_threads(share))


def in_threads(
    work: Callable[[T], U],
    items: Iterable[T],
    workers: int,
    start: Callable[[], None] | None = None,
) -> Generator[U, None, None]:
    """As `map_ahead`, on this many threads, each of which first calls `start`.

    They work on the caller's CUDA stream, so that what they queue is in order with its own work.
    """
    stream = torch.cuda.current_stream() if torch.cuda.is_initialized() else None

    def begin() -> None:
        if stream is not None:
            torch.cuda.set_stream(stream)  # This selects its device too.
        if start is not None:
            start()

    pending: deque[Future[U]] = deque()
    pool = ThreadPoolExecutor(workers, initializer=begin)
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > workers + 1:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
