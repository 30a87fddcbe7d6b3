"""The loss of the minimum covariance determinant: squared Mahalanobis distance."""

import sys
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from .._kernels.block import Floats, Ints, Mask, tile_rows
from .._kernels.coded import Features
from .._kernels.linalg import COLLINEAR, Factor, factorise, minus, row_product, square_norms
from .._kernels.moments import Frame, Moments, compiled_moments, sheared_frame
from .._kernels.records import stored_as
from .._kernels.rows import Rows
from .base import SPARE_DEVIATIONS, UNBOUNDED, Drift, Estimate, Leverage, Loss, signed_about
from .batch import TABLE_WIDTH, Batch, GramBatch, standardise, with_ridge

# A row is off a hyperplane when it is this many of the largest ignored deviations away from it.
OFF_PLANE = 30.0
# Such rows come after all others, but stay in order: a round may need some of them to keep h rows.
OFF_PLANE_LOSS = 1e100


@stored_as("Ellipsoid", "location covariance independent axes tolerance")
@dataclass(frozen=True)
class Ellipsoid(Estimate):
    """A location and a covariance. If that is singular, rows off its hyperplane have a huge loss."""

    location: Floats
    covariance: Floats
    independent: Ints
    axes: Floats
    """Whitens the independent columns, then gives the distance from each hyperplane."""
    tolerance: Floats
    """For each hyperplane."""

    @classmethod
    def of(cls, location: Floats, covariance: Floats, factor: Factor | None = None) -> "Ellipsoid":
        """`factor`, if given, is that of `covariance`."""
        factor = factor or factorise(covariance, COLLINEAR * np.abs(np.diag(covariance)))
        rank = len(factor.independent)
        axes = np.zeros_like(covariance)
        axes[factor.independent, :rank] = factor.whiten
        axes[:, rank:] = factor.null
        return cls(location, covariance, factor.independent, axes, OFF_PLANE * factor.ignored)

    @property
    def rank(self) -> int:
        return len(self.independent)

    @property
    def whiten(self) -> Floats:
        return self.axes[self.independent, : self.rank]

    @property
    def whitening(self) -> Floats:
        return self.axes[:, : self.rank]

    @property
    def log_determinant(self) -> float:
        """Each dependent column counts with the least positive variance, so that singular covariances
        come before all others and can still be compared."""
        dependent = len(self.location) - self.rank
        return float(dependent * np.log(sys.float_info.min) - 2 * np.log(np.diag(self.whiten)).sum())

    def _losses(self, x: Floats, y: Floats | None) -> Floats:
        losses = np.empty(len(x))
        step = tile_rows(2 * x.shape[1])
        for at in range(0, len(x), step):
            z = row_product(minus(x[at : at + step], self.location), self.axes)
            part = losses[at : at + step]
            part[:] = square_norms(z[:, : self.rank])
            if len(self.tolerance):
                off = ~(np.abs(z[:, self.rank :]) <= self.tolerance).all(axis=1)
                part[off] = OFF_PLANE_LOSS * (1 + part[off])
        return losses

    def deviations(self, x: Features, y: Floats | None) -> Floats:
        return signed_about(self.location, x, super().deviations(x, y))

    def beyond(self, earlier: "Ellipsoid", factor: float) -> "Ellipsoid | None":
        location = self.location + factor * (self.location - earlier.location)
        moved = Ellipsoid.of(location, self.covariance + factor * (self.covariance - earlier.covariance))
        return moved if moved.rank == len(location) else None


@stored_as("CovarianceLoss", "width")
@dataclass(frozen=True)
class CovarianceLoss(Loss[Ellipsoid]):
    @property
    def least_rows(self) -> int:
        return self.width + 1

    def freedom(self, moments: Moments, estimate: Ellipsoid) -> tuple[int, int]:
        return estimate.rank, 1

    def frame(self, kept: Rows, anchor: Ellipsoid | None = None) -> Frame:
        frame = super().frame(kept)
        if anchor is None:
            return frame
        with np.errstate(all="ignore"):
            return sheared_frame(self.moments(kept, frame), self.width)

    def moments(self, rows: Rows, frame: Frame, weights: Floats | None = None) -> Moments:
        if weights is not None and (quick := compiled_moments(rows, np.arange(len(rows)), frame, weights)):
            return quick
        x = frame.place(rows.dense)
        if weights is None:
            return Moments(frame, len(x), len(x), np.ones(len(x)) @ x, x.T @ x)
        return Moments(frame, len(x), weights.sum(), weights @ x, (x.T * weights) @ x)

    def moments_of(self, rows: Rows, index: Ints, frame: Frame) -> Moments:
        return compiled_moments(rows, index, frame) or super().moments_of(rows, index, frame)

    def refit(self, moments: Moments) -> Ellipsoid:
        factor = moments.factor(self.width)
        root = np.sqrt(moments.weight)
        factor = replace(factor, whiten=factor.whiten * root, ignored=factor.ignored / root)
        return Ellipsoid.of(moments.mean, moments.scatter() / moments.weight, factor)

    def total(self, moments: Moments, estimate: Ellipsoid) -> float:
        axes = estimate.axes[:, : estimate.rank]
        offset = (
            moments.frame.centre - estimate.location + moments.frame.unshear(moments.sums / moments.weight)
        )
        return moments.squares(axes) + moments.weight * float(np.sum((offset @ axes) ** 2))

    def objective(self, moments: Moments, estimate: Ellipsoid, threshold: float) -> float:
        """The Gaussian deviance per row, shifted so that at a fixed point it is the log determinant."""
        if threshold >= OFF_PLANE_LOSS and len(estimate.tolerance):
            return np.inf  # too few rows lie on its hyperplane, and it gives the others no density
        return estimate.log_determinant + self.total(moments, estimate) / moments.weight - estimate.rank

    def drift(self, anchor: Ellipsoid, estimate: Ellipsoid, leverage: Leverage | None) -> Drift:
        """The extreme singular values of the change of whitening, and the location's whitened step."""
        if not anchor.rank or not np.array_equal(anchor.independent, estimate.independent):
            return UNBOUNDED
        stretches = np.linalg.svd(solve_triangular(anchor.whiten, estimate.whiten), compute_uv=False)
        step = (estimate.location - anchor.location)[anchor.independent] @ estimate.whiten
        return Drift(float(stretches[-1]), float(stretches[0]), float(np.linalg.norm(step)))

    def sampling_error(self) -> tuple[float, float]:
        # The largest stretch of a sample covariance is near sqrt(d / m); the location adds to that.
        return 1.0, 1.3 * self.width**0.5 + SPARE_DEVIATIONS

    def batch(self, rows: Rows) -> Batch:
        return CovarianceBatch(rows)


class CovarianceBatch(GramBatch):
    def __init__(self, rows: Rows) -> None:
        self.z = standardise(rows.dense)
        self.features, self.minimal = self.z.shape[1], self.z.shape[1] + 1

    @property
    def cost(self) -> float:
        return 2 * super().cost

    def losses(self, subsets: Mask) -> tuple[Floats, Floats]:
        # With a column of ones, the inverse second moments give 1 + the squared Mahalanobis distance,
        # and their determinant is that of the covariance.
        grams = self._grams(subsets)
        grams = with_ridge(grams / grams[:, :1, :1])
        inverses = np.linalg.inv(grams)
        if self.minimal > TABLE_WIDTH:
            losses = np.stack([np.einsum("ij,ij->i", self.design @ each, self.design) for each in inverses])
        else:
            (i, j), table = self._pairs
            losses = (inverses[:, i, j] + inverses[:, j, i] * (i != j)) @ table.T
        return np.abs(losses, out=losses), np.linalg.slogdet(grams)[1]
