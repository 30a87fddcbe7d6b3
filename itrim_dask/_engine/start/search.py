"""The robust start: many starts on a few rows, the best of them on more, and one on the whole sample.

These are the nested subsets of FAST-LTS and FAST-MCD: small groups, their merged set, and all rows.
"""

from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter

import numpy as np

from ..._dask.tasks import in_threads
from ..._kernels.block import Ints, Mask
from ..._kernels.compiled import loops
from ..._kernels.rows import Rows, kept_count
from ..._losses.base import AnyLoss, Estimate
from ..._losses.batch import Batch
from ...errors import InputError
from ..held import HeldRows
from ..in_memory import InMemoryTrimmer, each
from ..rules import Smallest
from ..trimmer import Trim, overflow_error
from .concentration import MOST_STARTS, best_subsets, concentrate, first_starts, sure_starts
from .rare_levels import refit_lost_levels
from .subsets import central_subsets, random_subsets

# The merged set has this many rows if they are narrow, and fewer as they widen, down to a floor.
MOST_MERGED_ROWS, LEAST_MERGED_ROWS, MERGED_VALUES = 15_000, 4000, 90_000
MERGED_ROWS_PER_UNKNOWN = 20
# Standardising makes several copies, which for a stack of images must stay small.
MOST_MERGED_VALUES = 2_000_000
# A few hundred rows, or 12 a column, show a start's valley. Several such groups bring different ones.
GROUP_ROWS, GROUPS = 700, 4
# When the sample is all the rows, local minima that differ by percents are worth a harder search.
WHOLE_BUDGET, SAMPLE_BUDGET = 1.5e8, 2.5e7
WHOLE_ROWS = 10_000
# A regression with few unknowns needs far less. Its random starts are tried on two small groups, and are so
# many that `CLEAN_STARTS` should hold no outlier. The budget is for the starts near their best.
FEW_UNKNOWNS, EASY_GROUP_ROWS, SURE_ROWS = 8, 200, 1500
EASY_STARTS, CLEAN_STARTS, EASY_BUDGET = 300, 15, 1.5e7
# Beyond this many unknowns one round takes seconds, and only the surest starts are tried.
WIDE = 300
WIDE_STARTS = 3
MOST_ROUNDS = 60
# On a sample, further rounds would only fit its noise more closely.
SAMPLE_ROUNDS = 6


def robust_start(loss: AnyLoss, sample: HeldRows, h: int, n: int, rng: np.random.Generator) -> Trim:
    """The best fit found on `sample`, which is drawn from `n` rows of which `h` are to be kept."""

    def to_keep(m: int, least: int = loss.least_rows) -> int:
        return h if m == n else min(m, max(kept_count(h / n, m), least + 1))

    size = n if n <= WHOLE_ROWS else np.clip(MERGED_VALUES // loss.width, LEAST_MERGED_ROWS, MOST_MERGED_ROWS)
    size = max(min(size, MOST_MERGED_VALUES // loss.width), MERGED_ROWS_PER_UNKNOWN * loss.least_rows)
    rows = sample.take(_drawn(len(sample), size, rng))
    # With many unknowns, the rounds on rows beyond the merged set outweigh what a harder search could gain.
    whole = len(sample) == n and (loss.least_rows <= WIDE or len(rows) == n)
    simple, values = loss.for_search(rows, thorough=whole)
    finalists = _finalists(simple, values, partial(to_keep, least=simple.least_rows), whole, rng)

    # Where the sample is all the data, the finalists are judged on all of it.
    thorough = whole and loss.least_rows <= WIDE
    held, rounds = (sample, MOST_ROUNDS) if thorough else (HeldRows([rows]), SAMPLE_ROUNDS // 2)
    trims = each(
        loss,
        lambda kept: improve(loss, held, to_keep(len(held)), loss.fit(rows.take(kept)), rounds),
        finalists,
    )
    best = min(filter(None, trims), key=attrgetter("objective"), default=None)
    if best and len(held) < len(sample):
        best = improve(loss, sample, to_keep(len(sample)), best.estimate, SAMPLE_ROUNDS)
    if best is None:
        raise overflow_error()
    return best


def _drawn(n: int, most: int, rng: np.random.Generator) -> Ints:
    """At most `most` of `n` positions, one from each equal stretch."""
    edges = np.arange(min(most, n) + 1) * n // min(most, n)
    return rng.integers(edges[:-1], edges[1:])


def _finalists(
    loss: AnyLoss, rows: Rows, to_keep: Callable[[int], int], whole: bool, rng: np.random.Generator
) -> list[Mask]:
    """The subsets whose fits are worth exact rounds. The first is all rows: the classical start."""
    batch, budget = loss.batch(rows), WHOLE_BUDGET if whole else SAMPLE_BUDGET
    h, group_rows = to_keep(len(rows)), max(GROUP_ROWS, 12 * loss.least_rows)
    is_easy = loss.has_target and batch.minimal <= FEW_UNKNOWNS and len(rows) > 2 * EASY_GROUP_ROWS
    if loss.least_rows > WIDE:
        subsets = central_subsets(batch)[: WIDE_STARTS - 1]
    elif whole and is_easy and len(rows) <= WHOLE_ROWS:
        subsets = best_subsets(
            batch, h, _easy_starts(loss, rows, to_keep, rng), EASY_BUDGET, rng, thorough=True
        )
    elif len(rows) <= (WHOLE_ROWS if whole else 2 * group_rows):
        subsets = best_subsets(batch, h, first_starts(batch, budget, rng), budget, rng, thorough=whole)
    else:
        groups = GROUPS if group_rows == GROUP_ROWS else 1
        starts = partial(first_starts, budget=budget / groups, rng=rng)
        winners = _winners(loss, rows, [(group_rows, starts)] * groups, to_keep, rng)
        subsets = best_subsets(batch, h, winners, budget, rng, thorough=whole)
    usable = [subset & ~batch.clipped if (subset & ~batch.clipped).any() else subset for subset in subsets]
    return [np.ones(len(rows), dtype=bool), *(usable if whole else usable[:2])]


def _winners(
    loss: AnyLoss,
    rows: Rows,
    groups: Sequence[tuple[int, Callable[[Batch], Mask]]],
    to_keep: Callable[[int], int],
    rng: np.random.Generator,
) -> Mask:
    """The best kept sets of each group, as subsets of all `rows`. A group has a size and a way to start."""

    def drawn(size: int, starts: Callable[[Batch], Mask]) -> tuple[Ints, Batch, Mask]:
        places = _drawn(len(rows), size, rng)
        return places, (batch := loss.batch(rows.take(places))), starts(batch)

    def best(group: tuple[Ints, Batch, Mask]) -> Mask:
        places, batch, starts = group
        subsets, _ = concentrate(batch, to_keep(len(places)), starts)
        winners = np.zeros((len(subsets), len(rows)), dtype=bool)
        winners[:, places] = subsets
        return winners

    ready = [drawn(*group) for group in groups]
    return np.vstack(in_threads(best, ready) if loops() else list(map(best, ready)))


def _easy_starts(loss: AnyLoss, rows: Rows, to_keep: Callable[[int], int], rng: np.random.Generator) -> Mask:
    """The best of the sure starts, and of enough random ones that many hold none of the rows to trim."""
    n = len(rows)

    def random(group: Batch) -> Mask:
        return random_subsets(
            group,
            max(EASY_STARTS, int(min(CLEAN_STARTS / (to_keep(n) / n) ** group.minimal, MOST_STARTS))) // 2,
            rng,
        )

    groups = [(EASY_GROUP_ROWS, random), (EASY_GROUP_ROWS, random), (SURE_ROWS, sure_starts)]
    return _winners(loss, rows, groups, to_keep, rng)


def improve(
    loss: AnyLoss, rows: HeldRows, h: int, start: Estimate | None, rounds: int, lost_beyond: float = 1.0
) -> Trim | None:
    """The trim after rounds from one start, on rows in memory. None if it overflows.

    A level is refitted if most of its rows have losses of over `lost_beyond` times the threshold.
    """
    if start is None:
        return None
    few = rows.at_most(min(GROUP_ROWS, max(MERGED_ROWS_PER_UNKNOWN, MOST_MERGED_VALUES // loss.width)))
    trimmer = InMemoryTrimmer(loss, rows, HeldRows([few]))
    try:
        trim = trimmer.converge(start, Smallest(h), rounds).trim
        moved = refit_lost_levels(loss, trim.estimate, trim.threshold, rows, lost_beyond)
        if moved is not trim.estimate:
            return min(trim, trimmer.converge(moved, Smallest(h), rounds).trim, key=attrgetter("objective"))
    except InputError:
        return None
    return trim
