"""The robust start: many starts on a few rows, the best of them on more, and one on the whole sample."""

import numpy as np

from .._kernels.batches import Batch, batch_for
from .._kernels.block import Floats, Mask
from .._kernels.loss import AnyLoss, Estimate
from .._kernels.pile import Pile
from .._kernels.regression import Plane, RegressionLoss
from .._kernels.rows import Rows, kept_count
from .._kernels.subsets import central_subsets, exchanged, random_subsets, smallest, subsets_within
from ..errors import InputError
from .band import Trim
from .rare import rescue
from .rounds import settle
from .rules import Smallest
from .trimmer import Trimmer, overflow_error

# Data of up to this many rows is searched whole. Its objective has many local minima that differ by percents.
SMALL_ROWS = 10_000
# Otherwise the search only has to find the right valley, which it does on this many rows, or 12 a column.
SEARCH_ROWS = 800
FINAL_ROWS = 4000
# Work for the random starts, in `Batch.cost` units.
SMALL_BUDGET, LARGE_BUDGET = 1.5e8, 2.5e7
MOST_STARTS = 3000
# Among so few rows, exchanging one or two can open a way down that rounds do not see.
EXCHANGE_ROWS = 300
# Losses held at once by a batch.
BATCH_VALUES = 500_000
FINALISTS = 5
MOST_GENERATIONS = 6
MOST_ROUNDS = 60
# On a sample, further rounds would only fit its noise more closely.
SAMPLE_ROUNDS = 8


def robust_start(loss: AnyLoss, sample: Pile, h: int, n: int, rng: np.random.Generator) -> Trim:
    """The best fit found on `sample`, which is drawn from `n` rows of which `h` are to be kept."""

    def to_keep(m: int) -> int:
        return h if m == n else min(m, max(kept_count(h / n, m), loss.least_rows + 1))

    def some(most: int) -> Rows:
        edges = np.unique(np.arange(most + 1) * len(sample) // most)
        return sample.take(rng.integers(edges[:-1], edges[1:]))

    unknowns = loss.least_rows
    few = some(n if n <= SMALL_ROWS else max(SEARCH_ROWS, 12 * min(unknowns, 300), 4 * unknowns))
    batch = batch_for(loss, few)
    subsets = _search(batch, to_keep(len(few)), SMALL_BUDGET if len(few) == n else LARGE_BUDGET, rng)
    usable = (subset & ~batch.clipped if (subset & ~batch.clipped).any() else subset for subset in subsets)
    starts = [loss.fit(few.take(subset)) for subset in usable]

    more = some(max(FINAL_ROWS, 40 * unknowns) if n > 4 * FINAL_ROWS else n)
    rounds = MOST_ROUNDS if len(more) == n else SAMPLE_ROUNDS // 2
    trims = [
        improve(loss, Pile([more]), to_keep(len(more)), start, rounds) for start in [loss.fit(more), *starts]
    ]
    best = min(filter(None, trims), key=_merit, default=None)
    if best and len(more) < len(sample):
        best = improve(loss, sample, to_keep(len(sample)), best.estimate, SAMPLE_ROUNDS)
    if best is None:
        raise overflow_error()
    return best


def _merit(trim: Trim) -> tuple[int, float]:
    """A singular covariance has determinant zero, which no other beats."""
    return trim.estimate.rank, trim.objective


def improve(loss: AnyLoss, rows: Pile, h: int, start: Estimate | None, rounds: int) -> Trim | None:
    """Rounds from one start on rows in memory. None if it overflows."""
    trimmer, rule = Trimmer(loss, rows, h), Smallest(h)

    def from_(start: Estimate) -> Trim:
        return settle(trimmer, start, rule, trimmer.aim(start, rule), rounds).trim

    try:
        trim = from_(start) if start else None
        if trim and isinstance(loss, RegressionLoss):
            assert isinstance(trim.estimate, Plane)
            rescued = rescue(loss, trim.estimate, trim.threshold, rows)
            if rescued is not trim.estimate:
                return min(trim, from_(rescued), key=_merit)
    except InputError:
        return None
    return trim


def _search(batch: Batch, h: int, budget: float, rng: np.random.Generator) -> Mask:
    """The best few kept sets. Each generation of starts after the first is drawn near the best so far."""
    count = int(np.clip(budget / (3 * batch.cost), 4, MOST_STARTS))
    sure = np.vstack([np.ones(len(batch.z), dtype=bool), central_subsets(batch)])
    subsets, scores = _race(batch, h, np.vstack([sure, random_subsets(batch, count, rng)]))
    for _ in range(MOST_GENERATIONS if budget == SMALL_BUDGET else 1):
        # If a cluster of outliers captured a fit, the rows that it trimmed are the clean ones.
        starts = [~subset[None] for subset in subsets[:2] if not subset.all()]
        for size in (2 * batch.minimal, max(4 * batch.minimal, h // 20)):
            starts.append(subsets_within(subsets[0], min(size, h // 2 + 1), 1 + count // 16, rng))
        if len(batch.z) <= EXCHANGE_ROWS:
            starts += [exchanged(subset, 1 + count // 24, rng) for subset in subsets[:FINALISTS]]
        others, other_scores = _race(batch, h, np.vstack(starts))
        leader = subsets[0]
        subsets, scores = _best(np.vstack([subsets, others]), np.append(scores, other_scores), FINALISTS)
        if np.array_equal(subsets[0], leader):
            break
    return subsets


def _race(batch: Batch, h: int, subsets: Mask) -> tuple[Mask, Floats]:
    """Three rounds for all, then round by round for ever fewer."""
    for _ in range(2):
        subsets, _ = _round(batch, h, subsets)
    for _ in range(MOST_ROUNDS if len(subsets) > 100 else SAMPLE_ROUNDS // 2):
        moved, scores = _round(batch, h, subsets)
        settled = np.array_equal(moved, subsets)
        survivors = len(subsets) // 8 if len(subsets) > 400 else 2 * len(subsets) // 3
        subsets, scores = _best(moved, scores, max(FINALISTS, survivors))
        if settled:
            break
    return subsets, scores


def _round(batch: Batch, h: int, subsets: Mask) -> tuple[Mask, Floats]:
    step = max(1, BATCH_VALUES // max(batch.z.shape[0], batch.z.shape[1] * batch.minimal))
    kept, scores = np.empty_like(subsets), np.empty(len(subsets))
    tie_breaker = np.linspace(1, 1 + 1e-9, len(batch.z))  # or duplicate rows would be kept beyond h
    for at in range(0, len(subsets), step):
        losses, offsets = batch.losses(subsets[at : at + step])
        losses *= tie_breaker
        kept[at : at + step], means = smallest(losses, h)
        scores[at : at + step] = means + offsets
    return kept, scores


def _best(subsets: Mask, scores: Floats, count: int) -> tuple[Mask, Floats]:
    """The `count` distinct subsets of lowest score, best first."""
    distinct: dict[bytes, int] = {}
    for index in np.argsort(scores, kind="stable"):
        distinct.setdefault(subsets[index].tobytes(), index)
        if len(distinct) == count:
            break
    chosen = list(distinct.values())
    return subsets[chosen], scores[chosen]
