"""What the series have in common of their noise, which short ones borrow: limma's prior (Smyth, 2004).

The variances are taken to follow a scaled inverse chi-square law. A series' own estimate over the law's
scale then follows Fisher's F, with the series' and the law's degrees of freedom.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from .._kernels.block import Floats, Mask
from . import record

# A series is short with up to this many more values than terms. With more, Student's t is under 4.5 at
# the usual rate, so borrowing would gain little.
SHORT = 10
# Fewer series cannot show how far their scales agree.
LEAST_SERIES = 8
# The prior's degrees of freedom are one of these. Under 1 it gets no weight.
FREEDOMS = np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 50])
# Of those whose log likelihood is within this of the best, which is a 95% interval, the least is taken.
DOUBT = 2.0
# Logs of variances are counted in bins of this width, and the prior's is sought this many bins each way.
BIN, REACH = 0.04, 100
# The density of the logs of variances that follow no law, as of a pixel that is hit twice: 2% over 20 units.
STRAY = 0.001
# A series contradicts the prior if its variance is in these tails. A false alarm is worse than a miss.
QUIET, NOISY = 1e-4, 0.01
# The trials settle within this many rounds.
ROUNDS = 4
# If this share of the series fit exactly, equal values are no accident. It is also the quantile of
# the variances that stands in for an accidental 0 where the scales differ widely.
MOST = 0.9
# Series whose centre is this many interquartile ranges beyond the quartiles, as stars are above the sky,
# often have other noise. They get a prior of their own if there are this many on a side.
FAR_OUT, LEAST_APART = 3.0, 30


class Prior(NamedTuple):
    variance: float
    freedom: int
    is_trial: bool = False
    """In a trial the prior chooses the kept rows, and records get the variance of those rows alone."""
    low: float = -np.inf
    high: float = np.inf
    """The prior is for the series whose median is from `low` up to `high`."""

    def bounds(self) -> Floats:
        """Return the least and the greatest variance that agree with this, by degrees of freedom."""
        if not self.freedom:
            return np.array([[0.0] * 2, [np.inf] * 2])
        tails = np.array([[QUIET], [1 - NOISY]])
        return self.variance * special.fdtri(np.arange(2 * SHORT).clip(1), self.freedom, tails)


def is_short(records: Floats, terms: int) -> Mask:
    """Tell which of these records, along the last axis, are of short series that have a fit."""
    return (records[..., record.N_SAMPLES] <= terms + SHORT) & (records[..., record.FREEDOM] > 0)


def learn_priors(records: Floats, terms: int, refit: Callable[[Sequence[Prior]], Floats]) -> list[Prior]:
    """Learn from the series' own fits, in any order. `refit` gives the same series' records under priors."""
    if not (common := _learn(records, lambda prior: refit([prior]))) or not common.freedom:
        return [common] if common else []
    centres = record.central_values(refit([common]), terms)
    lower, upper = np.nanquantile(centres, [0.25, 0.75])
    reach = FAR_OUT * (upper - lower)
    low, high = float(lower - reach), float(upper + reach)
    low = low if (centres < low).sum() >= LEAST_APART else -np.inf
    high = high if (centres >= high).sum() >= LEAST_APART else np.inf

    def apart(low: float, high: float) -> Prior | None:
        own = (centres >= low) & (centres < high)
        found = _learn(records[own], lambda prior: refit([prior])[own]) if own.any() else None
        return found and found._replace(low=low, high=high)

    return list(filter(None, [apart(-np.inf, low), common._replace(low=low, high=high), apart(high, np.inf)]))


def _learn(records: Floats, refit: Callable[[Prior], Floats]) -> Prior | None:
    """Return one prior for these series, or None if there is no noise to learn.

    A fault hides in the scale of a short series, and would pass for a difference between series. So the
    first trial takes all scales as equal, and each leaves out what the prior so far finds faulty.
    """
    variances, freedoms = _variances(records)
    n_fitted = np.count_nonzero(records[:, record.FREEDOM] > 0)
    if n_fitted >= LEAST_SERIES and len(variances) < (1 - MOST) * n_fitted:
        return None
    weightless = Prior(float(np.quantile(variances, MOST)) if len(variances) else 0.0, 0)
    if len(variances) < LEAST_SERIES:
        return weightless
    typical = np.median(variances * freedoms / special.chdtri(freedoms, 0.5))
    prior = Prior(float(typical), int(FREEDOMS[-1]))
    for _ in range(ROUNDS):
        variances, freedoms = _variances(refit(prior._replace(is_trial=True)))
        if len(variances) < LEAST_SERIES or not (prior := _likeliest(variances, freedoms)).freedom:
            return weightless
    return prior


def _variances(records: Floats) -> tuple[Floats, Floats]:
    """Return the variances above 0, and their degrees of freedom. Many count as the prior's most."""
    records = records[records[:, record.SCALE] ** 2 > 0]
    return records[:, record.SCALE] ** 2, records[:, record.FREEDOM].clip(max=FREEDOMS[-1])


def _likeliest(variances: Floats, freedoms: Floats) -> Prior:
    """Maximise the likelihood on a grid."""
    middle = np.median(np.log(variances))
    cells, counts = np.unique(np.rint((np.log(variances) - middle) / BIN) + 1j * freedoms, return_counts=True)
    shifts, own = np.arange(-REACH, REACH + 1), cells.imag / 2
    logs, best = BIN * (cells.real - shifts[:, None]), []
    for lent in FREEDOMS / 2:
        odds = logs + np.log(own / lent)
        densities = np.exp(own * odds - (own + lent) * np.logaddexp(0, odds) - special.betaln(own, lent))
        likelihoods = (np.log(densities + STRAY) * counts).sum(axis=1)
        best.append((likelihoods.max(), shifts[likelihoods.argmax()]))
    highest, places = np.transpose(best)
    chosen = np.argmax(highest > highest.max() - DOUBT)
    return Prior(float(np.exp(middle + BIN * places[chosen])), int(FREEDOMS[chosen]))
