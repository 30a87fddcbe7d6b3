"""Order statistics without branches, which are several times as fast as sorting."""

import math

from ..._kernels.block import Floats
from ..._kernels.compiling import compiled

# A quantile is taken from at most this many values.
MOST_VALUES = 2048
# Its rank may be off by this share of the values above it, which halves the work.
SLACK = 0.1
# Steps of this prime visit every value once, in a scrambled order. It is 2³² over the golden ratio.
_STRIDE = 2654435761


@compiled
def spot(k: int, n: int) -> int:
    """Return the place of the `k`th sampled value among `n`. The golden ratio keeps step with no cycle."""
    return k if n <= MOST_VALUES else (k * _STRIDE & 0xFFFFFFFF) * n >> 32


@compiled
def quantile(values: Floats, n: int, share: float, spared: float) -> float:
    """Return about a quantile of the first `n` values, less the `spared` largest and any NaN, or else NaN.

    Each pivot that is still in question is ranked by counting.
    """
    count = 0
    for i in range(n):
        count += values[i] == values[i]
    rank = max(min(share * count, count - 1.0 - spared), 0.0)
    slack = SLACK * (count - 1 - rank)
    low, high, at, stride = -math.inf, math.inf, 0, _STRIDE % max(n, 1)
    for _ in range(n):
        at += stride - n if at + stride >= n else stride
        pivot = values[at]
        if (low < pivot) & (pivot < high):
            below = above = 0
            for i in range(n):
                below += values[i] < pivot
                above += values[i] > pivot
            if below > rank + slack:
                high = pivot
            elif count - above <= rank - slack:
                low = pivot
            else:
                return pivot
    return math.nan


@compiled
def inner_four(
    a: float, b: float, c: float, d: float, e: float, f: float
) -> tuple[float, float, float, float]:
    """Sort six numbers by a network, and return all but the least and the greatest."""
    a, f, b, d, c, e = min(a, f), max(a, f), min(b, d), max(b, d), min(c, e), max(c, e)
    b, c, d, e = min(b, c), max(b, c), min(d, e), max(d, e)
    a, d, c, f = min(a, d), max(a, d), min(c, f), max(c, f)
    b, c, d, e = max(a, b), min(c, d), max(c, d), min(e, f)
    return min(b, c), max(b, c), min(d, e), max(d, e)


@compiled
def mirror(padded: Floats, n: int, margin: int) -> None:
    """Fill the margins around `n` values with their reflections in the first and the last of them."""
    last = margin + n - 1
    for k in range(1, margin + 1):
        padded[margin - k], padded[last + k] = padded[min(margin + k, last + k - 1)], padded[last - k]
