"""The check `fit`: a row that is far from the robust fit of its table, group or pixel.

The model scores such a row. The functions here say which of its cells is to blame.
"""

import numpy as np
from scipy import special

from .._kernels.block import Floats, Ints
from .._kernels.linalg import row_product
from .._noise.gaussian import Centre
from .base import Check, Faults, Findings, Rows


def find(rows: Rows) -> Findings:
    return Findings(rows.fit_scores(), rows.fit_faults)


def feature_faults(
    rows: Ints, x: Floats, residuals: Floats, coef: Floats, low: Floats, high: Floats
) -> Faults:
    """Blame a regression's feature that is outside `low` to `high`, if a value within would explain the row.

    Of several such features, it is the one that moves the fit most. `x` is (rows, features).
    """
    with np.errstate(all="ignore"):
        implied = x + residuals[:, None] / coef
        effects = np.abs((x - np.clip(x, low, high)) * coef)
        effects = np.where((implied > low) & (implied < high), effects, 0)
    blame = effects * (effects == effects.max(axis=1, keepdims=True, initial=0))
    return Faults.of(blame.T, rows, np.arange(x.shape[1]), x.T, implied.T).reasons()


def distance_faults(rows: Ints, x: Floats, fit: Centre, rate: float) -> Faults:
    """Blame the cell that is furthest from what the others predict, and all that are strange on their own."""
    with np.errstate(all="ignore"):
        z = np.clip(np.nan_to_num((x - fit.location) / fit.spread), -1e100, 1e100)
    sizes = np.abs(z)
    strange = sizes > -special.ndtri(rate / 2 / z.shape[1])
    blame, expected = np.where(strange, sizes, 0), np.broadcast_to(fit.location, x.shape)
    if fit.covariance is not None:
        diagonal = np.abs(np.diag(fit.precision))
        sizes = np.abs(row_product(z, fit.precision)) / np.sqrt(diagonal)
        others = np.where(strange, 0, z)
        expected = expected + fit.spread * (others - row_product(others, fit.precision) / diagonal)
    blame[np.arange(len(x)), sizes.argmax(axis=1)] = np.inf
    return Faults.of(blame.T, rows, np.arange(x.shape[1]), x.T, expected.T)


# It comes last, since it takes the blame for any outlier that no other check explains.
CHECK = Check("fit", find, order=100)
