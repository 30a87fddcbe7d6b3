"""Judge rows by a fitted model: kept or trimmed, how strange, and outlier or not."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._kernels.block import Block, Floats, Mask
from .._kernels.calibration import distance_quantile, wilson_hilferty
from .._kernels.records import stored_as
from .._kernels.rows import SortKey, numbered, valid_mask
from .._losses.base import Estimate


@stored_as("GaussianLaw", "variance dimensions freedom")
@dataclass(frozen=True)
class GaussianLaw:
    """Losses of clean rows are `variance` times a chi-square; the score is the distance in deviations."""

    variance: float
    dimensions: int
    freedom: float

    def scores(self, losses: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.where(losses == 0, 0.0, np.sqrt(losses) / np.sqrt(self.variance))

    def cutoff(self, rate: float) -> float:
        return float(np.sqrt(distance_quantile(self.dimensions, self.freedom, rate)))


@stored_as("FittedLaw", "mean freedom threshold n_kept shift")
@dataclass(frozen=True)
class FittedLaw:
    """Clean rows' losses are near a shifted chi-square with this mean. The score is its normal deviate."""

    mean: float
    freedom: float
    threshold: float
    n_kept: int
    shift: float = 0.0

    def comparable(self, losses: Floats) -> Floats:
        """The losses as if every row had been kept. A kept row pulled the mean towards itself, and with
        many columns and few rows that dwarfs the spread of the losses."""
        ratio = max(self.n_kept - 1, 1) / (self.n_kept + 1)
        return np.minimum(losses, np.maximum(self.threshold, ratio * losses))

    def scores(self, losses: Floats) -> Floats:
        with np.errstate(all="ignore"):
            excess = self.comparable(losses) - self.shift
            return wilson_hilferty(
                np.where(excess == 0, 0.0, excess / (self.mean - self.shift)), self.freedom
            )

    def cutoff(self, rate: float) -> float:
        quantile = 2 * special.gammainccinv(self.freedom / 2, rate)
        return float(wilson_hilferty(quantile / self.freedom, self.freedom))


Law = GaussianLaw | FittedLaw


@dataclass(frozen=True)
class Flags:
    outlier: Mask
    missing: Mask
    kept: Mask
    score: Floats


@dataclass(frozen=True)
class Scorer:
    raw: Estimate
    threshold: SortKey
    final: Estimate
    law: Law
    cutoff: float = np.inf
    """The score above which a row is an outlier."""

    def flags(self, block: Block, start: int) -> Flags:
        missing = np.ones(len(block), dtype=bool)
        kept = np.zeros(len(block), dtype=bool)
        score = np.full(len(block), np.nan)
        for first, x, y in block.stored_tiles(start):
            rows = numbered(first, x, y, valid_mask(x, y))
            at = slice(first - start, first - start + len(x)) if len(rows) == len(x) else rows.number - start
            losses = self.raw.losses(rows.x, rows.y)
            missing[at] = False
            kept[at] = self.threshold.covers(losses, rows.number)
            score[at] = self.law.scores(
                losses if self.final is self.raw else self.final.losses(rows.x, rows.y)
            )
        return Flags(score > self.cutoff, missing, kept, score)
