"""Set aside the values that cannot belong to a column's law, before that law is learned.

A fault in a tenth of a column would otherwise become its tail. Two kinds give themselves away: values
beyond a wide empty stretch (another unit), and one extreme value far from the rest (a sentinel).
"""

import numpy as np

from .._kernels.block import Floats, Mask

FEW_VALUES = 12
"""A column with fewer distinct values is a rating or a code more than a measurement."""
ATOM_SHARE = 0.3
"""A value that fills this much of a column says nothing of the spread of the others."""
LEAST_ROWS = 8
# The sound values are the majority, and distances are taken from a quantile well inside them.
MAJORITY, ANCHOR = 0.55, 0.3
# How many times the distance must grow across a stretch. Two honest populations are more often of like
# size, so a large share needs a wider one.
GROWTH, LARGE_SHARE, LARGE_SHARE_GROWTH = 8.0, 0.2, 100.0
# A stretch need only be thin: it may hold this share of the values beyond its start, and the second of all.
STRETCH_SHARE, MOST_IN_STRETCH = 0.3, 0.035
# A smaller share beyond it is left to the fit of the tail.
LEAST_SHARE = 0.015
# In a column, a stretch must also be this share of the values' own size.
MAGNITUDE = 0.9
SPIKE_SHARE, SPIKE_ROWS = 0.005, 5
_NINES = [99, 999, 9999, 99999, 999999, 9999999, 99999999, 99.9, 999.9, 9999.9, 99.99, 999.99]
_INTEGER_LIMITS = [2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1]
# Fill values of floats, such as 1e20 and 9.97e36, are at least this large.
LEAST_FILL = 9.9e19


def without_strays(ordered: Floats, *, any_origin: bool = False) -> tuple[Floats, float, float]:
    """The sound part of sorted values, and the nearest stray below and above it (infinite if none).

    `any_origin` is for residuals. In a column, values of like magnitude are never strays: two towns'
    latitudes lie far apart for their spread, and both are right.
    """
    below, above = -np.inf, np.inf
    for _ in range(2):  # strays on one side can hide those on the other, and a sentinel a wrong unit
        n = len(ordered)
        if (stop := _sound_count(ordered, any_origin)) < n:
            ordered, above = ordered[:stop], float(ordered[stop])
        if first := len(ordered) - _sound_count(-ordered[::-1], any_origin):
            ordered, below = ordered[first:], float(ordered[first - 1])
        if len(ordered) == n:
            break
    return ordered, below, above


def is_split(ordered: Floats) -> bool:
    """Whether over a tenth of sorted values lie apart from the rest, as a tail does not."""
    return len(ordered) >= LEAST_ROWS and any(
        _before_stretch(side, any_origin=True, growths=(3.0, 3.0)) < 0.9 * len(side)
        for side in (ordered, -ordered[::-1])
    )


def is_code(values: Floats) -> Mask:
    """Mark the well-known numbers that stand for a missing value, such as -9999."""
    sizes = np.abs(values)
    return np.isin(sizes, [*_NINES, *_INTEGER_LIMITS]) | (sizes >= LEAST_FILL)


def count_distinct(ordered: Floats) -> int:
    return int(np.count_nonzero(ordered[1:] != ordered[:-1])) + bool(len(ordered))


def _sound_count(ordered: Floats, any_origin: bool) -> int:
    """How many values come before the strays at the top."""
    if len(ordered) < LEAST_ROWS:
        return len(ordered)
    return _before_sentinel(ordered[: _before_stretch(ordered, any_origin)])


def _before_stretch(
    ordered: Floats, any_origin: bool, growths: tuple[float, float] = (GROWTH, LARGE_SHARE_GROWTH)
) -> int:
    zero = ordered == 0
    values = ordered[~zero] if zero.mean() > ATOM_SHARE else ordered
    n = len(values)
    if n < LEAST_ROWS:
        return len(ordered)
    least_reach = values[int(MAJORITY * n)] - values[int(ANCHOR * n)]
    if values[-1] - values[int(MAJORITY * n)] <= (min(growths) - 1) * least_reach:
        return len(ordered)  # the whole tail is shorter than any stretch must be
    at = np.arange(int(MAJORITY * n), n - 1)
    edge, share = values[at], (n - 1 - at) / n
    few = count_distinct(values[: int(0.9 * n)]) < FEW_VALUES
    reach = edge - values[int(ANCHOR * n)]
    reach = np.where((reach == 0) | few, np.maximum(reach, np.abs(edge)), reach)
    step = np.where(share > 2 * LEAST_SHARE, np.minimum(STRETCH_SHARE * share, MOST_IN_STRETCH) * n, 0)
    step = np.maximum(step.astype(int), 1)
    stretch = values[np.minimum(at + step, n - 1)] - edge
    growth = np.where(share > LARGE_SHARE, growths[1], growths[0])
    found = (stretch > (growth - 1) * reach) & (reach > 0) & ((share > LEAST_SHARE) | few)
    if not any_origin:
        found &= stretch > MAGNITUDE * np.abs(edge)
    if not found.any():
        return len(ordered)
    best = np.flatnonzero(found)[np.argmax(stretch[found] / reach[found])]
    least = 0.0 if any_origin else MAGNITUDE / 2 * abs(edge[best])
    middle = edge[best] + max(np.sqrt(stretch[best]) * np.sqrt(reach[best]), least)
    return int(np.searchsorted(ordered, middle, side="right"))


def _before_sentinel(ordered: Floats) -> int:
    top, n = float(ordered[-1]), len(ordered)
    first = int(np.searchsorted(ordered, top))
    if top == 0 or first < LEAST_ROWS:  # zero is the commonest honest extreme
        return n
    rest = ordered[:first]
    if abs(top) >= LEAST_FILL and top - rest[-1] > 1e6 * np.abs(rest[first // 2 :]).max():
        return first
    is_known = abs(top) in _NINES or abs(top) in _INTEGER_LIMITS
    is_spike = n - first >= max(SPIKE_ROWS, SPIKE_SHARE * n) and first > MAJORITY * n
    if not (is_known or is_spike):
        return n
    distinct, counts = np.unique(rest, return_counts=True)
    gap, nearby = top - distinct[-1], distinct[-1] - distinct[-min(11, len(distinct))]
    varied = len(distinct) >= FEW_VALUES
    if is_known and (varied or first > MAJORITY * n):
        alone_in_sign = varied and top > 0 >= distinct[-1]
        if alone_in_sign or (gap > nearby and gap > 0.5 * abs(distinct[-1])):
            return first
    is_spike &= n - first >= SPIKE_ROWS * counts[-10:].max()  # each station's height, say, is a heap
    spread = rest[int(0.98 * first)] - rest[first // 2]
    return first if is_spike and varied and gap > max(3 * nearby, spread) else n
