"""The check `shift`: a stretch that is entered by a jump, and left by the opposite one."""

import math

from ..._kernels.block import Floats
from ..._kernels.compiling import compiled
from .habits import FAINTEST, INTERVAL, JUMP, STEP, USUAL_CUTOFF

# A jump is this many usual steps or local scales, and this many times the series' regular jumps.
STEPS, JUMPS = 10.0, 2.0
# A shorter stretch is a spike. Given longer, a series would undo an honest step by chance.
SHORTEST, LONGEST = 2, 200
# The jump back differs from the first by less than this share of it.
HALF = 0.5
# What a jump has undone. One that ends a lone spike is explained, and so opens nothing.
AFTER_STRETCH, AFTER_SPIKE = 1.0, 2.0


@compiled
def _is_jump(values: Floats, i: int) -> bool:
    """Return whether the change to `i` stands out, and is not one of three like steps of a storm's slope."""
    jump, like = values[i] - values[i - 1], 0
    for k in range(max(i - 2, 1), min(i + 3, len(values))):
        like = like + 1 if (values[k] - values[k - 1]) / jump > HALF else 0
        if like == 3:
            return False
    return True


@compiled
def _end(values: Floats, first: int, size: float) -> int:
    """Return where the jump to `first` is undone, or 0 if it fades or lasts. It is `size` times the limit.

    Either the opposite jump undoes it, or the series stays far away until some jump brings it home.
    """
    before, jump, near = values[first - 1], values[first] - values[first - 1], HALF / max(size, 1.0)
    for i in range(first + 1, min(first + LONGEST + 1, len(values))):
        back, left = (values[i - 1] - values[i]) / jump, (values[i] - before) / jump
        if left < HALF and abs(back - 1) < HALF:
            return i if _is_jump(values, first) or _is_jump(values, i) else 0
        if left < near:
            return i if back > near and left > -HALF and _is_jump(values, i) else 0
    return 0


@compiled
def _is_minority(values: Floats, first: int) -> bool:
    """Return whether most values around a jump lie on the side that it left."""
    middle, jump, votes = (values[first] + values[first - 1]) / 2, values[first] - values[first - 1], 0
    for i in range(max(first - LONGEST, 0), min(first + LONGEST, len(values))):
        votes += 1 if (values[i] - middle) * jump > 0 else -1
    return votes < 0


@compiled
def judge_shifts(
    times: Floats,
    values: Floats,
    scales: Floats,
    habits: Floats,
    ends: Floats,
    scores: Floats,
    expected: Floats,
) -> None:
    """Score the values of an unbroken stretch. Within a shift, expect the line between its two ends."""
    n, least = len(values), max(STEPS * habits[STEP], JUMPS * habits[JUMP])
    for i in range(n):
        scores[i] = ends[i] = 0.0
    for first in range(1, n):
        jump = abs(values[first] - values[first - 1])
        if not jump > FAINTEST * least or ends[first] == AFTER_SPIKE:
            continue
        span = max(1.0, (times[first] - times[first - 1]) / habits[INTERVAL])
        size = jump / span / max(least, STEPS * scales[first])
        stop = _end(values, first, size) if size > FAINTEST else 0
        if stop == 0:
            continue
        is_short = stop - first < SHORTEST
        ends[stop] = AFTER_SPIKE if is_short and not ends[first] else AFTER_STRETCH
        # The sound stretch between two faults is also entered and left by jumps.
        if is_short or (ends[first] and not _is_minority(values, first)):
            continue
        score = USUAL_CUTOFF * math.sqrt(size)
        slope = (values[stop] - values[first - 1]) / (stop - first + 1)
        for i in range(first, stop):
            if score > scores[i]:
                scores[i], expected[i] = score, values[first - 1] + slope * (i - first + 1)
