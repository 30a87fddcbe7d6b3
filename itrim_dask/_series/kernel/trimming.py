"""The raw fit: many starts, and the paper's rounds from the best of them to a fixed point."""

import math

from ..._kernels.block import Floats
from ..._kernels.compiling import compiled
from .algebra import (
    LOSS,
    RESIDUAL,
    SCRATCH,
    WEIGHT,
    copy,
    keep_run,
    keep_smallest,
    kept_loss,
    refit,
    select,
    take_losses,
)

MOST_ROUNDS = 1000
# Starts are tried on a sample: this many rows for each term, or a tenth of a long series up to a limit.
SAMPLE_PER_TERM, LEAST_SAMPLE, MOST_SAMPLE = 16, 48, 1000
# By chance a sample may hold more bad rows than the series, so it keeps a smaller share.
SAMPLE_MARGIN = 0.85
# The starts that need no luck. Each is least squares on some of the rows.
ALL, BELOW, ABOVE, FIRST_HALF, LAST_HALF, USUAL_TARGET, USUAL_ROWS, RANDOM = range(8)
# A random start is the best of this many exact fits to as many rows as there are terms.
SUBSETS = 6
# A longer series can afford more random starts: one for this many rows.
ROWS_PER_START, LEAST_RANDOM, MOST_RANDOM = 150, 1, 50


def largest_sample(terms: int) -> int:
    return max(SAMPLE_PER_TERM * terms, MOST_SAMPLE)


@compiled
def concentrate(data: Floats, n: int, h: int, coef: Floats, work: Floats, factor: Floats) -> None:
    """The paper's loop: keep the `h` rows of least loss, refit on them, and repeat.

    Starts from the losses in `work`. Leaves the weights of the kept rows.
    """
    threshold = keep_smallest(work, n, h, 0.0)[1]
    for _ in range(MOST_ROUNDS):
        refit(data, n, coef, work, factor)
        before = kept_loss(work, n)
        objective, threshold = keep_smallest(work, n, h, threshold)
        if not objective < before * (1 - 1e-12):
            break


@compiled
def best_start(
    data: Floats,
    n: int,
    h: int,
    estimates: Floats,
    sample: Floats,
    work: Floats,
    factor: Floats,
    uniform: Floats,
) -> None:
    """Set `estimates[0]` to the start with the least objective. `uniform` holds the random numbers."""
    best, coef = estimates[0], estimates[1]
    terms = len(best)
    m = min(n, max(LEAST_SAMPLE, SAMPLE_PER_TERM * terms, min(n // 10, MOST_SAMPLE)))
    _draw_sample(data, n, sample, m, uniform)
    kept = min(m, max(h if m == n else int(SAMPLE_MARGIN * h * m / n), terms + 1))
    least = threshold = math.inf
    for start in range(RANDOM + min(max(n // ROWS_PER_START, LEAST_RANDOM), MOST_RANDOM)):
        if start == USUAL_TARGET:  # on all rows, so that huge targets are left out whatever the sample holds
            _choose_rows(start, data, n, h, coef, work, factor)
            refit(data, n, coef, work, factor)
        else:
            if start < RANDOM:
                _choose_rows(start, sample, m, kept, coef, work, factor)
                refit(sample, m, coef, work, factor)
            else:
                _best_subset(sample, m, kept, estimates, work, factor, uniform, start)
            keep_smallest(work, m, kept, threshold)  # one round tells a good start from a bad one
            refit(sample, m, coef, work, factor)
            take_losses(data, n, coef, work)
        if not _objective_bound(work, n, h, threshold) >= least:
            objective, largest = keep_smallest(work, n, h, threshold)
            if objective < least:
                least, threshold = objective, largest
                copy(coef, best, terms)


@compiled
def _objective_bound(work: Floats, n: int, h: int, cap: float) -> float:
    """A lower bound on the sum of the `h` least losses, for any `cap`. It spares most selections."""
    total = 0.0
    for i in range(n):
        total += min(work[LOSS, i], cap)
    return total - (n - h) * cap


@compiled
def _draw_sample(data: Floats, n: int, sample: Floats, m: int, uniform: Floats) -> None:
    """One row from each of `m` stretches, at random so that a season cannot hide between them."""
    for i in range(m):
        start, stop = i * n // m, (i + 1) * n // m
        row = start + int(uniform[i % len(uniform)] * (stop - start))
        for j in range(len(data)):
            sample[j, i] = data[j, row]


@compiled
def _choose_rows(
    start: int, sample: Floats, m: int, h: int, coef: Floats, work: Floats, factor: Floats
) -> None:
    """Weight the rows of one of the starts that need no luck."""
    terms = len(coef)
    for j in range(terms):
        coef[j] = 0.0  # the median, as the data is centred
    take_losses(sample, m, coef, work)
    if start <= ABOVE:
        keep_run(work, m, 0, m)
        if start != ALL:  # faults on one side, as from clouds or cosmic rays, leave the other side clean
            refit(sample, m, coef, work, factor)
            for i in range(m):
                work[WEIGHT, i] = (work[RESIDUAL, i] > 0) == (start == ABOVE)
    elif start <= LAST_HALF:  # rows are in order of time, or of the first feature
        first = 0 if start == FIRST_HALF else m - h
        keep_run(work, m, first, first + h)
    else:
        if start == USUAL_ROWS:
            _distances_from_centre(sample, m, work)
        keep_smallest(work, m, h, 0.0)


@compiled
def _distances_from_centre(sample: Floats, m: int, work: Floats) -> None:
    """As losses: how far each row lies from the medians, in median deviations of the column."""
    for i in range(m):
        work[LOSS, i] = 0.0
    for j in range(1, len(sample)):
        for i in range(m):
            work[SCRATCH, i] = abs(sample[j, i])
        deviation = select(work[SCRATCH], m, m // 2)
        if deviation > 0:
            for i in range(m):
                work[LOSS, i] += abs(sample[j, i]) / deviation


@compiled
def _best_subset(
    sample: Floats,
    m: int,
    h: int,
    estimates: Floats,
    work: Floats,
    factor: Floats,
    uniform: Floats,
    start: int,
) -> None:
    """Set `estimates[1]` to the best of a few fits to minimal random subsets, and take its losses."""
    best, coef = estimates[1], estimates[2]
    terms = len(best)
    least = threshold = math.inf
    for subset in range(start * SUBSETS, (start + 1) * SUBSETS):
        for i in range(m):
            work[WEIGHT, i], work[RESIDUAL, i] = 0.0, sample[terms, i]
        for j in range(terms):
            row = int(uniform[(subset * terms + j) % len(uniform)] * m)
            while work[WEIGHT, row]:
                row = (row + 1) % m
            work[WEIGHT, row], coef[j] = 1.0, 0.0
        refit(sample, m, coef, work, factor)
        if not _objective_bound(work, m, h, threshold) >= least:
            objective, largest = keep_smallest(work, m, h, threshold)
            if objective < least:
                least, threshold = objective, largest
                copy(coef, best, terms)
    take_losses(sample, m, best, work)
