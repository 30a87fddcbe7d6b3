"""Rounds without reading: trim a band's rows, and prove that no other row changed sides."""

from dataclasses import replace

import numpy as np

from ..._kernels.rows import AFTER_ALL, BEFORE_ALL, SortKey
from ..._kernels.sketch import Sketch
from ..._losses.base import Estimate
from ..held import HeldRows
from ..in_memory import Selector
from ..rules import Rule
from ..trimmer import Trim
from .collecting import BandPass, BandRows, Collected, Outside

# Widens a proof's limits to cover the rounding of the losses and of the bound itself.
ROUNDING = 1e-9


class Band:
    """The result of a band pass. Rounds run on its `core`: the rows with a clearance below the margin.

    `thinned` is a sample of farther rows, which only a Newton step uses. `outside` sums up all rows but
    the core, and `unheld` all but the core and the thinned ones.
    """

    def __init__(self, request: BandPass, collected: Collected, sketch: Sketch | None) -> None:
        self.loss, self.anchor, self.window = request.loss, request.anchor, request.window
        self.margin, self.anchor_sketch = collected.margin, sketch
        self.unheld = self.outside = collected.outside
        core, thinned = collected.held, []
        for index, piece in enumerate(core):  # in place, or the band would be in memory twice
            in_core = (piece.clearances < self.margin) | (piece.priorities < 0)
            if not in_core.all():
                thinned.append(piece.take(~in_core))
                with np.errstate(all="ignore"):
                    summed, core[index] = request.split(piece, in_core)
                self.outside = Outside.merged([self.outside, summed])
        self.thinned = BandRows.joined(thinned) if thinned else None
        self.core = HeldRows([piece.rows for piece in core])
        self._anchor_losses = np.concatenate([piece.losses for piece in core])
        base = self.outside.moments, self.outside.fingerprint
        self._selector = Selector(self.loss, self.anchor, self.core, base)

    def trim(self, estimate: Estimate, rule: Rule) -> Trim | None:
        """Trim the core, and count the rows outside it on the side where they lay at the anchor.

        The trim's `proved` says if that is sure to be right. Return None if the core lacks the threshold.
        """
        trim = self._selector.trim(
            estimate, rule, self._anchor_losses if estimate.same(self.anchor) else None
        )
        return trim and replace(trim, proved=self.proves(estimate, trim.threshold))

    def proves(self, estimate: Estimate, threshold: SortKey) -> bool:
        """Whether every row outside the core is sure to lie on the side of `threshold` where it was counted.

        At the anchor, the distance of such a row lay at least `margin` times its leverage beyond the window.
        The drift takes back at most `shift` times that leverage. So while `shift` is the smaller, the worst
        row is one of the least leverage, 1. docs/design.md has the derivation.
        """
        last, first = self.outside.last_kept, self.outside.first_trimmed
        if estimate.same(self.anchor):
            return last <= threshold and (threshold < first or first == AFTER_ALL)
        drift = self.loss.drift(self.anchor, estimate, self.window.leverage)
        if not drift.shift < self.margin * (drift.shrink if self.window.leverage else 1):
            return last == BEFORE_ALL and first == AFTER_ALL  # no row is outside
        highest_kept = drift.stretch * (np.sqrt(self.window.low) - self.margin) + drift.shift
        lowest_trimmed = drift.shrink * (np.sqrt(self.window.high) + self.margin) - drift.shift
        distance = np.sqrt(threshold.loss)
        stay_kept = last == BEFORE_ALL or highest_kept < distance * (1 - ROUNDING)
        return bool(stay_kept and (first == AFTER_ALL or distance * (1 + ROUNDING) < lowest_trimmed))

    def provable_counts(self) -> range:
        """Return the numbers of kept rows for which a trim at the anchor is proved."""
        least, most = (
            int(np.count_nonzero(edge.covers(self._anchor_losses, self.core.number)))
            for edge in (self.outside.last_kept, self.outside.first_trimmed)
        )
        already = round(self.outside.moments.count)
        return range(already + least + 1, already + most + 1)

    def sketch(self, estimate: Estimate) -> Sketch | None:
        """Return the anchor's sketch, if the drift adds under 1% of the losses' spread to a typical loss."""
        sketch = self.anchor_sketch
        if sketch is None or estimate.same(self.anchor):
            return sketch
        losses, counts = sketch.as_losses()
        quartile, median = losses[np.searchsorted(np.cumsum(counts), np.array([0.25, 0.5]) * counts.sum())]
        shift = self.loss.drift(self.anchor, estimate, self.window.leverage).shift
        return sketch if shift**2 <= 0.01 * (median - quartile) else None

    def movement(self, estimate: Estimate) -> float:
        """Measure how far a typical held row's distance has moved since the anchor, per unit of leverage."""
        rows = (self.thinned.rows if self.thinned and len(self.core) < 100 else self.core).at_most(2000)
        with np.errstate(all="ignore"):
            moves = np.sqrt(estimate.losses(rows.x, rows.y)) - np.sqrt(self.anchor.losses(rows.x, rows.y))
            if (leverages := self.window.leverages(rows)) is not None:
                moves /= leverages
        moves = np.abs(moves[np.isfinite(moves)])
        return 1.5 * float(np.median(moves)) if len(moves) else 0.0
