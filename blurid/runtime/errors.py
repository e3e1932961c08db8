"""The exception and the warnings that blurid raises on purpose."""

import math
import os
import re
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from numbers import Real
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from blurid.runtime.diagnostics import Diagnostic

_CREDENTIALS = re.compile(r"(\b[a-z][\w+]*:/+)[^/\s]*@", re.I)
_QUERY = re.compile(r"((?:\b[a-z][\w+]+:/|/vsi)[^\s?]*)\?[^\s'\"]*", re.I)
_FILTERS: dict[int, Any] = {}  # By process: a forked child may inherit a held one.


class InputError(ValueError):
    """A mistake in the caller's files or options. The message names the cause, on one line."""

    def __init__(self, message: str) -> None:
        super().__init__(redacted(message))


class BluridWarning(UserWarning):
    """The work finished, but its result needs a second look. The message gives a remedy."""

    diagnostic: "Diagnostic"
    """Its stable code, for a program to act on."""


def redacted(text: str, address: str = "") -> str:
    """`text` without the credentials and the query of any URL, nor those of `address` alone."""
    if query := address.partition("?")[2]:
        text = text.replace(f"?{query}", "")
        text = re.sub(r"\?\S*=[^\s'\"]*", "", text)
    return _QUERY.sub(r"\1", _CREDENTIALS.sub(r"\1", text))


def listing(names: Iterable[str], most: int = 12) -> str:
    """The first few names, for a message."""
    every = list(names)
    return ", ".join(every[:most]) + (f" and {len(every) - most} more" if every[most:] else "")


def known_name(kind: str, name: object, known: Iterable[str]) -> str:
    """The one of `known` that `name` spells, in any letter case and with _ for -."""
    spellings = {each.lower().replace("_", "-"): each for each in known}
    if (found := spellings.get(str(name).strip().lower().replace("_", "-"))) is None:
        raise unknown_name(kind, name, spellings.values())
    return found


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the likely spelling if there is one."""
    names = list(known)
    close = get_close_matches(str(name).lower(), names, n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(names)}"
    return InputError(f"unknown {kind} {name!r}; {hint}")


def check_noise(noise: object) -> None:
    if not (isinstance(noise, Real) and 0 <= float(noise) < math.inf):
        raise InputError(f"noise must be a finite number of at least 0, got {noise!r}")


@contextmanager
def quiet(category: type[Warning]) -> Iterator[None]:
    """Drop a library's warnings. The filters belong to the process, so threads take turns."""
    with _FILTERS.setdefault(os.getpid(), threading.RLock()), warnings.catch_warnings():
        warnings.simplefilter("ignore", category)
        yield


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn whatever a decoder raises on a bad file into an error that names file and cause."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        if isinstance(cause, OSError) and cause.strerror:
            raise InputError(f"cannot read {name}: {cause.strerror}") from error
        detail = " ".join(str(cause).split()) or type(cause).__name__
        raise InputError(f"cannot read {name}: it is damaged or truncated ({detail})") from error
