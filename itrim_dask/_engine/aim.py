"""What the sample says, before a pass, about the threshold and about the way still to go."""

import sys
from dataclasses import dataclass, replace

import numpy as np

from .._kernels.block import Floats
from .._kernels.loss import AnyLoss, Estimate, Gauge
from .._kernels.pile import Pile
from .._kernels.rows import Rank
from .rules import Smallest

# A sample's quantile is within this many standard errors of the data's all but once in 2,000 times.
QUANTILE_ERRORS = 3.5
# The range in which the threshold may lie takes at most this share of the band on either side.
RANGE_SHARE = 1 / 6
# Caps the estimated share of an error that survives a round, which is 1 for a flat objective.
MOST_CONTRACTION = 0.8
# Rounds on all rows are taken to go at most this many times as far as those on the sample.
REHEARSAL_MARGIN = 2.0
# This many sampled rows give a density to within a fifth.
RELIABLE_RANK = 25


@dataclass(frozen=True)
class Aim:
    pivot: Rank
    """The best guess of the threshold at the anchor. Its loss is expected between `low` and `high`."""
    low: float
    high: float
    typical: float = 0.0
    """How far a typical distance will move, per unit of leverage. Zero asks for no tail."""
    most: float = np.inf
    """The drift that the band should be able to prove. Infinite asks for as wide a band as fits."""
    towards: tuple[Estimate, float] | None = None
    """Where the estimate and the threshold are heading. If given, it decides `most`."""

    @classmethod
    def at(cls, pivot: Rank, typical: float = 0.0) -> "Aim":
        return cls(pivot, pivot.loss, pivot.loss, typical)

    def with_error(self, loss: AnyLoss, error: float) -> "Aim":
        """For an anchor that has this `sampling_error`."""
        typical, most = loss.sampling_error()
        return replace(self, typical=typical * error, most=most * error)

    def drift(self, loss: AnyLoss, anchor: Estimate, gauge: Gauge | None) -> float:
        """The cut that would prove all the rounds to come."""
        if self.towards is None:
            return self.most
        (estimate, threshold), distance = self.towards, self.pivot.loss**0.5
        shrink, stretch, shift = loss.drift(anchor, estimate, gauge)
        scaling = max(stretch - 1, 1 - shrink) * distance
        return REHEARSAL_MARGIN * (shift + scaling + abs(threshold**0.5 - distance))


def cut_holding(priorities: Floats, share: float) -> float:
    """The cut below which `share` of all rows lie, judged by a sample's priorities in ascending order."""
    rank = share * len(priorities)
    at_zero = int(np.searchsorted(priorities, 0, side="right"))
    if rank < RELIABLE_RANK and at_zero <= 1 + rank and 3 * (at_zero + RELIABLE_RANK) < len(priorities):
        # The band is finer than the sample. Near zero, rows are spread evenly over the priorities.
        per_row = priorities[at_zero + RELIABLE_RANK] / (RELIABLE_RANK + 1)
        return float(per_row * rank * (1 + 2 / RELIABLE_RANK**0.5))
    # Overshooting costs only some copying, so where the sample says little it errs that way.
    rank += -2 * rank**0.5 if rank > 1000 else 3 * rank**0.5 + 3
    return float(priorities[int(rank)]) if rank < len(priorities) else np.inf


def by_sample(estimate: Estimate, sample: Pile, share: float, band_share: float) -> Aim:
    """Aim at the `share` quantile, with a band that can hold `band_share` of the rows."""
    losses = np.minimum(sample.losses(estimate), sys.float_info.max)
    m = len(sample)
    rank = max(1, round(share * m))
    pivot = Smallest(rank).threshold(losses, sample.number, 0)
    assert pivot is not None
    spare = int(min(QUANTILE_ERRORS * np.sqrt(m * share * (1 - share)) + 1, RANGE_SHARE * band_share * m))
    losses.sort()
    low = float(losses[rank - 1 - spare]) if rank > spare else 0.0
    return Aim(pivot, low, float(losses[rank - 1 + spare]) if rank + spare <= m else np.inf)


def sampling_error(loss: AnyLoss, losses: Floats, share: float, m: int) -> float:
    """The unit of `Loss.sampling_error` for a fit to `m` rows whose losses are spread like these.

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
