"""From a solution in standard units to a kernel, its figures, and their standard errors."""

import math
from typing import Any

import numpy as np
import torch

from blurid.estimation.settings import Settings
from blurid.estimation.solve.kernels import Solved
from blurid.estimation.solve.problem import Problem
from blurid.estimation.solve.scene import SceneMoments
from blurid.optim.moments import Moments
from blurid.result.absolute import Reference, rated, reference_for, snr_of, with_errors_of
from blurid.result.measurement import Measurement, StandardErrors
from blurid.result.quality import FREQUENCIES, Array, figures
from blurid.runtime.devices import download, upload

_TAPS_OF_A_CORE = 25  # What a prior leaves to be measured of a kernel that reaches Nyquist.
_PASSED = 0.4  # About the share of a scene's variance that a wide halo passes.
_FAINT = 0.15  # More than this beyond the window shows at its edge, and is warned of.
_USELESS = 0.1


def measure(
    solved: Solved, scene: SceneMoments, settings: Settings, cell: int | None = None
) -> tuple[Array, Measurement]:
    """Of the whole scene, or of one `cell` of its grid."""
    task, solution, layout = solved.task, solved.solution, scene.layout
    problem, (x, y) = task.problem, scene.units[task.band]
    x_factor, y_factor = problem.factors
    to_true = x_factor / y_factor * y.spread / x.spread
    taps = torch.cat([solution.h[None], solved.held_spreads[None], solved.deviations]) * to_true
    changes, means, squares, converged = download(
        taps, problem.means, problem.observed.misfit(solution.h), solution.converged
    )
    h, held, *moves = changes.reshape(-1, *layout.size)
    known = scene.systematics[task.band]
    plain = _unfiltered(scene, task.band, None if task.borrowed else cell)
    missing = 0.0 if plain is None else _missing(plain, solution.h * x_factor / y_factor)
    moves += known.moves(h, layout.ratio, missing)
    moved = np.add(layout.phase, layout.compensated)
    if cell is not None and known.cell_shifts is not None:
        moved += known.cell_shifts[cell]
    reference = reference_of(scene, settings, task.band)
    transfers: Any = reference.transfers if reference else settings.reference_mtf

    # The kernel comes first, and then its moves each way.
    tried = np.concatenate([h[None], h + moves, h - moves])
    kernels = np.stack([normalised(each) for each in tried])
    every = figures(kernels, layout.ratio, transfers)
    every["shift"] = every.pop("centroid") + moved
    every |= {"taps": kernels, "gain": tried.sum((1, 2))} if settings.gain else {"taps": tried}
    found = {name: values[0] for name, values in every.items()}
    errors = {
        name: np.linalg.norm(np.subtract(*np.split(values[1:], 2)), axis=0) / 2
        for name, values in every.items()
    }
    if settings.gain:
        errors["gain"] = np.hypot(errors["gain"], missing * h.sum())
    kernel, gain = found.pop("taps"), float(found.pop("gain", 1.0))
    relative = np.linalg.norm(errors["taps"]) / max(float(np.linalg.norm(kernel)), 1e-300)
    errors["taps"] = np.hypot(errors["taps"], held / (gain or math.inf))

    if plain is None:
        variance = problem.variances[1]
        # The residuals are smaller than the noise by the unknowns that were fitted to it.
        misfit = max(float(squares) / problem.count, problem.noise)
        noise = math.sqrt(misfit) / abs(y_factor)
    else:
        count, centred = max(float(plain.count), 1), plain.centred()
        means, variance = plain.means.cpu().numpy(), max(float(centred.energy) / count, 1e-300)
        misfit = float(
            (centred if settings.offset else plain).misfit(solution.h * x_factor / y_factor)
        )
        noise = math.sqrt(max(misfit, 0) / count)
    offset = y.centre + y.spread * means[-1] - h.ravel() @ (x.centre + x.spread * means[:-1])
    metres = np.array(layout.pixel_size) if layout.pixel_size else None
    sharp_band, band = layout.band_pairs[task.band]
    measurement = Measurement(
        band=band,
        sharp_band=sharp_band,
        gain=gain,
        offset=float(offset) if settings.offset else 0.0,
        noise=noise * abs(y.spread),
        r_squared=1 - noise**2 / variance,
        pixels=task.pixels,
        converged=bool(converged),
        shift_metres=None if metres is None else (found["shift"] * metres / layout.ratio).tolist(),
        fwhm_metres=None if metres is None else (found["fwhm"] * metres).tolist(),
        prior=task.prior.record(),
        standard_errors=StandardErrors(**_listed({"kernel": relative, "gain": 0.0} | errors)),
        borrowed=task.borrowed,
        **_listed(found),
    )
    if reference:
        measurement = with_errors_of(reference, measurement, kernel, layout.ratio)
    return kernel, rated(measurement, settings.snr or (snr_of(measurement) if transfers else None))


def _unfiltered(scene: SceneMoments, band: int, cell: int | None) -> Moments | None:
    """The moments from before whitening, if there was any."""
    if scene.plain is None:
        return None
    cells = scene.plain[:, band]
    return (cells.sum() if cell is None else cells[cell]).unpacked()


def _missing(plain: Moments, h: torch.Tensor) -> float:
    """The share of the gain that a halo beyond the window would explain.

    A halo leaves residuals that follow the prediction. Haze does so only by chance.
    """
    centred = plain.centred()
    power, misfit = float(h @ centred.gram @ h), float(centred.misfit(h))
    if min(power, misfit) <= 0:
        return 0.0
    excess = float(h @ centred.cross) / power - 1
    return min(abs(excess) / _PASSED * min(excess**2 * power / misfit, 1.0) ** 0.5, _FAINT)


def reference_of(scene: SceneMoments, settings: Settings, band: int) -> Reference | None:
    """The measured blur of a band's sharp image, if a kernel file was given."""
    made = scene.systematics[band].record
    return reference_for(settings.reference_mtf, scene.layout, band, made.mix if made else None)


def measurable(problem: Problem, size: list[int], ratio: int) -> list[float]:
    """Per axis, the frequency up to which the sharp image has signal enough to show the MTF.

    Beyond it, the noise of the blurred image or the doubt in that of the sharp one would move the
    MTF by a large share, and the prior decides it.
    """
    best = problem.least_squares
    steps = np.indices(size).reshape(2, 1, -1)
    angles = upload(2 * np.pi / ratio * FREQUENCIES[:, None] * steps, best.h.device)
    waves = torch.stack([angles.cos(), angles.sin()], 2)
    responses = best.response(waves.flatten(0, 2)).view(waves.shape)
    weakness = (waves * responses).sum((2, 3)) / len(best.h)
    noise = (weakness * _TAPS_OF_A_CORE * problem.noise / problem.count).sqrt() / best.h.sum().abs()
    lost = noise > _USELESS
    if problem.noise_doubt is not None:
        doubts = responses if problem.denoiser is None else responses @ problem.denoiser
        lost |= (waves @ problem.noise_doubt * doubts).sum((2, 3)) / len(best.h) > 1 / 4
    lost[:, :2] = False  # Whitening takes out the lowest frequencies, which the sum of 1 settles.
    return [float(FREQUENCIES[row.argmax() - 1 if row.any() else -1]) for row in lost.cpu().numpy()]


def normalised(h: Array) -> Array:
    """`h` scaled to sum to 1. With no gain at all, the images say nothing: the unit impulse."""
    if abs(total := h.sum()) > 1e-12 * abs(h).max():
        return np.asarray(h / total)
    impulse = np.zeros_like(h)
    impulse[h.shape[0] // 2, h.shape[1] // 2] = 1
    return impulse


def _listed(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: np.asarray(values).tolist() for name, values in arrays.items()}
