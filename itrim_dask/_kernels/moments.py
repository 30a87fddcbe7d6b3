"""The statistics that workers reduce: count, sums and products of rows about a centre."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .block import Floats
from .linalg import COLLINEAR, EPSILON, Factor, factorise
from .rows import spread_over

# Rows enough to place a centre within the bulk.
CENTRE_ROWS = 255
# Within this many deviations of zero, centring would gain under two digits, and is skipped.
NEAR_ZERO = 4.0


@dataclass(frozen=True)
class Frame:
    """The origin of some moments. Near the kept rows, it keeps their digits from cancelling."""

    centre: Floats
    reference: Floats | None = None
    """Regression only: the last column is the residual of these coefficients (intercept last)."""


@dataclass(frozen=True)
class Moments:
    frame: Frame
    count: float
    total: Floats
    products: Floats
    """The Gram matrix; for the mean only its trace, as an array without axes."""

    @property
    def mean(self) -> Floats:
        return self.frame.centre + self.total / self.count

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.products).all())

    def scatter(self) -> Floats:
        """The Gram matrix about the mean."""
        return self.products - np.outer(self.total / self.count, self.total)

    def factor(self, columns: int) -> Factor:
        """Factorise the scatter of the first `columns` columns, ignoring what rounding explains."""
        noise = COLLINEAR * np.diag(self.products) + self.count * (2 * EPSILON * self.mean) ** 2
        return factorise(self.scatter()[:columns, :columns], noise[:columns])

    def moved(self, frame: Frame) -> "Moments":
        """The same rows about another centre."""
        step = self.frame.centre - frame.centre
        if not step.any():
            return self
        total = self.total + self.count * step
        if self.products.ndim:
            products = self.products + np.outer(step, self.total) + np.outer(total, step)
        else:
            products = self.products + step @ (self.total + total)
        return Moments(frame, self.count, total, np.asarray(products))

    def plus(self, other: "Moments") -> "Moments":
        if other.count > self.count:
            return other.plus(self)
        with np.errstate(all="ignore"):  # an overflow is reported when the moments are used
            other = other.moved(self.frame)
            total, products = self.total + other.total, np.asarray(self.products + other.products)
        return replace(self, count=self.count + other.count, total=total, products=products)


def add(parts: Sequence[Moments]) -> Moments:
    result = parts[0]
    for part in parts[1:]:
        result = result.plus(part)
    return result


def centre_of(x: Floats) -> Floats:
    """Each column's lower median, or zero if that is near enough.

    It is a value of the data, so that sums of whole numbers and of equal values stay exact.
    """
    x = x[spread_over(len(x), CENTRE_ROWS)]
    middle = (len(x) - 1) // 2
    centre = np.partition(x, middle, axis=0)[middle]
    with np.errstate(over="ignore"):
        deviation = np.partition(np.abs(x - centre), middle, axis=0)[middle]
        return np.where(np.abs(centre) <= NEAR_ZERO * deviation, 0.0, centre)
