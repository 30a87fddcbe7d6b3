"""Quantiles of Student's t, as tables that the kernel can look up."""

from functools import lru_cache

import numpy as np
from scipy import special

from .._kernels.block import Floats

# With more degrees of freedom, t is within 0.1% of the normal law.
MOST_FREEDOM = 2048


@lru_cache(maxsize=8)
def students(tails: tuple[float, ...]) -> Floats:
    """For each two-sided tail, Student's t by degrees of freedom."""
    freedom = np.maximum(np.arange(MOST_FREEDOM + 1), 1)
    return -special.stdtrit(freedom, np.array(tails)[:, None] / 2)
