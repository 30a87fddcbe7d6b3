"""One series, taken from the caller's arrays: its valid rows, in a fixed order, centred and weighted."""

import math

import numpy as np

from ..._kernels.block import Floats, Ints
from ..._kernels.compiling import compiled
from .algebra import SCRATCH, select

# Larger values are outliers whatever their size, and their squares would overflow.
HUGE = 1e150
FINEST_DECIMAL = 6
SINGLE_EPSILON = 2.0**-23


@compiled
def gather(x: Floats, y: Floats, sigma: Floats, start: int, stop: int, shift: int, rows: Floats) -> int:
    """Copy the valid rows to `rows`, as 1 / sigma, the features and the target. Returns their number.

    The features of row `i` are `x[:, i - shift]`. An empty `sigma` stands for ones.
    """
    length, weight = stop - start, rows[0]
    for i in range(length):
        weight[i] = 1.0
    own = sigma[start:stop]
    for i in range(len(own)):
        weight[i] = 1 / own[i] if own[i] > 1 / HUGE**2 else 0.0
    for j in range(1, len(rows)):
        source, target = x[j - 1][start - shift :] if j <= len(x) else y[start:], rows[j]
        for i in range(length):
            target[i] = source[i]
            weight[i] = weight[i] if abs(source[i]) < math.inf else 0.0
    n = 0
    for i in range(length):
        n += weight[i] > 0
    for j in range(len(rows) - 1 if n < length else -1, -1, -1):
        n, target = 0, rows[j]
        for i in range(length):
            is_valid = weight[i] > 0
            target[n] = target[i]
            n += is_valid
    return n


@compiled
def _precedes(rows: Floats, a: int, b: int) -> bool:
    for j in range(1, len(rows)):
        if rows[j, a] != rows[j, b]:
            return bool(rows[j, a] < rows[j, b])
    return bool(rows[0, a] < rows[0, b])


@compiled
def sort_rows(rows: Floats, n: int, orders: Ints, work: Floats) -> None:
    """Sort by the features and then the target, so that the order in which rows came cannot matter."""
    order, merged, key = orders[0], orders[1], rows[1]
    for i in range(n):
        order[i] = i
    length = 1
    while length < n:
        for start in range(0, n, 2 * length):
            middle, stop = min(start + length, n), min(start + 2 * length, n)
            left, right = start, middle
            for i in range(start, stop):
                a, b = order[min(left, middle - 1)], order[min(right, stop - 1)]
                is_less = _precedes(rows, b, a) if key[a] == key[b] else key[b] < key[a]
                from_right = (left == middle) | (is_less & (right < stop))
                merged[i] = b if from_right else a
                left, right = left + 1 - from_right, right + from_right
        order, merged, length = merged, order, 2 * length
    for j in range(len(rows)):
        for i in range(n):
            work[SCRATCH, i] = rows[j, order[i]]
        for i in range(n):
            rows[j, i] = work[SCRATCH, i]


@compiled
def medians(rows: Floats, n: int, centre: Floats, work: Floats) -> None:
    """Of each feature and the target. A target without features is sorted."""
    centre[0], centre[1] = 0.0, rows[1, n // 2]
    for j in range(1 if len(rows) > 2 else 2, len(rows)):
        for i in range(n):
            work[SCRATCH, i] = rows[j, i]
        centre[j] = select(work[SCRATCH], n, n // 2)


@compiled
def whiten(rows: Floats, n: int, centre: Floats) -> None:
    """Turn `rows` into the kernel's `data`."""
    for j in range(1, len(rows)):
        middle = centre[j]
        for i in range(n):
            rows[j, i] = min(max((rows[j, i] - middle) * rows[0, i], -HUGE), HUGE)


@compiled
def is_single(values: Floats, n: int) -> bool:
    """Whether the values were stored in single precision."""
    for i in range(n):  # noqa: SIM110 (Numba compiles no generator)
        if np.float32(values[i]) != values[i]:
            return False
    return True


@compiled
def rounding_step(values: Floats, n: int, median: float) -> float:
    """The step to which the values were rounded, or 0.

    It is the last decimal place that they use, or the distance to the median's neighbours if those are
    equally far on both sides and repeat.
    """
    step, places = 0.0, 1.0
    for _ in range(FINEST_DECIMAL + 1):
        i = 0
        while i < n and _is_whole(values[i] * places):
            i += 1
        if i == n:
            step = 1 / places
            break
        places *= 10
    ties = 0
    for i in range(n):
        ties += values[i] == median
    if 4 * ties < n:
        return step
    up = down = math.inf
    for i in range(n):
        gap = values[i] - median
        up, down = min(up, gap if gap > 0 else up), min(down, -gap if gap < 0 else down)
    neighbours = 0
    for i in range(n):
        neighbours += values[i] - median == up or median - values[i] == down
    return max(step, up) if neighbours > 2 and abs(up - down) < 0.01 * min(up, down) else step


@compiled
def _is_whole(value: float) -> bool:
    return bool(abs(value - np.rint(value)) <= min(SINGLE_EPSILON * abs(value), 1e-2))
