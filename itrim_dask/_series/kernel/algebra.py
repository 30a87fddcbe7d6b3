"""Residuals, weighted least squares and order statistics, for one series."""

import math

from ..._kernels.block import Floats
from ..._kernels.compiling import compiled

RESIDUAL, LOSS, WEIGHT, SCRATCH, PINNED, BEST_WEIGHT, VECTORS = range(7)
# A term is dependent if the earlier ones leave less than this share of its sum of squares.
DEPENDENT = 1e-12
LEAST_PIVOT = 1e-200
MOST_PROBES = 16
# Residuals within this share of the terms are the arithmetic's rounding.
EPSILON = 16 * 2.0**-52


@compiled
def take_losses(data: Floats, n: int, coef: Floats, work: Floats) -> None:
    """Set each row's residual under `coef`, and its loss: the square, or infinity after an overflow."""
    last = len(coef) - 1
    residual, loss = work[RESIDUAL], work[LOSS]
    copy(data[last + 1], residual, n)
    for j in range(0, last + 1, 4):  # four terms in one loop take little longer than one
        x0, x1, x2, x3 = data[j], data[min(j + 1, last)], data[min(j + 2, last)], data[min(j + 3, last)]
        b0, b1 = coef[j], coef[j + 1] if j + 1 <= last else 0.0
        b2, b3 = coef[j + 2] if j + 2 <= last else 0.0, coef[j + 3] if j + 3 <= last else 0.0
        for i in range(n):
            rest = residual[i] - b0 * x0[i] - b1 * x1[i] - b2 * x2[i] - b3 * x3[i]
            residual[i], loss[i] = rest, rest * rest if rest * rest < math.inf else math.inf


@compiled
def refit(data: Floats, n: int, coef: Floats, work: Floats, factor: Floats) -> int:
    """Move `coef` to weighted least squares, take the new losses, and return the rank.

    It solves for the step from the residuals, which must be those of `coef`. So repeating it refines the
    solution, and a coefficient that the weighted rows do not determine keeps its value.
    """
    terms = len(coef)
    weight, residual, step = work[WEIGHT], work[RESIDUAL], factor[terms]
    for j in range(terms):
        own = data[j]
        for k in range(0, j + 1, 4):  # four sums in one loop take little longer than one
            k1, k2, k3 = min(k + 1, j), min(k + 2, j), min(k + 3, j)
            x0, x1, x2, x3 = data[k], data[k1], data[k2], data[k3]
            pull = s0 = s1 = s2 = s3 = 0.0
            for i in range(n):
                weighted = weight[i] * own[i]
                pull += weighted * residual[i]
                s0, s1 = s0 + weighted * x0[i], s1 + weighted * x1[i]
                s2, s3 = s2 + weighted * x2[i], s3 + weighted * x3[i]
            step[j], factor[j, k], factor[j, k1], factor[j, k2], factor[j, k3] = pull, s0, s1, s2, s3
    rank = _solve(factor)
    for j in range(terms):
        coef[j] += step[j]
    take_losses(data, n, coef, work)
    return rank


@compiled
def _solve(factor: Floats) -> int:
    """Replace the normal equations by their Cholesky factor and their solution. Returns the rank.

    A dependent term gets a tiny pivot, marked by its sign. A row that breaks the dependence then has a
    huge leverage, which says that the fit knows nothing about it.
    """
    terms = rank = factor.shape[1]
    step = factor[terms]
    for j in range(terms):
        least = max(DEPENDENT * factor[j, j], LEAST_PIVOT)
        for k in range(j + 1):
            rest = factor[j, k]
            for m in range(k):
                rest -= factor[j, m] * factor[k, m]
            if k < j:
                factor[j, k] = rest / factor[k, k] if factor[k, k] > 0 else 0.0
                step[j] -= factor[j, k] * step[k]
            elif rest > least:
                factor[j, j] = math.sqrt(rest)
                step[j] /= factor[j, j]
            else:
                factor[j, j], step[j] = -math.sqrt(least), 0.0
                rank -= 1
    for j in range(terms - 1, -1, -1):
        for k in range(j + 1, terms):
            step[j] -= factor[k, j] * step[k]
        step[j] /= factor[j, j]
    return rank


@compiled
def leverage(data: Floats, row: int, factor: Floats) -> float:
    """The variance of the fitted value at a row, over that of the noise."""
    terms = factor.shape[1]
    whitened, total = factor[terms], 0.0
    for j in range(terms):
        rest = data[j, row]
        for k in range(j):
            rest -= factor[j, k] * whitened[k]
        whitened[j] = rest / factor[j, j]
        total += whitened[j] * whitened[j]
    return total


@compiled
def select(values: Floats, n: int, rank: int) -> float:
    """The value of that rank, from 0, by quickselect. Reorders `values`, which must hold no NaN."""
    low, high, phase = 0, n, 0.5
    while True:
        # Steps of the golden ratio choose the pivot: fixed places would fare badly on a season.
        pivot, phase = values[low + int(phase * (high - low))], (phase + 0.6180339887) % 1
        part, below = values[low:high], 0
        for i in range(len(part)):  # a swap in every step is quicker than a branch that cannot be foreseen
            value = part[i]
            part[i], part[below] = part[below], value
            below += value < pivot
        if rank < low + below:
            high = low + below
        elif below:
            low += below
        else:  # the pivot is the least value, so its ties are split off
            for i in range(len(part)):
                value = part[i]
                part[i], part[below] = part[below], value
                below += value == pivot
            low += below
            if rank < low:
                return pivot


@compiled
def keep_smallest(work: Floats, n: int, h: int, guess: float) -> tuple[float, float]:
    """Give weight 1 to the `h` rows of least loss, ties in row order.

    Returns their sum, and a threshold that parts them from the others. `guess` may be an earlier one.
    """
    loss, weight = work[LOSS], work[WEIGHT]
    threshold = _probe(loss, n, h, guess)
    if threshold < 0:
        copy(loss, work[SCRATCH], n)
        threshold = select(work[SCRATCH], n, h - 1)
    count, total = keep_within(work, n, threshold)
    row = n
    while count > h:
        row -= 1
        if loss[row] == threshold:
            weight[row] = 0.0
            count -= 1
            total -= threshold
    return total, threshold


@compiled
def _probe(loss: Floats, n: int, h: int, guess: float) -> float:
    """A number that exactly `h` losses do not exceed, or -1 if a few probes find none.

    Counting uses vector instructions, so a dozen probes cost less than one selection. The count grows
    about linearly with the root of the loss, which makes interpolation quick.
    """
    if not 0 < guess < math.inf:
        a, b, c = loss[n // 6], loss[n // 2], loss[5 * n // 6]
        guess = max(min(a, b), min(max(a, b), c))
    low, high, below, above, root = 0.0, math.inf, 0, n, math.sqrt(guess)
    for _ in range(MOST_PROBES):
        probe, count = root * root, 0
        for i in range(n):
            count += loss[i] <= probe
        if count == h:
            return probe
        if count < h:
            low, below = root, count
        else:
            high, above = root, count
        if high < math.inf:
            root = low + (high - low) * min(max((h - below) / (above - below), 0.1), 0.9)
        else:
            root *= (h + 2) / (count + 0.5)
    return -1.0


@compiled
def keep_within(work: Floats, n: int, cutoff: float) -> tuple[int, float]:
    """Give weight 1 to the rows whose loss is at most `cutoff`. Returns their number and their sum."""
    loss, weight = work[LOSS], work[WEIGHT]
    count, total = 0, 0.0
    for i in range(n):
        inside = loss[i] <= cutoff
        weight[i] = inside
        count += inside
        total += loss[i] if inside else 0.0
    return count, total


@compiled
def kept_loss(work: Floats, n: int) -> float:
    total = 0.0
    for i in range(n):
        loss = work[LOSS, i]
        total += loss if work[WEIGHT, i] != 0 else 0.0
    return total


@compiled
def keep_run(work: Floats, n: int, start: int, stop: int) -> None:
    for i in range(n):
        work[WEIGHT, i] = start <= i < stop


@compiled
def copy(source: Floats, target: Floats, n: int) -> None:
    for i in range(n):
        target[i] = source[i]
