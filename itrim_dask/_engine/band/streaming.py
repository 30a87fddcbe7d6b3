"""Trimming rows that are read in passes: collect a band, make rounds on it, and read again if unproved."""

from dataclasses import replace

import numpy as np

from ..._kernels.sketch import Sketch, sketch_of
from ..._losses.base import Estimate
from ...errors import RunError
from ..held import HeldRows
from ..passes.running import RunPass
from ..reweight import iterated_rule
from ..rounds import Descent
from ..rules import Plausible, Rule, Smallest
from ..start.rare_levels import refit_unsampled_levels
from ..trimmer import OnRound, Outcome, Trim, Trimmer, checked, overflow_error
from .bracket import Bracket
from .collecting import BandPass, JointPass
from .forecast import RANGE_SHARE, Forecast, from_sample, reweighting_end, sampling_error, with_end
from .newton import needs_newton_step, newton_step
from .planning import CHEAP_VALUES, Context, plan_pass, plan_zoom
from .proof import Band

# After a step shorter than this share of the threshold's distance, the threshold has hardly moved.
SHORT_STEP = 0.1
# A Newton step leaves at most about this share of its length still to go.
LEFT_AFTER_STEP = 0.25
# After so many Newton steps that raised the objective or missed the threshold, only plain rounds are made.
MOST_FAILED_STEPS = 8
# Each zoom divides a bracket by hundreds or more, so 64-bit losses and row numbers need fewer than this.
MOST_ZOOMS = 24
# The bins of a sketch give the cutoff's distance to within this share.
SKETCH_ERROR = 5e-4

Forecasts = tuple[Forecast, Forecast | None]
"""For the next band, and for one to prefetch beside it."""


class StreamingTrimmer(Trimmer):
    """The trimmer that holds one band at a time, and gets the next from `run`.

    The kept count may miss `h` by `tolerance` rows where that saves a pass. With `prefetch`, the band for
    reweighting is collected early, beside one for trimming, if there is room.
    """

    def __init__(self, context: Context, run: RunPass, tolerance: int = 0, *, prefetch: bool = False) -> None:
        super().__init__(context.loss, context.subsample, context.n)
        self._context, self._run, self._tolerance, self._prefetch = context, run, tolerance, prefetch
        self._bands: list[Band] = []
        """The current band, and the prefetched one if there is any."""
        self._previous: Trim | None = None
        """What `trim` gave last."""
        self._first_pass: Forecasts | None = None
        self._failed_steps = 0

    @property
    def _band(self) -> Band:
        return self._bands[0]

    def trim(self, estimate: Estimate, rule: Rule) -> Trim:
        context = self._context
        trim = self._band.trim(estimate, rule) if self._bands else None
        if trim is None or not trim.proved:
            forecast, m = self._forecast(estimate, rule, trim or self._previous), len(self.subsample)
            # Where memory allows a needlessly wide band, rounds on the subsample show how wide it must be.
            roomy = context.capacity * (self.loss.stored_width + 4) >= 10 * CHEAP_VALUES
            if roomy and m >= 50 * self.loss.least_rows:
                forecast = with_end(forecast, self.loss, self.subsample, max(1, m * context.h // self.n))
            self._collect(plan_pass(context, forecast))
            trim = self._prove_at_anchor(rule, may_grow=self._previous is None)
        self._previous = checked(trim)
        return trim

    def start_from(self, found: Trim, sample: HeldRows) -> Estimate:
        """The start, with its rare levels refitted. The first pass is forecast while the sample is here."""
        context, loss, n, share = self._context, self.loss, self.n, self._context.h / self.n
        error = sampling_error(loss, sample.losses(found.estimate), share, len(sample))
        forecast = from_sample(found.estimate, sample, share, context.capacity / n).with_error(loss, error)
        # If the threshold is less certain than the window is wide, thinned rows must cover that too.
        if context.capacity * RANGE_SHARE < n / len(sample) ** 0.5:
            forecast = replace(forecast, typical=max(forecast.typical, error))
        start = refit_unsampled_levels(
            loss, found.estimate, forecast.guess, sample, context.ranges > 0, self._run, context.capacity
        )
        found = replace(found, estimate=start)
        ahead = reweighting_end(loss, sample, found, error) if self._prefetch else None
        self._first_pass = replace(forecast, anchor=start), ahead
        return start

    def converge(self, start: Estimate, rule: Rule, rounds: int, on_round: OnRound | None = None) -> Outcome:
        descent = Descent(self.loss, start, rule, rounds, on_round)
        forecast, ahead = self._first_pass or (self._first_forecast(start, rule), None)
        self._first_pass, self._failed_steps = None, 0
        if len(self._bands) > 1:  # the band for this rule was prefetched
            del self._bands[0]
            trim = self._band.trim(start, rule)
        else:
            trim = self._reanchor(descent, forecast, ahead)
        while not ((trim := descent.run(trim, self._band.trim)) and trim.proved):
            forecast, ahead = self._advance(descent, trim, forecast)
            trim = self._reanchor(descent, forecast, ahead)
        return descent.outcome(trim)

    def sketch(self, estimate: Estimate) -> Sketch:
        # An anchor too far away means a wide band, and so a subsample that is large enough to stand in.
        if sketch := self._band.sketch(estimate):
            return sketch
        sketch = sketch_of(self.subsample.losses(estimate).view(np.int64))
        return replace(sketch, count=sketch.count * max(1, round(self.n / len(self.subsample))))

    def reweighting_rule(self, raw: Trim) -> Plausible:
        return iterated_rule(self.loss, raw, self.n, self.sketch(raw.estimate))  # rounds would cost passes

    def _forecast(self, anchor: Estimate, rule: Rule, near: Trim | None = None) -> Forecast:
        """The threshold at `anchor`. After a short step, that of `near` beats the subsample's."""
        if isinstance(rule, Plausible):
            return Forecast.at(anchor, rule.key)
        if near:
            typical, most = self.loss.sampling_error()
            if self._band.movement(anchor) * most / typical <= SHORT_STEP * np.sqrt(near.threshold.loss):
                return Forecast.at(anchor, near.threshold)
        return from_sample(anchor, self.subsample, self._context.h / self.n, self._context.capacity / self.n)

    def _first_forecast(self, start: Estimate, rule: Rule) -> Forecast:
        """The forecast at a start. Reweighting moves a raw estimate by about its sampling error."""
        forecast = self._forecast(start, rule)
        if isinstance(rule, Smallest):
            return forecast
        error = sampling_error(self.loss, self.subsample.losses(start), self._context.h / self.n, self.n)
        forecast = forecast.with_error(self.loss, error)
        return replace(forecast, most=forecast.most + SKETCH_ERROR * rule.cutoff**0.5)

    def _may_step(self, descent: Descent, trim: Trim | None) -> bool:
        allowed = self._failed_steps < MOST_FAILED_STEPS and descent.rounds_left > 0
        return allowed and needs_newton_step(self._band, trim)

    def _advance(self, descent: Descent, trim: Trim | None, old: Forecast) -> Forecasts:
        """The forecasts for the next pass, after a Newton step if the estimate has left the band."""
        step = None
        if not descent.estimate.needs_refining and self._may_step(descent, trim):
            step = newton_step(self._band, descent.estimate, descent.rule)
            self._failed_steps += (trim is None) + 2 * (step is None)
            if step:
                descent.jump(*step[:2])
        moved = self._band.movement(descent.estimate)
        # A step far longer than expected may have been cut short where the thinned rows end.
        cut_short = moved > 2 * old.typical
        typical, most = (moved, max(old.most, moved)) if cut_short else (moved * LEFT_AFTER_STEP, moved)
        if step and isinstance(descent.rule, Smallest):
            return Forecast.at(descent.estimate, step[2], typical), None
        # With no step, the estimate is a fixed point or nearly so, and the pass is mostly its proof.
        ahead = None
        if trim and self._prefetch and isinstance(trim.rule, Smallest):
            rule = self.reweighting_rule(trim)
            ahead = self._first_forecast(trim.estimate, rule) if rule.cutoff else None
        forecast = self._forecast(descent.estimate, descent.rule, trim)
        return replace(forecast, typical=typical, most=most), ahead

    def _reanchor(self, descent: Descent, forecast: Forecast, ahead: Forecast | None) -> Trim | None:
        """The trim on a new band at the descent's estimate, or before its jump if that did harm."""
        self._collect(plan_pass(self._context, forecast, ahead))
        trim = self._band.trim(descent.estimate, descent.rule)
        if trim and not trim.proved and descent.rose(trim):
            trim = None  # this band lacks rows that the last one had
        if (trim is None or not trim.proved) and not self._may_step(descent, trim):
            trim = self._prove_at_anchor(descent.rule, may_grow=descent.last is None)
        if trim and (before := descent.undo_jump(trim)):
            self._failed_steps += 2
            back = Forecast.at(before.estimate, before.threshold, forecast.typical * LEFT_AFTER_STEP)
            return self._reanchor(descent, back, None)
        return trim

    def _collect(self, request: BandPass | JointPass, sketch: Sketch | None = None) -> Sketch | None:
        """Make the pass, keep its bands, and return its sketch.

        A zoom's own sketch covers only its bracket. The sketch of all losses is then passed in, for the band.
        """
        self._bands.clear()  # the next band needs the memory
        requests = request.requests if isinstance(request, JointPass) else [request]
        results = self._run(request) if isinstance(request, JointPass) else [self._run(request)]
        self._bands += [Band(*pair, sketch or pair[1].sketch) for pair in zip(requests, results, strict=True)]
        return results[0].sketch

    def _prove_at_anchor(self, rule: Rule, *, may_grow: bool) -> Trim:
        """The proved trim at the band's anchor. If the band missed the threshold, zooming finds it."""
        context, anchor = self._context, self._band.anchor
        if isinstance(rule, Plausible) and not self._band.proves(anchor, rule.key):
            self._collect(plan_pass(context, Forecast.at(anchor, rule.key)))
        whole = sketch = self._band.anchor_sketch
        bracket: Bracket | None = Bracket()
        for zoom in range(MOST_ZOOMS):
            trim = self._band.trim(anchor, self._nearest_provable(rule, may_grow))
            if trim and trim.proved:
                return trim
            assert isinstance(rule, Smallest) and bracket and sketch
            if (bracket := bracket.narrowed(sketch, rule.h, context.n_rows)) is None:
                break
            if bracket.losses[0] == np.inf:
                raise overflow_error()
            sketch = self._collect(plan_zoom(context, anchor, bracket, rule.h, certain=zoom > 0), whole)
        raise RunError(
            "Passes over the same data disagree about the last digits of the losses, so the threshold cannot "
            'be settled. Run all workers on one kind of processor and NumPy, or use threshold="approx".'
        )

    def _nearest_provable(self, rule: Rule, may_grow: bool) -> Rule:
        """`rule` with the nearest kept count that the band proves, if that is within the tolerance.

        After the first round the count may only fall, so that the objective cannot rise.
        """
        if not self._tolerance or not isinstance(rule, Smallest):
            return rule
        counts = self._band.provable_counts()
        h = min(max(rule.h, counts.start), counts.stop - 1)
        allowed = counts and abs(h - self._context.h) <= self._tolerance and h >= self.loss.least_rows
        return replace(rule, h=h) if allowed and (may_grow or h <= rule.h) else rule
