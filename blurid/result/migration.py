"""Giving codes to the warnings in kernel files of versions 1 and 2, which had only their words."""

from typing import Any

from blurid.runtime.diagnostics import Diagnostic

_CODES = {
    "the model does not fit": "misfit",
    "a window of one tap": "one-tap",
    "did not converge": "not-converged",
    "look swapped": "swapped",
    "reaches the edge of its": "window-too-small",
    "do not follow the kernel of the rest": "many-outliers",
    "tone curve": "tone-curve",
    "still varies by": "shift-varies",
    "follows another kernel": "second-kernel",
    "has stripes": "stripes",
    "is unlike the blurred one": "mix-advised",
    "of the detail differs": "unlike-detail",
    "differ by more than a blur": "unlike-detail",
    "parts of the scene disagree": "parts-disagree",
    "is not measurable above": "not-measurable",
    "borrow": "cells-borrow",
    "too little texture": "little-texture",
    "lossy compression": "lossy-compression",
    "has a collar": "collar",
    "is warped onto that grid": "reference-regridded",
}
_OTHER = "older-release"


def diagnostics_of(record: dict[str, Any]) -> list[Diagnostic]:
    """Those of a record of any version."""
    if "diagnostics" in record:
        return [Diagnostic(**each) for each in record["diagnostics"]]
    numbers = [band["band"] for band in record["bands"]]
    names = [pair[1] for pair in record["layout"].get("band_names") or ()]
    bands = {f"band {n}": n for n in numbers}
    bands |= {f"band {name}": n for name, n in zip(names, numbers, strict=False)}
    return [
        Diagnostic(
            next((code for words, code in _CODES.items() if words in message), _OTHER),
            message,
            bands.get(message.partition(": ")[0]),
        )
        for message in record["warnings"]
    ]
