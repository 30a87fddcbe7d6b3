"""Write a series' fit into its record."""

import math

from ..._kernels.block import Floats
from ..._kernels.compiling import compiled
from ..record import COEF, EXACT, FREEDOM, N_SAMPLES, OK, SCALE, SINGULAR, SPREAD, STATUS
from .reweighting import widening

# In an exact fit, a residual is rounding up to this many times the typical rounding.
EXACT_WITHIN = 8.0
# With few rows the refit partly inherits the raw fit's choice. This term keeps the intervals' coverage.
FEW_ROWS = 3.0
# A term takes part in a dependence if it has over this share of the largest part.
TAKES_PART = 1e-6


@compiled
def write_scale(
    record: Floats,
    terms: int,
    rank: int,
    count: int,
    variance: float,
    cut: float,
    floor: float,
    rounding: float,
    borrowed: int,
) -> float:
    """Write the status, and all about the noise. Returns the variance that gives the standard errors.

    `count` rows were kept, and have that `variance`. `cut` is its consistency factor, or 1 without trimming.
    A prior adds `borrowed` degrees of freedom.
    """
    is_exact, freedom = variance <= rounding * rounding, max(count - rank, 1) + borrowed
    record[STATUS], record[FREEDOM] = SINGULAR if rank < terms else EXACT if is_exact else OK, freedom
    if is_exact:
        record[SCALE], record[SPREAD] = 0.0, EXACT_WITHIN * rounding
        return 0.0
    record[SCALE] = math.sqrt(variance * cut)
    wider = widening(int(record[N_SAMPLES]) + borrowed, count + borrowed, rank)
    record[SPREAD] = math.sqrt(max(variance * cut, floor)) * wider
    # Rows cross the cutoff as the fit moves, which amplifies its error by the consistency factor.
    return variance * cut * cut * (1 + (FEW_ROWS + terms / 2) / freedom) if cut > 1 else variance


@compiled
def write_location(record: Floats, location: float, count: int, variance: float) -> None:
    """What the two functions below write, for the mean of `count` values without sigmas."""
    root = 1 / math.sqrt(count)
    record[COEF], record[COEF + 1] = location, math.sqrt(variance) * root
    record[COEF + 2], record[COEF + 3] = 0.0, root


@compiled
def write_leverage(record: Floats, centre: Floats, factor: Floats) -> None:
    """Write what gives leverages, and in place of the standard errors the variances for unit noise."""
    terms = factor.shape[1]
    errors, root = record[COEF + terms :], record[COEF + 3 * terms :]
    for j in range(terms):
        errors[j], record[COEF + 2 * terms + j] = 0.0, centre[j]
    for j in range(terms):  # row j of the factor's inverse
        row = root[j * (j + 1) // 2 :]
        at_zero = size = 0.0
        for k in range(j + 1):
            rest = 1.0 if k == j else 0.0
            for m in range(k, j):
                rest -= factor[j, m] * root[m * (m + 1) // 2 + k]
            row[k] = rest / factor[j, j]
            at_zero += row[k] * (-centre[k] if k else 1.0)
            size = max(size, abs(row[k] * factor[k, k]))
        for k in range(j + 1):
            part = row[k] if k else at_zero
            if factor[j, j] > 0:
                errors[k] += part * part
            elif abs(part * factor[k, k]) > TAKES_PART * size or k == j:
                errors[k] = math.nan


@compiled
def write_coefficients(record: Floats, coef: Floats, centre: Floats, variance: float) -> None:
    """Write the coefficients for uncentred terms, and their standard errors."""
    terms = len(coef)
    record[COEF] = coef[0] + centre[terms]
    for j in range(1, terms):
        record[COEF + j] = coef[j]
        record[COEF] -= coef[j] * centre[j]
    for j in range(COEF + terms, COEF + 2 * terms):
        record[j] = math.sqrt(variance * record[j])
