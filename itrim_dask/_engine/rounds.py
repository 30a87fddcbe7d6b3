"""The rounds of iterative trimming: as the paper prints them, and as a search for a fixed point."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from .._kernels.loss import Estimate
from .._kernels.rows import Rank
from .aim import Aim
from .band import Band, PartialBand, Trim, refit
from .rules import Rule, Smallest
from .trimmer import Trimmer, checked

OnRound = Callable[[Trim], None]

# A predicted step leaves at most about this share of its length still to go.
LEFT_AFTER_LEAP = 0.25
# After so many predictions that raised the objective or missed the threshold, only plain rounds are made.
MOST_FAILED_LEAPS = 8
# Rounds still going after this many are creeping along a flat objective: try to stride ahead this often.
STRIDE_EVERY = 12


@dataclass(frozen=True)
class Outcome:
    trim: Trim
    """Proved, and taken at the final estimate."""
    converged: bool


def iterate(trimmer: Trimmer, start: Estimate, rounds: int, on_round: OnRound) -> Outcome:
    """Algorithms 1 and 2. Every round is proved, so these are the paper's iterates."""
    trim = trimmer.trim(start)  # S_0: the h rows of smallest loss
    for _ in range(rounds):
        estimate = trimmer.loss.refit(trim.moments)  # the mean of S_t, or least squares on it
        previous, trim = trim, trimmer.trim(estimate, trim)  # S_t+1
        on_round(trim)
        if trim.fingerprint == previous.fingerprint and not estimate.needs_refining:
            return Outcome(trim, converged=True)  # further rounds would change nothing
    return Outcome(trim, converged=False)


def settle(
    trimmer: Trimmer, start: Estimate, rule: Rule, aim: Aim, rounds: int, on_round: OnRound | None = None
) -> Outcome:
    """Reach a fixed point in few passes. The path is free, and only its end is proved."""
    return _Search(trimmer, start, rule, rounds, on_round).run(aim)


class _Search:
    def __init__(
        self, trimmer: Trimmer, start: Estimate, rule: Rule, rounds: int, on_round: OnRound | None
    ) -> None:
        self.trimmer, self.rounds_left, self.on_round = trimmer, rounds, on_round
        self.estimate, self.rule = start, rule
        self.last: Trim | None = None
        """The latest trim of real rows. When trimming, its objective never rises."""
        self.refitted: set[int] = set()
        """Fingerprints of the sets that led here. Meeting one again is a fixed point, or a cycle."""
        self.unreported = False
        self.failed_leaps = 0

    def run(self, aim: Aim) -> Outcome:
        trimmer = self.trimmer
        if trimmer.band_ahead:
            trimmer.band, trimmer.band_ahead = trimmer.band_ahead, None
            trim = trimmer.band.trim(self.estimate, self.rule)
        else:
            trim = self._anchor(aim)
        while True:
            assert trimmer.band is not None
            trim = self._rounds_on(trimmer.band, trim)
            if trim and trim.proved:
                return Outcome(checked(trim), converged=trim.fingerprint in self.refitted)
            aim = self._next_aim(trimmer.band, trim, aim)
            trim = self._anchor(aim)

    def _anchor(self, aim: Aim) -> Trim | None:
        """Collect a band at the estimate. If a leap led here and raised the objective, go back."""
        trim, last = self.trimmer.collect(self.estimate, aim).trim(self.estimate, self.rule), self.last
        if trim and not trim.proved and self._rose(trim):
            trim = None  # this band lacks rows that the last one had
        if (trim is None or not trim.proved) and not self._may_leap(self.trimmer.band, trim):
            trim = self.trimmer.at_anchor(self.rule, may_grow=last is None)
        if trim and last and self._rose(trim) and not self.refitted and not self.estimate.same(last.estimate):
            self.failed_leaps += 2
            self.estimate, self.rule, self.unreported = last.estimate, last.rule, False
            return self._anchor(Aim.at(last.threshold, aim.typical * LEFT_AFTER_LEAP))
        return trim

    def _rose(self, trim: Trim) -> bool:
        trimming = isinstance(self.rule, Smallest)
        return trimming and self.last is not None and not trim.objective <= self.last.objective

    def _may_leap(self, band: Band | None, trim: Trim | None) -> bool:
        allowed = self.failed_leaps < MOST_FAILED_LEAPS and self.rounds_left > 0
        return allowed and isinstance(band, PartialBand) and band.outrun(trim)

    def _rounds_on(self, band: Band, trim: Trim | None) -> Trim | None:
        """Make rounds until the band's rows stop changing. None if the band cannot trim at the estimate."""
        made, earlier = 0, self.estimate
        while trim is not None:
            self.last, self.rule = checked(trim), trim.rule
            if self.unreported:
                self.unreported = False
                self.rounds_left -= 1
                if self.on_round and trim.objective < math.inf:  # else a leap missed, and no round led here
                    self.on_round(trim)
            if trim.fingerprint in self.refitted and not self.estimate.needs_refining:
                break
            if self.rounds_left <= 0 or trim.count < band.loss.least_rows:
                self.refitted.clear()
                break
            made += 1
            if made % STRIDE_EVERY == 0:
                trim, earlier = self._stride(band, trim, earlier), self.estimate
            self.refitted.add(trim.fingerprint)
            self.estimate, self.rule = refit(band.loss, trim.moments, trim.rule)
            self.unreported = True
            trim = band.trim(self.estimate, self.rule)
        return trim

    def _stride(self, band: Band, trim: Trim, earlier: Estimate) -> Trim:
        """Go on in the direction of the last rounds, doubling the distance while the objective falls."""
        best, factor = trim, 1.0
        while (
            isinstance(trim.rule, Smallest) and (further := trim.estimate.beyond(earlier, factor)) is not None
        ):
            attempt = band.trim(further, trim.rule)
            if attempt is None or not attempt.objective < best.objective:
                break
            best, factor = attempt, 2 * factor
        return best

    def _next_aim(self, band: Band, trim: Trim | None, aim: Aim) -> Aim:
        """The estimate is not proved. Leap ahead if the band has been outrun, and aim the next pass."""
        if not isinstance(band, PartialBand):
            return self.trimmer.aim(self.estimate, self.rule)
        pivot: Rank | None = None
        if not self.estimate.needs_refining and self._may_leap(band, trim):
            self.failed_leaps += trim is None
            prediction = band.predict(self.estimate, self.rule)
            if prediction is None:
                self.failed_leaps += 2
            else:
                self.estimate, self.rule, pivot = prediction
                self.refitted.clear()
                self.unreported = True
        moved = band.movement(self.estimate)
        # A step as long as expected, or longer, may have been cut short by the tail's end.
        typical = moved if moved > 2 * aim.typical else moved * LEFT_AFTER_LEAP
        if pivot is not None and isinstance(self.rule, Smallest):
            return Aim.at(pivot, typical)
        # With no leap, the estimate is a fixed point or nearly so, and the pass is mostly its proof.
        if trim and self.trimmer.before_proof:
            self.trimmer.wanted_ahead = self.trimmer.before_proof(self.trimmer, trim)
        most = aim.most if moved > 2 * aim.typical else 0.0
        return replace(
            self.trimmer.aim(self.estimate, self.rule, trim), typical=typical, most=max(most, moved)
        )
