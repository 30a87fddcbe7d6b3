"""The one rule for a far group: it lies beyond a valley.

Slide a window outwards from the middle of the values, and let it widen in step with its distance. Past the
core, a tail has ever fewer values in that window, however heavy it is. Where the count rises again, another
population has taken over. What lies before that valley is the monotone background of the mixture (after
Patra and Sen, 2016).
"""

import numpy as np

from .._kernels.block import Floats, Mask

GROWTH = 1.65
"""A window ends this many times as far out as it starts. A narrower one would see the rounding of values."""
RISE = 2.0
"""A far group has this many times the count of its valley. Real tails have smaller bumps of their own."""
STANDARD_ERRORS = 3.0
"""The rise must also be this large, so that chance does not explain it."""
STEPS = 8
"""The window slides by its own width in this many steps."""


def is_valley(floor: Floats, peak: Floats, rise: float = RISE, errors: float = STANDARD_ERRORS) -> Mask:
    """Tell whether a count is so far below one further out that they belong to two populations."""
    # The root of twice a count has a variance of 1/2, so the difference of two has a standard error of 1.
    return (peak > rise * floor) & (np.sqrt(2 * peak) - np.sqrt(2 * floor) > errors)


def valley(
    distances: Floats, nearest: float, growth: float, rise: float = RISE, errors: float = STANDARD_ERRORS
) -> float:
    """Return the distance of the bottom of the first valley past `nearest`, or infinity if there is none."""
    far = distances[(distances > nearest) & (distances < np.inf)]
    if not (nearest > 0 and len(far)):
        return np.inf
    step = np.log(growth) / STEPS
    histogram = np.bincount(((np.log(far) - np.log(nearest)) / step).astype(np.intp))
    counts = np.convolve(histogram, np.ones(STEPS))[STEPS - 1 :]
    later = np.append(np.maximum.accumulate(counts[::-1])[::-1], np.zeros(STEPS))[STEPS:]
    found = is_valley(counts, later, rise, errors)
    if not found.any():
        return np.inf
    # The first valley ends where the counts have risen from their lowest.
    first = int(found.argmax())
    risen = is_valley(np.minimum.accumulate(counts[first:]), counts[first:])
    floor = first + np.flatnonzero(found[first : first + np.append(risen, True).argmax()])
    lowest = floor[counts[floor] == counts[floor].min()]
    return float(np.exp(np.log(nearest) + step * (lowest[len(lowest) // 2] + STEPS / 2)))
