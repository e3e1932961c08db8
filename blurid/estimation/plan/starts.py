"""First kernels for the reweighting, and the vote of the bins between them.

Least squares gives a bin a say in proportion to its contrast. Clouds, hot pixels and seams have
much contrast, and a kernel of their own. The other starts bound that say, as a GM-estimator does.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from blurid.estimation.corrections.stripes import Stripes
from blurid.estimation.corrections.whitening import Whitening
from blurid.estimation.equations import BIN, Equations, pixels_of, pool
from blurid.estimation.plan.fitting import SampleFit
from blurid.estimation.plan.noise import CHI_SQUARED, EXPLAINED
from blurid.estimation.weighted import Weighted
from blurid.runtime.arrays import typical

_UNBLURRED = 0.9  # The correlation of the two images' detail, in a bin that no blur has touched.
_SPIKE = 0.35  # The share of a bin's detail that one pixel holds.
_MANY_HOT = 0.01  # Of the bins.
_CLEARLY = 1.5  # White noise sets two residuals of a bin this far apart about once in 10⁴.
_BEST = 1 / 3  # The share of the bins that a start is first trusted on.
_NOTABLE = 0.2  # A rival's share of the votes.
_TRIAL_LINES = 200


class Start(NamedTuple):
    name: str
    h: Tensor
    kept: Tensor
    """The bins that it was fitted to."""


class Starts:
    """`least` is the fewest equations that a fit may rest on."""

    def __init__(self, equations: Equations, plain: Start, stripes: Stripes, least: int) -> None:
        self.equations, self.plain, self.stripes, self.least = equations, plain, stripes, least
        self.detail = Whitening.for_detail(stripes)
        self.usable = self.detail.reaches(equations.mask)
        peak = (plain.h.abs() == plain.h.abs().max()) * plain.h.sign()
        self.seen, sharp = self._fine(equations.y), self._fine(equations.predicted(peak))
        powers = equations.spread(self.seen), equations.spread(sharp)
        self.contrast = torch.add(*(each / max(self._typical(each), 1e-12) for each in powers))
        # Hot pixels may outnumber the stars. They are spikes that are the same in both images.
        squares = self.seen.square()
        reach = max(round(max(equations.size) / (2 * equations.stride * BIN)), 1)
        spiky = max_pool2d(squares, BIN, ceil_mode=True) > _SPIKE * pool(squares)
        hot = spiky & (self._likeness(sharp) > _UNBLURRED)
        added = _grown(hot, reach)
        enough = self._area(~added) > max(least, self._area(1) / 4)
        self.hot = enough and self._area(hot) > _MANY_HOT * self._area(1)
        self.voters = (equations.counts > 0) & ~(added & enough)

    def best(self) -> Start:
        best = self.plain
        for start in (self._by_levels(), self._by_detail("equal say", self.voters)):
            mine, theirs = self._votes(start.h, best.h)
            best = start if mine.sum() > theirs.sum() else best
        return best

    def best_bins(self, start: Start) -> Tensor:
        """Those with the least residuals: the concentration step of least trimmed squares."""
        equations, among = self.equations, (start.kept > 0) & (self.equations.counts > 0)
        residuals = equations.residuals(start.h)
        means = equations.mean(residuals)
        squares = equations.spread(residuals) + (means - self._typical(means, among)).square()
        area = max(self._area(among), 1)
        share = max(min(_BEST * self._area(1), (1 - _BEST) * area), self.least) / area
        return (among & (squares <= self._typical(squares, among, min(share, 1)))).float()

    def contest(self, h: Tensor, kept: Tensor) -> tuple[float, Start | None, Tensor]:
        """The loser's share of the votes, a second kernel if it beats `h`, and the loser's bins.

        The second is fitted to what is not `kept`, or is neither explained nor noise. Between two
        of about the same area the darker wins, since clouds with parallax are the brighter.
        """
        seen, left = map(self.equations.spread, (self.equations.y, self.equations.residuals(h)))
        unexplained = left > (EXPLAINED * seen).clamp(
            min=CHI_SQUARED * self._typical(left, 1, 0.25)
        )
        # A bin may have been dropped for its neighbours' sake, and would lead back to `h`.
        unlike = self._likeness(self._fine(self.equations.predicted(h))) < EXPLAINED
        if self._area(rest := self.voters & ((kept < 0.5) & unlike | unexplained)) < self.least:
            return 0.0, None, rest
        rival = self._by_detail("what was left out", rest)
        mine, theirs = self._votes(h, rival.h)
        areas = self._area(mine), self._area(theirs := theirs & rest)
        if areas[1] < max(_NOTABLE * sum(areas), self.least):
            return 0.0, None, theirs
        levels = self.equations.mean(self.equations.y)
        darker = self._typical(levels, theirs) < self._typical(levels, mine)
        if areas[1] * (2 if darker else 1 / 2) > areas[0]:
            return areas[0] / sum(areas), rival._replace(kept=theirs), _grown(mine, 1) & ~theirs
        return areas[1] / sum(areas), None, theirs

    def _by_detail(self, name: str, among: Tensor) -> Start:
        """With equal say for the detail of each bin, and then of those that look like the fit."""
        h, kept = None, among
        for _ in range(2):
            usual = max(self._typical(self.contrast, kept), 1e-12)
            weights = (
                pixels_of(kept * (usual / self.contrast.clamp(min=usual)), self.seen) * self.usable
            )
            h = SampleFit(Weighted(self.equations, weights, self.detail), h).h
            likeness = self._likeness(self._fine(self.equations.predicted(h)))
            share = min(self.least / max(self._area(among), 1), 1)
            best, needed = (self._typical(likeness, among, 1 - n) for n in (0.03, share))
            kept = among & (likeness >= min(0.6 * best, needed))
        assert h is not None
        # Where detail is faint the prior shrinks the gain, and the rest would pass for haze.
        equations, predicted = self.equations, self.equations.predicted(h)
        gains = equations.covariance(predicted, equations.y) / (equations.spread(predicted) + 1e-12)
        return Start(name, h * max(self._typical(gains, kept), 1.0), kept)

    def _by_levels(self) -> Start:
        """A wide blur and much noise leave no detail, but clouds still show in the bins' means.

        The line between the two images' means is that of the least quantile of squares.
        """
        equations, among = self.equations, self.voters
        x, y = equations.level, equations.mean(equations.y)
        xs, ys = (each[among].numpy()[:: int(among.sum()) // 1000 + 1] for each in (x, y))
        one, other = np.random.default_rng(0).integers(len(xs), size=(2, _TRIAL_LINES, 1))
        slopes = (ys[one] - ys[other]) / (xs[one] - xs[other] + 1e-12)
        misses = np.quantile(abs(ys - ys[one] - slopes * (xs - xs[one])), _BEST, axis=1)
        line = misses.argmin()
        distances = (y - ys[one[line, 0]] - slopes[line, 0] * (x - xs[one[line, 0]])).abs()
        kept = among & (
            distances
            <= max(
                4 * misses[line],
                self._typical(distances, among, min(self.least / self._area(among), 1)),
            )
        )
        weights = pixels_of(kept.to(y), self.seen) * equations.mask
        return Start("like levels", SampleFit(Weighted(equations, weights)).h, kept)

    def _votes(self, one: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
        """The bins that each kernel explains, and clearly better than the other, at any level."""
        images = [self.equations.y, *(self.equations.residuals(h) for h in (one, other))]
        seen, mine, theirs = (
            self.equations.spread(self._fine(each) if any(self.stripes) else each)
            for each in images
        )
        return votes(seen * self.voters, mine, theirs)

    def _fine(self, images: Tensor) -> Tensor:
        return self.detail.apply(images).mul_(self.usable)

    def _likeness(self, detail: Tensor) -> Tensor:
        spreads = (self.equations.spread(each).sqrt() for each in (self.seen, detail))
        return self.equations.covariance(self.seen, detail) / (torch.mul(*spreads) + 1e-12)

    def _area(self, bins: Tensor | float) -> float:
        return float((self.equations.counts * bins).sum())

    def _typical(self, values: Tensor, among: Tensor | float = 1, share: float = 0.5) -> float:
        return typical(values.numpy(), (self.equations.counts * among).numpy(), share)


def _grown(bins: Tensor, reach: int) -> Tensor:
    return max_pool2d(bins.float(), 2 * reach + 1, 1, reach) > 0


def votes(seen: Tensor, mine: Tensor, theirs: Tensor) -> tuple[Tensor, Tensor]:
    """From the variance of the blurred image in each bin, and those of two kernels' residuals."""
    return (
        (mine < EXPLAINED * seen) & (_CLEARLY * mine < theirs),
        (theirs < EXPLAINED * seen) & (_CLEARLY * theirs < mine),
    )
