"""Set aside the values that cannot belong to a law, before that law is learned.

A fault in a tenth of a column would otherwise become its tail. Two kinds are strays on their own evidence:
values beyond a very wide valley (another unit), and one extreme value far from the rest (a sentinel).
`far_bounds` finds the narrower valleys, beyond which an honest population may lie too.
"""

import numpy as np

from .._engine.valleys import GROWTH, RISE, valley
from .._kernels.block import Floats, Mask

FEW_VALUES = 12
"""A column with fewer distinct values is a rating or a code more than a measurement."""
ATOM_SHARE = 0.3
"""A value that fills this much of a column says nothing of the spread of the others."""
LEAST_ROWS = 8
MAJORITY = 0.55
"""At least this share of the values is sound."""
MINORITY = 0.25
"""The largest far group that passes for faults: the fifth that a fit withstands, with room for chance."""
# How many times the distance grows across a wide valley, by the largest share that may lie beyond it. Two
# honest populations are more often of like size, so a large share needs a wider one.
WIDE_VALLEYS = ((MINORITY, 8.0), (1 - MAJORITY, 100.0))
# A wide valley needs no other evidence, so it must be nearly empty.
WIDE_RISE = 4.0
# Across this growth a group is split from the rest, even by a scale that is wrong for some of the rows.
SPLIT_GROWTH = 3.0
# A smaller share beyond it is left to the fit of the tail.
LEAST_SHARE = 0.015
# In a column, a wide valley must also span this share of the values' own size.
MAGNITUDE = 0.9
SPIKE_SHARE, SPIKE_ROWS = 0.005, 5
_NINES = [99, 999, 9999, 99999, 999999, 9999999, 99999999, 99.9, 999.9, 9999.9, 99.99, 999.99]
_INTEGER_LIMITS = [2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1]
CODES = (*_NINES, *_INTEGER_LIMITS)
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


def far_bounds(
    ordered: Floats, growth: float = GROWTH, step: float = 0.0, rise: float = RISE
) -> tuple[float, float]:
    """Return the valleys below and above the core of sorted values. A side without one has infinity.

    The core is at least as wide as the `step` between values.
    """
    if count_distinct(ordered) < FEW_VALUES:
        return -np.inf, np.inf
    middle = float(ordered[len(ordered) // 2])
    distances = ordered - middle
    core = 2 * max(core_scale(distances), step)
    below, above = (
        valley(side, max(core, _before_last(side, MINORITY)), growth, rise)
        for side in (-distances[::-1], distances)
    )
    return middle - below, middle + above


def core_scale(distances: Floats) -> float:
    """Return the distance from the middle within which the majority lies."""
    return float(np.quantile(np.abs(distances), MAJORITY, method="higher"))


def is_split(ordered: Floats) -> bool:
    """Whether over a tenth of sorted values lie apart from the rest, as a tail does not."""
    return any(
        _before_valley(side, 1 - MAJORITY, SPLIT_GROWTH, any_origin=True) < 0.9 * len(side)
        for side in (ordered, -ordered[::-1])
    )


def is_code(values: Floats) -> Mask:
    """Mark the well-known numbers that stand for a missing value, such as -9999."""
    sizes = np.abs(values)
    return np.isin(sizes, CODES) | (sizes >= LEAST_FILL)


def count_distinct(ordered: Floats) -> int:
    return int(np.count_nonzero(ordered[1:] != ordered[:-1])) + bool(len(ordered))


def resolution(ordered: Floats) -> float:
    """Return the usual step between distinct values, or 0 if there is only one."""
    steps = np.diff(ordered)
    return float(np.median(steps[steps > 0])) if steps.any() else 0.0


def _before_last(ordered: Floats, share: float) -> float:
    return float(ordered[int((1 - share) * len(ordered))])


def _sound_count(ordered: Floats, any_origin: bool) -> int:
    """Count the values that come before the strays at the top."""
    if len(ordered) < LEAST_ROWS:
        return len(ordered)
    stop = min(_before_valley(ordered, share, growth, any_origin) for share, growth in WIDE_VALLEYS)
    return _before_sentinel(ordered[:stop])


def _before_valley(ordered: Floats, share: float, growth: float, any_origin: bool) -> int:
    """Count the values that come before a wide valley, beyond which at most this `share` lies."""
    zero = ordered == 0
    values = ordered[~zero] if zero.sum() > ATOM_SHARE * len(zero) else ordered
    if (n := len(values)) < LEAST_ROWS:
        return len(ordered)
    # Distances start well inside the sound values, even if nearly half of all are strays.
    origin, last = float(values[int(MAJORITY * n / 2)]), _before_last(values, share)
    few = count_distinct(values[: int(0.9 * n)]) < FEW_VALUES
    least = 1.0 if few or last == origin else 0.0 if any_origin else MAGNITUDE / growth
    nearest = max(last - origin, least * abs(last))
    edge = origin + valley(values - origin, nearest, growth, WIDE_RISE, errors=0)
    stop = int(np.searchsorted(ordered, edge, side="right"))
    return stop if few or len(ordered) - stop > LEAST_SHARE * n else len(ordered)


def _before_sentinel(ordered: Floats) -> int:
    top, n = float(ordered[-1]), len(ordered)
    first = int(np.searchsorted(ordered, top))
    if top == 0 or first < LEAST_ROWS:  # zero is the commonest honest extreme
        return n
    rest = ordered[:first]
    if abs(top) >= LEAST_FILL and top - rest[-1] > 1e6 * np.abs(rest[first // 2 :]).max():
        return first
    is_known = abs(top) in CODES
    is_spike = n - first >= max(SPIKE_ROWS, SPIKE_SHARE * n) and first > MAJORITY * n
    if not (is_known or is_spike):
        return n
    distinct, counts = np.unique(rest, return_counts=True)
    apart, nearby = top - distinct[-1], distinct[-1] - distinct[-min(11, len(distinct))]
    varied = len(distinct) >= FEW_VALUES
    if is_known and (varied or first > MAJORITY * n):
        alone_in_sign = varied and top > 0 >= distinct[-1]
        if alone_in_sign or (apart > nearby and apart > 0.5 * abs(distinct[-1])):
            return first
    is_spike &= n - first >= SPIKE_ROWS * counts[-10:].max()  # each station's height, say, is a heap
    spread = rest[int(0.98 * first)] - rest[first // 2]
    return first if is_spike and varied and apart > max(3 * nearby, spread) else n
