"""Trimming rows that are all in memory: each round looks at every row, so there is nothing to prove."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._dask.tasks import in_threads
from .._kernels.block import WORD, Floats, Ints, Mask
from .._kernels.moments import Moments, add, sheared_frame, squares_of
from .._kernels.rows import Rows, SortKey, fingerprint, stratified
from .._kernels.sketch import Sketch, sketch_of
from .._losses.base import AnyLoss, Estimate
from .held import HeldRows
from .reweight import first_rule
from .rounds import Descent
from .rules import Plausible, Rule
from .trimmer import Converge, OnRound, Outcome, Trim, Trimmer, checked

T = TypeVar("T")

# Below this many values, summing the kept rows afresh is quicker than updating the last sums.
REUSE_VALUES = 50_000
# A tile's Gram matrix is worth a thread at these widths. Beyond them, several would take too much memory.
THREADED_WIDTHS, THREADED_TASKS = range(100, 1500), 4
# Sums of squares about a frame that are within this factor of their least have lost two digits at most.
NEAR_FRAME = 100.0
# A frame and a leverage need ten rows an unknown. Beyond that they get this many, if those are light.
FRAME_ROWS, FRAME_VALUES = 4000, 2_000_000


class InMemoryTrimmer(Trimmer):
    """The trimmer that looks at all `rows`. A `subsample` of them makes placing the frame quicker."""

    def __init__(self, loss: AnyLoss, rows: HeldRows, subsample: HeldRows | None = None) -> None:
        super().__init__(loss, subsample or rows, len(rows))
        self._rows = rows
        self._selector: Selector | None = None
        self._end: Trim | None = None
        """The end of the latest descent. One that starts there reuses its sums."""

    def converge_from(self, found: Trim, sample: HeldRows) -> Converge:
        self._end = found
        return partial(self.converge, found.estimate)

    def trim(self, estimate: Estimate, rule: Rule, previous: Trim | None = None) -> Trim:
        trim = self._selector.trim(estimate, rule) if self._selector else None
        if trim is None:
            guess = rule.guess(estimate, self.subsample, self.n)
            self._selector = Selector.of_all(self.loss, estimate, guess, self._rows)
            trim = self._selector.trim(estimate, rule)
        assert trim is not None
        return checked(trim)

    def converge(self, start: Estimate, rule: Rule, rounds: int, on_round: OnRound | None = None) -> Outcome:
        descent, end = Descent(self.loss, start, rule, rounds, on_round), None
        self._selector = None
        if self._end and self._end.estimate is start and self.loss.stored_width in THREADED_WIDTHS:
            self._selector = Selector.after(self.loss, self._end, self._rows)
        while end is None:
            first = self.trim(descent.estimate, descent.rule)
            assert self._selector is not None
            if (end := descent.run(first, self._selector.trim)) is None:
                self._selector = None  # a rough estimate needs moments about a frame of its own
        self._end = end
        return descent.outcome(end)

    def sketch(self, estimate: Estimate) -> Sketch:
        return sketch_of(self._rows.losses(estimate).view(np.int64))

    def reweighting_rule(self, raw: Trim) -> Plausible:
        return first_rule(self.loss, raw, self.n)


def each(loss: AnyLoss, fit: Callable[[Any], T], starts: Sequence[Any]) -> list[T]:
    """Call `fit` on each of a few starts, in threads if the rows are wide."""
    return in_threads(fit, starts) if loss.stored_width in THREADED_WIDTHS else list(map(fit, starts))


def frame_rows(loss: AnyLoss, rows: HeldRows, losses: Floats, threshold: SortKey) -> Rows:
    """Return enough of the rows up to `threshold` to place a frame and a leverage, and at least one."""
    nearest = np.flatnonzero(threshold.covers(losses, rows.number) | (losses <= losses.min()))
    most = max(min(FRAME_ROWS, FRAME_VALUES // loss.stored_width), 10 * loss.least_rows)
    return rows.take(nearest[stratified(len(nearest), most)])


class _Sums(NamedTuple):
    kept: Mask
    moments: Moments
    fingerprint: int
    removed: Floats | float
    """The squares that were taken out since the rows were last summed afresh."""


class Selector:
    """Selects the kept ones among held rows, and adds them to the `base` of rows that are kept anyway."""

    def __init__(
        self,
        loss: AnyLoss,
        anchor: Estimate,
        rows: HeldRows,
        base: tuple[Moments, int],
        latest: _Sums | None = None,
    ) -> None:
        self._loss, self._anchor, self._rows, self._base = loss, anchor, rows, base
        self._latest = latest

    @classmethod
    def of_all(cls, loss: AnyLoss, anchor: Estimate, guess: SortKey, rows: HeldRows) -> "Selector":
        frame = loss.frame(frame_rows(loss, rows, rows.losses(anchor), guess), anchor)
        return cls(loss, anchor, rows, (loss.moments(rows.take(np.arange(0)), frame), 0))

    @classmethod
    def after(cls, loss: AnyLoss, trim: Trim, rows: HeldRows) -> "Selector | None":
        """Return a selector that reuses the sums of `trim`, if they are of these rows and in a near frame."""
        moments, kept = trim.moments, trim.threshold.covers(rows.losses(trim.estimate), rows.number)
        if trim.estimate.needs_refining or fingerprint(rows.number[kept]) != trim.fingerprint:
            return None
        if not moments.products.ndim:  # the mean's sums are as quick to make afresh
            return None
        squares = squares_of(moments)[:-1]
        spreads = squares - moments.sums**2 / moments.weight
        if loss.has_target:
            spreads[-1] = loss.total(moments, trim.estimate)
        if (
            not (squares <= NEAR_FRAME * spreads).all()
            or sheared_frame(moments, loss.width) is not moments.frame
        ):
            return None
        base = loss.moments(rows.take(np.arange(0)), moments.frame), 0
        return cls(loss, trim.estimate, rows, base, _Sums(kept, moments, trim.fingerprint, 0.0))

    def trim(self, estimate: Estimate, rule: Rule, losses: Floats | None = None) -> Trim | None:
        """Return the trim, or None if the held rows lack its threshold or the frame is too far off."""
        if estimate.needs_refining and not estimate.same(self._anchor):
            return None
        losses = self._rows.losses(estimate) if losses is None else losses
        threshold = rule.threshold(losses, self._rows.number, self._base[0].count)
        if threshold is None:
            return None
        with np.errstate(all="ignore"):
            moments, print_ = self._sum(threshold.covers(losses, self._rows.number))
            objective = self._loss.objective(moments, estimate, threshold.loss) if moments.count else 0.0
        return Trim(estimate, rule, threshold, moments, print_, objective)

    def _sum(self, kept: Mask) -> tuple[Moments, int]:
        """Return the moments and fingerprint of the base and the `kept` rows."""
        if len(self._rows) * self._rows.width < REUSE_VALUES:
            return self._added(kept, *self._base)
        self._latest = self._updated(kept) or _Sums(kept, *self._added(kept, *self._base), 0.0)
        return self._latest.moments, self._latest.fingerprint

    def _updated(self, kept: Mask) -> _Sums | None:
        """Update the latest sums by the rows that came and went. Return None if that would cost digits."""
        if (latest := self._latest) is None:
            return None
        moments, print_ = self._added(kept & ~latest.kept, latest.moments, latest.fingerprint)
        gone, gone_print = self._added(latest.kept & ~kept, self._nothing, 0)
        moments, removed = moments.minus(gone), latest.removed + squares_of(gone)
        # While less was taken from each sum of squares than is left, it has lost one bit at most.
        if moments.finite and (removed <= squares_of(moments)).all():
            return _Sums(kept, moments, (print_ - gone_print) % WORD, removed)
        return None

    @cached_property
    def _nothing(self) -> Moments:
        return self._loss.moments(self._rows.take(np.arange(0)), self._base[0].frame)

    def _added(self, which: Mask, moments: Moments, print_: int) -> tuple[Moments, int]:
        tiles = list(self._rows.tiles_at(which))
        if self._loss.stored_width in THREADED_WIDTHS and len(tiles) > 1:
            shares = [tiles[at::THREADED_TASKS] for at in range(min(len(tiles), THREADED_TASKS))]
            moments = moments.plus(add(in_threads(self._moments, shares)))
        elif tiles:
            moments = self._moments(tiles, moments)
        return moments, (print_ + sum(fingerprint(rows.number[index]) for rows, index in tiles)) % WORD

    def _moments(self, tiles: list[tuple[Rows, Ints]], base: Moments | None = None) -> Moments:
        with np.errstate(all="ignore"):
            parts = (self._loss.moments_of(rows, index, self._base[0].frame) for rows, index in tiles)
            return reduce(Moments.plus, parts, base or next(parts))
