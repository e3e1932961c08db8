"""The result of an estimate. Its record is what ``--json`` prints and a kernel file carries."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from dataclasses import field as member
from typing import Any, Protocol, Self

import torch
from torch import Tensor

from blurid.result import kernel_file
from blurid.result.field import KernelField
from blurid.result.layout import Layout
from blurid.result.measurement import Measurement
from blurid.result.migration import diagnostics_of
from blurid.runtime.diagnostics import Diagnostic
from blurid.runtime.errors import InputError, reading
from blurid.runtime.outputs import PathLike


class StoredMoments(Protocol):
    """What a kernel was solved from. Those of several scenes add, also by `sum`."""

    def __add__(self, other: Self) -> Self: ...
    def __radd__(self, other: int) -> Self: ...


@dataclass(frozen=True, eq=False)
class Fit:
    """A kernel, with what is known of it. `estimate`, `measure` and `load` make these."""

    kernel: Tensor = member(repr=False)
    """Float64, on the CPU: ``([grid rows, grid columns,] [bands,] rows, columns)``."""
    bands: list[Measurement]
    """Each band's figures, such as `mtf_nyquist` and `fwhm`, with their `standard_errors`."""
    warnings: list[str]
    """The reasons for a second look, each with its remedy."""
    layout: Layout = member(repr=False)
    """How the kernels lie on the images."""
    origin: dict[str, Any] = member(repr=False)
    """The version of blurid, the inputs' names, the settings, and how many blocks were read."""
    moments: StoredMoments | None = member(default=None, repr=False)
    """For `blurid.refit`. A kernel file does not hold them."""
    diagnostics: list[Diagnostic] = member(default_factory=list, repr=False)
    """The `warnings`, each with its stable `code` and its `band`."""

    @property
    def field(self) -> KernelField:
        """The kernels as `blur` and `deblur` take them."""
        layout = self.layout
        taps = self.kernel.reshape(*(layout.grid or (1, 1)), len(layout.band_pairs), *layout.size)
        (top, left, rows, columns), (height, width) = layout.region, layout.shape
        extent = top / height, left / width, (top + rows) / height, (left + columns) / width
        return KernelField(
            taps,
            layout.ratio,
            (layout.phase[0], layout.phase[1]),
            extent,
            axes=(layout.axes[0], layout.axes[1]) if layout.axes else None,
            band_numbers=tuple(pair[1] for pair in layout.band_pairs),
            band_names=tuple(pair[1] for pair in layout.band_names or ()),
            gamma=self.origin.get("settings", {}).get("gamma"),
        )

    def kernel_at(self, row: float, column: float) -> Tensor:
        """The kernel at a pixel of the blurred image, blended from the nearest grid cells."""
        if not math.isfinite(row) or not math.isfinite(column):
            raise InputError(f"a position must be finite, got ({row}, {column})")
        height, width = self.layout.shape
        return self.field.at((row + 0.5) / height, (column + 0.5) / width).squeeze(0)

    def to_dict(self) -> dict[str, Any]:
        """Everything but the taps, as strict JSON holds it."""
        return {
            "format": kernel_file.FORMAT,
            "version": kernel_file.VERSION,
            "bands": [asdict(band) for band in self.bands],
            "warnings": list(self.warnings),
            "diagnostics": list(map(asdict, self.diagnostics)),
            "layout": asdict(self.layout),
            "origin": self.origin,
        }

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a TIFF or a FITS file that carries `to_dict()`, or a bare ``.npy`` array."""
        kernel_file.write(path, self.kernel.numpy(), self.to_dict(), overwrite=overwrite)


def with_diagnostics(fit: Fit, diagnostics: Iterable[Diagnostic]) -> Fit:
    """`fit` with these in place of its own, and their messages as its warnings."""
    every = list(diagnostics)
    return replace(fit, warnings=[each.message for each in every], diagnostics=every)


def load(path: PathLike) -> Fit:
    """The fit that `Fit.save` or a command wrote to `path`, in any version of the format."""
    if (fit := read_fit(path)) is None:
        raise InputError(
            f"{path} holds no blurid record, so it is at most a bare array; "
            "blur and deblur take it as it is, and numpy.load or tifffile.imread reads it"
        )
    return fit


def read_fit(path: PathLike) -> Fit | None:
    """The fit in a kernel file, or None for any other file."""
    with reading(str(path)):
        if (stored := kernel_file.read(path)) is None:
            return None
        taps, record = stored
        layout = Layout(**record["layout"])
        kernel = layout.shaped(torch.from_numpy(taps))
        bands = [Measurement.of(band) for band in record["bands"]]
        return with_diagnostics(
            Fit(kernel, bands, [], layout, record["origin"]), diagnostics_of(record)
        )
