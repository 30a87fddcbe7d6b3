"""Run the checks over many series that lie end to end. Importing this compiles them.

A series' *signal* is its values less a baseline, which is what its features explain, if it has any.
"""

import math

import numpy as np
from numba import int8, int64
from numpy.typing import NDArray

from ..._kernels.block import Floats, Ints
from ..._kernels.compiling import array, compiled, entry_point
from . import bulk, cell, shift, spike, stuck
from .habits import (
    BOUND_RUN,
    BREAK,
    CENTRE,
    HIGH,
    INTERVAL,
    JUMP,
    LOW,
    NOISE,
    REPEATS,
    RESOLUTION,
    STEP,
    VALLEY,
    WANDER,
)
from .ranks import MOST_VALUES, quantile, spot
from .wander import clustering, wander

CELL, STUCK, SHIFT, SPIKE = range(4)
# The rows of the scratch array. Each check but `cell` has its scores in the row of its number, and what it
# expects `EXPECTED` rows further on.
TIMES, EXPECTED = 0, 3
VALUES, SIGNAL, SCALES, SPARE, HABITS = range(7, 12)
ROWS, PADDING = HABITS + 1, 2 * spike.MARGIN + 1
GAP, GROSS, TRIMMED = -1, -2, -3
# These quantiles of the changes are a usual one, a shower in a series that rests, and a regular jump.
USUAL, SHOWER, REGULAR = 0.75, 0.9, 0.99
# So many jumps are never regular, however short the series: they are those of three shifts.
FEW_JUMPS = 6.0
# A direction in degrees passes north at least this often, between values that are this near to it.
# Unlike a low series with high spikes, it also spends this share of its time in the southern half.
NEAR_NORTH, LEAST_TURNS, LEAST_SOUTH = 30.0, 3, 0.1
_READ, _BORDERS = array(1, readonly=True), array(1, int64, readonly=True)


@compiled
def _gather(times: Floats, values: Floats, signal: Floats, room: Floats, places: Ints) -> int:
    """Copy the values that count into `room`, and return their number. A row that came twice counts once.

    A row's place is that of its value, or else `GAP` or `GROSS`.
    """
    habits, kept_times, kept, kept_signal = room[HABITS], room[TIMES], room[VALUES], room[SIGNAL]
    n, low, high, then, last = 0, habits[LOW], habits[HIGH], math.nan, habits[CENTRE]
    for i in range(len(values)):
        time, value, own = times[i], values[i], signal[i]
        if not abs(own + time) < math.inf:
            places[i] = GAP
        elif not low <= value <= high and cell.is_gross(value, last, habits):
            places[i] = GROSS
        else:
            kept_times[n], kept[n], kept_signal[n] = time, value, own
            n += (time != then) | (value != last)
            places[i], then, last = n - 1, time, value
    return n


@compiled
def _trim(room: Floats, n: int, places: Ints) -> int:
    """Remove the gathered values that lie beyond the valley, and return the number that is left.

    The row `SPIKE` holds their distances. The place of such a value becomes `TRIMMED`.
    """
    moved, left = room[SPARE], 0
    for i in range(n):
        is_kept = room[SPIKE, i] <= room[HABITS, VALLEY]
        room[TIMES, left], room[VALUES, left] = room[TIMES, i], room[VALUES, i]
        room[SIGNAL, left], moved[i] = room[SIGNAL, i], left if is_kept else TRIMMED
        left += is_kept
    for i in range(len(places)):
        if places[i] >= 0:
            places[i] = int(moved[places[i]])
    return left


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
    habits, kept, signal, spare = room[HABITS], room[VALUES], room[SIGNAL], room[SPARE]
    least, repeats = math.inf, 0
    for i in range(n - 1):
        size = abs(kept[i + 1] - kept[i])
        repeats += size == 0
        if (size < least) & (size > 0):
            least = size
    habits[RESOLUTION], habits[REPEATS] = least, repeats / n
    habits[INTERVAL], habits[STEP] = _change(room[TIMES], n, USUAL, spare), _change(signal, n, USUAL, spare)
    for k in range(min(n - 3, MOST_VALUES)):
        i = spot(k, n - 3)  # a change lasts if it is still there a step before and after
        spare[k] = min(abs(signal[i + 2] - signal[i + 1]), abs(signal[i + 3] - signal[i]))
    habits[JUMP] = quantile(spare, min(n - 3, MOST_VALUES), REGULAR, FEW_JUMPS)
    stuck.learn_runs(kept[:n], spare, habits)
    shower = 0.0
    if habits[BOUND_RUN] == math.inf:
        shower = habits[STEP] = _change(signal, n, SHOWER, spare)
    spike.learn_noise(signal, n, shower, spare, habits)


@compiled
def _is_direction(values: Floats) -> bool:
    turns = south = 0
    for i in range(len(values)):
        if not 0 <= values[i] <= 360:
            return False
        turns += abs(values[i] - values[max(i - 1, 0)]) > 360 - 2 * NEAR_NORTH
        south += 90 < values[i] < 270
    return turns >= LEAST_TURNS and south >= LEAST_SOUTH * len(values)


@compiled
def _learn(room: Floats, n: int, places: Ints, deviates: Floats) -> None:
    """Learn all habits but the range from the `n` gathered values."""
    habits, spare = room[HABITS], room[SPARE]
    _learn_steps(room, n)
    habits[VALLEY] = math.inf
    if _is_direction(room[VALUES][:n]):  # it jumps at north, and takes any value in a calm
        habits[NOISE] = habits[JUMP] = habits[WANDER] = math.inf
        return
    if n >= cell.LEAST_VALUES and habits[BOUND_RUN] < math.inf:
        bulk.from_median(room[SIGNAL], n, spare, room[SPIKE])
        # Where values repeat, spikes make a larger share of the steps that are not 0.
        step = _change(room[SIGNAL], n, bulk.LOW_QUANTILE * (1 - habits[REPEATS]), spare)
        habits[VALLEY] = bulk.valley(room[SPIKE], n, step, spare)
    if habits[VALLEY] < math.inf:
        n = _trim(room, n, places)
        _learn_steps(room, n)
    for i in range(len(places)):
        if places[i] >= 0:
            spare[places[i]] = deviates[i]
    habits[WANDER] = max(clustering(spare[:n]), wander(spare[:n]) if habits[BOUND_RUN] < math.inf else 0.0)


@entry_point(_READ, _READ, _READ, _READ, _BORDERS, array(2), array(1, int64), array(2))
def learn_series(
    times: Floats,
    values: Floats,
    signal: Floats,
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
        n = _gather(times[own], values[own], signal[own], room, places)
        if cell.learn_range(room[VALUES][:n], spare, habits):
            n = _gather(times[own], values[own], signal[own], room, places)
        if n:
            _learn(room, n, places[: own.stop - own.start], deviates[own])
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
            signal, expected, scales = room[SIGNAL][own], room[EXPECTED + SPIKE][own], room[SCALES][own]
            spike.predict(signal, spare, expected, room[SPIKE][own])
            spike.local_scales(signal, expected, spare, scales)
            spike.judge_spikes(times[own], room[SPIKE][own], scales, habits)
            stuck.judge_runs(room[VALUES][own], signal, habits, room[STUCK][own], room[EXPECTED + STUCK][own])
            shift.judge_shifts(
                times[own], signal, scales, habits, spare, room[SHIFT][own], room[EXPECTED + SHIFT][own]
            )


@compiled
def _between(time: float, last: int, n: int, room: Floats, steps: float) -> float:
    """Return the signal at a time that follows the gathered value `last`, from those within `steps` of it."""
    total, count = 0.0, 0
    for i in range(max(last, 0), min(last + 2, n)):
        if abs(room[TIMES, i] - time) <= steps * room[HABITS, INTERVAL]:
            total, count = total + room[SIGNAL, i], count + 1
    return total / count


@entry_point(
    *[_READ, _READ, _READ, _BORDERS, array(2, readonly=True), array(2, readonly=True)],
    *[array(2), array(1, int64), array(1), array(1), array(1, int8)],
)
def judge_series(
    times: Floats,
    values: Floats,
    signal: Floats,
    borders: Ints,
    records: Floats,
    cutoffs: Floats,
    room: Floats,
    places: Ints,
    scores: Floats,
    expected: Floats,
    checks: NDArray[np.int8],
) -> None:
    """Give each value its score, and if that is over the cutoff, the check and the signal that it expects.

    `cutoffs` has a row for each series, with infinity for each check that is off. Of the checks that flag
    a value, the first in the order of their numbers is named.
    """
    for series in range(len(records)):
        own, cutoff = slice(borders[series], borders[series + 1]), cutoffs[series]
        for k in range(records.shape[1]):
            room[HABITS, k] = records[series, k]
        if cutoff[CELL] == math.inf:
            room[HABITS, LOW], room[HABITS, HIGH] = -math.inf, math.inf
        n = _gather(times[own], values[own], signal[own], room, places)
        if room[HABITS, VALLEY] < math.inf and n > spike.SIDE:
            bulk.from_median(room[SIGNAL], n, room[SPARE], room[SPIKE])
            n = _trim(room, n, places[: own.stop - own.start])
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
                scores[i], checks[i] = cell.SCORE, CELL
                expected[i] = _between(times[i], last, n, room, shift.LONGEST)
            elif place == TRIMMED:
                checks[i], expected[i] = SPIKE, _between(times[i], last, n, room, BREAK)
                distance = abs(signal[i] - expected[i]) if cutoff[SPIKE] < math.inf else 0.0
                scores[i] = spike.score(distance, room[SCALES, max(last, 0)], room[HABITS, NOISE])
            else:
                scores[i], last = highest[place], place
                for check in range(STUCK, SPIKE + 1 if highest[place] > least else 0):
                    if room[check, place] > cutoff[check]:
                        checks[i], expected[i] = check, room[EXPECTED + check, place]
                        break
