"""The standard errors of a location that alpha="auto" found."""

from typing import Any

import numpy as np

from .._engine.auto.weighing import deviations_of
from .._engine.fit import Fit
from .._kernels.block import Floats
from .._kernels.calibration import PLAUSIBLE, chi2_quantile, consistency
from .._losses.base import AnyLoss

MOST_VALUES, LEAST_ROWS = 1_000_000, 50


def location_errors(loss: AnyLoss, result: Fit) -> Floats:
    """The error's variance, which all rows give, shared out among the columns as the sample's losses are."""
    rows = result.subsample.at_most(max(LEAST_ROWS, MOST_VALUES // loss.width))
    last, weighted = result.weighted or result.final, result.weighted
    estimate: Any = last.estimate
    losses = estimate.losses(rows.x, rows.y)
    if weighted:
        weights = weighted.weights.of(deviations_of(estimate, rows, weighted.fences))[0]
        variance = weighted.error_variance
    else:
        weights = result.final.threshold.covers(losses, rows.number).astype(np.float64)
        amplified = consistency(loss.dimensions, chi2_quantile(loss.dimensions, PLAUSIBLE))
        variance = loss.total(last.moments, estimate) / max(result.final.count - 1, 1) * amplified**2
    x, losses, weights = rows.dense[weights > 0], losses[weights > 0], weights[weights > 0] ** 2
    residuals = (x[:, -loss.dimensions :] - estimate.location) * (x[:, :1] if loss.has_sigma else 1)
    shares = weights @ np.square(residuals) / (weights @ losses or 1.0)
    return np.sqrt(variance / last.moments.weight * shares)
