"""Least squares with one large category absorbed, as for fixed effects: solve within its levels first.

The category's part of the Gram matrix is diagonal, so the time is linear in its levels and not cubic.
"""

from dataclasses import dataclass

import numpy as np

from .block import Floats, Ints
from .linalg import COLLINEAR, Factor, factorise, square_norms
from .moments import NEARLY_COLLINEAR, Moments


@dataclass(frozen=True)
class Absorbed:
    """The normal equations for the last column of some moments, with an intercept."""

    centre: Floats
    levels: Ints
    """The category's indicator columns that some row has, but for the baseline."""
    others: Ints
    """The other features that are not all zero."""
    counts: Floats
    """The weight of each level, and last of the baseline."""
    means: Floats
    """For each of those, the means of the other features and of the last column."""
    factor: Factor
    """The factorised scatter of the other features within the levels."""
    slopes: Floats

    @property
    def rank(self) -> int:
        return len(self.others) + len(self.counts)

    def solution(self) -> Floats:
        """Return the coefficients, with the intercept last, as `LeastSquares.solve` does."""
        heights, step = self.means[:, -1] - self.means[:, :-1] @ self.slopes, np.zeros(len(self.centre))
        step[self.others], step[self.levels] = self.slopes, heights[:-1] - heights[-1]
        step[-1] = heights[-1] + self.centre[-1] - self.centre[self.others] @ self.slopes
        return step

    def unit_errors(self) -> Floats:
        """Return the standard errors for noise of variance 1. A level's mean is independent of the slopes."""
        means, whiten, variances = self.means[:, :-1], self.factor.whiten, np.full(len(self.centre), np.nan)
        variances[self.others] = square_norms(whiten)
        variances[self.levels] = square_norms((means[:-1] - means[-1]) @ whiten) + 1 / self.counts[:-1]
        variances[-1] = np.sum(((means[-1] + self.centre[self.others]) @ whiten) ** 2)
        variances[[*self.levels, -1]] += 1 / self.counts[-1]
        return np.sqrt(variances)


def absorb(moments: Moments, levels: Ints) -> Absorbed | None:
    """Absorb the indicator columns `levels`, which the frame must leave as they are.

    Return None near a singularity.
    """
    squares, least = moments.products.diagonal(), NEARLY_COLLINEAR * moments.weight
    present = np.append(squares[:-1] != 0, True)
    others = np.setdiff1d(np.flatnonzero(present), levels, assume_unique=True)
    levels = levels[present[levels]]
    if abs(moments.weight - squares[levels].sum()) < COLLINEAR * moments.weight:
        levels = levels[:-1]  # no row has the baseline, so the last level takes its place
    lines = moments.lines(others)
    sums = lines[:, levels].T
    sums = np.vstack([sums, moments.sums[others] - sums.sum(axis=0)])
    counts = np.append(squares[levels], moments.weight - squares[levels].sum())
    if moments.frame.shear is not None or counts.min() < least:
        return None
    means = sums / counts[:, None]
    within = lines[:, others] - sums.T @ means
    sizes = np.abs(squares) + least * moments.frame.centre**2
    factor = factorise(within[:-1, :-1], NEARLY_COLLINEAR * sizes[others[:-1]])
    if len(factor.dependent):
        return None
    slopes = factor.solve(within[:-1, -1])
    return Absorbed(moments.frame.centre, levels, others[:-1], counts, means, factor, slopes)
