"""Acceleration for an estimate that must move further than a band can prove: a Newton step."""

import numpy as np

from ..._kernels.rows import SortKey, join
from ..._losses.base import Estimate
from ..rounds import Descent
from ..rules import Rule, Smallest
from ..trimmer import Trim, refit
from .proof import Band

MOST_ROUNDS = 40
# After so many Newton steps that raised the objective or missed the threshold, only plain rounds are made.
MOST_FAILED_STEPS = 8


class NewtonDescent(Descent):
    """A descent that takes a Newton step when its estimate has left the band."""

    _failed_steps = 0

    def may_step(self, band: Band | None, trim: Trim | None) -> bool:
        allowed = self._failed_steps < MOST_FAILED_STEPS and self.rounds_left > 0
        return allowed and band is not None and _needs_step(band, trim)

    def step(self, band: Band | None, trim: Trim | None) -> SortKey | None:
        """Take a step if one is due, and return the threshold that it expects. It counts as a round."""
        if band is None or self.estimate.needs_refining or not self.may_step(band, trim):
            return None
        found = _newton_step(band, self.estimate, self.rule)
        self._failed_steps += (trim is None) + 2 * (found is None)
        if found is None:
            return None
        self.estimate, self.rule, threshold = found
        self._unreported = True
        self._refitted.clear()
        return threshold

    def rose(self, trim: Trim) -> bool:
        """Whether `trim` has a higher objective than the last one, which no round can give."""
        trimming = isinstance(self.rule, Smallest)
        return trimming and self.last is not None and not trim.objective <= self.last.objective

    def undo_step(self, trim: Trim) -> Trim | None:
        """If a step led to `trim` and raised the objective, go back, and return the trim from before it."""
        last = self.last
        if last is None or not self.rose(trim) or self._refitted or self.estimate.same(last.estimate):
            return None
        self.estimate, self.rule, self._unreported = last.estimate, last.rule, False
        self._failed_steps += 2
        return last


def _needs_step(band: Band, trim: Trim | None) -> bool:
    """Whether the band has thinned rows, and they show that rows outside its core have changed sides."""
    if band.thinned is None or trim is None:
        return band.thinned is not None
    rows, before = band.thinned.rows, band.thinned.losses
    now = trim.threshold.covers(trim.estimate.losses(rows.x, rows.y), rows.number)
    return bool((now != band.window.guess.covers(before, rows.number)).any())


def _newton_step(band: Band, estimate: Estimate, rule: Rule) -> tuple[Estimate, Rule, SortKey] | None:
    """Predict where rounds on all rows would end. Each thinned row stands for those that were left out.

    The moments at the anchor are exact, and only their change is estimated, with Horvitz and Thompson's
    weights. So this is a Newton step whose Hessian comes from the band, for any loss.
    """
    loss, thinned, frame = band.loss, band.thinned, band.outside.moments.frame
    assert thinned is not None
    rows = join([*band.core.pieces, thinned.rows])
    stands_for = np.append(np.ones(len(band.core)), thinned.clearances / band.margin)
    was_kept = band.window.guess.covers(thinned.losses, thinned.rows.number)
    # The rows that a kept one stands for are in the unheld sums already, and must not count twice.
    twice = thinned.clearances[was_kept] / band.margin - 1
    base = band.unheld.moments.plus(loss.moments(thinned.rows.take(was_kept), frame, -twice))
    already, previous, rank = band.unheld.moments.count - twice.sum(), np.empty(0, dtype=bool), estimate.rank
    for _ in range(MOST_ROUNDS):
        losses = estimate.losses(rows.x, rows.y)
        threshold = rule.weighted_threshold(losses, rows.number, stands_for, already)
        kept = threshold.covers(losses, rows.number)
        if np.array_equal(kept, previous):
            break
        moments, previous = base.plus(loss.moments(rows.take(kept), frame, stands_for[kept])), kept
        count = already + stands_for[kept].sum()
        if not moments.finite or count < loss.least_rows:
            return None
        estimate, rule = refit(loss, moments, rule, count)
        if estimate.rank < rank:  # the negative weights made it singular, and not the rows
            return None
    return estimate, rule, threshold
