"""The fit of one series, as a row of floats. Saved fits hold these rows, so the layout is a stored format."""

import numpy as np

from .._kernels.block import Floats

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
"""


def width(terms: int) -> int:
    return COEF + 3 * terms + terms * (terms + 1) // 2


def estimates(records: Floats, terms: int) -> tuple[Floats, Floats]:
    """The coefficients and their standard errors, for records along the last axis.

    A coefficient that the data does not determine is NaN here. Its record has one of the values that fit.
    """
    errors = records[..., COEF + terms : COEF + 2 * terms]
    return np.where(np.isnan(errors), np.nan, records[..., COEF : COEF + terms]), errors
