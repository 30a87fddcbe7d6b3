"""Rounds without reading: trim the held rows, and prove that no other row changed sides."""

from dataclasses import dataclass

import numpy as np

from .._kernels.block import WORD, Floats, Mask
from .._kernels.loss import AnyLoss, Estimate
from .._kernels.moments import Frame, Moments
from .._kernels.pile import Pile
from .._kernels.rows import AFTER_ALL, BEFORE_ALL, Rank, fingerprint, join
from .._kernels.sketch import Sketch, sketch_of
from .band_pass import BandPass, Collected, Held, Rest
from .rules import Rule

# Widens a proof's margins to cover the rounding of the losses and of the bound itself.
ROUNDING = 1e-9
# The moments of all kept rows but this share of the band, nearest the threshold, are reused between rounds.
UNSETTLED = 1 / 16
# Below this many values, summing the kept rows afresh is quicker than managing the reuse.
REUSE_VALUES = 50_000
MOST_PREDICTED_ROUNDS = 40


@dataclass(frozen=True)
class Trim:
    """The rows that a rule keeps at an estimate."""

    estimate: Estimate
    rule: Rule
    threshold: Rank
    moments: Moments
    fingerprint: int
    objective: float
    proved: bool
    """If not, these are still as many real rows as asked for, but better ones may lie outside the band."""

    @property
    def count(self) -> int:
        return round(self.moments.count)


def refit(loss: AnyLoss, moments: Moments, rule: Rule) -> tuple[Estimate, Rule]:
    estimate = loss.refit(moments)
    return estimate, rule.after(moments.count, loss.total(moments, estimate))


class Band:
    """Some rows in memory, and the summary of the rest."""

    def __init__(self, loss: AnyLoss, anchor: Estimate, rows: Pile, rest: Rest) -> None:
        self.loss, self.anchor, self.rows, self.rest = loss, anchor, rows, rest
        self.anchor_sketch: Sketch | None = None
        self._settled: tuple[Mask, Moments, int] | None = None

    @classmethod
    def of_all(cls, loss: AnyLoss, anchor: Estimate, frame: Frame, rows: Pile) -> "Band":
        nothing = loss.moments(rows.take(np.arange(0)), frame)
        return cls(loss, anchor, rows, Rest(nothing, 0, BEFORE_ALL, AFTER_ALL))

    def losses(self, estimate: Estimate) -> Floats:
        return self.rows.losses(estimate)

    def trim(self, estimate: Estimate, rule: Rule) -> Trim | None:
        """None if the threshold is not among the held rows, or if the moments are too far off to serve."""
        if estimate.needs_refining and not estimate.same(self.anchor):
            return None
        losses = self.losses(estimate)
        threshold = rule.threshold(losses, self.rows.number, self.rest.moments.count)
        if threshold is None:
            return None
        with np.errstate(all="ignore"):
            moments, print_ = self._sum(threshold.covers(losses, self.rows.number), losses)
            objective = self.loss.objective(moments, estimate, threshold.loss) if moments.count else 0.0
        return Trim(estimate, rule, threshold, moments, print_, objective, self.proves(estimate, threshold))

    def proves(self, estimate: Estimate, threshold: Rank) -> bool:
        return True

    def sketch(self, estimate: Estimate) -> Sketch | None:
        """The losses of all rows at `estimate`, if they are known well enough."""
        return sketch_of(self.losses(estimate).view(np.int64))

    def _sum(self, kept: Mask, losses: Floats) -> tuple[Moments, int]:
        """Moments are only ever added: taking a huge row out of a sum would cancel the others' digits."""
        moments, print_ = self.rest.moments, self.rest.fingerprint
        if len(self.rows) * self.rows.width >= REUSE_VALUES:
            if self._settled is None or (self._settled[0] & ~kept).any():
                few = losses[:: max(1, len(losses) // 4096)]
                share = max(0.0, np.count_nonzero(kept) / len(kept) - UNSETTLED)
                settled = kept & (losses < np.quantile(few, share, method="lower"))
                self._settled = (settled, *self._added(settled, moments, print_))
            settled, moments, print_ = self._settled
            kept = kept & ~settled
        return self._added(kept, moments, print_)

    def _added(self, which: Mask, moments: Moments, print_: int) -> tuple[Moments, int]:
        for rows in self.rows.tiles_of(which):
            moments = moments.plus(self.loss.moments(rows, self.rest.moments.frame))
            print_ += fingerprint(rows.number)
        return moments, print_ % WORD


class PartialBand(Band):
    """The result of a band pass. Its core holds every row near the threshold; its tail is thinned."""

    def __init__(self, request: BandPass, collected: Collected) -> None:
        self.window, self.cut = request.window, collected.cut
        self._unheld = rest = collected.rest
        core, tail = collected.held, []
        for index, piece in enumerate(core):
            in_core = (piece.gaps < self.cut) | (piece.priorities < 0)
            if not in_core.all():
                tail.append(piece.take(~in_core))
                with np.errstate(all="ignore"):
                    of_tail, core[index] = request.split(piece, in_core)
                rest = Rest.merged([rest, of_tail])
        self._tail = Held.joined(tail) if tail else None
        self._anchor_losses = np.concatenate([piece.losses for piece in core])
        super().__init__(request.loss, request.anchor, Pile([piece.rows for piece in core]), rest)
        self.anchor_sketch = collected.sketch

    def losses(self, estimate: Estimate) -> Floats:
        return self._anchor_losses if estimate.same(self.anchor) else super().losses(estimate)

    def proves(self, estimate: Estimate, threshold: Rank) -> bool:
        last, first = self.rest.last_kept, self.rest.first_trimmed
        if estimate.same(self.anchor):
            return last <= threshold and (threshold < first or first == AFTER_ALL)
        drift = self.loss.drift(self.anchor, estimate, self.window.gauge)
        if not drift.shift < self.cut:
            return last == BEFORE_ALL and first == AFTER_ALL
        highest = drift.stretch * (np.sqrt(self.window.low) - self.cut) + drift.shift
        lowest = drift.shrink * (np.sqrt(self.window.high) + self.cut) - drift.shift
        distance = np.sqrt(threshold.loss)
        stay_kept = last == BEFORE_ALL or highest < distance * (1 - ROUNDING)
        return bool(stay_kept and (first == AFTER_ALL or distance * (1 + ROUNDING) < lowest))

    def provable_counts(self) -> range:
        """The numbers of kept rows for which a trim at the anchor is proved."""
        least, most = (
            int(np.count_nonzero(edge.covers(self._anchor_losses, self.rows.number)))
            for edge in (self.rest.last_kept, self.rest.first_trimmed)
        )
        already = round(self.rest.moments.count)
        return range(already + least + 1, already + most + 1)

    def sketch(self, estimate: Estimate) -> Sketch | None:
        """The anchor's sketch, if the drift adds under 1% of the losses' spread to a typical loss."""
        sketch = self.anchor_sketch
        if sketch is None or estimate.same(self.anchor):
            return sketch
        losses, counts = sketch.as_losses()
        quartile, median = losses[np.searchsorted(np.cumsum(counts), np.array([0.25, 0.5]) * counts.sum())]
        shift = self.loss.drift(self.anchor, estimate, self.window.gauge).shift
        return sketch if shift**2 <= 0.01 * (median - quartile) else None

    def outrun(self, trim: Trim | None) -> bool:
        """Whether the tail shows that rows outside the core have changed sides."""
        if self._tail is None:
            return False
        if trim is None:
            return True
        rows = self._tail.rows
        now = trim.threshold.covers(trim.estimate.losses(rows.x, rows.y), rows.number)
        return bool((now != self.window.pivot.covers(self._tail.losses, rows.number)).any())

    def movement(self, estimate: Estimate) -> float:
        """How far a typical held row's distance has moved since the anchor, per unit of leverage."""
        rows = (self._tail.rows if self._tail and len(self.rows) < 100 else self.rows).spread(2000)
        with np.errstate(all="ignore"):
            moves = np.sqrt(estimate.losses(rows.x, rows.y)) - np.sqrt(self.anchor.losses(rows.x, rows.y))
            if self.window.gauge is not None:
                moves /= self.window.gauge.leverage(rows.x)
        moves = np.abs(moves[np.isfinite(moves)])
        return 1.5 * float(np.median(moves)) if len(moves) else 0.0

    def predict(self, estimate: Estimate, rule: Rule) -> tuple[Estimate, Rule, Rank] | None:
        """Where rounds on all rows would end, if each tail row stands for those that were thinned out.

        The moments at the anchor are exact, and only their change is estimated. So this is a
        Newton step whose Hessian comes from the band, for any loss.
        """
        tail = self._tail
        assert tail is not None
        frame = self.rest.moments.frame
        rows = join([*self.rows.pieces, tail.rows])
        weights = np.append(np.ones(len(self.rows)), tail.gaps / self.cut)
        was_kept = self.window.pivot.covers(tail.losses, tail.rows.number)
        stood_for = tail.gaps[was_kept] / self.cut - 1
        base = self._unheld.moments.plus(self.loss.moments(tail.rows.take(was_kept), frame, -stood_for))
        previous, rank = np.empty(0, dtype=bool), estimate.rank
        for _ in range(MOST_PREDICTED_ROUNDS):
            losses = estimate.losses(rows.x, rows.y)
            threshold = rule.weighted_threshold(losses, rows.number, weights, base.count)
            kept = threshold.covers(losses, rows.number)
            if np.array_equal(kept, previous):
                break
            moments, previous = base.plus(self.loss.moments(rows.take(kept), frame, weights[kept])), kept
            if not moments.finite or moments.count < self.loss.least_rows:
                return None
            estimate, rule = refit(self.loss, moments, rule)
            if estimate.rank < rank:  # the negative weights made it singular, and not the rows
                return None
        return estimate, rule, threshold
