"""The rounds of iterative trimming: as the paper prints them, and as a descent to a fixed point.

A round is the concentration step of Rousseeuw and Van Driessen. It never raises the objective.
"""

import math
from collections.abc import Callable

from .._losses.base import AnyLoss, Estimate
from .rules import Rule, Smallest
from .trimmer import OnRound, Outcome, Trim, Trimmer, checked, refit

TrimAt = Callable[[Estimate, Rule], Trim | None]

# Rounds still going after this many are creeping along a flat objective, and a line search helps.
LINE_SEARCH_EVERY = 12


def iterate(trimmer: Trimmer, start: Estimate, h: int, rounds: int, on_round: OnRound) -> Outcome:
    """Algorithms 1 and 2. Every round is proved, so these are the paper's iterates."""
    trim = trimmer.trim(start, Smallest(h))  # S_0: the h rows of smallest loss
    for _ in range(rounds):
        estimate = trimmer.loss.refit(trim.moments)  # the mean of S_t, or least squares on it
        previous, trim = trim, trimmer.trim(estimate, trim.rule, trim)  # S_t+1
        on_round(trim)
        if trim.fingerprint == previous.fingerprint and not estimate.needs_refining:
            return Outcome(trim, converged=True)  # further rounds would change nothing
    return Outcome(trim, converged=False)


class Descent:
    """Rounds towards a fixed point. A trimmer runs them on the rows it holds."""

    def __init__(self, loss: AnyLoss, start: Estimate, rule: Rule, rounds: int, on_round: OnRound | None):
        self.estimate, self.rule, self.rounds_left = start, rule, rounds
        self.last: Trim | None = None
        """The latest trim of real rows. Under `Smallest`, its objective never rises."""
        self._loss, self._on_round = loss, on_round
        self._refitted: set[int] = set()
        """Fingerprints of the sets that led here. Meeting one again is a fixed point, or a cycle."""
        self._unreported = False

    def run(self, trim: Trim | None, trim_at: TrimAt) -> Trim | None:
        """Make rounds from `trim` until the kept rows repeat. Return None if `trim_at` fails."""
        made, earlier = 0, self.estimate
        while trim is not None:
            self._accept(checked(trim))
            if trim.fingerprint in self._refitted and not self.estimate.needs_refining:
                break
            if self.rounds_left <= 0 or trim.count < self._loss.least_rows:
                self._refitted.clear()
                break
            made += 1
            if made % LINE_SEARCH_EVERY == 0 and isinstance(trim.rule, Smallest):
                trim, earlier = _line_search(trim, earlier, trim_at), self.estimate
            self._refitted.add(trim.fingerprint)
            self.estimate, self.rule = refit(self._loss, trim.moments, trim.rule, trim.count)
            self._unreported = True
            trim = trim_at(self.estimate, self.rule)
        return trim

    def _accept(self, trim: Trim) -> None:
        self.last, self.rule = trim, trim.rule
        if self._unreported:
            self._unreported = False
            self.rounds_left -= 1
            if (
                self._on_round and trim.objective < math.inf
            ):  # else a Newton step missed, and no round led here
                self._on_round(trim)

    def outcome(self, trim: Trim) -> Outcome:
        return Outcome(trim, converged=trim.fingerprint in self._refitted)


def _line_search(trim: Trim, earlier: Estimate, trim_at: TrimAt) -> Trim:
    """Return the best trim on the line from `earlier` through `trim`. The step doubles while it gains."""
    best, factor = trim, 1.0
    while (further := trim.estimate.beyond(earlier, factor)) is not None:
        attempt = trim_at(further, trim.rule)
        if attempt is None or not attempt.objective < best.objective:
            break
        best, factor = attempt, 2 * factor
    return best
