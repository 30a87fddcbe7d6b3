"""The loss of the trimmed mean: squared distance to the location."""

from dataclasses import dataclass

import numpy as np

from .block import Floats, tile_rows
from .linalg import minus, square_norms
from .loss import SPARE_DEVIATIONS, Drift, Estimate, Gauge, Loss
from .moments import Frame, Moments
from .rows import Rows


@dataclass(frozen=True)
class Point(Estimate):
    location: Floats

    def _losses(self, x: Floats, y: Floats | None) -> Floats:
        losses = np.empty(len(x))
        step = tile_rows(x.shape[1])
        for at in range(0, len(x), step):
            losses[at : at + step] = square_norms(minus(x[at : at + step], self.location))
        return losses

    def beyond(self, earlier: "Point", factor: float) -> "Point":
        return Point(self.location + factor * (self.location - earlier.location))


@dataclass(frozen=True)
class MeanLoss(Loss[Point]):
    @property
    def least_rows(self) -> int:
        return 1

    def moments(self, rows: Rows, frame: Frame, weights: Floats | None = None) -> Moments:
        x = minus(rows.x, frame.centre)
        if weights is None:
            flat = x.reshape(-1)
            return Moments(frame, len(x), np.ones(len(x)) @ x, np.asarray(flat @ flat))
        return Moments(frame, weights.sum(), weights @ x, np.asarray(weights @ square_norms(x)))

    def refit(self, moments: Moments) -> Point:
        # Whole numbers sum exactly, and one division then gives the correctly rounded mean. That
        # matters: rows at equal distances on either side must tie.
        centre = moments.frame.centre
        total = moments.count * centre + moments.total
        exact = (moments.total != 0) & (centre == np.rint(centre)) & (np.abs(total) < 2**53)
        return Point(np.where(exact, total / moments.count, moments.mean))

    def total(self, moments: Moments, estimate: Point) -> float:
        return max(0.0, float(moments.moved(Frame(estimate.location)).products))

    def drift(self, anchor: Point, estimate: Point, gauge: Gauge | None) -> Drift:
        return Drift(1.0, 1.0, float(np.linalg.norm(estimate.location - anchor.location)))

    def sampling_error(self) -> tuple[float, float]:
        root = self.width**0.5
        return 1 / root, 1 + SPARE_DEVIATIONS / root
