"""The likeliest change to a kernel. Each kind of change must overcome the odds against it."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from blurid.restoration.check.finding import ODDS, Finding, Turn
from blurid.restoration.check.scoring import Scorer, Trial
from blurid.restoration.periodogram import passed_under_taper
from blurid.restoration.whittle import Array

_CLEAR = math.log(4)  # The odds on a change, below which the kernel is left to the least risk.
_STEP = 1.07  # From one width to the next. The zeros of a kernel are not missed at this step.
_NARROWEST, _WIDEST = 0.45, 1.7
_WORTH_A_STEP = 0.05  # In the likelihood's logarithm.
_ALIKE = 0.01  # The greatest difference between two spectra of a kernel that count as one.


class Outcome(NamedTuple):
    best: Trial
    evidence: float
    """The logarithm of its likelihood over that of the kernel as it was given."""
    soft: Trial
    """The same kernel, on a scene that is free to be soft."""
    smooth: Trial
    """Any smooth blur in the kernel's place."""

    @property
    def support(self) -> float:
        """The logarithm of the likelihood of `soft` over that of `smooth`."""
        return self.smooth.cost - self.soft.cost


def search(scorer: Scorer, taps: Array, doubt: float) -> Outcome:
    """`doubt` is as for `Finding.odds`."""
    given, odds = scorer.given(), ODDS / doubt
    mixed = scorer.trial(Finding(), given.guess, stray=True)
    suspect = given.cost - mixed.cost > odds
    entries = [(mixed.cost, mixed)]
    for turn in _turns(taps):
        start = scorer.trial(Finding(turn), given.guess) if any(turn) else given
        if suspect or start.cost <= given.cost:
            entries += _at_widths(scorer, start, everywhere=suspect)
    cost, best = min(
        ((cost + trial.finding.odds(doubt), trial) for cost, trial in entries), key=itemgetter(0)
    )
    best = best if cost + _CLEAR < given.cost else given
    if best is not given and best is not mixed:
        best = scorer.trial(best.finding, best.guess)
        mixed = scorer.trial(best.finding, best.guess, stray=True)
        best = mixed if best.cost - mixed.cost > odds else best
    soft = scorer.trial(best.finding, best.guess, soft=True)
    return Outcome(best, given.cost - best.cost, soft, scorer.unknown(given))


def _turns(taps: Array) -> list[Turn]:
    """Those that give the kernel different spectra."""
    found: dict[Turn, Array] = {}
    for turn in map(Turn._make, product((False, True), (False, True), [False])):
        passed = passed_under_taper(turn.applied(taps), (64, 64))
        if all(abs(passed - other).max() > _ALIKE for other in found.values()):
            found[turn] = passed
    return list(found)


def _at_widths(scorer: Scorer, start: Trial, *, everywhere: bool) -> Iterator[tuple[float, Trial]]:
    """`start`, and its rivals of other widths, each with its cost.

    A blurrier image than the kernel predicts may just be of a soft scene. So a wider kernel is
    scored on a scene that is free to be soft, and can only win by the places of its zeros.
    """
    yield start.cost, start
    narrow = _scan(scorer, start, 1 / _STEP, everywhere=everywhere)
    if narrow is not start:
        narrow = _refined(scorer, narrow, [(1, 1)], (0.5, 0.25, 0.125))
        yield narrow.cost, narrow
    if everywhere or start.cost - narrow.cost > narrow.finding.odds():
        oval = _refined(scorer, narrow, [(1, 0), (0, 1), (1, -1)], (3, 1, 0.5))
        yield oval.cost, oval
    soft = scorer.trial(start.finding, start.guess, soft=True)
    if (wide := _scan(scorer, soft, _STEP, everywhere=everywhere)) is not soft:
        wide = _refined(scorer, wide, [(1, 1)], (0.5, 0.25, 0.125))
        yield start.cost - (soft.cost - wide.cost), wide


def _scan(scorer: Scorer, start: Trial, step: float, *, everywhere: bool) -> Trial:
    """The best of a series of widths, which ends at the first loss unless `everywhere`."""
    best = last = start
    while _NARROWEST < (width := last.finding.widths[0] * step) < _WIDEST:
        finding = start.finding._replace(widths=(width, width))
        last = scorer.trial(finding, last.guess, soft=step > 1)
        if last.cost < best.cost - _WORTH_A_STEP:
            best = last
        elif not everywhere:
            break
    return best


def _refined(
    scorer: Scorer, best: Trial, directions: Sequence[tuple[int, int]], steps: Sequence[float]
) -> Trial:
    """Compass search in the logarithms of the widths. They stay on their side of 1."""
    wider = min(best.finding.widths) > 1
    least, most = (1, _WIDEST) if wider else (_NARROWEST, 1)
    for step, direction, sign in product(steps, directions, (1, -1)):
        factors = _STEP ** (sign * step * np.array(direction))
        while True:
            down, across = (factors * best.finding.widths).clip(least, most).tolist()
            finding = best.finding._replace(widths=(down, across))
            trial = scorer.trial(finding, best.guess, soft=wider)
            if trial.cost > best.cost - _WORTH_A_STEP:
                break
            best = trial
    return best
