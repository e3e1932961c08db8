"""Gathering what the report of a restoration shows. Only a report imports this, and matplotlib."""

import math
import threading
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blurid.rasters.base import Patch, Raster, Window
from blurid.report.restoration import BandCheck, Change, write_restoration_report
from blurid.restoration.check.scoring import polar
from blurid.restoration.periodogram import passed_under_taper
from blurid.restoration.planning import Examined, Options
from blurid.runtime.diagnostics import Diagnostic
from blurid.runtime.outputs import PathLike

_CROP, _SHOWN = 96, 4
_RINGS = 48


def write(
    path: PathLike,
    raster: Raster,
    options: Options,
    examined: Mapping[int, Examined],
    changes: Sequence[Change],
    diagnostics: Sequence[Diagnostic],
) -> None:
    checks = [_check(raster, band, found, options) for band, found in examined.items()]
    facts = {"Image": raster.sized(), "Method": options.method}
    write_restoration_report(path, facts, diagnostics, changes, checks, rgb=raster.rgb)


def _check(raster: Raster, band: int, found: Examined, options: Options) -> BandCheck:
    (survey, verdict), shape = found, found.survey.shape
    model, used = verdict.model, verdict.finding.applied(survey.taps)
    unit = model.contrast * abs(raster.scales[band])
    rings = np.rint(2 * _RINGS * polar(shape)[0]).astype(int).ravel()
    counts = np.bincount(rings)
    shown = np.flatnonzero(counts[: _RINGS + 1])[1:]

    def radial(power: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.bincount(rings, power.ravel())[shown] / counts[shown] * unit**2

    scene, noise = model.powers(shape)
    spectra = {"The image": radial(survey.power)}
    spectra["Kernel as given"] = radial(scene * passed_under_taper(survey.taps, shape) + noise)
    if changed := verdict.finding[:2] != type(verdict.finding)()[:2] and verdict.finding.stray < 1:
        spectra["Kernel as used"] = radial(scene * passed_under_taper(used, shape) + noise)
    spectra["Noise"] = radial(noise)
    facts = {"Noise": f"{model.noise * unit:.3g}" + (", as given" if survey.noise else "")}
    if survey.limits.clip is not None and math.isfinite(survey.limits.clip):
        facts["Clipped at"] = f"{survey.limits.clip:g}"
    return BandCheck(
        (raster.band_names and raster.band_names[band]) or str(raster.number(band)),
        facts | {"Check": "none: the kernel is trusted" if options.trust_kernel else _said(found)},
        survey.taps.mean(0),
        used.mean(0) if changed else None,
        shown / (2 * _RINGS),
        spectra,
    )


def _said(found: Examined) -> str:
    verdict = found.verdict
    if notes := verdict.diagnostics():
        outcome = notes[0].message.partition(";")[0]
    else:
        outcome = "the image does not contradict the kernel"
    return (
        f"{outcome}. Log likelihood ratios: {verdict.evidence:.1f} for changing the kernel, and "
        f"{verdict.support:z.1f} for its shape over any smooth blur's. Beyond ±3 is clear."
    )


class Changes:
    """Keeps the few places where the image changed most. Any thread may show it a tile."""

    def __init__(self) -> None:
        self.greatest: list[Change] = []
        self._turn = threading.Lock()

    def __call__(self, window: Window, before: Patch, after: Patch) -> None:
        old, new = (_missing_as_nan(patch) for patch in (before, after))
        squares = np.nan_to_num(np.square(new - old)).mean(0)
        found = []
        for cell in Window(0, 0, *window[2:]).cells((_CROP, _CROP)):
            # The last crops of a tile move inwards to be whole, but only their own pixels count.
            top, left = (max(min(cell[n], window[n + 2] - _CROP), 0) for n in (0, 1))
            found.append((float(squares[cell.slices()].sum()), top, left))
        chosen: list[Change] = []
        for _, top, left in sorted(found, reverse=True):
            place = window.top + top, window.left + left
            apart = all(abs(np.subtract(place, each.corner)).max() >= _CROP for each in chosen)
            if apart and len(chosen) < _SHOWN:
                crop = np.s_[..., top : top + _CROP, left : left + _CROP]
                size = math.sqrt(squares[crop].mean())
                chosen.append(Change(size, place, old[crop].copy(), new[crop].copy()))
        with self._turn:
            ranked = sorted(self.greatest + chosen, key=lambda each: (-each.size, each.corner))
            self.greatest = ranked[:_SHOWN]


def _missing_as_nan(patch: Patch) -> NDArray[Any]:
    values = patch.values.astype(np.float64)
    return values if patch.valid is None else np.where(patch.valid, values, np.nan)
