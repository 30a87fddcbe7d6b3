"""Race many starts against each other, a batch of rounds at a time."""

import numpy as np

from .batches import Batch
from .block import Floats, Mask
from .subsets import central_subsets, exchanged, random_subsets, smallest, subsets_within

MOST_STARTS = 3000
FINALISTS = 5
MOST_GENERATIONS = 6
# Among so few rows, exchanging one or two can open a way down that rounds do not see.
EXCHANGE_ROWS = 300
# Losses held at once by a batch.
BATCH_VALUES = 500_000
# Rounds of a race with many starts, and of one with few or dear ones.
LONG_RACE, SHORT_RACE = 60, 4


def _affordable(batch: Batch, budget: float) -> int:
    """Starts that `budget`, in units of `Batch.cost`, pays three rounds for."""
    return int(np.clip(budget / (3 * batch.cost), 4, MOST_STARTS))


def first_starts(batch: Batch, budget: float, rng: np.random.Generator) -> Mask:
    sure = np.vstack([np.ones(len(batch.z), dtype=bool), central_subsets(batch)])
    return np.vstack([sure, random_subsets(batch, _affordable(batch, budget), rng)])


def search(
    batch: Batch, h: int, starts: Mask, budget: float, rng: np.random.Generator, *, thorough: bool
) -> Mask:
    """The best few kept sets. Each generation of starts after the first is drawn near the best so far."""
    count = _affordable(batch, budget)
    subsets, scores = race(batch, h, starts, thorough)
    for _ in range(MOST_GENERATIONS if thorough else 1):
        # If a cluster of outliers captured a fit, the rows that it trimmed are the clean ones.
        near = [~subset[None] for subset in subsets[:2] if not subset.all()]
        for size in (2 * batch.minimal, max(4 * batch.minimal, h // 20)):
            near.append(subsets_within(subsets[0], min(size, h // 2 + 1), 1 + count // 12, rng))
        if len(batch.z) <= EXCHANGE_ROWS:
            near += [exchanged(subset, 1 + count // 24, rng) for subset in subsets[:FINALISTS]]
        others, other_scores = race(batch, h, np.vstack(near), thorough)
        leader = subsets[0]
        subsets, scores = _best(np.vstack([subsets, others]), np.append(scores, other_scores), FINALISTS)
        if np.array_equal(subsets[0], leader):
            break
    return subsets


def race(batch: Batch, h: int, subsets: Mask, thorough: bool = False) -> tuple[Mask, Floats]:
    """Three rounds for all, then round by round for ever fewer. Gives the survivors, best first."""
    for _ in range(2):
        subsets, _ = _round(batch, h, subsets)
    for _ in range(LONG_RACE if thorough or len(subsets) > 100 else SHORT_RACE):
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
