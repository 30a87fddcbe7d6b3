"""The loss of trimmed regression: the squared residual."""

from dataclasses import dataclass, replace

import numpy as np

from .block import Floats, Ints
from .linalg import EPSILON, minus, row_product
from .loss import SPARE_DEVIATIONS, UNBOUNDED, Drift, Estimate, Gauge, Loss
from .moments import Frame, Moments, centre_of, sheared_frame
from .rows import Rows

# A fit is exact when its residuals are no more than the rounding of the terms that make them up.
EXACT = 3 * EPSILON
# In an exact fit, a residual within this share of those terms counts as zero.
ROUNDING = 32 * EPSILON
# A refit that shrinks the sum of squares by more than this has lost half its digits to cancellation.
CANCELLED = 1e-8
# Moments are taken about the sample's refit when that explains this much more than the anchor does.
FAR_ANCHOR = 100.0
# Above this least eigenvalue of the correlation, scaling each column is a good enough whitening.
UNCORRELATED = 0.4


@dataclass(frozen=True)
class Plane(Estimate):
    coef: Floats
    intercept: float = 0.0
    slack: float | None = None
    """Set for an exact fit: the rounding in a typical residual."""
    rough: bool = False

    @property
    def needs_refining(self) -> bool:
        return self.rough

    @property
    def vector(self) -> Floats:
        return np.append(self.coef, self.intercept)

    def residuals(self, x: Floats, y: Floats) -> Floats:
        fitted = row_product(x, self.coef)
        fitted += self.intercept
        return np.subtract(y, fitted, out=fitted)

    def _losses(self, x: Floats, y: Floats | None) -> Floats:
        assert y is not None
        residuals = self.residuals(x, y)
        if self.slack is not None:
            rounding = self.slack + row_product(np.abs(x), ROUNDING * np.abs(self.coef))
            residuals[np.abs(residuals) - rounding <= 0] = 0
        return np.square(residuals, out=residuals)

    def beyond(self, earlier: "Plane", factor: float) -> "Plane":
        moved = self.vector + factor * (self.vector - earlier.vector)
        return Plane(moved[:-1], float(moved[-1]))


class LeastSquares:
    """The normal equations of some moments, solved about the means.

    The slopes and the fitted value at the mean row are then separate problems, and an offset in a
    column costs no digits. That holds without an intercept too, if the columns can make a constant.
    """

    def __init__(self, moments: Moments, fit_intercept: bool) -> None:
        self.count = moments.count
        self.mean = moments.mean[:-1]
        self.spread = moments.spread()[:-1]
        self.factor = moments.factor(len(self.mean))
        self.undetermined: Ints = self.factor.dependent
        """The columns whose coefficients these rows say nothing about."""
        self.constant: Floats | None = None
        """Coefficients (intercept last) that fit 1 to every row, if any do."""
        if fit_intercept:
            self.constant = np.append(np.zeros_like(self.mean), 1.0)
            return
        null = self.factor.null
        size = np.abs(self.mean) + self.spread
        nonzero = np.flatnonzero(np.abs(self.mean @ null) > CANCELLED * (size @ np.abs(null)))
        if len(nonzero):
            combination = null[:, nonzero[0]]
            self.constant = np.append(combination / (self.mean @ combination), 0.0)
            self.undetermined = np.delete(self.factor.dependent, nonzero[0])

    @property
    def rank(self) -> int:
        has_intercept = self.constant is not None and self.constant[-1] != 0
        return len(self.mean) - len(self.undetermined) + int(has_intercept)

    def solve(self, cross: Floats, mean_residual: float) -> Floats:
        """Coefficients (intercept last) for residuals with this mean and these centred cross products."""
        slopes = self.factor.solve(cross)
        rest = mean_residual - self.mean @ slopes
        if self.constant is not None:
            return np.append(slopes, 0.0) + rest * self.constant
        towards = self.factor.solve(self.mean)  # Sherman and Morrison's update, for the mean's share
        return np.append(slopes + towards * (rest / (1 / self.count + self.mean @ towards)), 0.0)

    def unit_errors(self) -> Floats:
        """Standard errors (intercept last) for noise of variance 1. NaN where undetermined."""
        root = np.zeros((len(self.mean) + 1, len(self.factor.independent)))
        root[self.factor.independent] = self.factor.whiten
        pull = self.mean @ root[:-1]
        if self.constant is not None:
            root = np.column_stack(
                [root - np.outer(self.constant, pull), self.constant / np.sqrt(self.count)]
            )
        elif pull.any():
            length = np.linalg.norm(pull)
            along = root @ (pull / length)
            across = root - np.outer(along, pull / length)
            root = np.column_stack([across, along / np.hypot(1, np.sqrt(self.count) * length)])
        errors = np.hypot.reduce(root, axis=1, initial=0.0)
        errors[self.undetermined] = np.nan
        return errors


@dataclass(frozen=True)
class RegressionLoss(Loss[Plane]):
    fit_intercept: bool

    @property
    def dimensions(self) -> int:
        return 1

    @property
    def least_rows(self) -> int:
        return self.width + self.fit_intercept

    def frame(self, kept: Rows, anchor: Plane | None = None) -> Frame:
        centre = centre_of(kept.x)
        if anchor is None:
            return Frame(np.append(centre, centre_of(kept.target[:, None])), np.zeros(self.width + 1))
        frame = Frame(np.append(centre, 0.0), anchor.vector)
        few = kept.spread(max(8 * self.least_rows, 256))
        if len(few) < 2 * self.least_rows:
            return frame
        with np.errstate(all="ignore"):
            moments = self.moments(few, frame)
            frame = sheared_frame(moments, self.width)
        if moments.finite and not anchor.rough:
            nearer = self.refit(moments)
            if FAR_ANCHOR * self.total(moments, nearer) < moments.products[-1, -1]:
                return replace(frame, reference=nearer.vector)
        return frame

    def moments(self, rows: Rows, frame: Frame, weights: Floats | None = None) -> Moments:
        assert frame.reference is not None
        x = frame.place(rows.x)
        sides = np.ones((2, len(x)))
        fitted = rows.x @ frame.reference[:-1] + frame.reference[-1]
        residuals = rows.target - fitted - frame.centre[-1]
        sides[1] = residuals
        if weights is not None:
            sides *= weights
        total, cross = sides[0] @ x, sides[1] @ x
        products = np.empty((self.width + 1, self.width + 1))
        products[:-1, :-1] = x.T @ x if weights is None else (x.T * weights) @ x
        products[-1, :-1] = products[:-1, -1] = cross
        products[-1, -1] = sides[1] @ residuals
        return Moments(frame, float(sides[0].sum()), np.append(total, sides[1].sum()), products)

    def refit(self, moments: Moments) -> Plane:
        """Solves for the step from the frame's reference, which is iterative refinement.

        A coefficient that the rows do not determine keeps the reference's value.
        """
        reference = moments.frame.reference
        assert reference is not None
        solver = LeastSquares(moments, self.fit_intercept)
        vector = reference + solver.solve(moments.scatter()[-1, :-1], moments.mean[-1])
        plane = Plane(vector[:-1], float(vector[-1]))

        sizes = np.abs(moments.frame.centre) + moments.spread()
        terms = float(sizes[:-1] @ np.abs(plane.coef) + abs(plane.intercept))
        before, after = sizes[-1], np.sqrt(self.total(moments, plane) / moments.count)
        if before > EXACT * terms and after < np.sqrt(CANCELLED) * before:
            vector[np.abs(vector) < CANCELLED * np.abs(reference)] = 0  # or a true zero is never reached
            return Plane(vector[:-1], float(vector[-1]), rough=True)
        if min(before, after) <= EXACT * terms:
            return Plane(plane.coef, plane.intercept, slack=ROUNDING * terms)
        return plane

    def total(self, moments: Moments, estimate: Plane) -> float:
        assert moments.frame.reference is not None
        step = estimate.vector - moments.frame.reference
        mix = np.append(-step[:-1], 1.0)
        offset = moments.mean @ mix - step[-1]
        total = moments.squares(mix) + float(moments.count * offset * offset)
        exact = estimate.slack is not None and total <= moments.count * estimate.slack**2
        return 0.0 if exact else max(total, 0.0)

    def gauge(self, kept: Rows, frame: Frame, ranges: Floats) -> Gauge:
        centre = frame.centre[:-1]
        with np.errstate(all="ignore"):
            x = minus(kept.x, centre)
            products = x.T @ x / len(x)
        if not np.isfinite(products).all():
            products = np.eye(self.width)
        scale = np.sqrt(np.diag(products))
        varying = np.flatnonzero(scale > 0)
        correlation = products[np.ix_(varying, varying)] / scale[varying] / scale[varying, None]
        # A column that varies only outside the sample is as if one sampled row had spanned its range.
        scale = np.where(scale > 0, scale, ranges / np.sqrt(len(x)))
        inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
        values, vectors = np.linalg.eigh(correlation)
        if not len(values) or values[0] > UNCORRELATED or len(x) < 4 * self.width:
            return Gauge(centre, inverse, scale)
        roots = np.sqrt(np.where(values > 1e-12, values, 1 / len(x)))  # likewise for a combination
        whiten, colour = np.eye(self.width), np.eye(self.width)
        whiten[np.ix_(varying, varying)] = vectors / roots
        colour[np.ix_(varying, varying)] = (vectors * roots).T
        return Gauge(centre, whiten * inverse[:, None], colour * scale)

    def drift(self, anchor: Plane, estimate: Plane, gauge: Gauge | None) -> Drift:
        """Cauchy and Schwarz: a residual moves by at most the step's length times the row's leverage."""
        if gauge is None or anchor.slack is not None or estimate.slack is not None:
            return UNBOUNDED
        step = estimate.coef - anchor.coef
        level = gauge.centre @ step + (estimate.intercept - anchor.intercept)
        tilt = gauge.colour * step if gauge.colour.ndim == 1 else gauge.colour @ step
        return Drift(1.0, 1.0, float(np.hypot(level, np.linalg.norm(tilt))))

    def sampling_error(self) -> tuple[float, float]:
        return 1.0, self.least_rows**0.5 + SPARE_DEVIATIONS
