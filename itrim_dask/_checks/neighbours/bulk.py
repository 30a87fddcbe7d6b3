"""Spikes in bulk, which would pass for the noise of their series.

The check `spike` takes its scale from the upper quartile of what is around a value, so that it grows in a
storm. One spike in ten is enough to reach that quartile. So where a valley parts many far values from the
rest, they are trimmed first. The checks learn from what is left, and then judge the trimmed values too.
"""

import math

from ..._kernels.block import Floats
from ..._kernels.compiling import compiled
from .ranks import inner_four, mirror
from .spike import SIDE

# This quantile of the steps is still a sound one when a fifth of the values are spikes.
LOW_QUANTILE = 0.4
# A valley begins this many such steps from the running median, or further out, and spans a factor of 2.
NEAREST = 2.0
# Beyond it lie this many times as many values as in it, and at least this number and this share of all.
DEPTH, LEAST_COUNT, LEAST_SHARE = 3, 2, 0.005
_STRIDE = math.sqrt(2)


@compiled
def from_median(signal: Floats, n: int, padded: Floats, distances: Floats) -> None:
    """Fill in the distances of the first `n` values from their running median of seven."""
    for i in range(n):
        padded[SIDE + i] = signal[i]
    mirror(padded, n, SIDE)
    for i in range(n):
        _, lower, upper, _ = inner_four(
            padded[i], padded[i + 1], padded[i + 2], padded[i + 4], padded[i + 5], padded[i + 6]
        )
        distances[i] = max(padded[i + 3] - upper, lower - padded[i + 3], 0.0)


@compiled
def valley(distances: Floats, n: int, step: float, scratch: Floats) -> float:
    """Return the middle of the first valley in the `distances`, or infinity if they have none.

    `step` is a low quantile of the steps that are not 0, so the room between rounded values is no valley.
    """
    start, count = NEAREST * step, 0
    for i in range(n):
        scratch[count] = distances[i]
        count += distances[i] > start
    while True:
        inside = beyond = 0
        for i in range(count):
            inside += (scratch[i] > start) & (scratch[i] <= 2 * start)
            beyond += scratch[i] > 2 * start
        if beyond < max(LEAST_COUNT, LEAST_SHARE * n):
            return math.inf
        if beyond >= DEPTH * inside:
            return start * _STRIDE
        start *= _STRIDE
