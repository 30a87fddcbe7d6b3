"""Known uncertainties: losses of residual / sigma, and the rows on which the engine takes them.

A regression with sigma is one without intercept on rows that are divided by sigma. The mean gets
1 / sigma as a first column.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._kernels.block import Block, Floats, Mask
from .._kernels.coded import Features
from .._kernels.linalg import square_norms
from .._kernels.moments import Frame, Moments, centre_of, sheared_frame
from .._kernels.records import stored_as
from .._kernels.rows import Rows
from ..errors import InputError
from .base import UNBOUNDED, AnyLoss, Drift, Leverage, Loss
from .batch import Batch, standardise
from .mean import MeanLoss, Point
from .regression import RegressionLoss

# After the division, a column's offset is a multiple of 1 / sigma, which no centre takes out. The shear does,
# where under this share of the column's variance is left.
OFFSET_SHARE = 1e-3


@dataclass(frozen=True, kw_only=True)
class ScaledBlock(Block):
    """A block whose tiles are scaled as they are drawn, so that it is never copied whole."""

    leads: bool
    """Whether 1 / sigma is a first column: the mean's, or a regression's intercept."""

    def tiles(self, start: int) -> Iterator[tuple[int, Floats, Floats | None]]:
        assert self.sigma is not None
        for at, x, y in self.unscaled.tiles(0):
            sigma = self.sigma[at : at + len(x)]
            scaled = np.ones((len(x), x.shape[1] + self.leads))
            scaled[:, int(self.leads) :] = x
            with np.errstate(over="ignore"):
                scaled[:, : 1 if y is None else None] /= sigma[:, None]
                target = None if y is None else y / sigma
            yield start + at, scaled, target

    def stored_tiles(self, start: int) -> Iterator[tuple[int, Features, Floats | None]]:
        return self.tiles(start)

    @property
    def unscaled(self) -> Block:
        return Block(self.x, self.y, self.unseen, sigma=self.sigma)


@dataclass(frozen=True)
class Scaling:
    """Turns a block with sigmas, which messages call `name`, into the rows that a loss of this file takes."""

    name: str
    leads: bool

    def __call__(self, block: Block, start: int) -> ScaledBlock:
        assert block.sigma is not None
        sigma = np.where(np.isfinite(block.sigma), block.sigma, np.nan)
        if len(wrong := np.flatnonzero(sigma <= 0)):
            raise InputError(
                f"An uncertainty must be above 0, but {self.name} is {sigma[wrong[0]]:g} at row "
                f"{start + wrong[0]}. Correct it, or make it NaN to leave the row out."
            )
        return ScaledBlock(block.x, block.y, block.unseen, sigma=sigma, leads=self.leads)


@stored_as("ScaledRegressionLoss", "width fit_intercept leads")
@dataclass(frozen=True)
class ScaledRegressionLoss(RegressionLoss):
    leads: bool
    has_sigma = True

    def _sheared(self, moments: Moments) -> Frame:
        return sheared_frame(moments, self.width, OFFSET_SHARE)

    def for_search(self, rows: Rows, *, thorough: bool = False) -> tuple[AnyLoss, Rows]:
        """The rows with their offsets taken out before the division, which the search cannot do after it."""
        if not self.leads:
            return self, rows
        values = np.column_stack([rows.dense, rows.target])
        with np.errstate(all="ignore"):
            offsets = values[:, :1] * np.median(values[:, 1:] / values[:, :1], axis=0)
            rest = values[:, 1:] - offsets
        values[:, 1:] = np.where(np.abs(rest) > 1e-14 * np.abs(offsets), np.nan_to_num(rest), 0)
        return self, Rows(np.ascontiguousarray(values[:, :-1]), values[:, -1].copy(), rows.number)


@stored_as("ScaledPoint", "location")
@dataclass(frozen=True)
class ScaledPoint(Point):
    def _losses(self, x: Floats, y: Floats | None) -> Floats:
        return square_norms((x[:, 1:] - self.location) * x[:, :1])

    def beyond(self, earlier: Point, factor: float) -> "ScaledPoint":
        return ScaledPoint(super().beyond(earlier, factor).location)


@stored_as("ScaledLeverage", "centre whiten colour")
@dataclass(frozen=True)
class ScaledLeverage(Leverage):
    """A precise row's distance moves faster. `whiten` holds a typical sigma."""

    def of(self, x: Features) -> Floats:
        return np.maximum(1.0, np.asarray(x)[:, 0] * self.whiten[0])


@stored_as("ScaledMeanLoss", "width")
@dataclass(frozen=True)
class ScaledMeanLoss(Loss[ScaledPoint]):
    most_columns, has_sigma = np.inf, True

    @property
    def _plain(self) -> MeanLoss:
        return MeanLoss(self.dimensions)

    @property
    def dimensions(self) -> int:
        return self.width - 1

    @property
    def least_rows(self) -> int:
        return 1

    def freedom(self, moments: Moments, estimate: ScaledPoint) -> tuple[int, int]:
        return self._plain.freedom(moments, estimate)

    def frame(self, kept: Rows, anchor: ScaledPoint | None = None) -> Frame:
        return Frame(centre_of(kept.dense[:, 1:]))

    def moments(self, rows: Rows, frame: Frame, weights: Floats | None = None) -> Moments:
        precisions = np.square(rows.dense[:, 0]) * (1 if weights is None else weights)
        return self._plain.moments(
            replace(rows, x=np.ascontiguousarray(rows.dense[:, 1:])), frame, precisions
        )

    def refit(self, moments: Moments) -> ScaledPoint:
        return ScaledPoint(moments.mean)

    def total(self, moments: Moments, estimate: ScaledPoint) -> float:
        return self._plain.total(moments, estimate)

    def leverage(self, kept: Rows, frame: Frame, ranges: Floats) -> Leverage:
        typical = np.median(kept.dense[:, :1], axis=0)
        return ScaledLeverage(np.zeros(1), 1 / typical, typical)

    def drift(self, anchor: ScaledPoint, estimate: ScaledPoint, leverage: Leverage | None) -> Drift:
        """A distance moves by at most the location's step over the row's sigma."""
        if leverage is None:
            return UNBOUNDED
        return Drift(1.0, 1.0, self._plain.drift(anchor, estimate, None).shift * float(leverage.colour[0]))

    def sampling_error(self) -> tuple[float, float]:
        return self._plain.sampling_error()

    def batch(self, rows: Rows) -> Batch:
        return _ScaledMeanBatch(rows)


class _ScaledMeanBatch(Batch):
    def __init__(self, rows: Rows) -> None:
        self.z = standardise(rows.dense[:, 1:], jointly=True)
        self.features, self.minimal, self._squares = self.z.shape[1], 1, square_norms(self.z)
        self._precisions = np.clip(rows.dense[:, 0] / np.median(rows.dense[:, 0]), 1e-50, 1e50) ** 2

    @property
    def cost(self) -> float:
        return len(self.z) * (20 + 0.2 * self.features) + 1000

    def losses(self, subsets: Mask) -> tuple[Floats, Floats]:
        weights = subsets * self._precisions
        means = weights @ self.z / weights.sum(axis=1, keepdims=True)
        squares = self._squares - 2 * means @ self.z.T + square_norms(means)[:, None]
        return np.abs(squares) * self._precisions, np.zeros(len(subsets))
