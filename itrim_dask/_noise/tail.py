"""One tail of a law: a generalised Pareto law over a threshold (Pickands, 1975), fitted so that faults
in the tail do not widen it.

The fit is Bayesian, on a grid of scales and shapes. Averaging over the grid widens the tail of a small
sample by as much as it is in doubt.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._kernels.block import Floats


@dataclass(frozen=True)
class TailPrior:
    """What is assumed of a tail. Shares are of all values, were the two sides equal."""

    shapes: tuple[float, ...]
    """Above the least shape. 0 is an exponential tail, and 1/3 that of Student's t with 3 degrees."""
    fitted_share: float
    censored_share: float
    """The outermost values are counted, but their sizes are not believed."""
    censored_rows: int


COLUMN_TAIL = TailPrior((0, 0.05, 0.1, 0.15, 0.2, 0.27, 0.35, 0.45, 0.6, 0.8, 1.0, 1.3), 0.2, 0.02, 0)
# Normal scores have no heavy tails of their own, so a heavy tail in their residuals is made of faults.
RELATION_TAIL = TailPrior((0, 0.05), 0.25, 0.03, 20)

# The prior of the shape is Student's t with this scale and these degrees of freedom.
SHAPE_SCALE, SHAPE_FREEDOM = 0.05, 6
# Shares of all values that may be faults, and their prior odds. Their sizes spread evenly over this many
# powers of e.
FAULT_SHARES, FAULT_ODDS = np.array([3e-6, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2]), np.array([5, 1, 1, 1, 1, 1])
FAULT_SPAN = 7.0
MOST_FAULTS, MOST_CENSORED = 0.4, 0.14
# Heaped and capped values can make the outermost ones equal. The scale is at least this share of the side's.
LEAST_SCALE = 0.2
# A rare value is not thereby wrong: no threshold counts as rarer than this.
LEAST_CHANCE = 0.01
# In units of the scale: where the likelihood counts values, and where the result is tabulated.
_BINS = np.append(0, np.geomspace(0.25, 2000, 27))
_KNOTS = np.append([0.5, 1, 2, 3, 4.5, 6.5, 9, 12, 17, 25, 40, 80, 300], [1e4, 1e8, 1e30])


def fit_tail(
    distances: Floats, n: int, spread: float, step: float, least_shape: float, prior: TailPrior
) -> tuple[Floats, Floats]:
    """Distances from the median and their normal deviates, from the threshold outwards.

    `distances` are those of one side, sorted, out of `n` values. `spread` stands in if there are too
    few, and `step` is the resolution of the values.
    """
    side = len(distances)
    wanted = int(min(side / 2, max(3 * np.sqrt(2 * side), 2 * side * prior.fitted_share)))
    threshold = float(distances[-wanted - 1]) if side else 0.0
    excess = distances[np.searchsorted(distances, threshold, side="right") :] - threshold
    if side >= 4:
        spread = float(np.minimum(distances, distances[int(0.85 * side)]).mean())
    least = max(LEAST_SCALE * spread, step / 2)
    unit = max(float(excess[len(excess) // 2]) / np.log(2) if len(excess) >= 5 else spread, least)

    doubt = min(1.2, 0.15 + 4 / np.sqrt(len(excess) + 1))
    scales = np.maximum(np.exp(np.linspace(-doubt, doubt, 17)), least / unit)[:, None]
    above_least = np.array(prior.shapes)
    shapes = np.maximum(least_shape + above_least, 1e-6)
    censored = int(min(max(2 * side * prior.censored_share, prior.censored_rows), MOST_CENSORED * side))
    weights = (
        _likelihood(excess / unit, censored, threshold / unit, n, scales, shapes)
        + np.log(np.gradient(above_least))
        - (SHAPE_FREEDOM + 1) / 2 * np.log1p((above_least / SHAPE_SCALE) ** 2 / SHAPE_FREEDOM)
        - np.log(scales * (unit / max(0.6 * spread, least))) ** 2 / 2
    )
    weights -= _log_sum(weights.ravel())
    survival = _log_sum((weights[..., None] + _log_survival(_KNOTS, scales, shapes)).reshape(-1, len(_KNOTS)))
    chances = np.log(max(len(excess) / n, LEAST_CHANCE)) + np.append(0, survival)
    return threshold + unit * np.append(0, _KNOTS), -special.ndtri_exp(chances)


def _log_survival(excess: Floats, scales: Floats, shapes: Floats) -> Floats:
    """With the axes scale, shape and excess."""
    return -np.log1p(shapes[:, None] * excess / scales[..., None]) / shapes[:, None]


def _likelihood(
    excess: Floats, censored: int, threshold: float, n: int, scales: Floats, shapes: Floats
) -> Floats:
    """The log likelihood of each scale and shape, with an unknown share of faults among the values."""
    edges = _BINS
    if censored and len(excess) > censored + 3:
        last = min(excess[-censored - 1], _BINS[-1])
        edges = np.append(edges[edges < 0.9 * last], last * (1 + 1e-6))
    counts = np.diff(np.searchsorted(excess, edges), append=len(excess))
    sound = -np.diff(np.exp(_log_survival(edges, scales, shapes)), append=0)
    beyond = np.maximum(1 - np.log1p(edges / (threshold + 1)) / FAULT_SPAN, 0.1)
    faulty = 1e-3 - np.diff(beyond, append=0)
    shares = np.minimum(FAULT_SHARES * n / max(len(excess), 1), MOST_FAULTS)[:, None, None, None]
    chances = (1 - shares) * sound + shares * faulty / faulty.sum()
    return _log_sum((np.log(chances) * counts).sum(axis=-1) + np.log(FAULT_ODDS)[:, None, None])


def _log_sum(logs: Floats) -> Floats:
    top = logs.max(axis=0)
    return top + np.log(np.exp(logs - top).sum(axis=0))
