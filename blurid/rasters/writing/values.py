"""From computed values to stored ones: rounding, saturating, and marking what is missing."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blurid.rasters.base import Annotations, Georeference, Patch, Raster, Window
from blurid.rasters.views import can_hold
from blurid.rasters.writing.tags import Tags

_NODATA_TOLERANCE = 1e-6  # Relative. GDAL takes a float within half of this for nodata too.

Tiles = Iterator[tuple[Window, Patch]]


@dataclass(frozen=True, kw_only=True)
class Contents:
    """All that a file is to say besides its pixels. `write_raster` explains the fields."""

    shape: tuple[int, int]
    bands: int
    dtype: np.dtype[Any]
    georeference: Georeference | None
    nodata: float | None
    scales: tuple[float, ...]
    offsets: tuple[float, ...]
    masked: bool
    rgb: bool
    band_names: tuple[str, ...]
    annotations: Annotations
    bands_last: bool = False
    tags: Tags = field(default_factory=Tags)
    alpha: int | None = None
    """The band that is tagged as alpha."""

    def __post_init__(self) -> None:
        nodata, dtype = self.nodata, self.dtype
        if nodata is not None and not can_hold(dtype, nodata):
            object.__setattr__(self, "masked", True)
            nodata = None
        if nodata is not None and dtype.kind == "f" and math.isfinite(nodata):
            largest = float(np.finfo(dtype).max)
            nodata = float(dtype.type(min(max(nodata, -largest), largest)))
        object.__setattr__(self, "nodata", nodata)

    @staticmethod
    def of(raster: Raster, dtype: np.dtype[Any], nodata: float | None, tags: Tags) -> "Contents":
        """For a result that is like `raster`, whose file has these `tags`."""
        numbers = list(map(raster.number, range(raster.bands)))
        if tags.gdal:
            tags = tags._replace(gdal=(tags.gdal[0], *(tags.gdal[number] for number in numbers)))
        if numbers != list(range(1, raster.bands + 1)):
            tags = tags._replace(stack=None)
        if tags.icc[16:20] != (b"RGB " if raster.rgb else b"GRAY") and raster.band_numbers:
            tags = tags._replace(icc=b"")  # It is of colours that were not all chosen.
        return Contents(
            shape=raster.shape,
            bands=raster.bands,
            dtype=dtype,
            georeference=raster.georeference,
            nodata=nodata,
            scales=raster.scales,
            offsets=raster.offsets,
            masked=raster.masked or raster.nodata is not None or raster.dtype.kind == "f",
            rgb=raster.rgb and raster.bands >= 3,
            band_names=raster.band_names,
            annotations=raster.annotations,
            bands_last=raster.bands_last,
            tags=tags,
        )

    def with_alpha(self, full: Raster, alpha: int, tags: Tags) -> "Contents":
        """With the alpha band of `full` put back among the others. It serves as their mask."""
        return replace(
            self,
            bands=full.bands,
            scales=full.scales,
            offsets=full.offsets,
            band_names=full.band_names,
            masked=full.masked,
            alpha=alpha,
            tags=self.tags._replace(gdal=tags.gdal),
        )


def filled(patch: Patch, dtype: np.dtype[Any], nodata: float | None) -> NDArray[Any]:
    """The values to store: `nodata` where the patch is not valid, and nowhere else."""
    values = converted(patch.values, dtype)
    marker = dtype.type((math.nan if dtype.kind == "f" else 0) if nodata is None else nodata)
    if nodata is not None and math.isfinite(nodata):
        values = _avoiding(values, marker)
    return values if patch.valid is None else np.where(patch.valid, values, marker)


def _avoiding(values: NDArray[Any], marker: Any) -> NDArray[Any]:
    """`values`, with those that would be taken for `marker` moved just clear of it."""
    if values.dtype.kind != "f":
        return np.where(values == marker, marker - 1 if marker > 0 else marker + 1, values)
    limits, centre = np.finfo(values.dtype), float(marker)
    step = max(abs(centre) * max(_NODATA_TOLERANCE, float(limits.eps)), float(limits.tiny))
    with np.errstate(over="ignore"):
        clashes = abs(values - marker) < step
    return np.where(clashes, centre - math.copysign(step, centre or -1), values)


def converted(values: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    """The nearest values that `dtype` holds. A plain cast would truncate, and wrap around."""
    if dtype.kind == "f" or np.can_cast(values.dtype, dtype):
        with np.errstate(over="ignore"):
            return values.astype(dtype, copy=False)
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    if values.dtype.kind != "f":
        return values.clip(low, high).astype(dtype)
    with np.errstate(invalid="ignore"):
        whole: NDArray[Any] = np.rint(values).astype(dtype)
    # The limits are set afterwards, since a float may not hold them exactly.
    whole[~(values > np.float64(low))] = low
    whole[values >= np.float64(high)] = high
    return whole
