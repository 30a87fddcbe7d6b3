"""The standard errors of a location that alpha="auto" found."""

from typing import Any

import numpy as np

from .._engine.auto.weighing import LEAST_SLOPE, deviations_of
from .._engine.fit import Fit
from .._kernels.block import Floats
from .._kernels.calibration import PLAUSIBLE, chi2_quantile, consistency
from .._losses.base import AnyLoss

MOST_VALUES, LEAST_ROWS = 1_000_000, 50


def location_errors(loss: AnyLoss, result: Fit) -> Floats:
    """Huber's sandwich for each column, from the sample."""
    rows = result.subsample.at_most(max(LEAST_ROWS, MOST_VALUES // loss.width))
    estimate: Any = (result.weighted or result.final).estimate
    distances = deviations_of(estimate, rows, result.weighted.fences if result.weighted else [])
    if result.weighted:
        (weights, bends), spare = result.weighted.weights.of(distances), result.weighted.few_rows
    else:
        kept = result.final.threshold.covers(estimate.losses(rows.x, rows.y), rows.number)
        weights, bends, count = kept.astype(np.float64), np.zeros(len(rows)), result.final.count
        spare = (
            count
            / max(count - 1, 1)
            * consistency(loss.dimensions, chi2_quantile(loss.dimensions, PLAUSIBLE)) ** 2
        )
    used = weights > 0
    weights, bends, distances = weights[used], bends[used], distances[used]
    x = rows.dense[used]
    precisions = np.square(x[:, 0]) if loss.has_sigma else np.ones(len(x))
    squares = np.square(x[:, -loss.dimensions :] - estimate.location) * precisions[:, None]
    # A row's weight falls as the location moves away from it, the more so in the columns where it is far.
    shares = 1 / estimate.rank if estimate.rank else squares / np.maximum(distances**2, 1e-300)[:, None]
    total = weights @ precisions
    slopes = total - (bends * precisions) @ np.broadcast_to(shares, squares.shape)
    pulls = (weights**2 * precisions) @ squares * spare * len(rows) / result.n
    return np.sqrt(pulls) / np.maximum(slopes, LEAST_SLOPE * total)
