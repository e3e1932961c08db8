"""Sharing scenes between the ranks of ``torchrun``: each takes the next when it is free."""

import json
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from importlib import import_module
from typing import Any

from blurid.runtime.errors import InputError

_PATIENCE = timedelta(hours=1)  # For rank 0 to look through its folder.
_POLL = 0.2


class Ranks:
    """A process that is alone."""

    is_first = True

    def __init__(self) -> None:
        self._counts = Counter[str]()

    def agree(self, decide: Callable[[], Any]) -> Any:
        """What `decide` gives or refuses on the first rank."""
        return decide()

    def add(self, counter: str, amount: int = 1) -> int:
        """The new value of a counter that all ranks share."""
        self._counts[counter] += amount
        return self._counts[counter]

    def leave(self, tick: Callable[[], object]) -> None:
        """The first rank waits for all the others, and calls `tick` meanwhile."""


class _Launched(Ranks):
    """They meet in the launcher's key-value store, and need no process group."""

    def __init__(self) -> None:
        dist = import_module("torch.distributed")

        with _talking():
            store, rank, self._size = next(dist.rendezvous("env://", timeout=_PATIENCE))
        attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
        self._store, self.is_first = dist.PrefixStore(f"blurid/{attempt}", store), rank == 0

    def agree(self, decide: Callable[[], Any]) -> Any:
        if self.is_first:
            try:
                outcome = [decide(), None]
            except InputError as error:
                outcome = [None, str(error)]
            self._store.set("decision", json.dumps(outcome))
        with _talking():
            decision, refusal = json.loads(self._store.get("decision"))
        if refusal:
            raise InputError(refusal)
        return decision

    def add(self, counter: str, amount: int = 1) -> int:
        with _talking():
            return int(self._store.add(counter, amount))

    def leave(self, tick: Callable[[], object]) -> None:
        self.add("left")
        while self.is_first and self.add("left", 0) < self._size:
            time.sleep(_POLL)
            tick()


def join() -> Ranks:
    launched = os.environ.get("WORLD_SIZE", "1") != "1" and "RANK" in os.environ
    return _Launched() if launched else Ranks()


@contextmanager
def _talking() -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError) as error:
        raise ConnectionError(
            f"lost contact with the other ranks ({str(error).splitlines()[0]}); "
            "the same command goes on from here"
        ) from error
