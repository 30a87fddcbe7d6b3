"""The check `cell`: a gross value, or a code for "no reading". The other checks do not see such values."""

import math

import numpy as np

from ..._kernels.block import Floats
from ..._kernels.compiling import compiled
from ..._noise.strays import CODES, LEAST_FILL
from .habits import CENTRE, HIGH, LOW, STAY, VISITS
from .ranks import MOST_VALUES, quantile, spot

# A flood passes through all the values on its way up, and a fault does not. So a value is gross if it is
# this many times as far from the median as the farthest sound one. A code needs less, as does a dead
# sensor's 0.
GROSS, CODE, ZERO = 10.0, 2.0, 2.0
# Nor is a value gross if the step to it is less than this share of its distance from the median.
GRADUAL = 0.25
# With fewer values, the farthest of them says too little of the next.
LEAST_VALUES = 20
# A series may step to new values for good, so the values at its two ends are sound if this many of them vary.
END = 9
SCORE = 38.0
"""No chance that a float can hold has a larger deviate."""
# Campbell's loggers write the last two when a reading is out of range.
_CODES = np.array([*CODES, 6999, 7999], float)
_LEAST_CODE = min(CODES)
# A series may reach 99 or 999 at its extreme, but hardly hits a larger code by chance.
SURE_CODE = 6999


@compiled
def _is_code(value: float) -> bool:
    if abs(value) < _LEAST_CODE:
        return False
    found = abs(value) >= LEAST_FILL
    for k in range(len(_CODES)):
        found |= abs(value) == _CODES[k]
    return found


@compiled
def _limit(centre: float, edge: float, growth: float) -> float:
    """Return the distance from the centre that is too far. Values of like magnitude never are."""
    return max(growth * abs(edge - centre), abs(edge - centre) + abs(edge) / 2)


@compiled
def is_gross(value: float, before: float, habits: Floats) -> bool:
    """Return whether a value outside the sound range is a fault. `before` is the last sound value."""
    centre, low, high = habits[CENTRE], habits[LOW], habits[HIGH]
    edge, distance = high if value > centre else low, abs(value - centre)
    if _is_code(value):
        return abs(value) >= SURE_CODE or distance > _limit(centre, edge, CODE)
    if abs(value - before) < GRADUAL * distance:
        return False
    if value == 0 and low * high > 0:
        return distance > ZERO * abs(edge - centre)
    return distance > _limit(centre, edge, GROSS)


@compiled
def _plain(value: float) -> float:
    return math.nan if _is_code(value) else value


@compiled
def learn_range(values: Floats, scratch: Floats, habits: Floats) -> bool:
    """Learn the sound range, which grows outwards from the middle of the values until it meets a valley.

    Return whether any value may lie outside it.
    """
    n, size, others = len(values), min(len(values), MOST_VALUES), 0
    for k in range(size):
        scratch[k] = _plain(values[spot(k, n)])
    centre = quantile(scratch, size, 0.5, 0.0)
    for k in range(size):
        scratch[k] = abs(scratch[k] - centre) if scratch[k] != centre else math.nan
        others += scratch[k] > 0
    start = max(0.0, quantile(scratch, size, 0.5 if others >= LEAST_VALUES else 1.0, 0.0))
    low, high = centre - start, centre + start
    for first in (0, n - END):
        changes = 0
        for i in range(END if n >= LEAST_VALUES else 0):
            scratch[i] = _plain(values[first + i])
            changes += abs(scratch[i] - scratch[0]) > 0
        if changes > END // 2:
            end = quantile(scratch, END, 0.5, 0.0)
            low, high = min(low, end), max(high, end)
    habits[CENTRE], habits[LOW], habits[HIGH] = centre, low, high
    is_growing = has_left = True
    while is_growing:
        has_grown = has_left = False
        stay = visits = 0
        for i in range(n):
            value = values[i]
            if not (value < low) | (value > high):
                stay = 0
            elif _is_code(value):
                has_left = True
            else:
                stay = stay + 1 if value != values[max(i - 1, 0)] else STAY + 1
                visits += stay == STAY
                if is_gross(value, centre, habits) and not (stay == STAY and visits >= VISITS):
                    has_left = True
                else:
                    low, high, has_grown = min(low, value), max(high, value), True
                    habits[LOW], habits[HIGH] = low, high
        is_growing = has_grown and has_left
    return has_left
