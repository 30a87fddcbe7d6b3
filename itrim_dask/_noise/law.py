"""The law of one variable, as a rising curve from its values to standard normal deviates (normal scores)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from .._kernels.block import Floats
from .strays import FEW_VALUES, count_distinct, resolution
from .tail import COLUMN_TAIL, TailPrior, fit_tail

Deviates = NDArray[np.float32]

STRAY_DEVIATE = 8.0
BODY_KNOTS = 33
LARGEST = 1e307
# Values within this many deviations are looked up in a table, where that errs by no more than this.
TABLE_REACH, TABLE_SIZE, TABLE_ERROR = 3.2, 4096, 0.015
# The 98% quantile of a Gaussian over its 80% quantile. The log of a larger ratio is near 1/df of Student's t.
GAUSSIAN_RATIO, SHAPE_PER_LOG_RATIO = 2.44, 0.8
# A log-normal law's sigma, from which on the shape of its tail is raised, and by how much for each unit more.
MILD_SKEW, SHAPE_PER_SKEW = 0.4, 0.25
# Opposite a heap at one end, such as the zeros of counts and amounts, the tail is at least this heavy.
HEAPED_SHAPE = 0.25
# What a side adds to the number of tests: one that ends abruptly raises hardly any false alarm.
OPEN_SIDE, BOUNDED_SIDE = 0.5, 0.05


@dataclass(frozen=True)
class Law:
    """A piecewise linear curve. Beyond its ends it is flat, so every deviate is finite."""

    values: Floats
    deviates: Floats

    def __call__(self, values: NDArray[Any]) -> Deviates:
        """The deviate of each value; NaN for NaN and infinity."""
        first, per_unit, table = self._table
        with np.errstate(all="ignore"):  # what cannot be an index lands in an end of the table
            found = table.take(((values - first) * per_unit).astype(np.intp), mode="clip")
        rest = np.flatnonzero(np.isnan(found))
        rest = rest[np.isfinite(values[rest])]
        found[rest] = np.interp(values[rest], self.values, self.deviates)
        return found

    def value(self, deviates: Any) -> Any:
        """The inverse. Past the largest deviate it is infinite."""
        return np.interp(deviates, self.deviates, self.values, left=-np.inf, right=np.inf)

    @cached_property
    def _table(self) -> tuple[float, float, Deviates]:
        """Deviates on an even grid, which is several times quicker than a search. NaN says: interpolate."""
        low, high = np.interp([-TABLE_REACH, TABLE_REACH], self.deviates, self.values).tolist()
        if not 1e-300 < high - low < LARGEST:
            return 0.0, 0.0, np.full(1, np.nan, np.float32)
        edges = np.interp(np.linspace(low, high, TABLE_SIZE + 1), self.values, self.deviates)
        table = np.where(np.diff(edges) > 2 * TABLE_ERROR, np.nan, (edges[1:] + edges[:-1]) / 2)
        table[[0, -1]] = np.nan
        return low, TABLE_SIZE / (high - low), table.astype(np.float32)

    def __getstate__(self) -> dict[str, Floats]:
        return {"values": self.values, "deviates": self.deviates}

    def with_strays(self, below: float, above: float) -> "Law":
        """The law in which values from `below` down and from `above` up are plain faults."""
        return self._raised(above)._mirrored()._raised(-below)._mirrored()

    def _raised(self, edge: float) -> "Law":
        if not abs(edge) < LARGEST or np.interp(edge, self.values, self.deviates) >= STRAY_DEVIATE:
            return self
        values = np.union1d(self.values, [edge - 1e-9 * abs(edge), edge])
        deviates = np.interp(values, self.values, self.deviates)
        at = np.searchsorted(values, edge)
        deviates[at:] += STRAY_DEVIATE - deviates[at]
        return Law(values, deviates.round(4))

    def _mirrored(self) -> "Law":
        return Law(-self.values[::-1], -self.deviates[::-1])


NO_LAW = Law(np.array([-LARGEST, LARGEST]), np.zeros(2))
"""For a column without values: nothing in it is strange."""


def learn_law(ordered: Floats, prior: TailPrior = COLUMN_TAIL, least_spread: float = 0.0) -> Law:
    """The law of sorted, finite values: their ranks in the middle, and a fitted tail on each side."""
    n = len(ordered)
    if not n:
        return NO_LAW
    ordered = np.clip(ordered, -LARGEST, LARGEST)
    median = float(ordered[n // 2])
    sides = _sides(ordered)
    typical = [float(side[len(side) // 2]) for side in sides if len(side)]
    # A constant has no spread to go by, so only another order of magnitude is strange.
    spread = max(typical, default=least_spread or abs(median) / 4 or 1.0)
    step = max(resolution(ordered), least_spread, 1e-13 * abs(median), 1e-300)
    shapes = _least_shapes(ordered) if prior is COLUMN_TAIL else (0.0, 0.0)
    (down, low), (up, high) = (
        fit_tail(side, n, max(spread, step), step, shape, prior)
        for side, shape in zip(sides, shapes, strict=True)
    )
    body, middle = _body(ordered, median - down[0], median + up[0])
    values = np.clip(np.concatenate([median - down[:0:-1], body, median + up[1:]]), -LARGEST, LARGEST)
    deviates = np.concatenate([-low[:0:-1], np.clip(middle, -low[0], high[0]), high[1:]])
    values, first = np.unique(values, return_index=True)
    return Law(values, np.maximum.accumulate(deviates[first]).round(4))


def count_tests(ordered: Floats) -> float:
    """How many two-sided tests a column's false alarms amount to."""
    if count_distinct(ordered) < FEW_VALUES:
        return 0.0
    tests = 0.0
    for side in _sides(ordered):
        if len(side) > 10:
            inner, outer, last = side[(np.array([0.7, 0.96, 0.996]) * len(side)).astype(int)]
            tests += OPEN_SIDE if last - outer > 0.45 * (outer - inner) else BOUNDED_SIDE  # Gaussian: 0.8
    return tests


def _sides(ordered: Floats) -> tuple[Floats, Floats]:
    """The sorted distances from the median of the values below it, and of those above."""
    median = ordered[len(ordered) // 2]
    first, stop = np.searchsorted(ordered, median), np.searchsorted(ordered, median, side="right")
    return median - ordered[:first][::-1], ordered[stop:] - median


def _body(ordered: Floats, low: float, high: float) -> tuple[Floats, Floats]:
    """Values from `low` to `high`, evenly spaced in their deviates, and those deviates (of mid-ranks)."""
    n, slack = len(ordered), 1e-12 * (high - low)
    first = min(np.searchsorted(ordered, low - slack), n // 2)
    last = max(np.searchsorted(ordered, high + slack, side="right") - 1, n // 2)
    ends = special.ndtri((np.array([first, last]) + 0.5) / n)
    values = np.unique(ordered[(special.ndtr(np.linspace(ends[0], ends[1], BODY_KNOTS)) * n).astype(int)])
    ranks = np.searchsorted(ordered, values) + np.searchsorted(ordered, values, side="right")
    return values, special.ndtri(ranks / (2 * n))


def _least_shapes(ordered: Floats) -> tuple[float, float]:
    """How heavy each tail is at least, by signs that faults on one side cannot fake: weight in both
    tails, as in Student's t, or a skewed middle, as in a log-normal law."""
    n = len(ordered)
    reach = np.abs(ordered[(np.array([0.02, 0.2, 0.8, 0.98]) * n).astype(int)] - ordered[n // 2])
    if reach.min() == 0:
        return HEAPED_SHAPE * (reach[2] == 0), HEAPED_SHAPE * (reach[1] == 0)
    if count_distinct(ordered) < 2 * FEW_VALUES:
        return 0.0, 0.0
    far_low, low, high, far_high = np.log(reach)
    lighter, heavier = sorted(np.array([far_low - low, far_high - high]) - np.log(GAUSSIAN_RATIO))
    both = SHAPE_PER_LOG_RATIO * (lighter + min((heavier - lighter) / 2, 3 / np.sqrt(n)))
    skew = (high - low) / special.ndtri(0.8)
    down, up = (max(both, SHAPE_PER_SKEW * np.clip(side - MILD_SKEW, 0, 2)) for side in (-skew, skew))
    return float(min(down, 2)), float(min(up, 2))
