"""Running the blind method on the cases, through the public interface."""

import time
import warnings
import zlib
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile
from scipy import ndimage

import blurid
from blurid.rasters.opening import Source
from blurid.result.fit import Fit
from blurid.single_image.blind.judgement import agreement
from experiments.blind.cases import Array, Case, aligned_psnr, peak_correlation
from experiments.metering import apart, metered

_TILE = 512
_GAUSSIAN = ndimage.gaussian_filter(np.pad([[1.0]], 15), 4)


class Outcome(NamedTuple):
    correlation: float
    subpixel: float
    """The same, at the best shift by quarters of a pixel."""
    gaussian: float
    """The correlation of a fixed Gaussian of σ = 4, which needs no image."""
    gain: float
    """Of deblurring with the kernel, in decibels."""
    warned: bool
    covered: float
    """The share of the two axes on which the true MTF50 is within two standard errors."""
    seconds: float
    cpu_seconds: float


def measure(image: Source) -> Fit:
    with warnings.catch_warnings(action="ignore", category=blurid.BluridWarning):
        return blurid.measure(image, method="blind", device="cpu")


def attempt(case: Case) -> Outcome:
    wall, cpu = time.perf_counter(), time.process_time()
    fit = measure(case.blurred)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    kernel, found = fit.kernel.numpy(), fit.bands[0]
    with warnings.catch_warnings(action="ignore", category=blurid.BluridWarning):
        restored = blurid.deblur(case.blurred, fit, device="cpu")
    misses = abs(np.array(found.mtf50) - [_mtf50(case.kernel.sum(axis)) for axis in (1, 0)])
    return Outcome(
        correlation=peak_correlation(kernel, case.kernel),
        subpixel=agreement(kernel, case.kernel),
        gaussian=peak_correlation(_GAUSSIAN, case.kernel),
        gain=aligned_psnr(restored, case.sharp) - aligned_psnr(case.blurred, case.sharp),
        warned=bool(fit.warnings),
        covered=float(np.mean(misses <= 2 * np.array(found.standard_errors.mtf50))),
        seconds=wall,
        cpu_seconds=cpu,
    )


def _mtf50(line: Array) -> float:
    """The first frequency at which the line spread function passes less than half."""
    below = abs(np.fft.rfft(line, 4096)) < 0.5
    return float(below.argmax() / 4096) if below.any() else 0.5


class Cost(NamedTuple):
    correlation: float
    seconds: float
    cpu_seconds: float
    megabytes: float


def at_scale(path: Path, scene: Array, kernel: Array, side: int) -> Cost:
    """Measure a tiled Deflate TIFF of the mirrored `scene`, in a fresh process."""
    quarter = np.pad(scene, (0, _TILE), "symmetric")[:_TILE, :_TILE]
    period = ndimage.convolve(np.pad(quarter, (0, _TILE), "symmetric"), kernel, mode="wrap")
    period += 0.01 * np.random.default_rng(0).standard_normal(period.shape)
    counts = (20 + 200 * period).round().astype(np.uint8).reshape(2, _TILE, 2, _TILE)
    packed = {(i, j): zlib.compress(counts[i, :, j].tobytes()) for i, j in np.ndindex(2, 2)}
    tiles = (packed[i % 2, j % 2] for i, j in np.ndindex(2 * (-(-side // _TILE),)))
    tifffile.imwrite(
        path, tiles, shape=(side, side), dtype="u1", tile=(_TILE, _TILE), compression="zlib"
    )
    return apart(partial(_cost, path, kernel))


def _cost(path: Path, kernel: Array) -> Cost:
    start = time.process_time()
    fit, seconds, memory = metered(partial(measure, path))
    cpu = time.process_time() - start
    return Cost(peak_correlation(fit.kernel.numpy(), kernel), seconds, cpu, memory / 1e6)
