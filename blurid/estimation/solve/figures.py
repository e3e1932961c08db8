"""From a solution in standard units to a kernel, its figures, and their standard errors."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from blurid.estimation.settings import Settings
from blurid.estimation.solve.kernels import Solved
from blurid.estimation.solve.problem import Problem
from blurid.estimation.solve.scene import SceneMoments
from blurid.optim.moments import Moments
from blurid.result.absolute import Reference, rated, reference_for, snr_of, with_errors_of
from blurid.result.assembly import assemble, normalised
from blurid.result.measurement import Measurement
from blurid.result.quality import FREQUENCIES, Array
from blurid.runtime.devices import download, upload

_TAPS_OF_A_CORE = 25  # What a prior leaves to be measured of a kernel that reaches Nyquist.
_PASSED = 0.4  # About the share of a scene's variance that a wide halo passes.
_FAINT = 0.15  # More than this beyond the window shows at its edge, and is warned of.
_USELESS = 0.1
_UNIFORM = 12**-0.5  # The standard deviation of a number between 0 and 1.


def measure(
    solved: Solved, scene: SceneMoments, settings: Settings, limits: Sequence[float] = ()
) -> tuple[Array, Measurement]:
    """Of the whole scene, or of one cell of its grid. `limits` are those that are `measurable`."""
    task, solution, layout = solved.task, solved.solution, scene.layout
    problem, (x, y), known = task.problem, scene.units[task.band], scene.systematics[task.band]
    own = slice(None) if task.cell is None else slice(task.cell, task.cell + 1)
    tables = scene.plain[own, task.band], scene.plain[:, task.band]
    changes, means, squares, converged, count, *plains = download(
        torch.cat([solution.h[None], solved.deviations])
        * (problem.factors[0] / problem.factors[1]),
        problem.means,
        problem.misfit(solution.h),
        solution.converged,
        scene.folds.count[own, task.band].sum(),
        *(each.sum(0) for each in tables),
    )
    gain, missing = changes[0].sum(), 0.0
    if known.weighted:
        count, plain = plains[0][2, 2], Moments(torch.from_numpy(plains[task.borrowed]))
        means = plain.means.numpy()
        variance = float(plain.centred().energy / plain.count.clamp(min=1))
        left = (plain.centred() if settings.offset else plain).misfit(torch.tensor([gain]))
        noise = math.sqrt(max(float(left / plain.count.clamp(min=1)), 0))
        missing = known.whitened * _missing(plain, torch.tensor([gain]))
        missing = max(
            missing, known.weighted * _in_the_rim(changes[0].reshape(layout.size), layout.ratio)
        )
    else:
        # The residuals are smaller than the noise by the unknowns that were fitted to it.
        misfit, variance = max(float(squares) / problem.count, problem.noise), problem.variances[1]
        noise = math.sqrt(misfit) / abs(problem.factors[1])

    h, *moves = changes.reshape(-1, *layout.size) * (y.spread / x.spread)
    held = _held_errors(h, moves) if task.prior.nonnegative else 0.0
    moves += _unseen(h, limits, layout.ratio) if task.prior.lam else []
    moved = np.add(layout.phase, layout.compensated)
    if known.shifts is not None:
        moved += known.shifts[-1 if task.cell is None else task.cell]
    reference = reference_of(scene, settings, task.band)
    transfers: Any = reference.transfers if reference else settings.reference_mtf
    offset = (
        y.centre + y.spread * means[-1] - np.sum(h.ravel() * (x.centre + x.spread * means[:-1]))
    )
    sharp_band, band = layout.band_pairs[task.band]
    kernel, found = assemble(
        h,
        moves + known.moves(h, layout.ratio, missing, whole=task.cell is None),
        layout,
        normalise=settings.gain,
        transfers=transfers,
        moved=moved,
        tap_errors=held,
        gain_error=missing * h.sum(),
        band=band,
        sharp_band=sharp_band,
        offset=float(offset) if settings.offset else 0.0,
        noise=noise * abs(y.spread),
        r_squared=1 - noise**2 / max(variance, 1e-300),
        pixels=round(float(count)),
        converged=bool(converged),
        prior=task.prior.record(),
        borrowed=task.borrowed,
    )
    if reference:
        found = with_errors_of(reference, found, kernel, layout.ratio)
    return kernel, rated(found, settings.snr or (snr_of(found) if transfers else None))


def _held_errors(h: Array, moves: list[Array]) -> Array:
    """No noise moves a tap that is held at zero, so it takes the error of a typical free one."""
    errors = np.linalg.norm(moves, axis=0)[h != 0]
    return np.where(h == 0, np.median(errors) if errors.size else 0.0, 0.0)


def _unseen(h: Array, limits: Sequence[float], ratio: int) -> list[Array]:
    """Beyond its limit the prior decides the MTF, which may be anything up to its last value."""
    moves = []
    for axis, limit in enumerate(limits):
        if limit < FREQUENCIES[-1]:
            line, steps = h.sum(1 - axis), np.arange(h.shape[axis]) / ratio
            last = abs(line @ np.exp(2j * np.pi * limit * steps))
            steps -= np.average(steps, weights=line**2 + 1e-300)
            band = (np.sinc(steps) - 2 * limit * np.sinc(2 * limit * steps)) / ratio
            move = np.outer(_UNIFORM * last * band, normalised(h).sum(axis))
            moves.append(move.T if axis else move)
    return moves


def _in_the_rim(h: Array, ratio: int) -> float:
    """A halo that the rim still shows goes on beyond it, and would take a like share of the sum."""
    inner = h[ratio:-ratio, ratio:-ratio]
    return abs(float((h.sum() - inner.sum()) / (h.sum() or 1))) if inner.size else 0.0


def _missing(plain: Moments, gain: torch.Tensor) -> float:
    """The share of the gain that a halo beyond the window would explain.

    A halo leaves residuals that follow the prediction. Haze does so only by chance.
    """
    centred = plain.centred()
    power, misfit = float(gain @ centred.gram @ gain), float(centred.misfit(gain))
    if min(power, misfit) <= 0:
        return 0.0
    excess = float(gain @ centred.cross) / power - 1
    return min(abs(excess) / _PASSED * min(excess**2 * power / misfit, 1.0) ** 0.5, _FAINT)


def reference_of(scene: SceneMoments, settings: Settings, band: int) -> Reference | None:
    """The measured blur of a band's sharp image, if a kernel file was given."""
    made = scene.systematics[band].record
    return reference_for(settings.reference_mtf, scene.layout, band, made.mix if made else None)


def measurable(problem: Problem, ratio: int) -> list[float]:
    """Per axis, the frequency up to which the sharp image has signal enough to show the MTF.

    Beyond it, the noise of the blurred image or the doubt in that of the sharp one would move the
    MTF by a large share, and the prior decides it.
    """
    best = problem.least_squares
    steps = np.indices(problem.size).reshape(2, 1, -1)
    angles = upload(2 * np.pi / ratio * FREQUENCIES[:, None] * steps, best.h.device)
    waves = torch.stack([angles.cos(), angles.sin()], 2)
    responses = problem.inverse(waves.flatten(0, 2)).view(waves.shape)
    weakness = (waves * responses).sum((2, 3)) / len(best.h)
    noise = (weakness * _TAPS_OF_A_CORE * problem.noise / problem.count).sqrt() / best.h.sum().abs()
    lost = noise > _USELESS
    if doubt := problem.curvature.noise_doubt:
        lost |= (doubt.pull(waves) * problem.curvature.denoised(responses, transposed=True)).sum(
            (2, 3)
        ) / len(best.h) > 1 / 4
    lost[:, :2] = False  # Whitening takes out the lowest frequencies, which the sum of 1 settles.
    return [float(FREQUENCIES[row.argmax() - 1 if row.any() else -1]) for row in lost.cpu().numpy()]
