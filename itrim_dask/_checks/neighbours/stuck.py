"""The check `stuck`: one value for far longer than this series ever holds one."""

import math

from ..._kernels.block import Floats
from ..._kernels.compiling import compiled
from .habits import BOUND, BOUND_RUN, BOUND_WIDTH, FAINTEST, REACH, RESOLUTION, RUN, STEP, USUAL_CUTOFF
from .ranks import quantile

# A run is stuck if it has this many times the repeats of the series' long runs, and at least `LEAST_REPEATS`.
TIMES, LONG, LEAST_REPEATS = 8.0, 0.99, 3.5
# Fewer runs than this say little of the next one's length.
LEAST_RUNS = 10
# A series that spans no more distinct values than this, such as a switch, may stay on one for any time.
FEW_VALUES = 5.5
# The limit grows by this over the number of runs, since few of them may all be short by chance.
DOUBT = 20.0
# A series that spends this share of its time at its bound, apart from its longest stay, rests there.
RESTING = 0.25
# Values within a usual step of an extreme, and within this share of the range, are at it.
NEAR = 0.01
# A run is counted up to the checks' reach. That is stuck in any series whose many runs are this short.
SHORT = REACH / 8


@compiled
def _limit(repeats: Floats, count: int, runs: int) -> float:
    """Return the number of repeats that is stuck, from those of a series' runs, less the longest.

    Of the `runs`, only the `count` in `repeats` have any.
    """
    total = longest = 0.0
    for i in range(count):
        total, longest = total + repeats[i], max(longest, repeats[i])
    longer = max((1 - LONG) * runs, 1.0)
    long = quantile(repeats, count, 1 - longer / count, 1.0) if count > longer else 0.0
    # Where repeats are the rule, as in a coarsely rounded series, the lengths of runs have a long tail.
    slack = max(1.0, (total - longest) / runs)
    limit = max(TIMES * slack * long, LEAST_REPEATS) * (1 + DOUBT / runs)
    return min(limit, 0.9 * REACH) if long <= SHORT and runs >= REACH else limit


@compiled
def _runs(values: Floats, bound: float, near: float, at_bound: bool, repeats: Floats) -> tuple[int, int, int]:
    """Note the repeats of the runs at the bound, or of the others. Count the runs that have any, all those
    runs, and the values of the longest."""
    count = runs = longest = first = 0
    for i in range(len(values)):
        if (abs(values[i] - bound) <= near) != at_bound:
            first = i + 1
            continue
        # Repeats come at random, so a branch on them would be slow.
        is_over, length = i + 1 == len(values) or values[i + 1] != values[i], i - first + 1
        repeats[count], longest = length - 1, max(longest, length)
        count, runs, first = count + is_over * (length > 1), runs + is_over, first + is_over * length
    return count, runs, longest


@compiled
def learn_runs(values: Floats, repeats: Floats, habits: Floats) -> None:
    """Learn the natural bound, and how long a value is held there and elsewhere."""
    n, low, high = len(values), math.inf, -math.inf
    for i in range(n):
        if not low <= values[i] <= high:
            low, high = min(low, values[i]), max(high, values[i])
    most, near = 0, min(habits[STEP], NEAR * (high - low))
    habits[BOUND_RUN], habits[BOUND_WIDTH] = 0.0, near
    for bound in (low, high):
        total = 0
        for i in range(n):
            total += abs(values[i] - bound) <= near
        if total <= most:
            continue
        count, visits, longest = _runs(values, bound, near, True, repeats)
        is_resting = visits > 1 and total - longest >= RESTING * (n - longest)
        if is_resting or (bound == 0 and total > n / 2 and visits < LEAST_RUNS):
            most, habits[BOUND], habits[BOUND_RUN] = total, bound, math.inf
        elif visits >= LEAST_RUNS:
            most, habits[BOUND], habits[BOUND_RUN] = total, bound, _limit(repeats, count, visits)
    count, runs, _ = _runs(values, habits[BOUND], near, False, repeats)
    is_telling = runs >= LEAST_RUNS and high - low > FEW_VALUES * habits[RESOLUTION]
    habits[RUN] = _limit(repeats, count, runs) if is_telling else math.inf


@compiled
def judge_runs(values: Floats, signal: Floats, habits: Floats, scores: Floats, expected: Floats) -> None:
    """Score the values of an unbroken stretch. The log of a run's chance falls in step with its length.

    Within a run, expect the line between the signal before and after it, if both are within reach.
    """
    first, n = 0, len(values)
    least = max(int(min(habits[RUN], REACH) * FAINTEST), 2) if habits[RUN] > 0 else n
    for i in range(n):
        scores[i] = 0.0
    while first < n - least:
        stop = first + 1
        if (values[first + least] == values[first]) & (values[first + least // 2] == values[first]):
            while stop < n and values[stop] == values[first]:
                stop += 1
        if stop - first > least:
            is_at_bound = abs(values[first] - habits[BOUND]) <= habits[BOUND_WIDTH]
            limit = max(habits[RUN], habits[BOUND_RUN] if is_at_bound else 0.0)
            score = USUAL_CUTOFF * math.sqrt(min(stop - first - 1, REACH) / limit)
            before = signal[first - 1] if first > 0 and stop < n and stop - first < REACH else math.nan
            slope = (signal[min(stop, n - 1)] - before) / (stop - first + 1)
            for k in range(first, stop):
                scores[k], expected[k] = score, before + slope * (k - first + 1)
        first = stop
