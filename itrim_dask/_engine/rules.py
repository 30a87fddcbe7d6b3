"""Which rows a round keeps: the h of smallest loss when trimming, the plausible ones when reweighting."""

from dataclasses import dataclass, replace

import numpy as np

from .._kernels.block import Floats, Ints
from .._kernels.calibration import PLAUSIBLE, consistency, distance_quantile, ran_away
from .._kernels.rows import LAST_ROW, Rank


@dataclass(frozen=True)
class Smallest:
    h: int

    def threshold(self, losses: Floats, numbers: Ints, already: float) -> Rank | None:
        """The last row to keep among these, if `already` others are kept. None if it is not among them."""
        need = self.h - round(already)
        if not 0 < need <= len(losses):
            return None
        value = np.partition(losses, need - 1)[need - 1]
        ties = np.flatnonzero(losses == value)
        last = ties[need - np.count_nonzero(losses < value) - 1] if len(ties) > 1 else ties[0]
        return Rank(float(value), int(numbers[last]))

    def weighted_threshold(self, losses: Floats, numbers: Ints, weights: Floats, already: float) -> Rank:
        order = np.argsort(losses, kind="stable")
        last = order[min(int(np.searchsorted(np.cumsum(weights[order]), self.h - already)), len(order) - 1)]
        return Rank(float(losses[last]), int(numbers[last]))

    def after(self, count: float, total: float) -> "Smallest":
        return self


@dataclass(frozen=True)
class Plausible:
    """Keeps the losses up to `cutoff`, which follows the scale of the rows that it kept before."""

    cutoff: float
    dimensions: int
    unknowns: int
    """Degrees of freedom that the fit takes from the sum of the losses."""
    floor: float = 0.0

    def threshold(self, losses: Floats, numbers: Ints, already: float) -> Rank:
        return Rank(self.cutoff, LAST_ROW)

    def weighted_threshold(self, losses: Floats, numbers: Ints, weights: Floats, already: float) -> Rank:
        return self.threshold(losses, numbers, already)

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

    def settled(self, losses: Floats, counts: Floats) -> "Plausible":
        """The rule iterated on a fixed distribution of losses, given in ascending order."""
        rule, seen = self, set()
        sums, through = np.cumsum(losses * counts), np.cumsum(counts)
        while (last := int(np.searchsorted(losses, rule.cutoff, side="right")) - 1) >= 0 and last not in seen:
            seen.add(last)
            rule = rule.after(through[last], sums[last])
        return rule

    def ran_away(self, losses: Floats, counts: Floats, variance: float, share: float) -> bool:
        """Whether a fit with these losses and this `variance` has shrunk onto a core of the rows."""
        with np.errstate(all="ignore"):
            ratios = losses / (variance * self.dimensions)
        return variance > 0 and ran_away(ratios, counts, self.dimensions, share)


Rule = Smallest | Plausible
