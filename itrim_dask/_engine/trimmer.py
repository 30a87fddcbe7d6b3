"""Find the kept rows at an estimate with as few passes as possible: collect bands, and zoom on a miss."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._kernels.block import Floats
from .._kernels.loss import AnyLoss, Estimate
from .._kernels.moments import Frame
from .._kernels.pile import Pile
from .._kernels.rows import LAST_ROW, Rank, Rows, spread_over
from ..errors import InputError, RunError
from .aim import RANGE_SHARE, Aim, by_sample, cut_holding
from .band import Band, PartialBand, Trim
from .band_pass import BandPass, Together
from .bracket import Bracket
from .reader import Reader
from .rules import Plausible, Rule, Smallest
from .window import TIES_FIRST, Window

# A band's tail reaches this many times as far as a typical row is expected to move.
REACH = 3.0
# With fewer rows than this, the noise of a prediction from the tail outweighs its gain.
TAIL_ROWS_PER_COLUMN = 2
# A band may always have this many values: holding them costs less than the risk of one more pass.
CHEAP_VALUES = 400_000
# The frame and the gauge need ten rows an unknown. Beyond that they get this many, if those are light.
FRAME_ROWS, FRAME_VALUES = 4000, 2_000_000
# After a step shorter than this share of the threshold's distance, the threshold has hardly moved.
SHORT_STEP = 0.1
# Each zoom divides a bracket by hundreds or more, so 64-bit losses and row numbers need fewer than this.
MOST_ZOOMS = 24
REHEARSED_ROUNDS = 6
# The share of the capacity that a band collected ahead of its time may take.
AHEAD_SHARE = 1 / 3


def overflow_error() -> InputError:
    return InputError(
        "The squares of the kept rows overflow: values beyond about 1e150 are in more rows than alpha trims, "
        'or they captured the start. Use init="robust" and a smaller alpha, or set them to NaN.'
    )


def checked(trim: Trim) -> Trim:
    if not (trim.moments.finite and np.isfinite(trim.threshold.loss)):
        raise overflow_error()
    return trim


class Trimmer:
    """Holds the current band. `guide` is a sample; with no `reader` it is all rows, and no pass is made."""

    def __init__(
        self,
        loss: AnyLoss,
        guide: Pile,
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
        self.wanted_ahead: tuple[Estimate, Aim] | None = None
        """A second band for the next pass to collect, if there is room for both."""
        self.before_proof: Callable[[Trimmer, Trim], tuple[Estimate, Aim] | None] | None = None
        """Gives `wanted_ahead` for a pass that is expected to prove this trim."""
        self.band_ahead: Band | None = None
        """That band, until another pass needs the memory."""

    def trim(self, estimate: Estimate, previous: Trim | None = None) -> Trim:
        """The proved trim at `estimate`: from the band if it can prove it, else from new passes."""
        rule = previous.rule if previous else Smallest(self.h)
        trim = self.band.trim(estimate, rule) if self.band else None
        if trim is None or not trim.proved:
            aim = self.aim(estimate, rule, trim or previous)
            self.collect(estimate, replace(aim, towards=self._rehearse(estimate, aim)))
            trim = self.at_anchor(rule, may_grow=previous is None)
        return checked(trim)

    def _rehearse(self, estimate: Estimate, aim: Aim) -> tuple[Estimate, float] | None:
        """Rounds on the sample show how wide a band they need, where memory allows a needlessly wide one."""
        roomy = self.capacity * (self.loss.width + 4) >= 10 * CHEAP_VALUES
        if not roomy or len(self.guide) < 50 * self.loss.least_rows:
            return None
        frame, _ = self._frame(estimate, aim, self.guide.losses(estimate))
        band = Band.of_all(self.loss, estimate, frame, self.guide)
        rule, threshold = Smallest(max(1, len(self.guide) * self.h // self.n)), aim.pivot
        for _ in range(REHEARSED_ROUNDS):
            trim = band.trim(estimate, rule)
            if trim is None or not trim.moments.finite or trim.count < self.loss.least_rows:
                return None
            estimate, threshold = self.loss.refit(trim.moments), trim.threshold
        return estimate, threshold.loss

    def aim(self, estimate: Estimate, rule: Rule, near: Trim | None = None) -> Aim:
        """After a short step, a nearby trim's threshold is a better guess than the sample's."""
        if isinstance(rule, Plausible):
            return Aim.at(Rank(rule.cutoff, LAST_ROW))
        if near and isinstance(self.band, PartialBand):
            typical, most = self.loss.sampling_error()
            if self.band.movement(estimate) * most / typical <= SHORT_STEP * np.sqrt(near.threshold.loss):
                return Aim.at(near.threshold)
        return by_sample(estimate, self.guide, self.h / self.n, self.capacity / self.n)

    def collect(
        self, anchor: Estimate, aim: Aim, bracket: Bracket | None = None, least_cut: float = -np.inf
    ) -> Band:
        """Make a pass for a new band around `anchor`."""
        self.band = self.band_ahead = None
        ahead, self.wanted_ahead = self.wanted_ahead, None
        if self.reader is None:
            frame, _ = self._frame(anchor, aim, self.guide.losses(anchor))
            self.band = Band.of_all(self.loss, anchor, frame, self.guide)
            return self.band
        if ahead:
            room = int(AHEAD_SHARE * self.capacity)
            first = self._request(anchor, aim, self.capacity - room, Bracket())
            second = self._request(*ahead, room, None, like=first)
            if first.cut >= aim.most and second.cut >= ahead[1].most:
                collected = self.reader.run(Together([first, second]))
                self.band, self.band_ahead = map(PartialBand, (first, second), collected)
                return self.band
        request = self._request(anchor, aim, self.capacity, bracket or Bracket())
        request = replace(request, cut=max(request.cut, least_cut))
        self.band = PartialBand(request, self.reader.run(request))
        return self.band

    def _frame(self, anchor: Estimate, aim: Aim, losses: Floats) -> tuple[Frame, Rows]:
        nearest = np.flatnonzero(aim.pivot.covers(losses, self.guide.number) | (losses <= losses.min()))
        most = max(min(FRAME_ROWS, FRAME_VALUES // self.loss.width), 10 * self.loss.least_rows)
        kept = self.guide.take(nearest[spread_over(len(nearest), most)])
        return self.loss.frame(kept, anchor), kept

    def _request(
        self, anchor: Estimate, aim: Aim, capacity: int, bracket: Bracket | None, like: BandPass | None = None
    ) -> BandPass:
        """Its cut is the one that `aim` wants, or a lower one at which the sample predicts a full band."""
        (guide,) = self.guide.pieces
        losses = self.guide.losses(anchor)
        if like:
            frame, gauge = like.frame, like.window.gauge
        else:
            frame, kept = self._frame(anchor, aim, losses)
            gauge = self.loss.gauge(kept, frame, self.ranges)
        reach = REACH * aim.typical if capacity >= TAIL_ROWS_PER_COLUMN * self.loss.width else 0.0
        window = Window(aim.pivot, aim.low, aim.high, gauge, reach)
        with np.errstate(all="ignore"):
            gaps = window.gaps(losses, window.leverage(guide))
            priorities = np.sort(window.priorities(gaps, losses, guide.number))

        cheap = CHEAP_VALUES / (self.loss.width + 4)
        wanted = max(aim.drift(self.loss, anchor, gauge), cut_holding(priorities, cheap / self.n))
        cut = min(wanted, cut_holding(priorities, capacity / self.n))
        return BandPass(self.loss, anchor, frame, window, cut, capacity, bracket)

    def at_anchor(self, rule: Rule, *, may_grow: bool) -> Trim:
        """The proved trim at the band's anchor. If the band missed the threshold, its sketch finds it."""
        assert self.band is not None
        anchor = self.band.anchor
        if isinstance(rule, Plausible) and not self.band.proves(anchor, Rank(rule.cutoff, LAST_ROW)):
            self.collect(anchor, self.aim(anchor, rule))
        whole_sketch = sketch = self.band.anchor_sketch
        bracket: Bracket | None = Bracket()
        for zoom in range(MOST_ZOOMS):
            trim = self.band.trim(anchor, self._affordable(rule, may_grow))
            if trim and trim.proved:
                self.band.anchor_sketch = whole_sketch
                return trim
            assert isinstance(rule, Smallest) and self.reader and bracket and sketch
            bracket = bracket.narrowed(sketch, rule.h, self.reader.source.n_rows)
            if bracket is None:
                break
            sketch = self._collect_in(anchor, bracket, rule.h, certain=zoom > 0).anchor_sketch
        raise RunError(
            "Passes over the same data disagree about the last digits of the losses, so the threshold cannot "
            'be settled. Run all workers on one kind of processor and NumPy, or use threshold="approx".'
        )

    def _collect_in(self, anchor: Estimate, bracket: Bracket, h: int, *, certain: bool) -> Band:
        """First try a band at the interpolated threshold. After that, hold the whole bracket once it fits."""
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

    def _affordable(self, rule: Rule, may_grow: bool) -> Rule:
        """The nearest kept count that the band proves, if it is within the tolerance.

        After the first round the count may only fall, so that the objective cannot rise.
        """
        if not self.tolerance or not isinstance(self.band, PartialBand) or not isinstance(rule, Smallest):
            return rule
        counts = self.band.provable_counts()
        h = min(max(rule.h, counts.start), counts.stop - 1)
        allowed = counts and abs(h - self.h) <= self.tolerance and h >= self.loss.least_rows
        return replace(rule, h=h) if allowed and (may_grow or h <= rule.h) else rule
