"""The last step of alpha="auto": if the kept rows differ in their noise, weight them by its law.

The law is a mixture of a narrow and a wide Gaussian, fitted by EM together with the coefficients.
A short series cannot tell more components apart.
"""

import math

from ..._kernels.block import Floats
from ..._kernels.compiling import compiled
from .algebra import BEST_WEIGHT, LOSS, RESIDUAL, WEIGHT, copy, refit, take_losses

LEAST_ROWS, LEAST_ROWS_PER_TERM = 30, 8
# Geary's ratio of the mean deviation to the standard one: for Gaussian rows, and its error times root n.
GEARY, GEARY_ERROR = 0.80, 0.21
MOST_ROUNDS = 40
SETTLED = 1e-2
# The narrow variance is at least this share of the whole, or a few rows on the fit would take all the weight.
NARROWEST = 1e-4


@compiled
def may_be_mixture(count: int, terms: int) -> bool:
    return count >= max(LEAST_ROWS, LEAST_ROWS_PER_TERM * terms)


@compiled
def is_peaked(mean_deviation: float, variance: float, count: int) -> bool:
    """Whether `count` residuals have a sharper peak and longer tails than Gaussian ones."""
    return mean_deviation < (GEARY - 2.5 * GEARY_ERROR / math.sqrt(count)) * math.sqrt(variance)


@compiled
def kept_deviation(work: Floats, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += abs(work[RESIDUAL, i]) * work[WEIGHT, i]
    return total


@compiled
def weigh_by_noise(
    data: Floats,
    n: int,
    count: int,
    estimates: Floats,
    work: Floats,
    factor: Floats,
    variance: float,
    floor: float,
) -> float:
    """Move `estimates[0]` to the mixture's fit, if the data bears the mixture out.

    Returns the variance that gives its standard errors in place of the noise's, or 0 if nothing moved.
    """
    best, coef = estimates[0], estimates[1]
    copy(best, coef, len(best))
    copy(work[WEIGHT], work[BEST_WEIGHT], n)
    floor = max(floor, NARROWEST * variance)
    share, narrow, wide = 0.5, max(variance / 5, floor), max(2 * variance, floor)
    likelihood, effective = -math.inf, 0.0
    for _ in range(MOST_ROUNDS):
        before = likelihood
        likelihood, effective, share, narrow, wide = _expect(work, n, count, share, narrow, wide)
        narrow, wide = max(narrow, floor), max(wide, floor)
        if not (likelihood > before + SETTLED and 0 < share < 1):
            break
        refit(data, n, coef, work, factor)
    # Schwarz's criterion, for two more parameters
    gain = likelihood + count * (math.log(variance) + 1) / 2 - math.log(count)
    is_better = gain > 0 and 0 < effective < variance and share * count > 3 * len(coef)
    if is_better:
        copy(coef, best, len(best))
    take_losses(data, n, best, work)
    copy(work[BEST_WEIGHT], work[WEIGHT], n)
    return effective * count / (count - len(coef) - 2) if is_better else 0.0


@compiled
def _expect(
    work: Floats, n: int, count: int, share: float, narrow: float, wide: float
) -> tuple[float, float, float, float, float]:
    """Weight each kept row by its expected precision.

    Returns the log likelihood, the sandwich variance of that weighting, and the next share and variances.
    """
    odds, gap = share / (1 - share) * math.sqrt(wide / narrow), 1 / narrow - 1 / wide
    likelihood = count * (math.log(1 - share) - math.log(wide) / 2)
    members = near = total = pull = slope = 0.0
    for i in range(n):
        if work[BEST_WEIGHT, i] != 0:
            loss = work[LOSS, i]
            ratio = odds * math.exp(-loss * gap / 2)
            member = ratio / (1 + ratio)
            weight = work[WEIGHT, i] = 1 / wide + member * gap
            likelihood += math.log(1 + ratio) - loss / (2 * wide)
            members, near, total = members + member, near + member * loss, total + loss
            pull += weight * weight * loss
            slope += weight - member * (1 - member) * gap * gap * loss
    effective = count * pull / (slope * slope)
    return likelihood, effective, members / count, near / members, (total - near) / (count - members)
