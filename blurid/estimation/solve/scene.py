"""The sums of a whole scene: all that a kernel needs, so the images need not be read again."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from blurid.estimation.equations import Units
from blurid.estimation.settings import Settings
from blurid.estimation.solve.problem import Problem
from blurid.estimation.solve.systematics import Systematics
from blurid.estimation.sums import Sums
from blurid.estimation.weighted import Weighted
from blurid.optim.moments import Moments
from blurid.result.layout import Layout
from blurid.runtime.diagnostics import Diagnostic
from blurid.runtime.errors import InputError


@dataclass(frozen=True, repr=False, eq=False)
class SceneMoments:
    """What `Fit.moments` holds. Add those of several scenes, and give the sum to `blurid.refit`.

    Each scene keeps its own gain and offset, and weighs in by its own noise. The sum reports in
    the units and the layout of its first term, and keeps the diagnostics of all.
    """

    folds: Sums
    """(cells, bands, folds), in `units`."""
    plain: Tensor
    """For each cell and band, the table of the first prediction at a gain of 1, of y and of 1.

    It has no filter and no weights but Hampel's, and is zero unless the folds have others.
    """
    units: list[tuple[Units, Units]]
    """For each band, in the images' true values."""
    layout: Layout
    settings: Settings
    names: list[list[str]]
    """Of the sharp and the blurred image of each scene."""
    diagnostics: list[list[Diagnostic]]
    """Of each scene."""
    systematics: list[Systematics]
    """For each band."""
    kept: list[Weighted] | None = None
    """For each band, the pixels of one small scene. They make a refit exact."""

    def problem(
        self, folds: Sums, band: int, variances: tuple[float, float] | None = None
    ) -> Problem:
        """Whitened images keep their former scale, so that λ and δ keep their meaning."""
        known = self.systematics[band]
        return Problem(
            folds,
            gain=self.settings.gain,
            offset=self.settings.offset,
            variances=(1.0, 1.0) if known.whitened else variances,
            sharp_noise=known.noise,
        )

    def whole(self, band: int, variances: tuple[float, float] | None = None) -> Problem:
        """The problem of one band over all cells of the grid."""
        return self.problem(self.folds[:, band].sum(), band, variances)

    def to(self, device: torch.device) -> "SceneMoments":
        kept = self.kept and [each.to(device) for each in self.kept]
        return replace(self, folds=self.folds.to(device), plain=self.plain.to(device), kept=kept)

    def __add__(self, other: "SceneMoments") -> "SceneMoments":
        if not isinstance(other, SceneMoments):
            return NotImplemented
        for (name, mine), theirs in zip(self._kind().items(), other._kind().values(), strict=True):
            if mine != theirs:
                raise InputError(f"cannot add moments that differ in {name}: {mine} and {theirs}")
        axes = self.layout.axes, other.layout.axes
        if all(axes) and axes[0] != axes[1]:
            raise InputError(f"cannot add moments that differ in axes: {axes[0]} and {axes[1]}")
        other = other.to(self.plain.device)
        matched = [self._match(other, band) for band in range(len(self.units))]
        folds, plain, systematics = zip(*matched, strict=True)
        terms = self.folds, Sums.stack(folds, 1)
        exact, count = any(t.half is not None for t in terms), max(t.batch[2] for t in terms)
        total = Sums.zeros(
            self.folds.packing, self.plain, *self.folds.batch[:2], count, exact=exact
        )
        for term in terms:
            total[:, :, : term.batch[2]].add_(term)
        return replace(
            self,
            folds=total,
            plain=torch.stack(plain, 1),
            layout=replace(self.layout, axes=axes[0] or axes[1]),
            names=self.names + other.names,
            diagnostics=self.diagnostics + other.diagnostics,
            systematics=list(systematics),
            kept=None,
        )

    def __radd__(self, other: int) -> "SceneMoments":
        return self if other == 0 else NotImplemented  # The zero that `sum` starts from.

    def _kind(self) -> dict[str, object]:
        layout = self.layout
        return {
            "size": layout.size,
            "grid": layout.grid,
            "ratio": layout.ratio,
            "bands": len(self.units),
            "the phase between their pixel grids": [round(n, 1) + 0.0 for n in layout.phase],
            "gain": self.settings.gain,
            "offset": self.settings.offset,
        }

    def _match(self, other: "SceneMoments", band: int) -> tuple[Sums, Tensor, Systematics]:
        """One band of `other`, rescaled to the gain, the offset and the noise of this scene.

        That is its folds, and then the plain tables and the systematics of both scenes.
        """
        scenes = self, other
        mine, theirs = problems = [scene.whole(band) for scene in scenes]
        lines = [problem.line(problem.least_squares.h) for problem in problems]
        noises = [problem.noise / problem.factors[1] ** 2 for problem in problems]
        gains = [float(line[:-1].sum()) if self.settings.gain else 1.0 for line in lines]
        y_factor = (noises[0] / noises[1]) ** 0.5
        x_factor = y_factor * gains[1] / gains[0]
        # Both lines then have one intercept.
        x_shift = float(mine.means[:-1].mean() - x_factor * theirs.means[:-1].mean())
        y_shift = float(lines[0][-1] - y_factor * lines[1][-1]) + gains[0] * x_shift
        folds = other.folds[:, band].transformed((x_factor, y_factor), (x_shift, y_shift))

        own, plain = (s._plain(band, line) for s, line in zip(scenes, lines, strict=True))
        plain = plain.scaled(*lines[0].new_tensor([x_factor, y_factor]))
        to, away = (
            Moments(each.table.sum(0)).means * self.settings.offset for each in (own, plain)
        )
        share = theirs.count / (mine.count + theirs.count)
        known = self.systematics[band].merged(other.systematics[band], share, x_factor)
        return folds, own.table + plain.shifted(to - away).table, known

    def _plain(self, band: int, line: Tensor) -> Moments:
        if self.systematics[band].weighted:
            return Moments(self.plain[:, band])
        return Moments(self.folds[:, band].sum(1).through(line[:-1]))
