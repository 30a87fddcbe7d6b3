"""A second look at a fit that a run of bad values may have bent.

A trend with a season can follow a shifted stretch of a series closely enough to have the least trimmed
loss. It then leaves residuals that are alike from row to row, and a larger scale than the fit of the rest.
"""

import math

from ..._kernels.block import Floats
from ..._kernels.compiling import compiled
from .algebra import BEST_WEIGHT, LOSS, PINNED, RESIDUAL, WEIGHT, copy, leverage, take_losses
from .reweighting import BARRED, NARROW, REACH, settle

LEAST_ROWS_PER_TERM = 10
MOST_TIES = 0.05
# The fit without the run is taken if its variance is lower by this factor,
GAIN = 0.85
# or about the same if most of the run was left out already,
CREPT_GAIN = 1.05
# and if this share of the run's rows are outliers by it, and this share even with its error of extrapolation.
OUTLYING, CERTAIN = 0.7, 0.4
# A fault sets in at once, with a jump of this many deviations. A swing of the climate does not.
ABRUPT = 3.0
# A shift must explain this many variances: chance gives the best of all stretches about 15.
LEAST_SHIFT = 25.0
# Scattered outliers seldom make a stretch in which they outnumber twice the kept rows by this many.
LEAST_RUN = 15


@compiled
def has_order(feature: Floats, n: int) -> bool:
    """Whether a sorted feature has few ties. Ties are sorted by the target, which would look like runs."""
    ties = 0
    for i in range(n - 1):
        ties += feature[i] == feature[i + 1]
    return ties <= MOST_TIES * n


@compiled
def _is_bent(work: Floats, n: int) -> bool:
    """Whether kept neighbours have residuals of the same sign more often than chance allows."""
    agreement = pairs = 0.0
    for i in range(n - 1):
        both = work[WEIGHT, i] * work[WEIGHT, i + 1]
        agreement += both if work[RESIDUAL, i] * work[RESIDUAL, i + 1] > 0 else -both
        pairs += both
    return agreement > 0 and agreement * agreement > pairs


@compiled
def straighten(
    data: Floats,
    n: int,
    h: int,
    estimates: Floats,
    sums: Floats,
    work: Floats,
    factor: Floats,
    variance: float,
    floor: float,
) -> bool:
    """Bar the rows of a run, if there is one and the rest fits better alone. Tells whether it did."""
    if n < LEAST_ROWS_PER_TERM * factor.shape[1]:
        return False
    left_out = _mostly_left_out(work, n)
    if left_out[1] or _is_bent(work, n):
        shifted = _most_shifted(data, n, sums, work, factor, variance)
        for (start, stop), gain in ((shifted, GAIN), (left_out, CREPT_GAIN)):
            if stop and _bar(data, n, h, start, stop, estimates, work, factor, gain * variance, floor):
                return True
    return False


@compiled
def _bar(
    data: Floats,
    n: int,
    h: int,
    start: int,
    stop: int,
    estimates: Floats,
    work: Floats,
    factor: Floats,
    most: float,
    floor: float,
) -> bool:
    """Fit without the lesser side of a stretch. That is undone unless the variance is below `most`."""
    best, coef = estimates[0], estimates[1]
    copy(best, coef, len(best))
    copy(work[WEIGHT], work[BEST_WEIGHT], n)
    for i in range(n):
        is_barred = (start <= i < stop) == (2 * (stop - start) < n)
        work[PINNED, i] = BARRED if is_barred else 0.0
        work[WEIGHT, i] *= not is_barred
    count, own = settle(data, n, coef, work, factor, NARROW, floor)
    outlying, certain, limit = 0.0, 0.0, REACH[NARROW] * max(own, floor)
    for i in range(n):
        if work[PINNED, i] == BARRED:
            outlying += (work[LOSS, i] > limit) - OUTLYING
            certain += (work[LOSS, i] > limit * (1 + leverage(data, i, factor))) - CERTAIN
    is_abrupt = max(_jump(work, n, start), _jump(work, n, stop)) >= ABRUPT * math.sqrt(own)
    if count >= h and own < most and min(outlying, certain) > 0 and is_abrupt:
        copy(coef, best, len(best))
        return True
    take_losses(data, n, best, work)
    for i in range(n):
        work[WEIGHT, i], work[PINNED, i] = work[BEST_WEIGHT, i], 0.0
    return False


@compiled
def _jump(work: Floats, n: int, edge: int) -> float:
    """The largest change of the residual from one row to the next, near an edge inside the series."""
    reach, largest = max(2, n // 8), 0.0
    for i in range(max(edge - reach, 1), min(edge + reach + 1, n) if 0 < edge < n else 0):
        largest = max(largest, abs(work[RESIDUAL, i] - work[RESIDUAL, i - 1]))
    return largest


@compiled
def _mostly_left_out(work: Floats, n: int) -> tuple[int, int]:
    """A stretch of which most rows were left out, but not all. Empty if there is none.

    Where the fit extrapolates, it can creep up to the far end of a run. So a stretch near an end of the
    series is taken to reach it.
    """
    start = stop = first = 0
    total = most = 0.0
    for i in range(n):  # Kadane's greatest sum of neighbours
        first, total = (i, 0.0) if total <= 0 else (first, total)
        total += 1 - 3 * work[WEIGHT, i]
        if total > most:
            start, stop, most = first, i + 1, total
    near = (stop - start) // 2
    start, stop = 0 if start <= near else start, n if n - stop <= near else stop
    return (start, stop) if LEAST_RUN <= most < stop - start < n / 2 else (0, 0)


@compiled
def _most_shifted(
    data: Floats, n: int, sums: Floats, work: Floats, factor: Floats, variance: float
) -> tuple[int, int]:
    """The stretch that a shift explains best. Empty if chance would explain as much."""
    end, other, gain = n, n, 0.0
    for _ in range(3):  # each end is placed in turn
        end = other
        other, gain = _other_end(data, n, end, sums, work, factor)
    return (min(end, other), max(end, other)) if gain > LEAST_SHIFT * (variance - gain / n) else (0, 0)


@compiled
def _other_end(
    data: Floats, n: int, end: int, sums: Floats, work: Floats, factor: Floats
) -> tuple[int, float]:
    """The other end of the stretch whose shift would lower the kept rows' loss most, and by how much."""
    terms = factor.shape[1]
    other, most = end, 0.0
    for direction in (-1, 1):
        for j in range(terms):
            sums[j, 0] = 0.0
        pull = 0.0
        for i in range(end - (direction < 0), n if direction > 0 else -1, direction):
            if work[WEIGHT, i] != 0:
                pull += data[0, i] * work[RESIDUAL, i]
                for j in range(terms):
                    sums[j, 0] += data[0, i] * data[j, i]
                unexplained = sums[0, 0] - leverage(sums, 0, factor)  # of the shift, by the fit's own terms
                if unexplained > 1e-6 * sums[0, 0] and pull * pull > most * unexplained:
                    other, most = i + (direction > 0), pull * pull / unexplained
    return other, most
