"""The robust start: many starts on a few rows, the best of them on more, and one on the whole sample."""

from collections.abc import Callable
from operator import attrgetter

import numpy as np

from .._kernels.batches import batch_for
from .._kernels.block import Ints, Mask
from .._kernels.loss import AnyLoss, Estimate
from .._kernels.pile import Pile
from .._kernels.race import first_starts, race, search
from .._kernels.regression import Plane, RegressionLoss
from .._kernels.rows import Rows, kept_count
from .._kernels.subsets import central_subsets
from ..errors import InputError
from .aim import by_sample
from .band import Trim
from .rare import rescue
from .rounds import settle
from .rules import Smallest
from .trimmer import Trimmer, overflow_error

# The starts race on this many rows if they are narrow, and on fewer as they widen, down to a floor.
MOST_RACE_ROWS, LEAST_RACE_ROWS, RACE_VALUES = 15_000, 4000, 90_000
RACE_ROWS_PER_UNKNOWN = 20
# Standardising makes several copies, which for a stack of images must stay small.
MOST_RACE_VALUES = 2_000_000
# A few hundred rows, or 12 a column, show a start's valley. Several such heats bring different ones.
HEAT_ROWS, HEATS = 700, 4
# When the race has all the rows, local minima that differ by percents are worth a harder search.
WHOLE_BUDGET, SAMPLE_BUDGET = 1.5e8, 2.5e7
WHOLE_ROWS = 10_000
# Beyond this many unknowns one round takes seconds, and only the surest starts are tried.
WIDE = 300
WIDE_STARTS = 3
MOST_ROUNDS = 60
# On a sample, further rounds would only fit its noise more closely.
SAMPLE_ROUNDS = 6


def robust_start(loss: AnyLoss, sample: Pile, h: int, n: int, rng: np.random.Generator) -> Trim:
    """The best fit found on `sample`, which is drawn from `n` rows of which `h` are to be kept."""

    def to_keep(m: int) -> int:
        return h if m == n else min(m, max(kept_count(h / n, m), loss.least_rows + 1))

    size = n if n <= WHOLE_ROWS else np.clip(RACE_VALUES // loss.width, LEAST_RACE_ROWS, MOST_RACE_ROWS)
    size = max(min(size, MOST_RACE_VALUES // loss.width), RACE_ROWS_PER_UNKNOWN * loss.least_rows)
    rows = sample.take(_drawn(len(sample), size, rng))
    whole = len(sample) == n
    starts = [loss.fit(rows.take(subset)) for subset in _finalists(loss, rows, to_keep, whole, rng)]

    # Where the sample is all the data, the finalists are judged on all of it.
    thorough = whole and loss.least_rows <= WIDE
    pile, rounds = (sample, MOST_ROUNDS) if thorough else (Pile([rows]), SAMPLE_ROUNDS // 2)
    trims = [improve(loss, pile, to_keep(len(pile)), start, rounds) for start in starts]
    best = min(filter(None, trims), key=attrgetter("objective"), default=None)
    if best and len(pile) < len(sample):
        best = improve(loss, sample, to_keep(len(sample)), best.estimate, SAMPLE_ROUNDS)
    if best is None:
        raise overflow_error()
    return best


def _drawn(n: int, most: int, rng: np.random.Generator) -> Ints:
    """At most `most` of `n` positions, one from each equal stretch."""
    edges = np.unique(np.arange(most + 1) * n // most)
    return rng.integers(edges[:-1], edges[1:])


def _finalists(
    loss: AnyLoss, rows: Rows, to_keep: Callable[[int], int], whole: bool, rng: np.random.Generator
) -> list[Mask]:
    """The subsets whose fits are worth exact rounds. The first is all rows: the classical start."""
    batch, budget = batch_for(loss, rows), WHOLE_BUDGET if whole else SAMPLE_BUDGET
    heat_rows = max(HEAT_ROWS, 12 * loss.least_rows)
    if loss.least_rows > WIDE:
        subsets = central_subsets(batch)[: WIDE_STARTS - 1]
    elif len(rows) <= (WHOLE_ROWS if whole else 2 * heat_rows):
        subsets = search(
            batch, to_keep(len(rows)), first_starts(batch, budget, rng), budget, rng, thorough=whole
        )
    else:
        heats, winners = HEATS if heat_rows == HEAT_ROWS else 1, []
        for _ in range(heats):
            places = _drawn(len(rows), heat_rows, rng)
            heat = batch_for(loss, rows.take(places))
            best, _ = race(heat, to_keep(len(places)), first_starts(heat, budget / heats, rng))
            winners.append(np.zeros((len(best), len(rows)), dtype=bool))
            winners[-1][:, places] = best
        subsets = search(batch, to_keep(len(rows)), np.vstack(winners), budget, rng, thorough=whole)
    usable = [subset & ~batch.clipped if (subset & ~batch.clipped).any() else subset for subset in subsets]
    return [np.ones(len(rows), dtype=bool), *(usable if whole else usable[:2])]


def improve(loss: AnyLoss, rows: Pile, h: int, start: Estimate | None, rounds: int) -> Trim | None:
    """Rounds from one start on rows in memory. None if it overflows."""
    trimmer, rule = Trimmer(loss, rows, h), Smallest(h)
    # With all rows at hand, the aim only places the frame.
    few = Pile([rows.spread(min(HEAT_ROWS, max(RACE_ROWS_PER_UNKNOWN, MOST_RACE_VALUES // loss.width)))])

    def from_(start: Estimate) -> Trim:
        aim = by_sample(start, few, h / len(rows), 0.0)
        return settle(trimmer, start, rule, aim, rounds).trim

    try:
        trim = from_(start) if start else None
        if trim and isinstance(loss, RegressionLoss):
            assert isinstance(trim.estimate, Plane)
            rescued = rescue(loss, trim.estimate, trim.threshold, rows)
            if rescued is not trim.estimate:
                return min(trim, from_(rescued), key=attrgetter("objective"))
    except InputError:
        return None
    return trim
