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


def valley(
    distances: Floats,
    nearest: float,
    growth: float = GROWTH,
    *,
    weights: Floats | None = None,
    errors: float = STANDARD_ERRORS,
) -> float:
    """Return the distance of the bottom of the first valley past `nearest`, or infinity if there is none.

    Distances on the other side of the middle are negative, and play no part. Each counts as its weight.
    """
    far = (distances > nearest) & (distances < np.inf)
    if not (nearest > 0 and far.any()):
        return np.inf
    step = np.log(growth) / STEPS
    bins = ((np.log(distances[far]) - np.log(nearest)) / step).astype(np.intp)
    histogram = np.bincount(bins, None if weights is None else weights[far])
    counts = np.convolve(histogram, np.ones(STEPS))[STEPS - 1 :]
    later = np.append(np.maximum.accumulate(counts[::-1])[::-1], np.zeros(STEPS))[STEPS:]
    found = _rises(counts, later, errors)
    if not found.any():
        return np.inf
    first = int(found.argmax())
    risen = _rises(np.minimum.accumulate(counts[first:]), counts[first:], STANDARD_ERRORS)
    floor = first + np.flatnonzero(found[first : first + np.append(risen, True).argmax()])
    lowest = floor[counts[floor] == counts[floor].min()]
    return float(np.exp(np.log(nearest) + step * (lowest[len(lowest) // 2] + STEPS / 2)))


def _rises(before: Floats, after: Floats, errors: float) -> Mask:
    # The root of twice a count has a variance of 1/2, so the difference of two has a standard error of 1.
    return (after > RISE * before) & (np.sqrt(2 * after) - np.sqrt(2 * before) > errors)
