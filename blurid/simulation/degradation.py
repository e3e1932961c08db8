"""Blur and noise, applied to an image of any size."""

from collections.abc import Sequence
from contextlib import ExitStack
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import DTypeLike, NDArray
from torch import Tensor

from blurid.filtering.convolution import Convolution, open_sharp
from blurid.filtering.delivery import Destination, noting_if
from blurid.filtering.kernels import Kernel, as_field, normalised
from blurid.filtering.scaling import check_oversampling
from blurid.rasters.base import Patch, Raster, Window
from blurid.rasters.opening import Source
from blurid.rasters.options import ImageOptions
from blurid.result.field import KernelField
from blurid.runtime.arguments import documented
from blurid.runtime.devices import choose_device, upload
from blurid.runtime.diagnostics import announce, warn
from blurid.runtime.errors import InputError, check_noise
from blurid.runtime.outputs import PathLike
from blurid.runtime.threads import own_settings
from blurid.simulation.presets import is_preset, preset

_NOISE_CELL = (256, 256)  # Each has a generator of its own. Another size would be other noise.


@documented(ImageOptions)
def simulate(
    sharp: Source,
    kernel: Kernel,
    *,
    noise: float = 0.0,
    seed: int = 0,
    kernel_oversampling: float | None = None,
    output: PathLike | None = None,
    dtype: DTypeLike | None = None,
    band: int | str | Sequence[int | str] | None = None,
    band_axis: str | None = None,
    nodata: float | None = None,
    gamma: float | str | None = None,
    overwrite: bool = False,
    strict: bool = False,
    device: str | torch.device = "auto",
    progress: bool = False,
) -> Any:
    """Make ``kernel ∗ sharp + noise``, with mirrored borders, a tile at a time.

    Args:
        sharp: A file, a product, a URL, an array, a tensor or a picture.
        strict: Raise the first warning, before anything is written.

    Returns:
        The path of `output`. Without one, the kind of thing that was given, or else an array.

    Examples:
        >>> blurred = blurid.simulate("sharp.tif", "gaussian:1.5", noise=0.01)
    """
    check_noise(noise)
    check_oversampling(kernel_oversampling)
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"seed must be a whole number of at least 0, got {seed!r}")
    reading = ImageOptions.parse(
        {"band": band, "band_axis": band_axis, "nodata": nodata, "gamma": gamma}
    )
    destination = Destination(sharp, output, dtype)
    destination.check(overwrite=overwrite, kernel=kernel)
    where = choose_device(device)
    with own_settings(), ExitStack() as stack:
        with noting_if(strict) as notes:
            field = normalised(kernel_or_preset(kernel))
            opened = open_sharp(sharp, field, reading, kernel_oversampling)
            raster, field = stack.enter_context(opened)
            stored = raster.dtype if dtype is None else destination.stated
            if stored.kind in "iu" and 0 < noise < 0.25 * min(map(abs, raster.scales)):
                warn(
                    "noise-rounded-away",
                    f"noise of {noise:g} is lost in rounding to {stored}; "
                    "give it in the image's units, or pass --dtype float32",
                )
            work = Degradation(raster, field, where, float(noise), int(seed))
            run = destination.prepare(work, raster, progress="simulating" if progress else None)
        announce(notes, strict=strict)
        return run()


def kernel_or_preset(kernel: Kernel) -> KernelField:
    """As `as_field`. Text names a preset, unless it looks like a path or a file has that name."""
    if isinstance(kernel, str) and not Path(kernel).is_file():
        bare_word = kernel.partition(":")[0].isalpha() and Path(kernel).name == kernel
        if is_preset(kernel) or bare_word:
            return as_field(preset(kernel))
    return as_field(kernel, tidy=True)


class Degradation(Convolution):
    """A convolution, then noise that does not depend on tiles, threads or device."""

    def __init__(
        self, raster: Raster, field: KernelField, device: torch.device, noise: float, seed: int
    ) -> None:
        super().__init__(raster, field, device)
        self._noise, self._seed = noise, seed

    def compute(self, window: Window) -> tuple[Tensor, Patch]:
        blurred, original = super().compute(window)
        if self._noise:
            for band, scale in enumerate(self.raster.scales):
                draws = upload(self._draw(window, band), self.device)
                blurred[band].add_(draws, alpha=self._noise / abs(scale))
        return blurred, original

    def _draw(self, window: Window, band: int) -> NDArray[np.float32]:
        draws = np.empty(window[2:], np.float32)
        for cell in window.cells(_NOISE_CELL):
            seeds = np.random.SeedSequence(self._seed, spawn_key=(band, cell.top, cell.left))
            normal = np.random.default_rng(seeds).standard_normal(_NOISE_CELL, np.float32)
            shared = cell.overlap(window)
            draws[shared.slices(window)] = normal[shared.slices(cell)]
        return draws
