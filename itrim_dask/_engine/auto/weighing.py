"""The pass of one step: the weighted moments of all rows at an estimate, and a histogram of deviations."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..._kernels.block import Floats, Ints
from ..._kernels.moments import Frame, Moments
from ..._kernels.records import stored_as
from ..._kernels.rows import Rows, scramble
from ..._losses.base import AnyLoss, Estimate
from ..passes.running import RowPass
from .clusters import Fence
from .weights import Grid, Weights

LEAST_SLOPE = 0.05


def is_signed(loss: AnyLoss) -> bool:
    return loss.dimensions == 1


def deviations_of(estimate: Estimate, rows: Rows, fences: Sequence[Fence]) -> Floats:
    """Those of rows beyond a fence are infinite."""
    deviations = estimate.deviations(rows.x, rows.y)
    for fence in fences:
        deviations[fence.beyond(rows.dense)] = np.inf
    return deviations


def histogram(grid: Grid, units: Floats, before: Ints) -> tuple[Floats, Floats]:
    """The count and the sum of squares of the located deviations in each bin."""
    counts, squares = np.bincount(before, None, grid.size), np.bincount(before, units * units, grid.size)
    return counts.astype(np.float64), squares.astype(np.float64)


@stored_as("Weighed", "moments bent counts squares weight squared_weights bends pulls n_kept kept_loss")
@dataclass(frozen=True)
class Weighed:
    moments: Moments
    bent: Moments | None
    """With the bends for weights, if the loss has a target. Newton's step needs them."""
    counts: Floats
    """The rows in each bin of the grid."""
    squares: Floats
    """The sum of their squared deviations, in the grid's units."""
    weight: float
    """The sum of the weights. Those of `moments` may also hold known uncertainties."""
    squared_weights: float
    bends: float
    pulls: float
    """The sum of the squares of weight times deviation."""
    n_kept: int
    kept_loss: float

    @property
    def effective_rows(self) -> float:
        """Kish's number of equally weighted rows that these are worth."""
        return self.weight**2 / self.squared_weights

    def slope(self, dimensions: float) -> float:
        """The share of an estimate's error that one refit removes."""
        return max(1 - self.bends / dimensions / self.weight, LEAST_SLOPE)

    def plus(self, other: "Weighed") -> "Weighed":
        bent = self.bent and other.bent and self.bent.plus(other.bent)
        sums = [getattr(self, field.name) + getattr(other, field.name) for field in fields(self)[2:]]
        return Weighed(self.moments.plus(other.moments), bent, *sums)


@stored_as("WeighingPass", "loss estimate frame weights fences thinning")
@dataclass(frozen=True)
class WeighingPass(RowPass[Weighed | None]):
    loss: AnyLoss
    estimate: Estimate
    frame: Frame
    weights: Weights
    fences: list[Fence]
    thinning: int
    """The bends are summed over one row in so many. They set only the speed of the steps, not their end."""

    def of_rows(self, tiles: Iterable[Rows]) -> Weighed | None:
        total = None
        for rows in tiles:
            total = self.merge([total, self._of_tile(rows) if len(rows) else None])
        return total

    def _of_tile(self, rows: Rows) -> Weighed:
        deviations, grid = deviations_of(self.estimate, rows, self.fences), self.weights.grid
        units, before, onward = grid.locate(deviations)
        weights, bends = self.weights.at(units, before, onward)
        losses = self.estimate.losses(rows.x, rows.y) if self.fences else deviations * deviations
        kept = losses[losses <= self.weights.threshold]
        pulls = weights * units * grid.unit
        sums: Any = weights.sum(), weights @ weights, bends.sum(), pulls @ pulls, len(kept), kept.sum()
        moments, bent = self._moments(rows, weights), None
        if self.loss.has_target:
            drawn = np.flatnonzero(scramble(rows.number) <= np.uint64((2**64 - 1) // self.thinning))
            bent = self._moments(rows.take(drawn), self.thinning * bends[drawn])
        return Weighed(moments, bent, *histogram(grid, units, before), *sums)

    def _moments(self, rows: Rows, weights: Floats) -> Moments:
        moments = self.loss.moments(rows, self.frame, weights)
        if moments.finite:
            return moments
        return self.loss.moments(rows.take(weights != 0), self.frame, weights[weights != 0])  # 0 * inf is NaN

    def merge(self, parts: list[Weighed | None]) -> Weighed | None:
        total = None
        for part in filter(None, parts):
            total = total.plus(part) if total else part
        return total
