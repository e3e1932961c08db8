"""What the values of a mask mean. docs/files.md has the providers' tables."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_MOST_PER_CENT = 20  # Thin cloud spoils a kernel, and losing some clear ground does not.


class MaskKind(NamedTuple):
    name: str
    meaning: str
    usable: Callable[[NDArray[Any]], NDArray[np.bool_]]
    """For each value of each band."""
    fill: int | None = None
    """The value that the provider writes outside its scene."""
    bands: int | None = None
    """How many of the first bands count, if not all."""


def _non_zero(values: NDArray[Any]) -> NDArray[np.bool_]:
    return values.astype(bool)


def _zero(values: NDArray[Any]) -> NDArray[np.bool_]:
    return ~values.astype(bool)


def _among(classes: tuple[int, ...], values: NDArray[Any]) -> NDArray[np.bool_]:
    found: NDArray[np.bool_] = np.logical_or.reduce([values == each for each in classes])
    return found


def _none_of(bits: tuple[int, ...], values: NDArray[Any]) -> NDArray[np.bool_]:
    with np.errstate(invalid="ignore"):  # Xarray holds flags as floats, with NaN for the fill.
        flags = values.astype(np.int64) if values.dtype.kind == "f" else values
    return _zero(flags & sum(1 << bit for bit in bits))


def _unflagged(
    bits: tuple[int, ...], confidences: tuple[int, ...], values: NDArray[Any]
) -> NDArray[np.bool_]:
    """A confidence takes its bit and the next, and is high if both are set."""
    low = [_none_of((bit,), values) | _none_of((bit + 1,), values) for bit in confidences]
    return np.asarray(np.logical_and.reduce([_none_of(bits, values), *low]))


def _unlikely(values: NDArray[Any]) -> NDArray[np.bool_]:
    return values <= _MOST_PER_CENT


USABLE = MaskKind("usable", "non-zero is usable", _non_zero)
EXCLUDE = MaskKind("exclude", "non-zero is left out", _zero)
# Dark ground, vegetation, bare soil, water, unclassified and snow. The rest is missing, saturated,
# cloud shadow, cloud or cirrus.
SCL = MaskKind("scl", "Sentinel-2 scene classes", partial(_among, (2, 4, 5, 6, 7, 11)), 0)
# Fill, dilated cloud, cirrus, cloud and cloud shadow.
QA_PIXEL = MaskKind("qa-pixel", "Landsat QA_PIXEL flags", partial(_none_of, (0, 1, 2, 3, 4)), 1)
# Cloud, next to cloud or shadow, and cloud shadow.
FMASK = MaskKind("fmask", "HLS Fmask flags", partial(_none_of, (1, 2, 3)), 255)
# Opaque cloud and cirrus. The third band is snow.
CLASSI = MaskKind("classi", "Sentinel-2 cloud and cirrus flags", _zero, bands=2)

# Lost or degraded packets, defective, missing, partly corrected and saturated pixels: a band each.
QUALIT = MaskKind("qualit", "Sentinel-2 quality flags", _zero)
PROBABILITY = MaskKind("probability", "a probability in per cent", _unlikely)
# Saturation in any band, dropped pixels and ground that terrain hides.
QA_RADSAT = MaskKind("qa-radsat", "Landsat saturation flags", _zero)
# Fill and cloud, and a high confidence of cloud shadow or of cirrus.
BQA = MaskKind("bqa", "Landsat Collection 1 BQA flags", partial(_unflagged, (0, 4), (7, 11)), 1)
# Before the collections: fill, and a high confidence of cirrus or of cloud.
BQA_2013 = MaskKind("bqa-2013", "early Landsat 8 BQA flags", partial(_unflagged, (0,), (12, 14)), 1)
# Fill, cloud shadow and cloud, and a high confidence of cirrus.
PIXEL_QA = MaskKind(
    "pixel-qa", "Landsat Collection 1 pixel_qa flags", partial(_unflagged, (0, 3, 5), (8,)), 1
)

CLOUDS = (SCL, QA_PIXEL, FMASK, PIXEL_QA, BQA, BQA_2013, CLASSI)
"""The providers' maps of cloud, the best first."""
FLAGS = (CLASSI, QUALIT, PROBABILITY, QA_RADSAT, EXCLUDE)
"""Those that may well hold only 0 and 1, of which 0 is the clear ground."""
KINDS = {kind.name: kind for kind in (USABLE, *CLOUDS, *FLAGS)}

_NAMES = {
    "SCL": SCL,
    "QA[_-]?PIXEL": QA_PIXEL,
    "PIXEL_QA": PIXEL_QA,
    r"L[COT]8\d{13}[A-Z]{3}\d\d_BQA": BQA_2013,
    "BQA": BQA,
    "FMASK": FMASK,
    "MSK_CLASSI": CLASSI,
    "MSK_QUALIT": QUALIT,
    "CLDPRB|SNWPRB|CLOUD_?PROB(?:ABILITY)?": PROBABILITY,
    "RADSAT": QA_RADSAT,
    "QA60": EXCLUDE,
}


def saturation_bit(bit: int) -> MaskKind:
    """One band's flag in Landsat's QA_RADSAT."""
    return QA_RADSAT._replace(usable=partial(_none_of, (bit,)))


def named_in(text: str) -> MaskKind | None:
    """The provider's kind whose name is a word of `text`."""
    for word, kind in _NAMES.items():
        if re.search(rf"(?<![a-z])(?:{word})(?![a-z])", text, re.I):
            return kind
    return None
