"""The mean of sorted values without sigmas, as for a stack of images.

The kept values are always neighbours, so trimming has an exact answer, and reweighting only has to move
two ends outwards. That takes a fifth of the time of the general way.
"""

import math

from ..._kernels.block import Floats
from ..._kernels.compiling import compiled
from .algebra import LOSS, RESIDUAL
from .reweighting import REACH, SHELL, WIDE, first_width, is_uneven, second_chance


@compiled
def closest_values(values: Floats, n: int, h: int, work: Floats) -> int:
    """Where the `h` neighbours that vary least start. Their mean is the optimum of least trimmed squares.

    `h` must be over half. Every such window then holds the middle value, so sums run outwards from it,
    and no huge value is ever taken out of one.
    """
    sums, squares, middle = work[RESIDUAL], work[LOSS], n - h
    total = square = 0.0
    sums[middle] = squares[middle] = 0.0
    for i in range(middle - 1, -1, -1):
        total += values[i]
        square += values[i] * values[i]
        sums[i], squares[i] = total, square
    total, square = _sums(values[middle : h - 1])
    least, first = math.inf, middle // 2
    for start in range(middle + 1):
        value = values[start + h - 1]
        total, square = total + value, square + value * value
        both = total + sums[start]
        objective = (square + squares[start]) * h - both * both
        first, least = start if objective < least else first, min(least, objective)
    return first


@compiled
def grow(
    values: Floats, n: int, low: int, high: int, is_auto: bool, tables: Floats, floor: float
) -> tuple[int, int, float, float, int]:
    """Reweighting from the values `low:high`. Returns their new ends, mean and variance, and the width."""
    total, square = _sums(values[low:high])
    width = first_width(n, is_auto)
    while True:
        count = high - low
        mean = total / count
        variance = max(square - total * mean, 0.0) / (count - 1)
        unit = max(variance, floor)
        below = mean - values[low - 1] if low else math.inf
        above = values[high] - mean if high < n else math.inf
        nearest, reach = min(below, above), math.sqrt(REACH[width] * unit)
        if nearest > reach:
            limit = second_chance(tables, width, n, count, 1) * unit * (1 + 1 / count)
            if nearest * nearest > limit:
                if not is_auto or width == WIDE or _is_lopsided(values, n, low, high, mean, variance):
                    return low, high, mean, variance, width
                width = WIDE
                continue
            reach = nearest
        while low and mean - values[low - 1] <= reach:
            low -= 1
            total, square = total + values[low], square + values[low] * values[low]
        while high < n and values[high] - mean <= reach:
            total, square = total + values[high], square + values[high] * values[high]
            high += 1


@compiled
def mean_deviation(values: Floats, mean: float) -> float:
    total = 0.0
    for i in range(len(values)):
        total += abs(values[i] - mean)
    return total / len(values)


@compiled
def _sums(values: Floats) -> tuple[float, float]:
    total = square = 0.0
    for i in range(len(values)):
        total += values[i]
        square += values[i] * values[i]
    return total, square


@compiled
def _is_lopsided(values: Floats, n: int, low: int, high: int, mean: float, variance: float) -> bool:
    reach = SHELL * math.sqrt(variance)
    below = above = 0
    while below < low and mean - values[low - below - 1] <= reach:
        below += 1
    while high + above < n and values[high + above] - mean <= reach:
        above += 1
    return is_uneven(below, above)
