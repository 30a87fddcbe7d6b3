"""Find the kept rows at an estimate with as few passes as possible: choose windows, and zoom on a miss."""

import sys
from dataclasses import dataclass, replace

import numpy as np

from .._kernels.block import Floats
from .._kernels.loss import AnyLoss, Estimate
from .._kernels.rows import LAST_ROW, Rank, Rows
from ..errors import InputError, RunError
from .band import Band, PartialBand, Trim
from .band_pass import BandPass
from .bracket import Bracket
from .reader import Reader
from .rules import Plausible, Rule, Smallest
from .window import TIES_FIRST, Window

# A sample's quantile is within this many standard errors of the data's all but once in 2,000 times.
QUANTILE_ERRORS = 3.5
# The range in which the threshold may lie takes at most this share of the band on either side.
RANGE_SHARE = 1 / 6
# A band's tail reaches this many times as far as a typical row is expected to move.
REACH = 3.0
# Rows that make a band cheap whatever the plan: holding them costs less than the risk of one more pass.
CHEAP_VALUES = 400_000
# The frame and the gauge need no more rows than this, or than ten a column.
FRAME_ROWS = 4000
# Each zoom divides a bracket by hundreds or more, so 64-bit losses and row numbers need fewer than this.
MOST_ZOOMS = 24


@dataclass(frozen=True)
class Aim:
    """What is known, before a pass, of the threshold at its anchor and of the way still to go."""

    pivot: Rank
    low: float
    high: float
    typical: float = 0.0
    """How far a typical distance will move, per unit of leverage. Zero asks for no tail."""
    most: float = np.inf
    """The drift that the band should be able to prove. Infinite asks for as wide a band as fits."""

    @classmethod
    def at(cls, pivot: Rank, typical: float = 0.0, most: float = np.inf) -> "Aim":
        return cls(pivot, pivot.loss, pivot.loss, typical, most)


def overflow_error() -> InputError:
    return InputError(
        "The squares of the kept rows overflow: values beyond about 1e150 are in more rows than alpha trims, "
        'or they captured the start. Use init="robust" and a smaller alpha, or set them to NaN.'
    )


class Trimmer:
    """Holds the current band. With no `reader`, `guide` is all the rows and no pass is ever needed."""

    def __init__(
        self,
        loss: AnyLoss,
        guide: Rows,
        h: int,
        *,
        reader: Reader | None = None,
        n: int | None = None,
        capacity: int = 0,
        ranges: Floats | None = None,
        tolerance: int = 0,
    ) -> None:
        self.loss, self.guide, self.h, self.reader = loss, guide, h, reader
        self.n = n or len(guide)
        self.capacity = capacity
        """Most rows in a band."""
        self.ranges = np.zeros(loss.width) if ranges is None else ranges
        self.tolerance = tolerance
        """By how many rows the kept count may miss `h`, where that saves a pass."""
        self.band: Band | None = None

    def trim(self, estimate: Estimate, previous: Trim | None = None) -> Trim:
        """The proved trim at `estimate`: from the band if it can prove it, else from new passes."""
        rule = previous.rule if previous else Smallest(self.h)
        trim = self.band.trim(estimate, rule) if self.band else None
        if trim is None or not trim.proved:
            self.collect(estimate, self.aim(estimate, rule, trim or previous))
            trim = self.at_anchor(rule, may_grow=previous is None)
        return checked(trim)

    def aim(self, estimate: Estimate, rule: Rule, near: Trim | None) -> Aim:
        """After a short step, a nearby trim's threshold is a better guess than the sample's."""
        if isinstance(rule, Plausible):
            return Aim.at(Rank(rule.cutoff, LAST_ROW))
        if near and isinstance(self.band, PartialBand):
            step = (
                self.band.movement(estimate) * self.loss.sampling_error()[1] / self.loss.sampling_error()[0]
            )
            if step <= 0.1 * np.sqrt(near.threshold.loss):
                return Aim.at(near.threshold)
        return self.aim_by_sample(estimate, self.guide)

    def aim_by_sample(self, estimate: Estimate, sample: Rows) -> Aim:
        losses = np.minimum(estimate.losses(sample.x, sample.y), sys.float_info.max)
        m, share = len(sample), self.h / self.n
        rank = max(1, round(share * m))
        pivot = Smallest(rank).threshold(losses, sample.number, 0)
        assert pivot is not None
        doubt = QUANTILE_ERRORS * np.sqrt(m * share * (1 - share)) + 1
        spare = int(min(doubt, RANGE_SHARE * self.capacity * m / self.n))
        ordered = np.sort(losses)
        low = ordered[rank - 1 - spare] if rank > spare else 0.0
        return Aim(pivot, float(low), float(ordered[rank - 1 + spare]) if rank + spare <= m else np.inf)

    def collect(
        self, anchor: Estimate, aim: Aim, bracket: Bracket | None = None, least_cut: float = -np.inf
    ) -> Band:
        """Make a pass for a new band around `anchor`."""
        self.band = None
        guide = self.guide
        losses = anchor.losses(guide.x, guide.y)
        nearest = aim.pivot.covers(losses, guide.number) | (losses <= losses.min())
        kept = guide.take(
            np.flatnonzero(nearest)[:: 1 + int(nearest.sum()) // max(FRAME_ROWS, 10 * self.loss.width)]
        )
        frame = self.loss.frame(kept, anchor)
        if self.reader is None:
            self.band = Band.of_all(self.loss, anchor, frame, guide)
            return self.band
        window = Window(
            aim.pivot, aim.low, aim.high, self.loss.gauge(kept, frame, self.ranges), REACH * aim.typical
        )
        cut = max(self._cut(window, losses, aim.most), least_cut)
        request = BandPass(self.loss, anchor, frame, window, cut, self.capacity, bracket or Bracket())
        self.band = PartialBand(request, self.reader.run(request))
        return self.band

    def _cut(self, window: Window, losses: Floats, wanted: float) -> float:
        """The cut at which the sample predicts a full band, or `wanted` if that is lower."""
        with np.errstate(all="ignore"):
            priorities = np.sort(
                window.priorities(window.gaps(self.guide, losses), losses, self.guide.number)
            )

        def holding(rows: float) -> float:
            rank = rows * len(priorities) / self.n
            # Overshooting costs only some copying, so where the sample says little it errs that way.
            rank += -2 * rank**0.5 if rank > 1000 else 3 * rank**0.5 + 3
            return float(priorities[int(rank)]) if rank < len(priorities) else np.inf

        return min(holding(self.capacity), max(wanted, holding(CHEAP_VALUES / (self.loss.width + 4))))

    def at_anchor(self, rule: Rule, *, may_grow: bool) -> Trim:
        """The proved trim at the band's anchor. If the band missed the threshold, its sketch says where it is."""
        assert self.band is not None
        band, anchor = self.band, self.band.anchor
        if isinstance(rule, Plausible) and not band.proves(anchor, Rank(rule.cutoff, LAST_ROW)):
            band = self.collect(anchor, self.aim(anchor, rule, None))
        bracket: Bracket | None = Bracket()
        whole_sketch = band.anchor_sketch if isinstance(band, PartialBand) else None
        for zoom in range(MOST_ZOOMS):
            trim = band.trim(anchor, self._affordable(band, rule, may_grow))
            if trim and trim.proved:
                if isinstance(band, PartialBand) and whole_sketch:
                    band.anchor_sketch = whole_sketch
                return trim
            assert isinstance(band, PartialBand) and isinstance(rule, Smallest) and self.reader and bracket
            bracket = bracket.narrowed(band.anchor_sketch, rule.h, self.reader.source.n_rows)
            if bracket is None:
                break
            del band  # one band at a time
            band = self._collect_in(anchor, bracket, rule.h, certain=zoom > 0)
        raise RunError(
            "Passes over the same data disagree about the losses in their last digits, so the threshold cannot "
            'be settled. Run all workers on one kind of processor and NumPy build, or use threshold="approx".'
        )

    def _collect_in(self, anchor: Estimate, bracket: Bracket, h: int, *, certain: bool) -> Band:
        """First try a wide band at the interpolated threshold; after that, hold the whole bracket once it fits."""
        low, high = bracket.losses
        if low == np.inf:
            raise overflow_error()
        fits = bracket.count <= self.capacity - 2
        if bracket.tie is not None and fits:
            reach = (bracket.high - bracket.low) // 2 + 2
            return self.collect(anchor, Aim.at(bracket.interpolate(0.5)), bracket, TIES_FIRST + reach)
        pivot = bracket.interpolate((h - bracket.below) / bracket.count)
        if fits and (certain or bracket.count <= 2 * RANGE_SHARE * self.capacity):
            return self.collect(anchor, Aim(pivot, low, high), bracket, 0.0)
        return self.collect(anchor, Aim.at(pivot), bracket)

    def _affordable(self, band: Band, rule: Rule, may_grow: bool) -> Rule:
        """The nearest kept count that this band proves, if it is within the tolerance.

        After the first round the count may only fall, so that the objective cannot rise.
        """
        if not self.tolerance or not isinstance(band, PartialBand) or not isinstance(rule, Smallest):
            return rule
        counts = band.provable_counts()
        h = min(max(rule.h, counts.start), counts.stop - 1)
        allowed = counts and abs(h - self.h) <= self.tolerance and h >= self.loss.least_rows
        return replace(rule, h=h) if allowed and (may_grow or h <= rule.h) else rule


def checked(trim: Trim) -> Trim:
    if not (trim.moments.finite and np.isfinite(trim.threshold.loss)):
        raise overflow_error()
    return trim
