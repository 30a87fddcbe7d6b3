"""Forecasts from the sample of a threshold and of the way still to go. A wrong one only costs a pass."""

import sys
from dataclasses import dataclass, replace

import numpy as np

from ..._kernels.block import Floats
from ..._kernels.rows import SortKey
from ..._losses.base import AnyLoss, Estimate, Leverage
from ...errors import InputError
from ..held import HeldRows
from ..in_memory import InMemoryTrimmer, Selector
from ..reweight import iterated_rule
from ..rules import Smallest, quantile_key
from ..trimmer import Trim

# A sample's quantile is within this many standard errors of the data's all but once in 2,000 times.
QUANTILE_ERRORS = 3.5
# The range in which the threshold may lie takes at most this share of the band on either side.
RANGE_SHARE = 1 / 6
# Caps the estimated share of an error that survives a round, which is 1 for a flat objective.
MOST_CONTRACTION = 0.8
# Rounds on all rows are taken to go at most this many times as far as those on the sample.
OVERSHOOT = 2.0
TRIMMING_ROUNDS, REWEIGHTING_ROUNDS = 6, 3
# A cutoff from m rows has a relative variance of this over m: 2 for Gaussian rows, more for heavier tails.
CUTOFF_VARIANCE = 4.0


@dataclass(frozen=True)
class Forecast:
    """What is expected of the rounds that begin at `anchor`."""

    anchor: Estimate
    guess: SortKey
    """Of the threshold at the anchor. Its loss is expected between `low` and `high`."""
    low: float
    high: float
    typical: float = 0.0
    """How far a typical distance will move, per unit of leverage. Zero asks for no thinned rows."""
    most: float = np.inf
    """The drift that the band should be able to prove. Infinite asks for as wide a band as fits."""
    end: tuple[Estimate, float] | None = None
    """Where the estimate and the threshold are heading. If given, it decides `most`."""

    @classmethod
    def at(cls, anchor: Estimate, guess: SortKey, typical: float = 0.0) -> "Forecast":
        return cls(anchor, guess, guess.loss, guess.loss, typical)

    def with_error(self, loss: AnyLoss, error: float) -> "Forecast":
        """This forecast, for an anchor that has this `sampling_error`."""
        typical, most = loss.sampling_error()
        return replace(self, typical=typical * error, most=most * error)

    def margin(self, loss: AnyLoss, leverage: Leverage | None) -> float:
        """The margin that would prove all the rounds to come."""
        if self.end is None:
            return self.most
        (estimate, threshold), distance = self.end, self.guess.loss**0.5
        shrink, stretch, shift = loss.drift(self.anchor, estimate, leverage)
        scaling = max(stretch - 1, 1 - shrink) * distance
        return OVERSHOOT * (shift + scaling + abs(threshold**0.5 - distance))


def from_sample(anchor: Estimate, sample: HeldRows, share: float, band_share: float) -> Forecast:
    """The `share` quantile of the losses, for a band that can hold `band_share` of the rows."""
    losses, m = np.minimum(sample.losses(anchor), sys.float_info.max), len(sample)
    guess, k = quantile_key(losses, sample.number, share), max(1, round(share * m))
    spare = int(min(QUANTILE_ERRORS * np.sqrt(m * share * (1 - share)) + 1, RANGE_SHARE * band_share * m))
    losses.sort()
    low = float(losses[k - 1 - spare]) if k > spare else 0.0
    return Forecast(anchor, guess, low, float(losses[k - 1 + spare]) if k + spare <= m else np.inf)


def with_end(forecast: Forecast, loss: AnyLoss, sample: HeldRows, h: int) -> Forecast:
    """`forecast`, with the end that a few rounds reach when they keep `h` rows of the sample."""
    estimate, selector = forecast.anchor, Selector.of_all(loss, forecast.anchor, forecast.guess, sample)
    for _ in range(TRIMMING_ROUNDS):
        trim = selector.trim(estimate, Smallest(h))
        if trim is None or not trim.moments.finite or trim.count < loss.least_rows:
            return forecast
        estimate, threshold = loss.refit(trim.moments), trim.threshold.loss
    return replace(forecast, end=(estimate, threshold))


def reweighting_end(loss: AnyLoss, sample: HeldRows, raw: Trim, error: float) -> Forecast | None:
    """A forecast anchored where reweighting ends on the sample, after the sample's fit `raw`."""
    trimmer, m = InMemoryTrimmer(loss, sample), len(sample)
    rule = iterated_rule(loss, raw, m, trimmer.sketch(raw.estimate))
    if not rule.cutoff:
        return None
    try:
        end = trimmer.converge(raw.estimate, rule, REWEIGHTING_ROUNDS).trim
    except InputError:
        return None  # an overflow, which the fit itself reports if it meets it
    cutoff, doubt = end.threshold.loss, 1 + QUANTILE_ERRORS * (CUTOFF_VARIANCE / (m * rule.dimensions)) ** 0.5
    return Forecast(end.estimate, end.threshold, cutoff / doubt, cutoff * doubt).with_error(loss, error)


def sampling_error(loss: AnyLoss, losses: Floats, share: float, m: int) -> float:
    """The unit of `Loss.sampling_error` for a fit to `m` rows whose losses are distributed like these.

    A trimmed fit varies more than a plain one, by 1 / (1 - c), where c is the share of an error that
    survives a round. It grows with the density of the distances at the threshold.
    """
    distances = np.sqrt(np.sort(losses))
    last = max(1, round(share * len(distances))) - 1
    lower = max(0, last - max(1, len(distances) // 50))
    with np.errstate(all="ignore"):
        density = (last - lower) / len(distances) / (distances[last] - distances[lower])
        contraction = np.fmin(distances[last] * density / (share * loss.dimensions), MOST_CONTRACTION)
        error = np.sqrt(np.mean(distances[: last + 1] ** 2) / (share * m)) / (1 - contraction)
    return float(error) if np.isfinite(error) else 0.0
