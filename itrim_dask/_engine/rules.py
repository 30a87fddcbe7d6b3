"""Which rows a round keeps: the h of smallest loss when trimming, the plausible ones when reweighting."""

import sys
from dataclasses import dataclass, replace

import numpy as np

from .._kernels.block import Floats, Ints
from .._kernels.calibration import PLAUSIBLE, consistency, distance_quantile, ran_away
from .._kernels.rows import LAST_ROW, SortKey, stratified
from .._losses.base import Estimate
from .held import HeldRows

PROBED_LOSSES = 2000


@dataclass(frozen=True)
class Smallest:
    """Keeps the `h` rows of smallest loss."""

    h: int

    def guess(self, estimate: Estimate, sample: HeldRows, n: int) -> SortKey:
        """The threshold among `n` rows, judged by a sample of them."""
        return quantile_key(
            np.minimum(sample.losses(estimate), sys.float_info.max), sample.number, self.h / n
        )

    def threshold(self, losses: Floats, numbers: Ints, already: float) -> SortKey | None:
        """The last row to keep among these, if `already` others are kept. None if it is not among them."""
        need = self.h - round(already)
        if not 0 < need <= len(losses):
            return None
        if len(losses) > 10 * PROBED_LOSSES:
            losses, numbers, need = _around(losses, numbers, need)
        value = np.partition(losses, need - 1)[need - 1]
        ties = np.flatnonzero(losses == value)
        last = ties[need - np.count_nonzero(losses < value) - 1] if len(ties) > 1 else ties[0]
        return SortKey(float(value), int(numbers[last]))

    def weighted_threshold(self, losses: Floats, numbers: Ints, weights: Floats, already: float) -> SortKey:
        """The `threshold` if each row counts as `weights` rows, or the nearest that there is."""
        order = np.argsort(losses, kind="stable")
        last = order[min(int(np.searchsorted(np.cumsum(weights[order]), self.h - already)), len(order) - 1)]
        return SortKey(float(losses[last]), int(numbers[last]))

    def after(self, count: float, total: float) -> "Smallest":
        """The rule for the next round, after `count` rows were kept whose refitted losses sum to `total`."""
        return self


@dataclass(frozen=True)
class Plausible:
    """Keeps the losses up to `cutoff`, which follows the scale of the rows that it kept before."""

    cutoff: float
    dimensions: int
    unknowns: int
    """Degrees of freedom that the fit takes from the sum of the losses."""
    floor: float = 0.0

    @property
    def key(self) -> SortKey:
        return SortKey(self.cutoff, LAST_ROW)

    def guess(self, estimate: Estimate, sample: HeldRows, n: int) -> SortKey:
        return self.key

    def threshold(self, losses: Floats, numbers: Ints, already: float) -> SortKey:
        return self.key

    def weighted_threshold(self, losses: Floats, numbers: Ints, weights: Floats, already: float) -> SortKey:
        return self.key

    def quantile(self, count: float) -> float:
        """The cutoff in units of the variance. With few rows it widens: the scale is uncertain, and the
        loss of a row that was left out also carries the fit's error."""
        freedom = max(count - self.unknowns, 1)
        return distance_quantile(self.dimensions, freedom, 1 - PLAUSIBLE) * count / freedom

    def variance(self, count: float, total: float) -> float:
        """Of the clean rows, per dimension, if `count` plausible rows have losses that sum to `total`."""
        if not total:
            return 0.0
        inside = total / (self.dimensions * max(count - self.unknowns, 1))
        return inside * consistency(self.dimensions, self.quantile(count))

    def after(self, count: float, total: float) -> "Plausible":
        return replace(self, cutoff=max(self.quantile(count) * self.variance(count, total), self.floor))

    def iterated(self, losses: Floats, counts: Floats) -> "Plausible":
        """The rule iterated on a fixed distribution of losses, given in ascending order."""
        rule, seen = self, set()
        sums, through = np.cumsum(losses * counts), np.cumsum(counts)
        while (last := int(np.searchsorted(losses, rule.cutoff, side="right")) - 1) >= 0 and last not in seen:
            seen.add(last)
            rule = rule.after(through[last], sums[last])
        return rule

    def ran_away(self, losses: Floats, counts: Floats, variance: float, share: float) -> bool:
        """Whether a fit with these losses and this `variance` has shrunk onto a small cluster of the rows."""
        with np.errstate(all="ignore"):
            ratios = losses / (variance * self.dimensions)
        return variance > 0 and ran_away(ratios, counts, self.dimensions, share)


Rule = Smallest | Plausible


def _around(losses: Floats, numbers: Ints, need: int) -> tuple[Floats, Ints, int]:
    """Few rows that hold the `need`-th smallest loss, and its place among them (Floyd and Rivest's way)."""
    probe = np.sort(losses[stratified(len(losses), PROBED_LOSSES)])
    at, spare = need * PROBED_LOSSES // len(losses), 2 * int(PROBED_LOSSES**0.5)
    below = losses < (probe[at - spare] if at >= spare else -np.inf)
    near = np.flatnonzero(~below & (losses <= (probe[at + spare] if at + spare < PROBED_LOSSES else np.inf)))
    place = need - int(np.count_nonzero(below))
    return (losses[near], numbers[near], place) if 0 < place <= len(near) else (losses, numbers, need)


def quantile_key(losses: Floats, numbers: Ints, share: float) -> SortKey:
    key = Smallest(max(1, round(share * len(losses)))).threshold(losses, numbers, 0)
    assert key is not None
    return key
