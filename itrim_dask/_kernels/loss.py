"""What a loss supplies to the engine."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from .block import Floats
from .linalg import minus, square_norms
from .moments import Frame, Moments, centre_of
from .rows import Rows
from .scratch import scratch

# A random error's length exceeds its typical length by this many deviations about once in 5,000 draws.
SPARE_DEVIATIONS = 2.5


@dataclass(frozen=True)
class Estimate(ABC):
    """The parameter that rounds improve."""

    @abstractmethod
    def _losses(self, x: Floats, y: Floats | None) -> Floats: ...

    def losses(self, x: Floats, y: Floats | None) -> Floats:
        """The loss of each row: infinite if it overflows, and bit for bit the same in any chunk."""
        with np.errstate(all="ignore"):
            losses = self._losses(x, y)
        losses[np.isnan(losses)] = np.inf
        return losses

    @abstractmethod
    def beyond(self, earlier: Self, factor: float) -> Self | None:
        """This estimate moved on by `factor` times the way from `earlier`, if that is an estimate."""

    @property
    def needs_refining(self) -> bool:
        """Whether rounding spoiled it, so that it must be refitted from moments taken near it."""
        return False

    @property
    def rank(self) -> int:
        """Dimensions in which the kept rows vary. Only a covariance counts them."""
        return 0

    def same(self, other: Self) -> bool:
        return self is other or all(
            np.array_equal(getattr(self, field.name), getattr(other, field.name)) for field in fields(self)
        )


class Drift(NamedTuple):
    """Between two estimates, a row's distance (the root of its loss) stays between
    `shrink * distance - shift * leverage` and `stretch * distance + shift * leverage`."""

    shrink: float
    stretch: float
    shift: float


UNBOUNDED = Drift(1.0, 1.0, np.inf)


@dataclass(frozen=True)
class Gauge:
    """Measures how far out a row lies among the features, and so how fast its residual can move."""

    centre: Floats
    whiten: Floats
    """A matrix, or for nearly uncorrelated columns only its diagonal."""
    colour: Floats
    """The inverse of `whiten`."""

    def leverage(self, x: Floats) -> Floats:
        z = minus(x, self.centre)
        out = scratch("product", z.shape)
        if self.whiten.ndim == 1:
            squares = np.square(z, out=out) @ self.whiten**2
        else:
            squares = square_norms(np.matmul(z, self.whiten, out=out))
        squares += 1
        return np.sqrt(squares, out=squares)


E = TypeVar("E", bound=Estimate)


@dataclass(frozen=True)
class Loss(ABC, Generic[E]):
    """A loss of rows, the statistics to reduce for it, and how to minimise it from them."""

    width: int
    """Number of features."""

    @property
    def dimensions(self) -> int:
        """Degrees of freedom of one row's loss on Gaussian data."""
        return self.width

    @property
    @abstractmethod
    def least_rows(self) -> int:
        """Fewest rows that determine an estimate."""

    def frame(self, kept: Rows, anchor: E | None = None) -> Frame:
        """A frame for the moments of rows like `kept`."""
        return Frame(centre_of(kept.x))

    @abstractmethod
    def moments(self, rows: Rows, frame: Frame, weights: Floats | None = None) -> Moments: ...

    @abstractmethod
    def refit(self, moments: Moments) -> E:
        """The estimate that minimises the objective on the rows behind `moments`."""

    @abstractmethod
    def total(self, moments: Moments, estimate: E) -> float:
        """The sum of the losses of the rows behind `moments`."""

    def objective(self, moments: Moments, estimate: E, threshold: float) -> float:
        """What rounds lower, for the rows behind `moments`, whose losses are at most `threshold`."""
        return self.total(moments, estimate)

    def gauge(self, kept: Rows, frame: Frame, ranges: Floats) -> Gauge | None:
        """None if every row's leverage is 1. `ranges` are those of the columns over all rows."""
        return None

    @abstractmethod
    def drift(self, anchor: E, estimate: E, gauge: Gauge | None) -> Drift: ...

    @abstractmethod
    def sampling_error(self) -> tuple[float, float]:
        """How far a fit to m rows moves a typical distance, and the bound on all of them.

        Both are per unit of leverage, in units of the kept rows' typical distance / sqrt(m).
        """

    def fit(self, rows: Rows, near: E | None = None) -> E | None:
        """The classical estimate from some rows, or None if their squares overflow."""
        with np.errstate(all="ignore"):
            moments = self.moments(rows, self.frame(rows, near))
        return self.refit(moments) if moments.finite else None


AnyLoss = Loss[Any]
