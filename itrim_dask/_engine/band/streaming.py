"""Trim rows that are read in passes: collect a band, make rounds on it, and read again if unproved."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._kernels.sketch import Sketch, sketch_of
from ..._losses.base import Estimate
from ..held import HeldRows
from ..passes.running import RunPass
from ..reweight import iterated_rule
from ..rules import Plausible, Rule, Smallest
from ..start.rare_levels import refit_unsampled_levels
from ..trimmer import Converge, OnRound, Outcome, Trim, Trimmer, checked
from .forecast import RANGE_SHARE, Forecast, from_sample, reweighting_end, sampling_error, with_end
from .newton import NewtonDescent
from .planning import CHEAP_VALUES, Context, plan_pass
from .reading import BandReader

# After a step shorter than this share of the threshold's distance, the threshold has hardly moved.
SHORT_STEP = 0.1
# A Newton step leaves at most about this share of its length still to go.
LEFT_AFTER_STEP = 0.25
# The bins of a sketch give the cutoff's distance to within this share.
SKETCH_ERROR = 5e-4


class StreamingTrimmer(Trimmer):
    """The trimmer that holds one band at a time, and gets the next from `run`.

    Its methods may be called in any order. All that one leaves to the next is the band, which may save a
    pass. With `prefetch`, the band for reweighting is collected beside one for trimming, if there is room.
    """

    def __init__(self, context: Context, run: RunPass, tolerance: int = 0, *, prefetch: bool = False) -> None:
        super().__init__(context.loss, context.subsample, context.n)
        self._context, self._run, self._prefetch = context, run, prefetch
        self._reader = BandReader(context, run, tolerance)

    def trim(self, estimate: Estimate, rule: Rule, previous: Trim | None = None) -> Trim:
        context, trim = self._context, self._reader.trim(estimate, rule)
        if trim is None or not trim.proved:
            forecast, m = self._forecast(estimate, rule, trim or previous), len(self.subsample)
            # Where memory allows a needlessly wide band, rounds on the subsample show how wide it must be.
            roomy = context.capacity * (self.loss.stored_width + 4) >= 10 * CHEAP_VALUES
            if roomy and m >= 50 * self.loss.least_rows:
                forecast = with_end(forecast, self.loss, self.subsample, max(1, m * context.h // self.n))
            trim = self._reader.prove(forecast, rule, may_grow=previous is None)
        return checked(trim)

    def converge(self, start: Estimate, rule: Rule, rounds: int, on_round: OnRound | None = None) -> Outcome:
        return self._descend(self._first_forecast(start, rule), None, rule, rounds, on_round)

    def converge_from(self, found: Trim, sample: HeldRows) -> Converge:
        """Refit the start's rare levels, and forecast the first pass from the whole sample."""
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
        return partial(self._descend, replace(forecast, anchor=start), ahead)

    def sketch(self, estimate: Estimate) -> Sketch:
        # An anchor too far away means a wide band, and so a subsample that is large enough to stand in.
        if self._reader.band and (sketch := self._reader.band.sketch(estimate)):
            return sketch
        sketch = sketch_of(self.subsample.losses(estimate).view(np.int64))
        return replace(sketch, count=sketch.count * max(1, round(self.n / len(self.subsample))))

    def reweighting_rule(self, raw: Trim) -> Plausible:
        return iterated_rule(self.loss, raw, self.n, self.sketch(raw.estimate))  # rounds would cost passes

    def _descend(
        self, forecast: Forecast, ahead: Forecast | None, rule: Rule, rounds: int, on_round: OnRound | None
    ) -> Outcome:
        """Converge from the forecast's anchor. `ahead` is the forecast for a band to prefetch."""
        descent = NewtonDescent(self.loss, forecast.anchor, rule, rounds, on_round)
        if isinstance(rule, Plausible) and self._reader.switch_to_prefetched():
            trim = self._reader.trim(forecast.anchor, rule)
        else:
            trim = self._reanchor(descent, forecast, ahead)
        while not ((trim := descent.run(trim, self._reader.trim)) and trim.proved):
            forecast, ahead = self._advance(descent, trim, forecast)
            trim = self._reanchor(descent, forecast, ahead)
        return descent.outcome(trim)

    def _reanchor(self, descent: NewtonDescent, forecast: Forecast, ahead: Forecast | None) -> Trim | None:
        """Read a new band and trim it. Undo the last Newton step if it raised the objective."""
        self._reader.read(plan_pass(self._context, forecast, ahead))
        trim = self._reader.trim(descent.estimate, descent.rule)
        if trim and not trim.proved and descent.rose(trim):
            trim = None  # this band lacks rows that the last one had
        if (trim is None or not trim.proved) and not descent.may_step(self._reader.band, trim):
            trim = self._reader.prove(forecast, descent.rule, may_grow=descent.last is None)
        if trim and (before := descent.undo_step(trim)):
            back = Forecast.at(before.estimate, before.threshold, forecast.typical * LEFT_AFTER_STEP)
            return self._reanchor(descent, back, None)
        return trim

    def _advance(
        self, descent: NewtonDescent, trim: Trim | None, old: Forecast
    ) -> tuple[Forecast, Forecast | None]:
        """Take a Newton step if one is due. Return the forecasts for the next band and one to prefetch."""
        stepped_to = descent.step(self._reader.band, trim)
        moved = self._reader.movement(descent.estimate)
        # A step far longer than expected may have been cut short where the thinned rows end.
        cut_short = moved > 2 * old.typical
        typical, most = (moved, max(old.most, moved)) if cut_short else (moved * LEFT_AFTER_STEP, moved)
        if stepped_to and isinstance(descent.rule, Smallest):
            return Forecast.at(descent.estimate, stepped_to, typical), None
        # With no step, the estimate is a fixed point or nearly so, and the pass is mostly its proof.
        ahead = None
        if trim and self._prefetch and isinstance(trim.rule, Smallest):
            rule = self.reweighting_rule(trim)
            ahead = self._first_forecast(trim.estimate, rule) if rule.cutoff else None
        forecast = self._forecast(descent.estimate, descent.rule, trim)
        return replace(forecast, typical=typical, most=most), ahead

    def _forecast(self, anchor: Estimate, rule: Rule, near: Trim | None = None) -> Forecast:
        """Forecast the threshold at `anchor`. After a short step, that of `near` beats the subsample's."""
        if isinstance(rule, Plausible):
            return Forecast.at(anchor, rule.key)
        if near:
            typical, most = self.loss.sampling_error()
            if self._reader.movement(anchor) * most / typical <= SHORT_STEP * np.sqrt(near.threshold.loss):
                return Forecast.at(anchor, near.threshold)
        return from_sample(anchor, self.subsample, self._context.h / self.n, self._context.capacity / self.n)

    def _first_forecast(self, start: Estimate, rule: Rule) -> Forecast:
        """Forecast the rounds from a start. Reweighting moves a raw estimate by about its sampling error."""
        forecast = self._forecast(start, rule)
        if isinstance(rule, Smallest):
            return forecast
        error = sampling_error(self.loss, self.subsample.losses(start), self._context.h / self.n, self.n)
        forecast = forecast.with_error(self.loss, error)
        return replace(forecast, most=forecast.most + SKETCH_ERROR * rule.cutoff**0.5)
