"""What Gaussian rows look like after trimming, and the scale of the rows that are not outliers."""

import numpy as np
from scipy import special

from .block import Floats

# Reweighting keeps the rows within this quantile of the clean ones: 2.5 sigma for a residual.
PLAUSIBLE = 0.9876
# The law of the mean's distances is fitted by two moments, which outliers move more: cut nearer.
BULK = 0.975
MOST_STEPS = 200
# A sound law's rows depart from it by less than this in their distribution function, even with 40% of
# wider rows mixed in. Such clusters in skewed and curved tables measured 0.036 to 0.24.
MISFIT = 0.03
# Rows stand apart when, between the cutoff and this tail probability, lie under so many for each row inside.
SHOULDER_TAIL, SHOULDER = 1e-5, 0.06
# Limits on the fitted degrees of freedom, for rows nearly all at the centre or all equally far from it.
FREEDOM_RANGE = (0.1, 1e12)
# Beyond this many, a chi-square is nearly normal, and its third moment loses its digits.
MOST_SKEWED_FREEDOM = 1e4
# Skew within this many standard errors of the plain law's is put down to chance.
SKEW_ERRORS = 2.0


def chi2_quantile(freedom: float, probability: float) -> float:
    return 2 * float(special.gammaincinv(freedom / 2, probability))


def chi2_share(freedom: float, value: float) -> float:
    return float(special.gammainc(freedom / 2, value / 2))


def consistency(dimensions: int, cutoff: float) -> float:
    """Return the variance of Gaussian rows over that of those with a squared distance up to `cutoff`."""
    if not dimensions:
        return 1.0
    return chi2_share(dimensions, cutoff) / chi2_share(dimensions + 2, cutoff)


def trimmed_consistency(dimensions: int, share: float) -> float:
    """Return the `consistency` for keeping the nearest `share` of the rows."""
    return consistency(dimensions, chi2_quantile(dimensions, share))


def distance_quantile(dimensions: int, freedom: float, tail: float) -> float:
    """The squared distance that a Gaussian row exceeds with probability `tail`, when the scale
    was estimated with `freedom` degrees of freedom: Student's t for one dimension, else Hotelling's."""
    if not dimensions:
        return 0.0
    rest = max(freedom - dimensions + 1, 1.0)
    beta = float(special.betainccinv(dimensions / 2, rest / 2, tail))
    return max(freedom, 1.0) * beta / float(special.betaincinv(rest / 2, dimensions / 2, tail))


def ran_away(ratios: Floats, counts: Floats, freedom: float, share: float) -> bool:
    """Whether an iterated scale has shrunk onto a small cluster within skewed or curved data.

    `ratios` are the losses over their fitted mean, in ascending order, and should follow a chi-square law
    with this `freedom`. Keeping less than `share` of the rows is right if more are bad than alpha allows.
    But then the rows inside the cutoff follow the law, or the others stand apart from them.
    """
    with np.errstate(over="ignore"):
        probabilities = special.gammainc(freedom / 2, ratios * (freedom / 2))
    inside = probabilities <= PLAUSIBLE
    count = counts[inside].sum()
    if not 0 < count < share * counts.sum():
        return False
    shoulder = counts[~inside & (probabilities <= 1 - SHOULDER_TAIL)].sum() / count
    observed = (np.cumsum(counts) - counts / 2)[inside] / count
    misfit = np.abs(observed - probabilities[inside] / PLAUSIBLE).max()
    rows = count / counts.min()  # counts scaled up from a sample tell no more than the sample
    return bool(shoulder > SHOULDER and misfit > max(MISFIT, 1.36 / rows**0.5))  # Kolmogorov's 5% point


def fit_chi2(
    losses: Floats, counts: Floats, threshold: float, share: float, steps: int = MOST_STEPS
) -> tuple[float, float]:
    """Return the mean and degrees of freedom of the scaled chi-square law that fits the bulk of the losses.

    Starts from the kept rows (`share` of all, with losses up to `threshold`), and matches two
    moments of the losses within the bulk to those of the law cut at the same place.
    """
    cutoff, cut_share = threshold, min(share, BULK)
    mean, freedom = threshold, 2.0
    for step in range(steps):
        inside = losses <= max(cutoff, losses[0])
        ratios, weights = losses[inside] / threshold, counts[inside] / counts[inside].sum()
        first = float(weights @ ratios)
        if not first or (step and len(ratios) == 1):  # in rounded data the bulk can shrink onto ties
            break
        freedom = _freedom_for(float(weights @ (ratios / first - 1) ** 2), cut_share)
        mean = threshold * first * cut_share / chi2_share(freedom + 2, chi2_quantile(freedom, cut_share))
        previous, cutoff, cut_share = cutoff, mean * chi2_quantile(freedom, BULK) / freedom, BULK
        if cutoff == previous:
            break
    return mean, freedom


def _freedom_for(variation: float, cut_share: float) -> float:
    """Find the freedom at which a chi-square, cut at `cut_share`, has this squared variation coefficient."""
    low, high = FREEDOM_RANGE
    freedom = float(np.clip(2 / max(variation, 1 / high), low, high))
    for _ in range(30):
        k = min(freedom, 1e6)  # beyond it the law is normal, and the shares below lose their digits
        cut = chi2_quantile(k, cut_share)
        cut_variation = (1 + 2 / k) * cut_share * chi2_share(k + 4, cut) / chi2_share(k + 2, cut) ** 2 - 1
        previous, freedom = freedom, float(np.clip(k * cut_variation / max(variation, 1 / high), low, high))
        if abs(freedom - previous) < 1e-9 * freedom:
            break
    return freedom


def fit_shift(losses: Floats, counts: Floats, mean: float, freedom: float) -> tuple[float, float, float]:
    """Return the mean, degrees of freedom and shift of a chi-square law that also has the bulk's skew.

    When columns are correlated, a few directions make the tail, and the others add nearly a constant.
    `mean` and `freedom` come from `fit_chi2`, and stand unless the bulk is plainly more skewed.
    """
    plain = fitted = mean, freedom, 0.0
    with np.errstate(over="ignore"):
        ratios, cutoff = losses / mean, chi2_quantile(freedom, BULK) / freedom
    for _ in range(MOST_STEPS):
        inside = ratios <= cutoff
        if np.count_nonzero(inside) < 3:
            return plain
        values, weights = ratios[inside], counts[inside] / counts[inside].sum()
        first = float(weights @ values)
        deviation = float(weights @ (values - first) ** 2) ** 0.5
        if not deviation:
            return plain
        rows = 1 / weights.min()  # counts scaled up from a sample tell no more than the sample
        skew = float(weights @ ((values - first) / deviation) ** 3) - SKEW_ERRORS * (6 / rows) ** 0.5
        most = min(_freedom_for((deviation / first) ** 2, BULK), MOST_SKEWED_FREEDOM)
        if most <= 1 or skew <= _bulk_moments(most)[2]:
            return plain
        freedom = _freedom_with_skew(skew, most)
        unit_first, unit_deviation, _ = _bulk_moments(freedom)
        scale = deviation / unit_deviation
        shift = first - scale * unit_first
        fitted = mean * (shift + scale * freedom), freedom, mean * shift
        cutoff = shift + scale * chi2_quantile(freedom, BULK)
        if np.array_equal(ratios <= cutoff, inside):
            break
    return fitted


def _bulk_moments(freedom: float) -> tuple[float, float, float]:
    """Return the mean, deviation and skewness of a chi-square cut at its `BULK` quantile."""
    cut, orders = chi2_quantile(freedom, BULK), np.arange(3)
    shares = special.gammainc(freedom / 2 + orders + 1, cut / 2) / BULK
    first, second, third = map(float, np.cumprod(freedom + 2 * orders) * shares)
    variance = second - first**2
    return first, variance**0.5, (third - 3 * first * variance - first**3) / variance**1.5


def _freedom_with_skew(skew: float, most: float) -> float:
    """Find the freedom with this skew. It is at least 1, as for rows that vary in one direction alone."""
    from scipy.optimize import brentq  # here, so that workers do not import it

    if skew >= _bulk_moments(1.0)[2]:
        return 1.0
    return float(brentq(lambda freedom: _bulk_moments(freedom)[2] - skew, 1.0, most))


def wilson_hilferty(ratio: Floats, freedom: float) -> Floats:
    """Turn a chi-square variable over its mean into a nearly standard normal one."""
    variance = 2 / (9 * freedom)
    return (np.cbrt(ratio) - 1 + variance) / np.sqrt(variance)
