"""The loss of the trimmed mean: squared distance to the location."""

from dataclasses import dataclass

import numpy as np

from .._kernels.block import Floats, Mask, tile_rows
from .._kernels.coded import Features
from .._kernels.linalg import minus, square_norms
from .._kernels.moments import Frame, Moments
from .._kernels.records import stored_as
from .._kernels.rows import Rows
from .base import SPARE_DEVIATIONS, Drift, Estimate, Leverage, Loss, signed_about
from .batch import Batch, standardise


@stored_as("Point", "location")
@dataclass(frozen=True)
class Point(Estimate):
    location: Floats

    def _losses(self, x: Floats, y: Floats | None) -> Floats:
        losses = np.empty(len(x))
        step = tile_rows(x.shape[1])
        for at in range(0, len(x), step):
            losses[at : at + step] = square_norms(minus(x[at : at + step], self.location))
        return losses

    def deviations(self, x: Features, y: Floats | None) -> Floats:
        return signed_about(self.location, x, super().deviations(x, y))

    def beyond(self, earlier: "Point", factor: float) -> "Point":
        return Point(self.location + factor * (self.location - earlier.location))


@stored_as("MeanLoss", "width")
@dataclass(frozen=True)
class MeanLoss(Loss[Point]):
    most_columns = np.inf  # its moments hold no matrix

    @property
    def least_rows(self) -> int:
        return 1

    def freedom(self, moments: Moments, estimate: Point) -> tuple[int, int]:
        """Reweighting serves a mean only on a few rows, which cannot show that its columns vary alike."""
        return min(self.dimensions, 2), 1

    def moments(self, rows: Rows, frame: Frame, weights: Floats | None = None) -> Moments:
        x = minus(rows.dense, frame.centre)
        if weights is None:
            flat = x.reshape(-1)
            return Moments(frame, len(x), len(x), np.ones(len(x)) @ x, np.asarray(flat @ flat))
        return Moments(frame, len(x), weights.sum(), weights @ x, np.asarray(weights @ square_norms(x)))

    def refit(self, moments: Moments) -> Point:
        # Whole numbers sum exactly, and one division then gives the correctly rounded mean. That
        # matters: rows at equal distances on either side must tie.
        centre = moments.frame.centre
        total = moments.weight * centre + moments.sums
        exact = (moments.sums != 0) & (centre == np.rint(centre)) & (np.abs(total) < 2**53)
        return Point(np.where(exact, total / moments.weight, moments.mean))

    def total(self, moments: Moments, estimate: Point) -> float:
        return max(0.0, float(moments.moved(Frame(estimate.location)).products))

    def drift(self, anchor: Point, estimate: Point, leverage: Leverage | None) -> Drift:
        """By the triangle inequality, a distance moves no further than the location does."""
        return Drift(1.0, 1.0, float(np.linalg.norm(estimate.location - anchor.location)))

    def sampling_error(self) -> tuple[float, float]:
        root = self.width**0.5
        return 1 / root, 1 + SPARE_DEVIATIONS / root

    def batch(self, rows: Rows) -> Batch:
        return MeanBatch(rows)


class MeanBatch(Batch):
    def __init__(self, rows: Rows) -> None:
        self.z = standardise(rows.dense, jointly=True)
        self.features, self.minimal = self.z.shape[1], 1
        self._squares = square_norms(self.z)

    @property
    def cost(self) -> float:
        return len(self.z) * (10 + 0.2 * self.features) + 1000

    def losses(self, subsets: Mask) -> tuple[Floats, Floats]:
        means = subsets.astype(np.float64) @ self.z / subsets.sum(axis=1, keepdims=True)
        return self._squares - 2 * means @ self.z.T, square_norms(means)
