"""Running each contender in a process of its own, in turns with the yardstick."""

import os
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from blurid.estimation.api import estimate
from blurid.rasters.base import Window
from blurid.rasters.opening import open_raster
from blurid.runtime.errors import BluridWarning
from experiments.benchmark.peers import PEERS, Array, Solve, error
from experiments.metering import apart, metered, seconds_of

LONGEST_SIDE = 8192
"""The yardstick and the peers hold whole images, so they see no more than this corner."""

_HOLES = 300


class Result(NamedTuple):
    seconds: list[float]
    yardsticks: list[float]
    """The seconds that the yardstick took just before each run."""
    cpu_seconds: float
    """The least of any run, over all its threads and processes."""
    memory: int
    error: float | None


@dataclass(frozen=True)
class Contest:
    sharp: Path
    blurred: Path
    truth: Array | None
    options: dict[str, Any]
    """For `estimate`."""
    repeats: int

    def read(self) -> tuple[Array, Array]:
        """The first band of both images, in single precision."""
        sharp, blurred = (_corner(path) for path in (self.sharp, self.blurred))
        return sharp, blurred

    def ours(self, **options: Any) -> Result:
        return apart(partial(self._time, partial(self._estimator, options)))

    def peer(self, name: str, reference: Array) -> Result:
        """`reference` is what the peer is tuned on."""
        return apart(partial(self._time, partial(PEERS[name], self.read, reference)))

    def command(self, output: Path) -> Result:
        """The whole of ``blurid estimate``, from the start of Python."""
        flags = [f"--{name}={value}" for name, value in self.options.items() if value]
        files = map(str, (self.sharp, self.blurred, "-o", output, "--overwrite"))
        line = [sys.executable, "-m", "blurid", "estimate", *files, *flags]

        def solve() -> Array:
            subprocess.run(line, check=True, capture_output=True)
            return tifffile.imread(output)

        return self._time(lambda: solve)._replace(memory=0)

    def cropped(self, folder: Path, side: int) -> "Contest":
        paths = folder / "cropped_sharp.tif", folder / "cropped_blurred.tif"
        for path, image in zip(paths, self.read(), strict=True):
            tifffile.imwrite(path, image[:side, :side])
        return replace(self, sharp=paths[0], blurred=paths[1])

    def coarsened(self, folder: Path, side: int, ratio: int) -> "Contest":
        """A corner, whose blurred pixels are averaged to `ratio` times their side."""
        corner = self.cropped(folder, min(side, *self.read()[1].shape) // ratio * ratio)
        fine = corner.read()[1]
        squares = fine.reshape(len(fine) // ratio, ratio, -1, ratio)
        tifffile.imwrite(corner.blurred, squares.mean((1, 3)))
        return replace(corner, truth=None, options=self.options | {"size": None, "ratio": ratio})

    def holed(self, folder: Path) -> "Contest":
        """The same pair with a tilted collar, and small holes scattered over each image."""
        paths = folder / "holed_sharp.tif", folder / "holed_blurred.tif"
        for seed, (path, image) in enumerate(zip(paths, self.read(), strict=True)):
            for gap in _gaps(image.shape, seed):
                image[gap] = np.nan
            tifffile.imwrite(path, image)
        return replace(self, sharp=paths[0], blurred=paths[1])

    def _estimator(self, options: dict[str, Any]) -> Solve:
        warnings.simplefilter("ignore", BluridWarning)
        return lambda: estimate(self.sharp, self.blurred, **self.options | options).kernel.numpy()

    def _time(self, prepare: Callable[[], Solve]) -> Result:
        solve = prepare()
        kernel, _, memory = metered(solve)  # This also compiles and plans what the libraries need.
        (yardstick := partial(_transform, self.read()))()
        yardsticks, seconds, cpu = [], [], []
        for _ in range(self.repeats):
            yardsticks.append(seconds_of(yardstick))
            before = sum(os.times()[:4])
            seconds.append(seconds_of(solve))
            cpu.append(sum(os.times()[:4]) - before)
        found = None if self.truth is None else _mean_error(kernel, self.truth)
        return Result(seconds, yardsticks, min(cpu), memory, found)


def _mean_error(kernels: Array, truth: Array) -> float:
    """Over the cells of a grid, with both in a window that holds either."""
    sides = np.maximum(kernels.shape[-2:], truth.shape)

    def widened(taps: Array) -> Array:
        before = sides // 2 - np.array(taps.shape) // 2
        return np.pad(taps, np.c_[before, sides - taps.shape - before])

    cells = kernels.reshape(-1, *kernels.shape[-2:])
    return float(np.mean([error(widened(cell), widened(truth)) for cell in cells]))


def _transform(images: tuple[Array, Array]) -> None:
    """The yardstick."""
    from scipy import fft

    for image in images:
        fft.rfft2(image.astype(np.float64), workers=2)


def _corner(path: Path) -> Array:
    with open_raster(path) as raster:
        window = raster.extent.overlap(Window(0, 0, LONGEST_SIDE, LONGEST_SIDE))
        return np.require(raster.read(window, [0]).values[0], np.float32, "W")


def _gaps(shape: tuple[int, ...], seed: int) -> Iterator[Any]:
    """Indices of a collar like that of a Landsat scene, and of holes up to 20 pixels across."""
    down, across = np.ix_(*(np.linspace(-1, 1, side, dtype=np.float32) for side in shape))
    yield np.maximum(abs(down + 0.2 * across), abs(across - 0.2 * down)) > 0.87
    random = np.random.default_rng(seed)
    for _ in range(round(_HOLES * shape[0] * shape[1] / 4096**2) + 1):
        starts, sides = random.integers(shape), random.integers(1, 21, 2)
        yield tuple(slice(at, at + side) for at, side in zip(starts, sides, strict=True))
