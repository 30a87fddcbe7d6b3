"""The robust start: many starts on a few rows, the best of them on more, and one on the whole sample."""

import numpy as np

from .._kernels.batches import Batch, batch_for
from .._kernels.block import Floats, Mask
from .._kernels.covariance import Ellipsoid
from .._kernels.loss import AnyLoss, Estimate
from .._kernels.regression import Plane, RegressionLoss
from .._kernels.rows import Rows, kept_count
from .._kernels.subsets import central_subsets, random_subsets, smallest, subsets_within
from ..errors import InputError
from .band import Trim
from .rare import rescue
from .rounds import settle
from .rules import Smallest
from .trimmer import Trimmer, overflow_error

# Data of up to this many rows is searched whole. Its objective has many local minima that differ by percents.
SMALL_ROWS = 2500
# Otherwise the search only has to find the right valley, which it does on this many rows, or 12 a column.
SEARCH_ROWS = 800
FINAL_ROWS = 4000
# Work for the random starts, in `Batch.cost` units.
SMALL_BUDGET, LARGE_BUDGET = 1.5e8, 2.5e7
MOST_STARTS = 3000
# Losses held at once by a batch.
BATCH_VALUES = 500_000
FINALISTS = 5
MOST_ROUNDS = 60
# On a sample, further rounds would only fit its noise more closely.
SAMPLE_ROUNDS = 8


def robust_start(loss: AnyLoss, sample: Rows, h: int, n: int, rng: np.random.Generator) -> Estimate:
    """The best estimate found on `sample`, which is drawn from `n` rows of which `h` are to be kept."""

    def to_keep(rows: Rows) -> int:
        return h if len(rows) == n else min(len(rows), max(kept_count(h / n, len(rows)), loss.least_rows + 1))

    def some(most: int) -> Rows:
        return sample if len(sample) <= most else sample.take(stratified(len(sample), most, rng))

    few = (
        sample
        if n <= SMALL_ROWS
        else some(max(SEARCH_ROWS, 12 * min(loss.least_rows, 300), 4 * loss.least_rows))
    )
    batch = batch_for(loss, few)
    subsets = _search(batch, to_keep(few), SMALL_BUDGET if len(few) == n else LARGE_BUDGET, rng)
    usable = (subset & ~batch.clipped if (subset & ~batch.clipped).any() else subset for subset in subsets)
    starts = [loss.fit(few.take(subset)) for subset in usable]

    more = some(max(FINAL_ROWS, 40 * loss.least_rows)) if n > 4 * FINAL_ROWS else sample
    rounds = MOST_ROUNDS if len(more) == n else SAMPLE_ROUNDS // 2
    trims = [_improve(loss, more, to_keep(more), start, rounds) for start in [loss.fit(more), *starts]]
    if not any(trims):
        raise overflow_error()
    best = min(filter(None, trims), key=_merit)
    if more is not sample:
        best = _improve(loss, sample, to_keep(sample), best.estimate, SAMPLE_ROUNDS) or best
    return best.estimate


def stratified(n: int, count: int, rng: np.random.Generator) -> np.ndarray:
    edges = np.arange(count + 1) * n // count
    return rng.integers(edges[:-1], edges[1:])


def _merit(trim: Trim) -> tuple[int, float]:
    """A singular covariance has determinant zero, which no other beats."""
    return trim.estimate.rank if isinstance(trim.estimate, Ellipsoid) else 0, trim.objective


def _improve(loss: AnyLoss, rows: Rows, h: int, start: Estimate | None, rounds: int) -> Trim | None:
    """Rounds from one start on rows in memory. None if it overflows."""
    trimmer, rule = Trimmer(loss, rows, h), Smallest(h)

    def from_(start: Estimate) -> Trim:
        return settle(trimmer, start, rule, trimmer.aim(start, rule, None), rounds, lambda trim: None).trim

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
    """The best few kept sets. A second generation of starts is drawn from the best of the first."""
    n = len(batch.z)
    count = int(np.clip(budget / (3 * batch.cost), 4, MOST_STARTS))
    sure = np.vstack([np.ones(n, dtype=bool), central_subsets(batch)])
    subsets, scores = _race(batch, h, np.vstack([sure, random_subsets(batch, count, rng)]))

    # If a cluster of outliers captured the fit, the rows that it trimmed are the clean ones.
    best = subsets[0]
    again = [
        subsets_within(best, min(size * batch.minimal, h // 2 + 1), 1 + count // 12, rng) for size in (2, 4)
    ]
    again += [~subset[None] for subset in subsets[:2] if not subset.all()]
    others, other_scores = _race(batch, h, np.vstack(again))
    return _best(np.vstack([subsets, others]), np.append(scores, other_scores), FINALISTS)[0]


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
    for at in range(0, len(subsets), step):
        losses, offsets = batch.losses(subsets[at : at + step])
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
