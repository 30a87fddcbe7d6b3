"""The Python side of the compiled checks: series of NumPy arrays in, and habits or findings out."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.block import Floats, Ints, Mask
from .habits import BOUND, BOUND_RUN, CENTRE, HAS_FIT, REPEATS, RESOLUTION, STEP, WANDER, WIDTH

NAMES = ("cell", "stuck", "shift", "spike")
"""The checks, in the order of their numbers in the compiled loops."""
# A longer series learns its habits from evenly spaced blocks of its values.
MOST_LEARNED, BLOCK = 2**17, 2**11
# If more than this share of the values repeat the one before, their noise is too coarse to have a scale.
MOST_REPEATS = 0.35
# So it is if this share does, and the fit's scale is under this many times the resolution.
SOME_REPEATS, LEAST_SCALE = 0.1, 1.5
# Fewer values repeat by chance, and are too few for the other checks. They keep their fit, but for rain.
FEW_VALUES = 20
# An exact fit still describes a constant that this share of the values repeat.
CONSTANT = 0.7


class Batch(NamedTuple):
    """Whole series end to end, each in order of time."""

    series: slice
    rows: Ints | slice
    """Where the values are among the rows."""
    times: Floats
    borders: Ints


class Found(NamedTuple):
    """What the checks found. The arrays after `score` have an entry for each flagged cell."""

    n_lines: int
    score: Floats
    """The highest score of each row."""
    row: Ints
    line: Ints
    check: NDArray[np.int8]
    weight: Floats
    value: Floats
    expected: Floats


@dataclass(frozen=True)
class Timeline:
    """Some rows as series in time. The arrays have a flat line for each column that forms series."""

    batches: Callable[[], Iterable[Batch]]
    values: Sequence[NDArray[Any]]
    fitted: Floats
    deviates: Floats
    has_features: bool
    """If so, a series jumps wherever its features do, and spikes and shifts are sought in its residuals."""

    def learn(self, scales: Floats, counts: Floats) -> Floats:
        """Return the habits as (series, columns, fields). `scales` and `counts` are the fits'."""
        from .loops import learn_series

        habits = np.empty((len(self.values), len(scales), WIDTH))
        for batch in self.batches():
            for at, own in enumerate(habits):
                lines = [batch.times, *self._lines(at, batch), _floats(self.deviates[at][batch.rows])]
                borders = batch.borders
                if np.diff(borders).max(initial=0) > MOST_LEARNED:
                    rows, borders = thinned(np.isfinite(lines[0] + lines[2]), borders)
                    lines = [line[rows] for line in lines]
                times, values, signal, deviates = lines
                learn_series(times, values, signal, deviates, borders, *_scratch(borders), own[batch.series])
        habits = habits.swapaxes(0, 1).copy()
        habits[..., HAS_FIT] = _is_described(habits, scales, counts)
        return habits

    def judge(
        self, habits: Floats, cutoff: float, names: Collection[str], by_fit: Floats | None = None
    ) -> Found:
        """Run the checks with these `names`. `by_fit` has the scores of the fits that describe their series.

        Such a fit tells spikes and shifts from noise better, and knows better what to expect. So its scores
        stand, and these checks only name what it flags, or add the stuck and gross values that it misses.
        """
        from .loops import SHIFT, SPIKE, judge_series

        has_fit = (habits[..., HAS_FIT] == 1) & (by_fit is not None)
        cutoffs = np.tile([cutoff if name in names else np.inf for name in NAMES], (*has_fit.shape, 1))
        cutoffs[has_fit, SPIKE] = np.inf
        score, parts = np.full(self.fitted.shape[1], np.nan), []
        for batch in self.batches():
            scratch, size = _scratch(batch.borders), len(batch.times)
            for at in range(len(self.values)):
                values, signal = self._lines(at, batch)
                own = _floats(habits[batch.series, at]), _floats(cutoffs[batch.series, at])
                scores, expected, checks = np.empty(size), np.empty(size), np.empty(size, np.int8)
                judge_series(
                    batch.times, values, signal, batch.borders, *own, *scratch, scores, expected, checks
                )
                bad = np.flatnonzero(scores > cutoff)
                rows = bad if isinstance(batch.rows, slice) else batch.rows[bad]
                fitted, weights, counts = self.fitted[at][rows], scores[bad], np.ones(len(bad), bool)
                guess = expected[bad] + (fitted if self.has_features else 0)
                if by_fit is not None and has_fit[batch.series, at].any():
                    is_fitted = has_fit[batch.series, at].repeat(np.diff(batch.borders))
                    is_known, is_new = by_fit[at][rows] > cutoff, is_fitted[bad] & (checks[bad] != SHIFT)
                    counts = ~is_fitted[bad] | is_known | is_new
                    scores[is_fitted], guess[is_fitted[bad]] = np.nan, np.nan
                    scores[bad[is_new & ~is_known]] = weights[is_new & ~is_known]
                score[batch.rows] = np.fmax(score[batch.rows], scores) if at else scores
                guess = np.where(np.isnan(guess), fitted, guess)
                found = rows, np.full(len(bad), at), checks[bad], weights, values[bad], guess
                parts.append([one[counts] for one in found])
        return Found(len(self.values), score, *map(np.concatenate, zip(*parts, strict=True)))

    def blank(self, lines: Floats, which: Mask) -> None:
        """Put NaN in `lines` for the series and columns that `which` marks."""
        for batch in self.batches() if which.any() else ():
            for line, own in zip(lines, which[batch.series].T, strict=True):
                is_marked = own.repeat(np.diff(batch.borders))
                line[is_marked if isinstance(batch.rows, slice) else batch.rows[is_marked]] = np.nan

    def _lines(self, at: int, batch: Batch) -> tuple[Floats, Floats]:
        values = _floats(self.values[at][batch.rows])
        with np.errstate(invalid="ignore"):
            return values, values - self.fitted[at][batch.rows] if self.has_features else values


def is_learned_from(ranks: Ints, count: Any) -> Mask:
    """Mark the values, by their places among the `count` of a series, from which it learns its habits."""
    return np.asarray(ranks // BLOCK % -(-count // MOST_LEARNED) == 0)


def thinned(valid: Mask, borders: Ints) -> tuple[Ints, Ints]:
    """Return the `valid` rows that the series learn from, and the series' borders among those."""
    rows = np.flatnonzero(valid)
    firsts = np.searchsorted(rows, borders)
    counts = np.diff(firsts)
    rows = rows[is_learned_from(np.arange(len(rows)) - firsts[:-1].repeat(counts), counts.repeat(counts))]
    return rows, np.searchsorted(rows, borders)


def _is_described(habits: Floats, scales: Floats, counts: Floats) -> Mask:
    """A fit describes a series whose residuals are independent noise, or a constant with scattered faults.

    It does not describe one that rests at a bound, as rain does, or one that is rounded to a few values.
    """
    repeats, resolution = habits[..., REPEATS], habits[..., RESOLUTION]
    is_rounded = (habits[..., STEP] < 2 * resolution) & (resolution <= 1)
    is_constant = (scales == 0) & (repeats > CONSTANT) & (habits[..., CENTRE] != 0) & ~is_rounded
    most = np.where(scales < LEAST_SCALE * resolution, SOME_REPEATS, MOST_REPEATS)
    is_coarse = ((repeats > most) | (habits[..., BOUND_RUN] == np.inf)) & (resolution < np.inf)
    is_coarse &= (counts >= FEW_VALUES) | (habits[..., CENTRE] == 0) | (habits[..., BOUND] == 0)
    return np.asarray((is_constant | ~is_coarse) & ~(habits[..., WANDER] > 1))


def _floats(values: NDArray[Any]) -> Floats:
    return np.ascontiguousarray(values, np.float64)


def _scratch(borders: Ints) -> tuple[Floats, Ints]:
    from .loops import PADDING, ROWS

    longest = int(np.diff(borders).max(initial=0))
    return np.empty((ROWS, longest + PADDING)), np.empty(longest, np.int64)
