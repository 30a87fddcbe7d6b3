"""Whether the sound values of a sample are Gaussian, whatever faults lie around them.

Every test allows for chance, and for departures too small to matter.
"""

import numpy as np
from scipy import special

from .._kernels.block import Floats
from .strays import FEW_VALUES, count_distinct

LEAST_ROWS = 20
# The core is what lies within this many deviations. Its variance is this share of a Gaussian's.
CORE, CORE_VARIANCE, CORE_ROUNDS = 2.5, 0.9113, 12
# Kolmogorov's distance that does no harm, and its multiple of 1 / sqrt(n) that chance rarely gives.
HARMLESS_DISTANCE, CHANCE_DISTANCE = 0.012, 1.5
# Faults lie far out, so they are no more in the first of two bands than in the second. A heavy tail thins
# out from the core on. An excess of this share would double the false alarms.
BANDS, HARMLESS_EXCESS, MANY_ALARMS = (3.0, 5.0, 9.0), 0.002, 0.012
# Between thirds of the predictions: a harmless log ratio of spreads, and a harmless shift in deviations.
HARMLESS_SPREAD, HARMLESS_SHIFT = 0.15, 0.2


def standardised(values: Floats) -> tuple[Floats, float]:
    """The values in deviations of their Gaussian core, and that deviation. It is 0 if most are equal."""
    ordered, half = np.sort(values), len(values) // 2
    with np.errstate(all="ignore"):
        at = int(np.argmin(ordered[half:] - ordered[: len(ordered) - half]))  # the shortest half
        centre, scale = ordered[at + half // 2], (ordered[at + half] - ordered[at]) / 1.349
        ordered = (ordered - centre) / scale
        mean, deviation = 0.0, 1.0
        for _ in range(CORE_ROUNDS if 0 < scale < np.inf else 0):
            core = ordered[
                slice(*np.searchsorted(ordered, [mean - CORE * deviation, mean + CORE * deviation]))
            ]
            if len(core) > 1:
                mean, deviation = core.mean(), core.std(ddof=1) / np.sqrt(CORE_VARIANCE)
        return ((values - centre) / scale - mean) / deviation, float(scale * deviation)


def departure(z: Floats, *, alone: bool = False) -> str | None:
    """How standardised values are not Gaussian, in words that follow their name. None if they are.

    A variable that is tested `alone` needs less allowance for chance than one of many.
    """
    return core_departure(z) or ("has heavy tails" if has_heavy_tails(z, alone) else None)


def core_departure(z: Floats) -> str | None:
    core = np.sort(z[np.abs(z) < CORE])
    if len(core) < len(z) / 2 or count_distinct(core) < min(FEW_VALUES, len(core) / 3):
        return "has few distinct values"
    ranks = (np.searchsorted(core, core) + np.searchsorted(core, core, side="right")) / (2 * len(core))
    outside = special.ndtr(-CORE)
    distance = np.abs(ranks - (special.ndtr(core) - outside) / (1 - 2 * outside)).max()
    return (
        "is not bell-shaped" if distance > HARMLESS_DISTANCE + CHANCE_DISTANCE / np.sqrt(len(core)) else None
    )


def has_heavy_tails(z: Floats, alone: bool = False) -> bool:
    core, _, first, second = np.histogram(np.abs(z), [0, CORE, *BANDS])[0]
    expected = core * (special.ndtr(-BANDS[0]) - special.ndtr(-BANDS[1])) / (special.ndtr(CORE) - 0.5)
    excess, chance = first - second - expected, np.sqrt(1 + 2 * expected + 1.5 * second)
    sure = 1.0 if alone and first >= max(MANY_ALARMS * core, 5) else 3.3  # less doubt where more is at stake
    return bool(excess > max(HARMLESS_EXCESS * core, sure * chance))


def drift(residuals: Floats, fitted: Floats) -> str | None:
    """How standardised residuals change with the prediction, in words. None if they do not."""
    sound = np.abs(residuals) < 2 * CORE
    thirds = np.array_split(residuals[sound][np.argsort(fitted[sound], kind="stable")], 3)
    if len(thirds[-1]) < LEAST_ROWS:
        return None
    low, middle, high = np.transpose([np.quantile(third, [0.25, 0.5, 0.75]) for third in thirds])
    chance = 6 / np.sqrt(len(thirds[-1]))
    if (high - low).max() > (high - low).min() * np.exp(HARMLESS_SPREAD + chance):
        return "changes its spread with the prediction"
    return "is curved" if np.ptp(middle) > HARMLESS_SHIFT + chance else None
