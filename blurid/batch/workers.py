"""Processes that each take one scene at a time. One that dies costs only its own scene."""

import logging
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing.connection import wait
from typing import Any

from tqdm import tqdm

from blurid.batch.records import Record
from blurid.batch.scenes import Scene
from blurid.batch.tasks import MODULES, Task
from blurid.runtime.cores import cores, free_host_memory, library_threads
from blurid.runtime.errors import InputError

_JOB_BYTES = 600 << 20  # What a job on large images may take.
_JOBS_PER_GPU = 2  # One reads while the other computes, and each holds a context of its own.
_TICK = 1.0  # In seconds.
_GRACE = 5.0


class Crew:
    """Enough workers for `count` scenes. With 0 `jobs`, this process does the work."""

    def __init__(self, task: Task, count: int, jobs: int | None) -> None:
        self._task, self._jobs, self._workers = task, jobs, list[_Worker]()
        share = max(cores() // int(os.environ.get("LOCAL_WORLD_SIZE", 1)), 1)
        self._most = min(jobs or max(min(share, free_host_memory() // _JOB_BYTES), 1), count)
        self._threads = min(max(share // self._most, 1), library_threads())

    def check(self) -> None:
        """Refuse options that would fail every scene."""
        if self._jobs == 0:
            self._task.check()
            return
        (first := self._hire()).give(self._task.check)
        if isinstance(on_gpu := first.answer(), InputError):
            raise on_gpu
        if on_gpu is True and not self._jobs:
            self._most = min(self._most, _JOBS_PER_GPU)

    def work(
        self, scenes: Iterator[Scene], tick: Callable[[], object]
    ) -> Iterator[tuple[Scene, Record]]:
        """The outcomes as they come. A scene is only taken when there is a worker for it."""
        if self._jobs == 0:
            yield from ((scene, self._task.run(scene)) for scene in scenes)
        idle, busy = list(self._workers), dict[Any, tuple[_Worker, Scene]]()
        while True:
            while len(busy) < self._most and (scene := next(scenes, None)):
                worker = idle.pop() if idle else self._hire()
                worker.give(partial(self._task.run, scene))
                busy[worker.connection] = worker, scene
            if not busy:
                return
            for connection in wait(list(busy), _TICK):
                worker, scene = busy.pop(connection)
                idle.append(worker)
                yield scene, worker.answer()
            tick()

    def close(self) -> None:
        for worker in self._workers:
            worker.process.terminate()
        for worker in self._workers:
            worker.process.join(_GRACE)
            worker.process.kill()
            worker.connection.close()

    def _hire(self) -> "_Worker":
        self._workers.append(_Worker(MODULES[self._task.command], self._threads))
        return self._workers[-1]


class _Worker:
    """All are forked from one server, which imports the command once and starts no GPU."""

    def __init__(self, module: str, threads: int) -> None:
        forks = "forkserver" in multiprocessing.get_all_start_methods()
        self._context: Any = multiprocessing.get_context("forkserver" if forks else "spawn")
        self._context.set_forkserver_preload([module, __name__])
        self._threads = threads
        self._start()

    def give(self, work: Callable[[], object]) -> None:
        if not self.process.is_alive():
            self._start()
        with suppress(ConnectionError):  # Its answer will tell.
            self.connection.send(work)

    def answer(self) -> Any:
        with suppress(EOFError, ConnectionError):
            return self.connection.recv()
        self.process.join()
        code = self.process.exitcode
        how = signal.strsignal(-code) if code < 0 else f"status {code}"
        return Record(error=f"its process ended ({how}); if memory ran out, pass fewer --jobs")

    def _start(self) -> None:
        self.connection, theirs = self._context.Pipe()
        # The server's numerical libraries size their pools by this as they load.
        with _environment("OMP_NUM_THREADS", str(self._threads)), theirs:
            arguments = theirs, dict(os.environ), logging.getLogger("blurid").level
            self.process = self._context.Process(target=_serve, args=arguments)
            self.process.start()


@contextmanager
def _environment(name: str, value: str) -> Iterator[None]:
    before = os.environ.get(name)
    os.environ[name] = value
    try:
        yield
    finally:
        del os.environ[name]
        os.environ.update({} if before is None else {name: before})


def _serve(connection: Any, environment: dict[str, str], level: int) -> None:
    import torch

    os.environ.clear()
    os.environ.update(environment)  # The server has that of the run that started it.
    tqdm.set_lock(threading.RLock())  # Its own is a semaphore, which would outlive this process.
    torch.set_num_threads(int(environment["OMP_NUM_THREADS"]))
    logging.getLogger("blurid").setLevel(level)
    logging.getLogger("blurid").addHandler(logging.StreamHandler())
    # Ctrl-C is the parent's to act on. Its polite kill unwinds, so that drafts are removed.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(KeyboardInterrupt, EOFError, ConnectionError):
        while work := connection.recv():
            try:
                connection.send(work())
            except InputError as refusal:
                connection.send(refusal)
    os._exit(1)  # Nothing is left to save, and torch takes long to unload.


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(_GRACE)  # A library that is busy or waiting heeds no signal.
        os._exit(1)
