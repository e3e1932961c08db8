"""Letting the area decide on a first kernel, and not the brightest pixels."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from blurid.convolution.outline import Mask
from blurid.estimation.corrections.conditioning import weighted
from blurid.estimation.corrections.influence import stepped
from blurid.estimation.corrections.residuals import Bins, Residuals
from blurid.estimation.corrections.screening import grown, reach
from blurid.estimation.corrections.stripes import Stripes
from blurid.estimation.corrections.whitening import Whitening
from blurid.estimation.equations import Equations
from blurid.estimation.plan.sample_fit import SampleFit, least_equations
from blurid.runtime.arrays import typical
from blurid.runtime.caching import cached

_ROUNDS = 2
_ALIKE = 0.6  # Of the correlation of the best bins.
_UNBLURRED = 0.9
_ONE_TAP = 0.7
_FOLLOWS = 0.2  # The most of its detail that a kernel may leave in a bin that follows it.
_UNOPPOSED = 0.05
_QUORUM = 0.25
_NOTABLE = 0.3  # The area of a rival, over that of the kernel.


class Party(NamedTuple):
    """A kernel, and the weights of the bins that follow it."""

    h: Tensor
    weights: Bins


class Contest(NamedTuple):
    share: float = 0.0
    """Of the area that follows one of two kernels alone: what the loser has."""
    usurper: Party | None = None
    """The rival, if it wins."""


class Ballot:
    """The detail of some equations, in bins that each have about the same say."""

    def __init__(self, equations: Equations, first: Tensor, stripes: Stripes) -> None:
        """`first` is the kernel of least squares, which the brightest pixels decide."""
        self.equations, self.first, self.least = equations, first, least_equations(equations)
        detail = Whitening.for_detail(stripes).apply(equations)
        self.detail = detail if detail.count >= self.least / 2 else equations
        peak = (first.abs() == first.abs().max()) * first.sign()
        self.unblurred = Residuals(self.detail, peak, 0.0)
        self.counts = self.unblurred.counts
        energies = self.unblurred.texture, self.unblurred.variance
        self.say = np.sum([each / max(typical(each, self.counts), 1e-12) for each in energies], 0)

    @cached
    def eligible(self) -> Mask:
        """Hot pixels, stripes and seams were added after the blur, so one tap explains them."""
        added = grown(self.unblurred.likeness() > _UNBLURRED, reach(self.equations.footprint))
        enough = self._area(~added) > max(self.least, self.counts.sum() / 4)
        return np.asarray((self.counts > 0) & ~(added & enough))

    def winner(self) -> Party:
        counts, eligible = self.counts, self.eligible
        weights, share = self._votes(eligible), min(self.least / counts[eligible].sum(), 1)
        for _ in range(_ROUNDS):
            h = SampleFit(weighted(self.detail, weights)).h
            likeness = Residuals(self.detail, h, 0.0).likeness()
            best, needed = (typical(likeness, counts * eligible, 1 - n) for n in (0.03, share))
            weights = self._votes(eligible & (likeness >= min(_ALIKE * best, needed)))
        # In an empty sky, equal say goes to noise. The plain kernel is then nowhere the worse.
        theirs, mine = (Residuals(self.detail, each, 0.0) for each in (self.first, h))
        against = _prefers(mine, theirs)
        unopposed = self._area(against) < self._area(_prefers(theirs, mine)) * _UNOPPOSED
        if unopposed and not _is_one_tap(self.first):
            return Party(self.first, (~against).astype(np.float32))
        return Party(h, weights)

    def supports(self, h: Tensor) -> bool:
        """Whether so much of the area has detail that follows `h` that the vote can be trusted."""
        following = _following(Residuals(self.detail, h, 0.0))
        return self._area(following) > _QUORUM * self._area(self.counts > 0)

    def contest(self, h: Tensor) -> Contest:
        """Whether what does not follow `h` follows a kernel of its own, as clouds with parallax do.

        Between two of about the same area the darker wins, since it is the ground.
        """
        residuals = Residuals(self.detail, h, 0.0)
        mine = _following(residuals)
        busy = np.minimum(residuals.variance, residuals.texture) * _FOLLOWS
        theirs = ~mine & (busy > typical(residuals.residual, self.counts, 0.25))
        for _ in range(_ROUNDS):
            if self._area(theirs) < max(_NOTABLE * self._area(mine), self.least):
                return Contest()
            rival = SampleFit(weighted(self.detail, self._votes(theirs))).h
            if _is_one_tap(rival):
                return Contest()
            shared = _following(Residuals(self.detail, rival, 0.0))
            theirs = shared & ~mine
        mine &= ~shared
        areas = self._area(mine), self._area(theirs)
        if areas[1] < max(_NOTABLE * areas[0], self.least):
            return Contest()
        levels = Residuals(self.equations, h, 0.0).means()[1]
        darker = typical(levels, self.counts * theirs) < typical(levels, self.counts * mine)
        if areas[1] * (2 if darker else 1 / 2) > areas[0]:
            return Contest(areas[0] / sum(areas), Party(rival, self._votes(shared)))
        return Contest(areas[1] / sum(areas))

    def _area(self, bins: Mask) -> float:
        return float(self.counts[bins].sum())

    def _votes(self, voters: Mask) -> Bins:
        usual = max(typical(self.say, self.counts * voters), 1e-12)
        return stepped(usual / np.maximum(self.say, usual)) * voters


def _is_one_tap(h: Tensor) -> bool:
    """As the kernel of hot pixels is. However many they are, it may not take over."""
    return bool(h.abs().max() > _ONE_TAP * h.sum().abs())


def _following(residuals: Residuals) -> Mask:
    return np.asarray(residuals.residual < _FOLLOWS * residuals.variance)


def _prefers(one: Residuals, other: Residuals) -> Mask:
    """The bins that `one` explains, and clearly better than the `other` does."""
    return np.asarray(one.residual < np.minimum(one.variance, 1.5 * other.residual) / 2)
