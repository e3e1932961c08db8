"""What a result's user should know of it, in a form that programs can act on."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from blurid.runtime.errors import BluridWarning


@dataclass(frozen=True)
class Diagnostic:
    """A reason for a second look. The wording may change between releases, and the code may not."""

    code: str
    message: str
    """A sentence in lower case, with its remedy."""
    band: int | None = None
    """The number of the band that it concerns, unless it concerns the whole input."""

    def about(self, band: int, name: object = None) -> "Diagnostic":
        """The same of one band, which the message starts with if it is given a `name`."""
        message = self.message if name is None else f"band {name}: {self.message}"
        return replace(self, message=message, band=band)


def warn(code: str, message: str) -> None:
    """Issue a `BluridWarning` that carries its `Diagnostic`."""
    warnings.warn(_warning(Diagnostic(code, message)), stacklevel=3)


@contextmanager
def noting() -> Iterator[list[Diagnostic]]:
    """Hold back blurid's warnings, so that a result can carry them. Others pass through."""
    notes: list[Diagnostic] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BluridWarning)
        yield notes
    for each in caught:
        if (note := getattr(each.message, "diagnostic", None)) is None:
            warnings.showwarning(each.message, each.category, each.filename, each.lineno)
        elif note not in notes:
            notes.append(note)


def announce(diagnostics: Iterable[Diagnostic], *, strict: bool = False) -> None:
    """Issue each as from the caller's caller. If `strict`, the first is then raised too."""
    issued = list(map(_warning, diagnostics))
    for warning in issued:
        warnings.warn(warning, stacklevel=3)
    if strict and issued:
        raise issued[0]


def _warning(diagnostic: Diagnostic) -> BluridWarning:
    warning = BluridWarning(diagnostic.message)
    warning.diagnostic = diagnostic
    return warning
