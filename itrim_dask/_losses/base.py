"""What the engine asks of a loss. A new one fills in the abstract methods of `Estimate` and `Loss`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np

from .._kernels.block import Block, Floats, Ints, Mask
from .._kernels.coded import Coded, Features
from .._kernels.compiled import loops
from .._kernels.contrasts import Contrasts
from .._kernels.linalg import minus, square_norms
from .._kernels.moments import Frame, Moments, centre_of
from .._kernels.records import stored_as
from .._kernels.rows import Rows, SortKey
from .._kernels.scratch import scratch
from .batch import Batch, standardise

# A random error's length exceeds its typical length by this many deviations about once in 5,000 draws.
SPARE_DEVIATIONS = 2.5


@dataclass(frozen=True)
class Estimate(ABC):
    """The parameter that rounds improve."""

    @abstractmethod
    def _losses(self, x: Floats, y: Floats | None) -> Floats:
        """Compute the losses, each the square of a distance. See `losses`."""

    def _coded_losses(self, x: Coded, y: Floats | None) -> Floats:
        """Compute the losses of rows with codes. A loss that `takes_codes` overrides this."""
        tiles = Block(x, y).tiles(0)
        return np.concatenate([np.empty(0), *(self._losses(x, y) for _, x, y in tiles)])

    def losses(self, x: Features, y: Floats | None) -> Floats:
        """Return each row's loss: infinite if it overflows, and bit for bit the same in any chunk."""
        with np.errstate(all="ignore"):
            losses = self._coded_losses(x, y) if isinstance(x, Coded) else self._losses(x, y)
        losses[np.isnan(losses)] = np.inf
        return losses

    def deviations(self, x: Features, y: Floats | None) -> Floats:
        """Return each row's distance. For a loss of one dimension, alpha="auto" needs it signed."""
        return np.sqrt(self.losses(x, y))

    @property
    def whitening(self) -> Floats | None:
        """The map from the features to the axes of its distances, if it has its own."""
        return None

    def beyond(self, earlier: Self, factor: float) -> Self | None:
        """Move this estimate on by `factor` times the way from `earlier`. None means no line search."""
        return None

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
    """The bound on which every proof rests. From the anchor to an estimate, any row's distance stays
    between `shrink * distance - shift * leverage` and `stretch * distance + shift * leverage`."""

    shrink: float
    stretch: float
    shift: float


UNBOUNDED = Drift(1.0, 1.0, np.inf)


@stored_as("Gauge", "centre whiten colour")
@dataclass(frozen=True)
class Leverage:
    """How far out a row lies among the features, and so how fast its distance can move. At least 1."""

    centre: Floats
    whiten: Floats
    """A matrix, or for nearly uncorrelated columns only its diagonal."""
    colour: Floats
    """The inverse of `whiten`."""

    def of(self, x: Features) -> Floats:
        if self.whiten.ndim == 1 and (compiled := loops()):
            return compiled.leverages(np.asarray(x), self.centre, self.whiten)
        z = minus(np.asarray(x), self.centre)
        out = scratch("whitened", z.shape)
        if self.whiten.ndim == 1:
            squares = np.square(z, out=out) @ self.whiten**2
        else:
            squares = square_norms(np.matmul(z, self.whiten, out=out))
        squares += 1
        return np.sqrt(squares, out=squares)


def signed_about(location: Floats, x: Features, distances: Floats) -> Floats:
    """Make the `distances` negative below a `location` of one column, which is the last of `x`."""
    return (
        distances if len(location) > 1 else np.where(np.asarray(x)[:, -1] < location, -distances, distances)
    )


E = TypeVar("E", bound=Estimate)


@dataclass(frozen=True)
class Loss(ABC, Generic[E]):
    """A loss of rows, the statistics to reduce for it, and how to minimise it from them."""

    width: int
    """Number of features."""
    has_target: ClassVar[bool] = False
    # Each task holds a few width x width matrices: 134 MB each at this limit.
    most_columns: ClassVar[float] = 4096

    has_sigma: ClassVar[bool] = False
    """Whether its rows are scaled by known uncertainties, so that their cells are not the data's."""
    takes_codes: ClassVar[bool] = False
    """Whether its rows keep their categories as codes. Other losses get indicator columns."""

    @property
    def stored_width(self) -> int:
        """The values that the features of a held row take."""
        return self.width

    @property
    def dimensions(self) -> int:
        """Degrees of freedom of one row's loss on Gaussian data."""
        return 1 if self.has_target else self.width

    @property
    @abstractmethod
    def least_rows(self) -> int:
        """Fewest rows that determine an estimate."""

    def freedom(self, moments: Moments, estimate: E) -> tuple[int, int]:
        """Return the degrees of freedom of one loss under this fit, and the unknowns that each costs."""
        return self.dimensions, self.least_rows

    def frame(self, kept: Rows, anchor: E | None = None) -> Frame:
        """Choose a frame for the moments of rows like `kept`."""
        return Frame(centre_of(kept.dense))

    @abstractmethod
    def moments(self, rows: Rows, frame: Frame, weights: Floats | None = None) -> Moments:
        """Return the sums from which `refit` and `total` follow. `weights` may be negative."""

    def moments_of(self, rows: Rows, index: Ints, frame: Frame) -> Moments:
        """Return the `moments` of some of `rows`. A loss may override this to spare the copy."""
        return self.moments(rows.borrow(index), frame)

    @abstractmethod
    def refit(self, moments: Moments) -> E:
        """Return the estimate that minimises the objective on the rows behind `moments`."""

    @abstractmethod
    def total(self, moments: Moments, estimate: E) -> float:
        """Return the sum of the losses of the rows behind `moments`."""

    def objective(self, moments: Moments, estimate: E, threshold: float) -> float:
        """Return what rounds lower, for the rows behind `moments`, whose losses are at most `threshold`."""
        return self.total(moments, estimate)

    def newton_step(
        self, anchor: E, refitted: E, moments: Moments, bent: Moments, longest: float
    ) -> E | None:
        """Move the weighted refit on, as the weights will change with it. None leaves that to one factor.

        `bent` are the moments that the weighted `moments` have in excess of the Hessian.
        """
        return None

    def leverage(self, kept: Rows, frame: Frame, ranges: Floats) -> Leverage | None:
        """Return the leverage that `drift` needs, or None for 1. `ranges` are the columns' over all rows."""
        return None

    @abstractmethod
    def drift(self, anchor: E, estimate: E, leverage: Leverage | None) -> Drift:
        """Bound how far any distance moves from `anchor` to `estimate`. `UNBOUNDED` is always right."""

    def sampling_error(self) -> tuple[float, float]:
        """Return how far a fit to m rows moves a typical distance, and the bound on all of them.

        Both are per unit of leverage, in units of the kept rows' typical distance / sqrt(m).
        They size the band, so that an error here costs passes and changes no result.
        """
        return 1.0, self.least_rows**0.5 + SPARE_DEVIATIONS

    def for_search(self, rows: Rows, *, thorough: bool = False) -> "tuple[AnyLoss, Rows]":
        """Return the loss and the values on which the start looks for good subsets of `rows`.

        The search is `thorough` if its sample is all the data, and local minima are worth more time.
        """
        return self, rows

    def batch(self, rows: Rows) -> Batch:
        """Prepare fits to many subsets of `rows`. A loss with its own `objective` must override this."""
        return _OneByOne(self, rows)

    def contrasts(self, estimate: E, threshold: SortKey, draw: Callable[[int], Rows]) -> Contrasts | None:
        """Find the directions of the estimate that only a few rows determine. `draw(m)` samples m rows."""
        return None

    def refit_contrasts(self, estimate: E, threshold: SortKey, contrasts: Contrasts, rows: Rows) -> E:
        """Move `estimate` along `contrasts` to where most of their `rows` are within the threshold."""
        return estimate

    def fit(self, rows: Rows, near: E | None = None) -> E | None:
        """Return the classical estimate from some rows, or None if their squares overflow."""
        with np.errstate(all="ignore"):
            moments = self.moments(rows, self.frame(rows, near))
        return self.refit(moments) if moments.finite else None


AnyLoss = Loss[Any]


class _OneByOne(Batch):
    """The batch that serves any loss: it fits one subset after another."""

    def __init__(self, loss: AnyLoss, rows: Rows) -> None:
        self._loss, self._rows, x = loss, rows, standardise(rows.dense)
        self.z = x if rows.y is None else np.column_stack([x, standardise(rows.y[:, None])])
        self.features, self.minimal = x.shape[1], loss.least_rows

    @property
    def cost(self) -> float:
        return super().cost + 100_000

    def losses(self, subsets: Mask) -> tuple[Floats, Floats]:
        rows, overflow = self._rows, np.full(len(self._rows), np.inf)
        fits = (self._loss.fit(rows.take(subset)) for subset in subsets)
        losses = [fit.losses(rows.x, rows.y) if fit else overflow for fit in fits]
        return np.array(losses), np.zeros(len(subsets))
