"""Refit on every row that the raw fit finds plausible, with cutoffs that suit short series too."""

import math
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from ..._kernels.block import Floats
from ..._kernels.compiling import compiled
from ..students import students
from .algebra import LOSS, PINNED, RESIDUAL, WEIGHT, kept_loss, leverage, refit


def _consistency(cutoff: Any) -> Any:
    """The variance of Gaussian noise over that of the part within `cutoff` standard deviations."""
    return special.gammainc(0.5, cutoff**2 / 2) / special.gammainc(1.5, cutoff**2 / 2)


# In standard deviations. The narrow cutoff is the estimators'. The wide one loses 1% of the precision
# on clean data where that loses 5%, and alpha="auto" moves on to it if it can.
NARROW, WIDE = range(2)
CUTOFFS = (2.5, 3.0)
REACH = tuple(cutoff**2 * _consistency(cutoff) for cutoff in CUTOFFS)
"""The largest plausible loss, over the variance of the rows within it."""
MOST_ROUNDS = 100
BARRED = -1.0
"""In `work[PINNED]`: a row that stays out whatever its loss. A positive number keeps a row in."""
# Fewer rows than this cannot show that those just beyond the narrow cutoff lie on one side.
LEAST_LOPSIDED = 50
# "Just beyond" reaches this many standard deviations.
SHELL = 4.0
CONSISTENCY = len(CUTOFFS)
"""Where the consistency factors start among the rows of `tables`."""
# See `widening` and `second_chance`. Fitted to simulations, which benchmarks/many.py repeats.
CHOICE = 6.0
DOUBT, DOUBT_PER_TERM = 0.4, 0.7


@cache
def make_tables() -> Floats:
    """By degrees of freedom: Student's t for the tail of each cutoff, then the consistency factor of each."""
    student = students(tuple(2 * special.ndtr(-np.array(CUTOFFS))))
    return np.vstack([student, _consistency(student)])


@compiled
def look_up(tables: Floats, row: int, freedom: int) -> float:
    return float(tables[row, min(max(freedom, 1), tables.shape[1] - 1)])


@compiled
def first_width(n: int, is_auto: bool) -> int:
    return WIDE if is_auto and n < LEAST_LOPSIDED else NARROW


@compiled
def _chance(left_out: int, freedom: int) -> float:
    """How far the scale of the kept rows may fall short, if they are clean rows that lie close by chance."""
    return left_out / (max(freedom, 1) * math.sqrt(max(freedom, 1)))


@compiled
def widening(n: int, kept: int, terms: int) -> float:
    """The factor on Student's t that keeps false alarms at their rate, though the kept rows were chosen."""
    return 1 + CHOICE * _chance(n - kept, kept - terms)


@compiled
def second_chance(tables: Floats, width: int, n: int, kept: int, terms: int) -> float:
    """The studentized loss, over the variance, up to which the nearest row that is left out comes back.

    It is narrower than the flags' cutoff: each outlier that came back would open the way for the next.
    """
    doubt = 1 + (DOUBT + DOUBT_PER_TERM * (terms - 1)) * _chance(n - kept - 1, kept - terms)
    return (look_up(tables, width, kept - terms) * doubt) ** 2


@compiled
def is_uneven(below: int, above: int) -> bool:
    """Whether two counts differ by over three standard errors."""
    return (above - below) ** 2 > 9 * (above + below)


@compiled
def settle(
    data: Floats, n: int, coef: Floats, work: Floats, factor: Floats, width: int, floor: float
) -> tuple[int, float]:
    """Iterate the kept rows, their scale and their fit to a fixed point. Returns their number and variance.

    It starts from the weights in `work`, whose scale is too low after trimming. The scale thus grows to
    the least one that agrees with itself, and stops short of outliers that a wider start would take in.
    No scale counts as less than the root of `floor`.
    """
    count, variance = 0, 0.0
    for attempt in range(MOST_ROUNDS):
        rank = refit(data, n, coef, work, factor)
        count, total = count_kept(work, n)
        variance = total / max(count - rank, 1)
        if attempt == MOST_ROUNDS // 2:  # rows that go in and out for ever stay in
            for i in range(n):
                work[PINNED, i] += work[WEIGHT, i]
        for step in range(MOST_ROUNDS):  # the scale alone is cheap to iterate
            limit = REACH[width] * max(total / max(count - rank, 1), floor)
            before = count
            count, total, changes = _keep_plausible(work, n, limit)
            if not (changes or step):
                return count, variance
            if count <= before:
                break
    return count, variance


@compiled
def count_kept(work: Floats, n: int) -> tuple[int, float]:
    count = 0
    for i in range(n):
        count += work[WEIGHT, i] != 0
    return count, kept_loss(work, n)


@compiled
def _keep_plausible(work: Floats, n: int, limit: float) -> tuple[int, float, int]:
    """Keep the pinned rows and those within `limit`. Returns their number and loss, and how many changed."""
    loss, weight, pinned = work[LOSS], work[WEIGHT], work[PINNED]
    count, total, changes = 0, 0.0, 0
    for i in range(n):
        own = loss[i]
        inside = ((own <= limit) & (pinned[i] != BARRED)) | (pinned[i] > 0)
        changes += inside != (weight[i] != 0)
        weight[i] = inside
        count += inside
        total += own if inside else 0.0
    return count, total, changes


@compiled
def reweight(
    data: Floats,
    n: int,
    coef: Floats,
    work: Floats,
    factor: Floats,
    width: int,
    tables: Floats,
    floor: float,
) -> tuple[int, float]:
    """`settle`, take back rows that the fit's own error or an uncertain scale explains, and repeat."""
    terms = len(coef)
    while True:
        count, variance = settle(data, n, coef, work, factor, width, floor)
        if count == n:
            return count, variance
        unit = max(variance, floor)
        limit = second_chance(tables, width, n, count, terms) * unit
        if not take_back(data, n, work, factor, REACH[width] * unit, limit):
            return count, variance


@compiled
def take_back(data: Floats, n: int, work: Floats, factor: Floats, sure: float, limit: float) -> bool:
    """Pin the rows whose studentized loss is at most `sure`, or else the nearest if it is within `limit`."""
    nearest, least, found = 0, math.inf, False
    for i in range(n):
        if work[WEIGHT, i] == 0 and work[PINNED, i] != BARRED:
            loss = work[LOSS, i] / (1 + leverage(data, i, factor))
            if loss <= sure and 2 * loss < work[LOSS, i]:
                work[WEIGHT, i] = work[PINNED, i] = 1.0
                found = True
            if loss < least:
                nearest, least = i, loss
    if not found and least <= limit and least < math.inf:
        work[WEIGHT, nearest] = work[PINNED, nearest] = 1.0
        found = True
    return found


@compiled
def is_lopsided(work: Floats, n: int, variance: float) -> bool:
    """Whether the rows just beyond the narrow cutoff lie mostly on one side, and so would pull the fit."""
    limit = SHELL**2 * variance
    below = above = 0
    for i in range(n):
        if work[WEIGHT, i] == 0 and work[LOSS, i] <= limit:
            below, above = below + (work[RESIDUAL, i] < 0), above + (work[RESIDUAL, i] > 0)
    return is_uneven(below, above)
