"""Concentration steps on many starts at once, with FAST-LTS's selective iteration: only the best go on."""

import numpy as np

from ..._kernels.block import Floats, Mask
from ..._losses.batch import Batch
from .subsets import central_subsets, exchanged, random_subsets, smallest, subsets_within

MOST_STARTS = 3000
FINALISTS = 5
MOST_GENERATIONS = 6
# Among so few rows, exchanging one or two can open a way down that rounds do not see.
EXCHANGE_ROWS = 300
# Losses held at once by a batch.
BATCH_VALUES = 500_000
# Rounds for many starts, and for few or dear ones.
MANY_ROUNDS, FEW_ROUNDS = 60, 4


def _affordable(batch: Batch, budget: float) -> int:
    """Starts that `budget`, in units of `Batch.cost`, pays three rounds for."""
    return int(np.clip(budget / (3 * batch.cost), 4, MOST_STARTS))


def sure_starts(batch: Batch) -> Mask:
    """Those that need no luck: all rows, and the central subsets."""
    return np.vstack([np.ones(len(batch.z), dtype=bool), central_subsets(batch)])


def first_starts(batch: Batch, budget: float, rng: np.random.Generator) -> Mask:
    return np.vstack([sure_starts(batch), random_subsets(batch, _affordable(batch, budget), rng)])


def best_subsets(
    batch: Batch, h: int, starts: Mask, budget: float, rng: np.random.Generator, *, thorough: bool
) -> Mask:
    """The best few kept sets. Each generation of starts after the first is drawn near the best so far."""
    count = _affordable(batch, budget)
    subsets, objectives = concentrate(batch, h, starts, thorough)
    for _ in range(MOST_GENERATIONS if thorough else 1):
        # If a cluster of outliers captured a fit, the rows that it trimmed are the clean ones.
        near = [~subset[None] for subset in subsets[:2] if not subset.all()]
        for size in (2 * batch.minimal, max(4 * batch.minimal, h // 20)):
            near.append(subsets_within(subsets[0], min(size, h // 2 + 1), 1 + count // 12, rng))
        if len(batch.z) <= EXCHANGE_ROWS:
            near += [exchanged(subset, 1 + count // 24, rng) for subset in subsets[:FINALISTS]]
        others, other_objectives = concentrate(batch, h, np.vstack(near), thorough)
        best = subsets[0]
        subsets, objectives = _best(
            np.vstack([subsets, others]), np.append(objectives, other_objectives), FINALISTS
        )
        if np.array_equal(subsets[0], best):
            break
    return subsets


def concentrate(batch: Batch, h: int, subsets: Mask, thorough: bool = False) -> tuple[Mask, Floats]:
    """The best kept sets, best first, after three rounds for all starts and more for ever fewer."""
    for _ in range(2):
        subsets, _ = _round(batch, h, subsets)
    for _ in range(MANY_ROUNDS if thorough or len(subsets) > 100 else FEW_ROUNDS):
        moved, objectives = _round(batch, h, subsets)
        unchanged = np.array_equal(moved, subsets)
        survivors = len(subsets) // 8 if len(subsets) > 400 else 2 * len(subsets) // 3
        subsets, objectives = _best(moved, objectives, max(FINALISTS, survivors))
        if unchanged:
            break
    return subsets, objectives


def _round(batch: Batch, h: int, subsets: Mask) -> tuple[Mask, Floats]:
    step = max(1, BATCH_VALUES // max(batch.z.shape[0], batch.z.shape[1] * batch.minimal))
    kept, objectives = np.empty_like(subsets), np.empty(len(subsets))
    tie_breaker = np.linspace(1, 1 + 1e-9, len(batch.z))  # or duplicate rows would be kept beyond h
    for at in range(0, len(subsets), step):
        losses, offsets = batch.losses(subsets[at : at + step])
        losses *= tie_breaker
        kept[at : at + step], means = smallest(losses, h)
        objectives[at : at + step] = means + offsets
    return kept, objectives


def _best(subsets: Mask, objectives: Floats, count: int) -> tuple[Mask, Floats]:
    """The `count` distinct subsets of lowest score, best first."""
    distinct: dict[bytes, int] = {}
    for index in np.argsort(objectives, kind="stable"):
        distinct.setdefault(subsets[index].tobytes(), index)
        if len(distinct) == count:
            break
    chosen = list(distinct.values())
    return subsets[chosen], objectives[chosen]
