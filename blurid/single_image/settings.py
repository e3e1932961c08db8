"""The options that decide a measurement of one image. The command's flags are made from these."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from blurid.estimation.settings import MODEL, RUNNING
from blurid.rasters.options import INPUTS, PixelOptions
from blurid.runtime import parsers
from blurid.runtime.errors import InputError
from blurid.runtime.options import option

METHODS = ("auto", "edges", "stars", "lines", "blind")


@dataclass(frozen=True)
class Width:
    """Of a line on the ground."""

    value: float
    in_metres: bool

    @property
    def name(self) -> str | float:
        """As it is written, and as the record holds it."""
        return f"{self.value:g}m" if self.in_metres else self.value

    def pixels(self, normal: Sequence[float], pixel_size: Sequence[float] | None) -> float:
        """Across a line with this unit normal, among pixels that need not be square."""
        if not self.in_metres or pixel_size is None:
            return self.value
        return self.value * math.hypot(normal[0] / pixel_size[0], normal[1] / pixel_size[1])


def _width(name: str, value: Any) -> Width:
    if isinstance(value, Width):
        return value
    text = value.strip().lower() if isinstance(value, str) else ""
    try:
        number = parsers.positive(name, re.sub(r"\s*(m|px)$", "", text) if text else value)
    except InputError:
        raise InputError(
            f"width must be above 0, in pixels such as 2.5 or in metres such as 12m, got {value!r}"
        ) from None
    return Width(number, text.endswith("m"))


def _pitch(name: str, value: Any) -> float:
    text = re.sub(r"\s*[uµμ]m\s*$", "", value, flags=re.I) if isinstance(value, str) else value
    return float(parsers.positive(name, text))


def _window(name: str, value: Any) -> tuple[int, int, int, int]:
    try:
        parts = value.split(",") if isinstance(value, str) else list(value)
        top, left = (parsers.whole(0)(name, part) for part in parts[:2])
        rows, columns = (parsers.whole(1)(name, part) for part in parts[2:])
    except (TypeError, ValueError):
        raise InputError(
            f"window must be top,left,rows,columns in whole pixels, such as 100,40,64,64, "
            f"got {value!r}"
        ) from None
    return top, left, rows, columns


@dataclass(frozen=True)
class Settings(PixelOptions):
    """Everything that decides the result, other than the image. See docs/measuring.md."""

    method: str = option(
        parsers.choice(*METHODS),
        MODEL,
        "What to measure on: edges, stars or lines; or blind, for shake and defocus.  "
        "[default: auto, any but blind]",
        "|".join(METHODS),
        default="auto",
    )
    width: Width | None = option(
        _width, MODEL, "A line's width in pixels, or in metres as 12m.  [default: fitted]", "PIXELS"
    )
    pixel_pitch: float | None = option(
        _pitch,
        INPUTS,
        "In micrometres, for cycles per millimetre.  [default: the file's own]",
        "MICROMETRES",
    )
    size: tuple[int, int] | None = option(
        parsers.sides,
        MODEL,
        "The kernel's sides in the image's pixels.  [default: chosen]",
        "N|RxC",
    )
    window: tuple[int, int, int, int] | None = option(
        _window,
        INPUTS,
        "Use only this part, such as one target: top, left, rows, columns.",
        "TOP,LEFT,ROWS,COLUMNS",
    )
    grid: tuple[int, int] | None = option(
        parsers.sides, MODEL, "Measure one kernel for each cell of this grid.", "RxC"
    )
    snr: float | None = option(
        parsers.positive, MODEL, "The signal-to-noise ratio, which NIIRS needs.", float
    )
    tolerance: float | None = option(
        parsers.positive, RUNNING, "Stop once the kernel's expected error is this low.", float
    )
    seed: int = option(parsers.whole(0), RUNNING, "Seeds the order of the tiles.", int, default=0)
