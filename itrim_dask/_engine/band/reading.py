"""Make band passes, hold their bands, and zoom in on a threshold that a band missed."""

from dataclasses import replace

import numpy as np

from ..._kernels.sketch import Sketch
from ..._losses.base import Estimate
from ...errors import RunError
from ..passes.running import RunPass
from ..rules import Plausible, Rule, Smallest
from ..trimmer import Trim, overflow_error
from .bracket import Bracket
from .collecting import BandPass, JointPass
from .forecast import Forecast
from .planning import Context, plan_pass, plan_zoom
from .proof import Band

# Each zoom divides a bracket by hundreds or more, so 64-bit losses and row numbers need fewer than this.
MOST_ZOOMS = 24


class BandReader:
    """Holds the band of the latest pass, and any that was prefetched with it. Each pass frees them first.

    The kept count may miss `h` by `tolerance` rows where that saves a pass.
    """

    def __init__(self, context: Context, run: RunPass, tolerance: int) -> None:
        self._context, self._run, self._tolerance = context, run, tolerance
        self._bands: list[Band] = []

    @property
    def band(self) -> Band | None:
        return self._bands[0] if self._bands else None

    def trim(self, estimate: Estimate, rule: Rule) -> Trim | None:
        """Trim the band, without a pass. Return None if there is no band, or if it lacks the threshold."""
        return self.band.trim(estimate, rule) if self.band else None

    def movement(self, estimate: Estimate) -> float:
        return self.band.movement(estimate) if self.band else np.inf

    def switch_to_prefetched(self) -> bool:
        """Replace the band by the prefetched one, and return whether there was one."""
        if was_prefetched := len(self._bands) > 1:
            del self._bands[0]
        return was_prefetched

    def read(self, request: BandPass | JointPass, sketch: Sketch | None = None) -> Sketch | None:
        """Make the pass, keep its bands, and return its sketch.

        A zoom's own sketch covers only its bracket. The sketch of all losses is then passed in, for the band.
        """
        self._bands.clear()
        requests = request.requests if isinstance(request, JointPass) else [request]
        results = self._run(request) if isinstance(request, JointPass) else [self._run(request)]
        self._bands += [Band(*pair, sketch or pair[1].sketch) for pair in zip(requests, results, strict=True)]
        return results[0].sketch

    def prove(self, forecast: Forecast, rule: Rule, *, may_grow: bool) -> Trim:
        """Return the proved trim at the forecast's anchor, after as many passes as that takes."""
        context, anchor = self._context, forecast.anchor
        if not self.band or self.band.anchor is not anchor:
            self.read(plan_pass(context, forecast))
        if isinstance(rule, Plausible) and not self._bands[0].proves(anchor, rule.key):
            self.read(plan_pass(context, Forecast.at(anchor, rule.key)))
        whole = sketch = self._bands[0].anchor_sketch
        bracket: Bracket | None = Bracket()
        for zoom in range(MOST_ZOOMS):
            trim = self.trim(anchor, self._nearest_provable(self._bands[0], rule, may_grow))
            if trim and trim.proved:
                return trim
            assert isinstance(rule, Smallest) and bracket and sketch
            if (bracket := bracket.narrowed(sketch, rule.h, context.n_rows)) is None:
                break
            if bracket.losses[0] == np.inf:
                raise overflow_error()
            sketch = self.read(plan_zoom(context, anchor, bracket, rule.h, certain=zoom > 0), whole)
        raise RunError(
            "Passes over the same data disagree about the last digits of the losses, so the threshold cannot "
            'be settled. Run all workers on one kind of processor and NumPy, or use threshold="approx".'
        )

    def _nearest_provable(self, band: Band, rule: Rule, may_grow: bool) -> Rule:
        """Return `rule` with the nearest kept count that the band proves, if that is within the tolerance.

        After the first round the count may only fall, so that the objective cannot rise.
        """
        if not self._tolerance or not isinstance(rule, Smallest):
            return rule
        counts = band.provable_counts()
        h = min(max(rule.h, counts.start), counts.stop - 1)
        allowed = counts and abs(h - self._context.h) <= self._tolerance and h >= band.loss.least_rows
        return replace(rule, h=h) if allowed and (may_grow or h <= rule.h) else rule
