"""Tell whether a fit describes its series: its residuals must be about independent from step to step."""

import math

from ..._kernels.block import Floats
from ..._kernels.compiling import compiled
from .habits import STAY, USUAL_CUTOFF, VISITS

# Residuals wander if their correlation is above this, and above this many of its standard errors.
CORRELATION, ERRORS = 0.35, 3.2
# In a run of far residuals, a flood's have more than this correlation, and an offset's are noise.
SMOOTH = 0.6
# Many runs that hold this share of the values are a second state, as of a machine that is on or off.
STATE = 0.15


@compiled
def _sums(deviates: Floats, limit: float) -> tuple[float, float, int]:
    """Return the sums that give von Neumann's ratio, over the pairs of neighbours within `limit` of 0."""
    total = squares = changes = 0.0
    pairs = 0
    for i in range(len(deviates) - 1):
        is_kept = (abs(deviates[i]) < limit) & (abs(deviates[i + 1]) < limit)
        a, b = deviates[i] if is_kept else 0.0, deviates[i + 1] if is_kept else 0.0
        total, squares, changes = total + a + b, squares + a * a + b * b, changes + (a - b) * (a - b)
        pairs += is_kept
    return changes, squares - total * total / max(2 * pairs, 1), pairs


@compiled
def _excess(changes: float, squares: float, pairs: int, least: float) -> float:
    return (1 - changes / squares) / max(least, ERRORS / math.sqrt(pairs)) if squares > 0 else 0.0


@compiled
def clustering(deviates: Floats) -> float:
    """Do as `wander` does for an exact fit, by how often a value that is off it follows another."""
    off = pairs = 0
    for i in range(len(deviates) - 1):
        off += abs(deviates[i]) == math.inf
        pairs += (abs(deviates[i]) == math.inf) & (abs(deviates[i + 1]) == math.inf)
    return (pairs - 1) / max(off, 1) / CORRELATION


@compiled
def wander(deviates: Floats) -> float:
    """Return the correlation of neighbouring residuals, as a multiple of the most that is allowed."""
    changes, squares, pairs = _sums(deviates, USUAL_CUTOFF)
    kept = _excess(changes, squares, pairs, CORRELATION)
    changes, squares, pairs, first, visits = 0.0, 0.0, 0, 0, 0
    for i in range(len(deviates) + 1):
        if i == len(deviates) or not abs(deviates[i]) >= USUAL_CUTOFF:
            if i - first >= STAY:
                visits += 1
                own = _sums(deviates[first:i], math.inf)
                changes, squares, pairs = changes + own[0], squares + own[1], pairs + own[2]
            first = i + 1
    has_states = visits >= VISITS and pairs > STATE * len(deviates)
    return math.inf if has_states else max(kept, _excess(changes, squares, pairs, SMOOTH))
