"""Least squares with one large category absorbed, as for fixed effects: solve within its levels first.

The category's part of the Gram matrix is diagonal, so the time is linear in its levels and not cubic.
"""

import numpy as np

from .block import Floats, Ints
from .linalg import factorise
from .moments import NEARLY_COLLINEAR, Moments


def absorbed_solve(moments: Moments, levels: Ints) -> tuple[Floats, int] | None:
    """`LeastSquares.solve` for the last column with an intercept, and the rank. None near a singularity.

    `levels` are the category's indicator columns, which the frame must leave as they are.
    """
    squares, last = np.diag(moments.products), len(moments.sums) - 1
    present = squares != 0
    present[last] = True
    others = np.setdiff1d(np.flatnonzero(present), levels)
    levels = levels[present[levels]]
    sums = moments.products[np.ix_(levels, others)]
    sums = np.vstack([sums, moments.sums[others] - sums.sum(axis=0)])  # the baseline comes last
    counts = np.append(squares[levels], moments.weight - squares[levels].sum())
    if moments.frame.shear is not None or counts.min() < NEARLY_COLLINEAR * moments.weight:
        return None
    means = sums / counts[:, None]
    within = moments.products[np.ix_(others, others)] - sums.T @ means
    sizes = np.abs(squares) + NEARLY_COLLINEAR * moments.weight * moments.frame.centre**2
    factor = factorise(within[:-1, :-1], NEARLY_COLLINEAR * sizes[others[:-1]])
    if len(factor.dependent):
        return None
    slopes = factor.solve(within[:-1, -1])
    heights, centre = means[:, -1] - means[:, :-1] @ slopes, moments.frame.centre
    step = np.zeros(last + 1)
    step[others[:-1]], step[levels] = slopes, heights[:-1] - heights[-1]
    step[-1] = heights[-1] + centre[-1] - centre[others[:-1]] @ slopes
    return step, len(slopes) + len(counts)
