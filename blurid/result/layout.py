"""The geometry of a fit, as its record holds it."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from blurid.result.measurement import Pairs


@dataclass(frozen=True, kw_only=True)
class Layout:
    """How the kernels lie on the two images. docs/formats.md has each field."""

    size: list[int]
    grid: list[int] | None
    ratio: int
    phase: Pairs
    compensated: list[int]
    shape: list[int]
    region: list[int]
    pixel_size: Pairs | None
    warped: bool
    band_pairs: list[list[int]]
    band_names: list[list[str]] | None = None
    mixed_bands: list[int] | None = None
    axes: list[str] | None = None
    mask: dict[str, Any] | None = None
    pixel_pitch: Pairs | None = None
    """On the sensor, in micrometres."""

    def shaped(self, taps: Tensor) -> Tensor:
        """Kernels in the order of cells and then bands, without the axes that nobody asked for."""
        bands = len(self.band_pairs)
        return taps.reshape(*(self.grid or ()), *([bands] if bands > 1 else []), *self.size)
