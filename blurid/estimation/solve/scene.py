"""The moments of a whole scene: all that a kernel needs, so the images need not be read again."""

from dataclasses import dataclass, replace

import torch

from blurid.convolution.packed import Packed
from blurid.estimation.equations import Units
from blurid.estimation.settings import Settings
from blurid.estimation.solve.problem import Problem
from blurid.estimation.solve.systematics import Systematics
from blurid.result.layout import Layout
from blurid.runtime.errors import InputError


@dataclass(frozen=True, repr=False, eq=False)
class SceneMoments:
    """What `Fit.moments` holds. Add those of several scenes, and give the sum to `blurid.refit`.

    Each scene keeps its own gain and offset, and weighs in by its own noise. The sum reports in
    the units and the layout of its first term.
    """

    folds: Packed
    """(cells, bands, folds), in `units`."""
    units: list[tuple[Units, Units]]
    """For each band, in the images' true values."""
    layout: Layout
    settings: Settings
    names: list[list[str]]
    """Of the sharp and the blurred image of each scene."""
    systematics: list[Systematics]
    """For each band."""
    plain: Packed | None = None
    """Of some pixels before whitening, (cells, bands), if any band was whitened."""

    def problem(self, folds: Packed, band: int) -> Problem:
        known = self.systematics[band]
        return Problem(
            folds,
            gain=self.settings.gain,
            offset=self.settings.offset,
            standardise=not known.whitened,
            sharp_noise=known.noise,
        )

    def whole(self, band: int) -> Problem:
        """The problem of one band over all cells of the grid."""
        return self.problem(self.folds[:, band].sum(), band)

    def unfiltered(self) -> Packed:
        """The moments of the images as they are, (cells, bands)."""
        return self.plain or self.folds.sum(2)

    def to(self, device: torch.device) -> "SceneMoments":
        plain = self.plain and self.plain.to(device)
        return replace(self, folds=self.folds.to(device), plain=plain)

    def __add__(self, other: "SceneMoments") -> "SceneMoments":
        if not isinstance(other, SceneMoments):
            return NotImplemented
        for (name, mine), theirs in zip(self._kind().items(), other._kind().values(), strict=True):
            if mine != theirs:
                raise InputError(f"cannot add moments that differ in {name}: {mine} and {theirs}")
        axes = self.layout.axes, other.layout.axes
        if all(axes) and axes[0] != axes[1]:
            raise InputError(f"cannot add moments that differ in axes: {axes[0]} and {axes[1]}")
        other = other.to(self.folds.half.device)
        matched = [self._match(other, band) for band in range(len(self.units))]
        folds, plain, systematics = zip(*matched, strict=True)
        fewer, more = sorted([self.folds, Packed.stack(folds, 1)], key=lambda each: each.batch[2])
        total = more.map(torch.clone)
        total[:, :, : fewer.batch[2]].add_(fewer)
        unfiltered = Packed.stack(plain, 1).add_(self.unfiltered())
        return replace(
            self,
            folds=total,
            layout=replace(self.layout, axes=axes[0] or axes[1]),
            names=self.names + other.names,
            systematics=list(systematics),
            plain=unfiltered if self.plain or other.plain else None,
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

    def _match(self, other: "SceneMoments", band: int) -> tuple[Packed, Packed, Systematics]:
        """One band of `other`, rescaled to the gain, the offset and the noise of this scene.

        That is its folds and its unfiltered moments, and then the systematics of both scenes.
        """
        mine, theirs = self.whole(band), other.whole(band)
        noises = [problem.noise / problem.factors[1] ** 2 for problem in (mine, theirs)]
        gains = [
            float(p.least_squares.h.sum()) * p.factors[0] / p.factors[1]
            if self.settings.gain
            else 1
            for p in (mine, theirs)
        ]
        y_factor = (noises[0] / noises[1]) ** 0.5
        x_factor = y_factor * gains[1] / gains[0]

        def moved(moments: Packed, away: torch.Tensor, to: torch.Tensor) -> Packed:
            scaled = moments.unpacked().shifted(-away).scaled(*to.new_tensor([x_factor, y_factor]))
            return Packed.of(scaled.shifted(to), moments.packing)

        own, plain = (scene.unfiltered()[:, band] for scene in (self, other))
        to, away = (moments.sum().means * self.settings.offset for moments in (own, plain))
        share = theirs.count / (mine.count + theirs.count)
        return (
            moved(other.folds[:, band], theirs.means, mine.means),
            moved(plain, away, to),
            self.systematics[band].merged(other.systematics[band], share, x_factor),
        )
