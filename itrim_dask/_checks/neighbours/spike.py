"""The check `spike`: a value that is far from its neighbours, and that the series did not climb to.

This is Hampel's filter with two changes. The neighbours are moved along their slope first. And the scale
comes from a wider window and has a floor, without which rounded values would give false alarms.
"""

import math

from ..._kernels.block import Floats
from ..._kernels.compiling import compiled
from .habits import INTERVAL, NOISE, RESOLUTION, USUAL_CUTOFF
from .ranks import MOST_VALUES, inner_four, mirror, quantile, spot

SIDE = 3
"""A value is predicted from this many on either side."""
# The local scale is a remedian (Rousseeuw and Bassett, 1990): a rank of six blocks' ranks of six distances.
BLOCK, MARGIN = 7, 24
# A spike is this many scales away. For normal noise that is about 5 standard deviations.
SCALES = 4.5
# A storm's peak is about twice as far from its neighbours as the steps that lead to it. A spike is farther.
CLIMB = 3.0
# The floor is this share of the upper quartile of the second differences, or of the resolution.
FLOOR, QUARTILE = 0.4, 0.75
# The floor of a short series is in doubt, and grows by this over its number of values.
DOUBT = 6.0
# A value with neighbours on one side only is predicted this much less well.
ONE_SIDED = 1.25


@compiled
def learn_noise(signal: Floats, n: int, least: float, scratch: Floats, habits: Floats) -> None:
    """Learn the floor of the scale, which is `least` or more."""
    size = min(n - 2, MOST_VALUES)
    for k in range(size):
        i = spot(k, n - 2)
        scratch[k] = abs(signal[i] - 2 * signal[i + 1] + signal[i + 2])
    # One spike makes three large second differences.
    bend = quantile(scratch, size, QUARTILE, 3.0) if n > 2 * SIDE else math.inf
    habits[NOISE] = max(FLOOR * max(bend * (1 + DOUBT / n), habits[RESOLUTION]), least)


@compiled
def predict(signal: Floats, padded: Floats, expected: Floats, distances: Floats) -> None:
    """Fill in what the neighbours in an unbroken stretch predict, and the distance from their middle two.

    The distance is 0 at a step, where half of the neighbours agree with the value, and after a climb.
    """
    n = len(signal)
    for i in range(n):
        padded[SIDE + i] = signal[i]
    mirror(padded, n, SIDE)
    for i in range(n):
        a, b, c, own = padded[i], padded[i + 1], padded[i + 2], padded[i + 3]
        d, e, f = padded[i + 4], padded[i + 5], padded[i + 6]
        _, lower, upper, _ = inner_four(b - a, c - b, own - c, d - own, e - d, f - e)
        slope, steady = (lower + upper) / 2, max(lower, 0.0) + min(upper, 0.0)
        _, lower, upper, _ = inner_four(
            a + 3 * slope, b + 2 * slope, c + slope, d - slope, e - 2 * slope, f - 3 * slope
        )
        sign = 1.0 if own > upper else -1.0
        # A slope that both sides share is no climb to this value.
        left, right = min(sign * (c - b), sign * (own - c)), min(sign * (d - e), sign * (own - d))
        climb = max(left - sign * steady, right + sign * steady)
        distance = max(own - upper, lower - own, 0.0)
        expected[i], distances[i] = (lower + upper) / 2, distance if distance > CLIMB * climb else 0.0


@compiled
def local_scales(signal: Floats, expected: Floats, padded: Floats, scales: Floats) -> None:
    """Fill in about the upper quartile of the distances from `expected`, over the 49 values around each."""
    n = len(signal)
    for i in range(n):
        padded[MARGIN + i] = abs(signal[i] - expected[i])
    mirror(padded, n, MARGIN)
    for i in range(n + 2 * MARGIN - 6):
        padded[i] = inner_four(
            padded[i], padded[i + 1], padded[i + 2], padded[i + 4], padded[i + 5], padded[i + 6]
        )[2]
    for i in range(n):
        _, _, upper, high = inner_four(
            padded[i],
            padded[i + BLOCK],
            padded[i + 2 * BLOCK],
            padded[i + 4 * BLOCK],
            padded[i + 5 * BLOCK],
            padded[i + 6 * BLOCK],
        )
        scales[i] = (upper + high) / 2


@compiled
def score(distance: float, scale: float, floor: float) -> float:
    """Return a distance in scales. Far out, a score grows as the root of that."""
    size = distance / max(scale, floor) if distance > 0 and floor > 0 else 0.0
    return min(size, USUAL_CUTOFF * math.sqrt(size / SCALES))


@compiled
def judge_spikes(times: Floats, distances: Floats, scales: Floats, habits: Floats) -> None:
    """Turn the distances of an unbroken stretch into scores."""
    n, floor = len(distances), habits[NOISE]
    distances[0] /= ONE_SIDED
    distances[n - 1] /= ONE_SIDED
    for i in range(n - 2):  # neighbours that are farther away in time predict less well
        span = (times[i + 2] - times[i]) / (2 * habits[INTERVAL])
        distances[i + 1] /= span if span > 1 else 1.0
    for i in range(n):
        distances[i] = score(distances[i] if n > SIDE else 0.0, scales[i], floor)
