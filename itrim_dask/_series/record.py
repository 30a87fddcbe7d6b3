"""The fit of one series, as a row of floats. Saved fits hold these rows, so the layout is a stored format."""

import numpy as np
from scipy import special

from .._kernels.block import Floats, Mask

STATUSES = ("ok", "too_few_values", "singular", "exact_fit")
OK, TOO_FEW, SINGULAR, EXACT = range(len(STATUSES))

STATUS = 0
N_SAMPLES = 1
SCALE = 2
"""The standard deviation of the sound values' noise. 0 if they lie on the fit, up to rounding."""
SPREAD = 3
"""What a residual is judged by: the scale, widened in a short series. For an exact fit, the rounding."""
FREEDOM = 4
"""The degrees of freedom of the scale."""
N_OUTLIERS = 5
COEF = 6
"""From here on, a number for each term, three times: the coefficients, their standard errors, and a centre.

Then the rows of a lower triangle R, with which the leverage of the terms x is |R (x - centre)|².
Then each term's inflation: the factor by which the residuals' correlation multiplies its variance.
"""
CORRELATION = -1
"""The correlation of each kept residual with the next. NaN if the rows have no order, or no noise."""


def width(terms: int) -> int:
    return COEF + 4 * terms + terms * (terms + 1) // 2 + 1


def inflations(terms: int) -> slice:
    return slice(CORRELATION - terms, CORRELATION)


def without_intercept(terms: int) -> Mask:
    """Mark the fields that make up the record of the other terms alone."""
    others, triangle = np.arange(terms) > 0, np.tril_indices(terms)[1] > 0
    return np.concatenate([[True] * COEF, others, others, others, triangle, others, [True]])


def widened(records: Floats, terms: int) -> Floats:
    """Return stored records in today's layout. Those of format 1 lack the inflations and the correlation."""
    lacking = np.full((*records.shape[:-1], width(terms) - records.shape[-1]), np.nan)
    return np.concatenate([records, lacking], axis=-1)


def p_values(records: Floats, terms: int) -> Floats:
    """Return the two-sided p-value of each coefficient being 0, for records along the last axis.

    An inflation that was estimated is uncertain, and so costs degrees of freedom (Satterthwaite's rule).
    """
    (coef, errors), inflation = estimates(records, terms), records[..., inflations(terms)]
    n, freedom, correlation = (records[..., at, None] for at in (N_SAMPLES, FREEDOM, CORRELATION))
    doubt = np.where(np.isnan(correlation), 0, 2 * inflation / np.minimum(freedom, n))
    t = np.abs(coef) / np.where(errors > 0, errors * np.sqrt(inflation), np.nan)
    return 2 * special.stdtr(np.maximum(1 / (1 / freedom + doubt), 1), -t)


def estimates(records: Floats, terms: int) -> tuple[Floats, Floats]:
    """The coefficients and their standard errors, for records along the last axis.

    A coefficient that the data does not determine is NaN here. Its record has one of the values that fit.
    """
    errors = records[..., COEF + terms : COEF + 2 * terms]
    return np.where(np.isnan(errors), np.nan, records[..., COEF : COEF + terms]), errors


def central_values(records: Floats, terms: int) -> Floats:
    """Return the fitted value at the centre of the terms."""
    coef, centres = records[:, COEF + 1 : COEF + terms], records[:, COEF + 2 * terms + 1 : COEF + 3 * terms]
    return records[:, COEF] + (coef * centres).sum(axis=1)


def ranges(records: Floats, terms: int) -> tuple[Floats, Floats]:
    """Return the centre and the spread of each term but the intercept, and then of the target.

    The spread is taken about the centre, among the kept rows. It is NaN where the record does not tell it.
    """
    coef, centres = records[:, COEF + 1 : COEF + terms], records[:, COEF + 2 * terms + 1 : COEF + 3 * terms]
    # The Gram matrix is L Lᵀ, and a record holds the inverse of L.
    roots = np.zeros((len(records), terms, terms))
    roots[:, *np.tril_indices(terms)] = records[
        :, COEF + 3 * terms : COEF + 3 * terms + terms * (terms + 1) // 2
    ]
    known = np.isfinite(roots).all(axis=(1, 2)) & (np.einsum("nii->ni", roots) != 0).all(axis=1)
    factors = np.full(roots.shape, np.nan)
    factors[known] = np.linalg.inv(roots[known])
    with np.errstate(all="ignore"):
        spreads = np.linalg.norm(factors[:, 1:], axis=2) / np.abs(factors[:, :1, 0])
        centre = central_values(records, terms)
        spread = records[:, SCALE] + np.abs(coef * spreads).sum(axis=1)
    return np.column_stack([centres, centre]), np.column_stack([spreads, spread])
