"""Run the checks over many series that lie end to end. Importing this compiles them.

A series' *levels* are its values less a baseline, which is what its features explain, if it has any.
"""

import math

import numpy as np
from numba import int8, int64
from numpy.typing import NDArray

from ..._kernels.block import Floats, Ints
from ..._kernels.compiling import array, compiled, entry_point
from . import cell, shift, spike, stuck
from .habits import BOUND_RUN, BREAK, CENTRE, HIGH, INTERVAL, JUMP, LOW, REPEATS, RESOLUTION, STEP, WANDER
from .ranks import MOST_VALUES, quantile, spot
from .wander import clustering, wander

CELL, STUCK, SHIFT, SPIKE = range(4)
# The rows of the scratch array. Each check but `cell` has its scores in the row of its number, and what it
# expects `EXPECTED` rows further on.
TIMES, EXPECTED = 0, 3
VALUES, LEVELS, SCALES, SPARE, HABITS = range(7, 12)
ROWS, PADDING = HABITS + 1, 2 * spike.MARGIN + 1
GAP, GROSS = -1, -2
# These quantiles of the changes are a usual one, a shower in a series that rests, and a regular jump.
USUAL, SHOWER, REGULAR = 0.75, 0.9, 0.99
# So many jumps are never regular, however short the series: they are those of three shifts.
FEW_JUMPS = 6.0
_READ, _BORDERS = array(1, readonly=True), array(1, int64, readonly=True)


@compiled
def _gather(times: Floats, values: Floats, levels: Floats, room: Floats, places: Ints) -> int:
    """Copy the values that count into `room`, and return their number. A row that came twice counts once.

    A row's place is that of its value, or else `GAP` or `GROSS`.
    """
    habits, kept_times, kept, kept_levels = room[HABITS], room[TIMES], room[VALUES], room[LEVELS]
    n, low, high, then, last = 0, habits[LOW], habits[HIGH], math.nan, habits[CENTRE]
    for i in range(len(values)):
        time, value, level = times[i], values[i], levels[i]
        if not abs(level + time) < math.inf:
            places[i] = GAP
        elif not low <= value <= high and cell.is_gross(value, last, habits):
            places[i] = GROSS
        else:
            kept_times[n], kept[n], kept_levels[n] = time, value, level
            n += (time != then) | (value != last)
            places[i], then, last = n - 1, time, value
    return n


@compiled
def _change(values: Floats, n: int, share: float, sizes: Floats) -> float:
    """Return a quantile of the sizes of the changes that are not 0."""
    count = 0
    for k in range(n - 1):
        i = spot(k, n - 1)
        sizes[count] = abs(values[i + 1] - values[i])
        count += sizes[count] > 0
        if count == MOST_VALUES:
            break
    return quantile(sizes, count, share, 0.0)


@compiled
def _learn_steps(room: Floats, n: int) -> None:
    habits, kept, levels, spare = room[HABITS], room[VALUES], room[LEVELS], room[SPARE]
    least, repeats = math.inf, 0
    for i in range(n - 1):
        size = abs(kept[i + 1] - kept[i])
        repeats += size == 0
        if (size < least) & (size > 0):
            least = size
    habits[RESOLUTION], habits[REPEATS] = least, repeats / n
    habits[INTERVAL], habits[STEP] = _change(room[TIMES], n, USUAL, spare), _change(levels, n, USUAL, spare)
    for k in range(min(n - 3, MOST_VALUES)):
        i = spot(k, n - 3)  # a change lasts if it is still there a step before and after
        spare[k] = min(abs(levels[i + 2] - levels[i + 1]), abs(levels[i + 3] - levels[i]))
    habits[JUMP] = quantile(spare, min(n - 3, MOST_VALUES), REGULAR, FEW_JUMPS)
    stuck.learn_runs(kept[:n], spare, habits)
    shower = 0.0
    if habits[BOUND_RUN] == math.inf:
        shower = habits[STEP] = _change(levels, n, SHOWER, spare)
    spike.learn_noise(levels, n, shower, spare, habits)


@entry_point(_READ, _READ, _READ, _READ, _BORDERS, array(2), array(1, int64), array(2))
def learn_series(
    times: Floats,
    values: Floats,
    levels: Floats,
    deviates: Floats,
    borders: Ints,
    room: Floats,
    places: Ints,
    records: Floats,
) -> None:
    """Fill a row of `records` with the habits of each series. `deviates` are the scores of its fit."""
    habits, spare = room[HABITS], room[SPARE]
    for series in range(len(records)):
        own = slice(borders[series], borders[series + 1])
        for k in range(records.shape[1]):
            habits[k] = math.nan
        habits[LOW], habits[HIGH] = -math.inf, math.inf
        n = _gather(times[own], values[own], levels[own], room, places)
        if cell.learn_range(room[VALUES][:n], spare, habits):
            n = _gather(times[own], values[own], levels[own], room, places)
        if n:
            _learn_steps(room, n)
            for i in range(own.stop - own.start):
                if places[i] >= 0:
                    spare[places[i]] = deviates[own.start + i]
            is_resting = habits[BOUND_RUN] == math.inf
            habits[WANDER] = clustering(spare[:n]) if is_resting else wander(spare[:n])
        for k in range(records.shape[1]):
            records[series, k] = habits[k]


@compiled
def _judge_stretches(room: Floats, n: int) -> None:
    """Run the checks on each stretch of the gathered values that has no long gap."""
    habits, times, spare, first = room[HABITS], room[TIMES], room[SPARE], 0
    longest = BREAK * habits[INTERVAL]
    for stop in range(1, n + 1):
        if stop == n or times[stop] - times[stop - 1] > longest:
            own, first = slice(first, stop), stop
            levels, expected, scales = room[LEVELS][own], room[EXPECTED + SPIKE][own], room[SCALES][own]
            spike.predict(levels, spare, expected, room[SPIKE][own])
            spike.local_scales(levels, expected, spare, scales)
            spike.judge_spikes(times[own], room[SPIKE][own], scales, habits)
            stuck.judge_runs(room[VALUES][own], levels, habits, room[STUCK][own], room[EXPECTED + STUCK][own])
            shift.judge_shifts(
                times[own], levels, scales, habits, spare, room[SHIFT][own], room[EXPECTED + SHIFT][own]
            )


@compiled
def _between(time: float, last: int, n: int, room: Floats) -> float:
    """Return the level at a time that follows the gathered value `last`, from those that are near it."""
    total, count = 0.0, 0
    for i in range(max(last, 0), min(last + 2, n)):
        if abs(room[TIMES, i] - time) <= shift.LONGEST * room[HABITS, INTERVAL]:
            total, count = total + room[LEVELS, i], count + 1
    return total / count


@entry_point(
    *[_READ, _READ, _READ, _BORDERS, array(2, readonly=True), array(2, readonly=True)],
    *[array(2), array(1, int64), array(1), array(1), array(1, int8)],
)
def judge_series(
    times: Floats,
    values: Floats,
    levels: Floats,
    borders: Ints,
    records: Floats,
    cutoffs: Floats,
    room: Floats,
    places: Ints,
    scores: Floats,
    expected: Floats,
    checks: NDArray[np.int8],
) -> None:
    """Give each value its score, and if that is over the cutoff, the check and the level that it expects.

    `cutoffs` has a row for each series, with infinity for each check that is off. Of the checks that flag
    a value, the first in the order of their numbers is named.
    """
    for series in range(len(records)):
        own, cutoff = slice(borders[series], borders[series + 1]), cutoffs[series]
        for k in range(records.shape[1]):
            room[HABITS, k] = records[series, k]
        if cutoff[CELL] == math.inf:
            room[HABITS, LOW], room[HABITS, HIGH] = -math.inf, math.inf
        n = _gather(times[own], values[own], levels[own], room, places)
        _judge_stretches(room, n)
        highest, least, last = room[SPARE], min(cutoff[STUCK], cutoff[SHIFT], cutoff[SPIKE]), -1
        for i in range(n):
            highest[i] = 0.0
        for check in range(STUCK, SPIKE + 1):
            for i in range(n if cutoff[check] < math.inf else 0):
                highest[i] = room[check, i] if room[check, i] > highest[i] else highest[i]
        for i in range(own.start, own.stop):
            place = places[i - own.start]
            if place == GAP:
                scores[i] = math.nan
            elif place == GROSS:
                scores[i], checks[i], expected[i] = cell.SCORE, CELL, _between(times[i], last, n, room)
            else:
                scores[i], last = highest[place], place
                for check in range(STUCK, SPIKE + 1 if highest[place] > least else 0):
                    if room[check, place] > cutoff[check]:
                        checks[i], expected[i] = check, room[EXPECTED + check, place]
                        break
