"""The reasons not to trust a kernel, each with its code and its remedy."""

import math
from collections.abc import Iterator

import numpy as np

from blurid.estimation.settings import Settings
from blurid.estimation.solve.kernels import Solved
from blurid.estimation.solve.scene import SceneMoments
from blurid.estimation.solve.systematics import Remainder
from blurid.result.measurement import Measurement
from blurid.result.quality import FREQUENCIES, Array, transfer
from blurid.runtime.diagnostics import Diagnostic

_POOR_FIT = 0.7
_MUCH_DROPPED = 0.4
_LARGE_ERROR = 0.1
_HOPELESS = 3.0  # The relative error of least squares beyond which the prior decides the detail.
_UNEVEN = 3.0  # The scatter between folds, over what white noise would give.
_AMPLIFIED = 1.05
_HEAVY_EDGE = 0.05
_MISALIGNED = 0.15  # RMS, in blurred pixels. It takes a tenth off the MTF at Nyquist.
_UNLIKE = 0.12
_MIX_GAIN = 1.5
_CONTESTED = 0.3
_FADED = 0.05
_CURVED = 0.3
_VARYING = 0.03  # The RMS change of the FWHM across the scene, as a share.
_PARALLAX = 0.15  # In blurred pixels.
_SEAMS = 0.02  # Of the MTF.


def diagnose(
    kernel: Array, found: Measurement, solved: Solved, scene: SceneMoments, settings: Settings
) -> list[Diagnostic]:
    """Warnings for the kernel of a whole band. Each names a cause that was measured."""
    if kernel.size == 1:
        return [
            Diagnostic(
                "one-tap", "a window of one tap shows the gain and no blur; use a larger --size"
            )
        ]
    problem = solved.task.problem
    explained, part = found.r_squared, "variance"
    if scene.systematics[solved.task.band].weighted:  # Haze or noisy areas spoil R², but no more.
        detail = 1 - problem.noise / problem.factors[1] ** 2 / problem.variances[1]
        explained, part = max((explained, part), (detail, "detail"))
    misfit = Diagnostic(
        "misfit",
        f"the model does not fit: the kernel explains only {max(explained, 0):.0%} of "
        f"the blurred image's {part}; check that both images show the same ground in the "
        "same band, are aligned to about 120 pixels, and are not mostly noise or cloud",
    )
    if explained < _POOR_FIT / 2:
        return [misfit]  # The kernel is noise, and so would be any other remark on it.
    causes = list(_causes(kernel, found, solved, scene, settings))
    return causes or [misfit] * (explained < _POOR_FIT)


def _causes(
    kernel: Array, found: Measurement, solved: Solved, scene: SceneMoments, settings: Settings
) -> Iterator[Diagnostic]:
    errors, ratio = found.standard_errors, scene.layout.ratio
    left = scene.systematics[solved.task.band].remainder
    if not found.converged:
        yield Diagnostic(
            "not-converged", "the solver did not converge; try a larger --delta or --lambda"
        )
    # A kernel that sharpens spills out of any window, which makes its error bars vast.
    margin = np.minimum(3 * np.array(errors.mtf), 1)
    limits = np.array(found.corrections.measurable if found.corrections else [0.5, 0.5])
    seen = limits[:, None] >= FREQUENCIES
    mtf = transfer(kernel, ratio)
    amplifies = (mtf - margin)[seen].max() > _AMPLIFIED and mtf[
        seen & (FREQUENCIES <= 0.25)
    ].mean() > 1
    cramped = False
    # A window that is too small amplifies some frequencies too, but lowers the contrast overall.
    if amplifies and _raises_contrast(solved):
        yield Diagnostic(
            "swapped",
            "the images look swapped: the kernel sharpens instead of blurring; give the sharp "
            "image first, unless the second was sharpened in processing",
        )
    elif cramped := reaches_edge(kernel, found):
        rows, columns = kernel.shape
        yield Diagnostic(
            "window-too-small",
            f"the kernel reaches the edge of its {rows} x {columns} window; use a larger --size",
        )
    if not cramped:  # Such a window leaves residuals that would pass for any of these.
        departures = [*_of_geometry(left, found, ratio, settings), *_of_content(left, settings)]
        yield from departures or _uncertainty(found, solved, settings)
    if (found.dropped or 0) > _MUCH_DROPPED:
        varying = "" if settings.grid else "; if the blur differs there, use --grid"
        yield Diagnostic(
            "many-outliers",
            f"{found.dropped:.0%} of the pixels do not follow the kernel of the rest and were left "
            f"out; the report has a map of them{varying}",
        )


def _of_geometry(
    left: Remainder, found: Measurement, ratio: int, settings: Settings
) -> Iterator[Diagnostic]:
    """How the kernel or its place changes across the scene."""
    if (parallax := math.hypot(left.parallax_down, left.parallax_across) / ratio) > _PARALLAX:
        yield Diagnostic(
            "parallax",
            f"the bright areas lie about {parallax:.1f} px from the dark ones, as clouds in both "
            "images do, so the shift may be theirs and the kernel too wide; mask the clouds",
        )
    if (
        shift := math.sqrt(max(left.down, left.across)) / ratio
    ) > _MISALIGNED and not settings.grid:
        remedy = "register the images more finely" if settings.warp else "use --warp"
        yield Diagnostic(
            "shift-varies",
            f"the shift between the images still varies by {shift:.2f} px across the scene, which "
            f"widens the kernel; {remedy}",
        )
    if left.rival > _CONTESTED and not settings.grid:
        yield Diagnostic(
            "second-kernel",
            f"{left.rival:.0%} of the textured area follows another kernel, and this may be the "
            "wrong one of the two; mask the clouds if both images show some, or else use --grid",
        )
    # A Gaussian's FWHM is 2.355 σ, and changes by half as much as its variance.
    variances = np.square(np.multiply(found.fwhm, ratio / 2.355))
    trend = (np.divide([left.trend_down, left.trend_across], 2 * variances + 1e-30)).max()
    if trend > _VARYING and not settings.grid:
        yield Diagnostic(
            "blur-varies",
            f"the blur's width varies by about {trend:.0%} across the scene, so this kernel is "
            "its mean; use --grid",
        )


def _of_content(left: Remainder, settings: Settings) -> Iterator[Diagnostic]:
    """What one image has, or both, that no blur explains and no correction undid."""
    if left.seams > _SEAMS:
        yield Diagnostic(
            "seams",
            "straight steps that no blur has touched, such as the seams of a mosaic, raise the "
            f"MTF by about {left.seams:.2f}; mask them",
        )
    if left.curve > _CURVED and settings.gamma is None and left.mix_gain <= _MIX_GAIN:
        yield Diagnostic(
            "tone-curve",
            "the residuals look like those of a photograph's tone curve, which biases the kernel; "
            "pass --gamma srgb or its exponent, or --gamma 1 if the images are linear",
        )
    if left.bent_stripes:
        yield Diagnostic(
            "stripes",
            "the sharp image has stripes, which bias the kernel and cannot be filtered out once it "
            "is warped; remove them first, or mask them",
        )
    if left.mix_gain > _MIX_GAIN:
        yield Diagnostic(
            "mix-advised",
            "the sharp band is unlike the blurred one, which can bias the kernel; --sharp-band mix "
            f"would explain {1 - 1 / left.mix_gain:.0%} of the detail that is left",
        )
    elif left.unlike > _UNLIKE:
        yield Diagnostic(
            "unlike-detail",
            f"{left.unlike:.0%} of the detail differs between the images by more than a blur or "
            "noise, as between unlike bands or dates, and that can bias the kernel; prefer a "
            "reference of the same band and date",
        )


def _uncertainty(found: Measurement, solved: Solved, settings: Settings) -> Iterator[Diagnostic]:
    problem, h = solved.task.problem, solved.solution.h
    error, limits = found.standard_errors.kernel, found.corrections and found.corrections.measurable
    by_noise = float(solved.deviations.norm() / h.norm().clamp(min=1e-100))
    # The rest of the error is what the images' differences leave in doubt.
    large = error > _LARGE_ERROR and by_noise**2 > error**2 / 2
    uneven = problem.chance > _UNEVEN * problem.noise / problem.count
    noisy = found.corrections and found.corrections.sharp_noise
    smaller = ", or a smaller --size" if settings.size else ""
    # Where the MTF has already fallen to nothing, there is nothing left to measure.
    lost = [
        limit
        for limit, mtf in zip(limits or (), found.mtf, strict=False)
        if limit < FREQUENCIES[-1] and np.interp(limit, FREQUENCIES, mtf) > _FADED
    ]
    if large and uneven and not (lost and noisy):
        varying = "" if settings.grid else "; if the blur varies across it, use --grid"
        yield Diagnostic(
            "parts-disagree",
            f"the kernel is uncertain by about {error:.0%}, because parts of the scene disagree "
            f"on it{varying}",
        )
    elif lost and (noisy or not uneven):  # Otherwise a misfit has passed for noise.
        yield Diagnostic(
            "not-measurable",
            f"the MTF is not measurable above {min(lost):g} cycles per pixel, where the sharp "
            "image has too little texture for the noise; use a sharper reference, or a larger or "
            "busier area",
        )
    elif large or problem.uncertainty > _HOPELESS:
        yield Diagnostic(
            "little-texture",
            "the scene has too little texture for its noise, so the kernel's detail is uncertain, "
            f"perhaps beyond its error bars; use a larger or busier area{smaller}",
        )
    elif error > _LARGE_ERROR:
        yield Diagnostic(
            "unlike-detail",
            f"the kernel is uncertain by about {error:.0%}, because the images differ by more than "
            "a blur, above all at large scales; prefer a reference of the same band and date",
        )


def diagnose_cells(cells: list[tuple[Array, Measurement]], columns: int) -> Iterator[Diagnostic]:
    """Warnings for the cells of one band's grid, which come row by row."""
    faults = {
        "too little texture or data made them borrow from neighbours; use a coarser --grid": [
            found.borrowed for _, found in cells
        ],
        "the kernel reaches the edge of its window; use a larger --size": [
            reaches_edge(*cell) for cell in cells
        ],
        "the fit is poor or uncertain; use a coarser --grid": [
            found.r_squared < _POOR_FIT / 2 or found.standard_errors.kernel > 2 * _LARGE_ERROR
            for _, found in cells
        ],
        "the solver did not converge; try a larger --delta": [
            not found.converged for _, found in cells
        ],
    }
    codes = "cells-borrow", "window-too-small", "cells-uncertain", "not-converged"
    for code, (fault, flags) in zip(codes, faults.items(), strict=True):
        if places := [f"({n // columns}, {n % columns})" for n in np.flatnonzero(flags)]:
            listed = ", ".join(places[:6]) + (", ..." if len(places) > 6 else "")
            yield Diagnostic(
                code, f"in {len(places)} of {len(cells)} cells, at (row, column) {listed}, {fault}"
            )


def _raises_contrast(solved: Solved) -> bool:
    h, curvature = solved.solution.h, solved.task.problem.curvature
    return bool(curvature.pull(h[None])[0] @ h > h.sum() ** 2 * curvature.spectrum.mean())


def reaches_edge(kernel: Array, found: Measurement) -> bool:
    certain = abs(kernel) - 3 * np.array(found.standard_errors.taps)
    edges = [certain.take([0, -1], axis) for axis in (0, 1) if kernel.shape[axis] > 1]
    return any(edge.max() > _HEAVY_EDGE * abs(kernel).max() for edge in edges)
