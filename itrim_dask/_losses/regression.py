"""The loss of trimmed regression: the squared residual."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._kernels.absorbing import Absorbed
from .._kernels.block import Floats, Ints, Mask
from .._kernels.coded import Coded, Features, absolute
from .._kernels.contrasts import Contrasts, best_steps
from .._kernels.least_squares import CANCELLED, LeastSquares, newton_correction
from .._kernels.linalg import EPSILON, column_range, minus, row_product, square_norms, times
from .._kernels.moments import NEARLY_COLLINEAR, Frame, Moments, centre_of, compiled_moments, sheared_frame
from .._kernels.records import stored_as
from .._kernels.rows import Rows, SortKey
from .base import UNBOUNDED, Drift, Estimate, Leverage, Loss
from .batch import Batch, GramBatch, standardise, with_ridge

# A fit is exact when its residuals are no more than the rounding of the terms that make them up.
EXACT = 3 * EPSILON
# In an exact fit, a residual within this share of those terms counts as zero.
ROUNDING = 32 * EPSILON
# Moments are taken about the sample's refit when that explains this much more than the anchor does.
FAR_ANCHOR = 100.0
# Above this least eigenvalue of the correlation, scaling each column is a good enough whitening.
UNCORRELATED = 0.4
# A row with this hat value among many determines a direction almost alone.
ALONE = 0.2
SCREEN_ROWS = 5000


@stored_as("Plane", "coef intercept slack rough")
@dataclass(frozen=True)
class Plane(Estimate):
    coef: Floats
    intercept: float = 0.0
    slack: float | None = None
    """Set for an exact fit: the rounding in a typical residual."""
    rough: bool = False
    """Whether it was solved from moments about a far-off reference, and so has lost digits."""

    @property
    def needs_refining(self) -> bool:
        return self.rough

    @property
    def vector(self) -> Floats:
        return np.append(self.coef, self.intercept)

    def residuals(self, x: Features, y: Floats) -> Floats:
        fitted = row_product(x, self.coef)
        fitted += self.intercept
        return np.subtract(y, fitted, out=fitted)

    def _losses(self, x: Features, y: Floats | None) -> Floats:
        assert y is not None
        residuals = self.residuals(x, y)
        if self.slack is not None:
            rounding = self.slack + row_product(absolute(x), ROUNDING * np.abs(self.coef))
            residuals[np.abs(residuals) - rounding <= 0] = 0
        return np.square(residuals, out=residuals)

    def _coded_losses(self, x: Coded, y: Floats | None) -> Floats:
        return self._losses(x, y)

    def deviations(self, x: Features, y: Floats | None) -> Floats:
        assert y is not None
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.residuals(x, y), copy=False, nan=np.inf)

    def beyond(self, earlier: "Plane", factor: float) -> "Plane":
        moved = self.vector + factor * (self.vector - earlier.vector)
        return Plane(moved[:-1], float(moved[-1]))


@stored_as("RegressionLoss", "width fit_intercept")
@dataclass(frozen=True)
class RegressionLoss(Loss[Plane]):
    fit_intercept: bool
    has_target = True

    @property
    def least_rows(self) -> int:
        return self.width + self.fit_intercept

    def freedom(self, moments: Moments, estimate: Plane) -> tuple[int, int]:
        return 1, self._solve(moments)[1]

    def frame(self, kept: Rows, anchor: Plane | None = None) -> Frame:
        centre = self._centre(kept.x)
        if anchor is None:
            return Frame(np.append(centre, centre_of(kept.target[:, None])), np.zeros(self.width + 1))
        frame = Frame(np.append(centre, 0.0), anchor.vector)
        few = kept.at_most(max(min(8 * self.least_rows, 1000), 3 * self.least_rows, 256))
        if len(few) < 2 * self.least_rows:
            return frame
        with np.errstate(all="ignore"):
            moments = self.moments(few, frame)
            if not self.takes_codes and moments.all_apart(1 / FAR_ANCHOR):  # as it mostly is
                return frame
            frame = self._sheared(moments)
        if moments.finite and not anchor.rough:
            nearer = self.refit(moments)
            if FAR_ANCHOR * self.total(moments, nearer) < moments.products[-1, -1]:
                return replace(frame, reference=nearer.vector)
        return frame

    def _centre(self, x: Features) -> Floats:
        return centre_of(np.asarray(x))

    def _sheared(self, moments: Moments) -> Frame:
        return sheared_frame(moments, self.width)

    def _residuals(self, rows: Rows, frame: Frame) -> Floats:
        """Return the last column of the moments."""
        assert frame.reference is not None
        fitted = times(rows.x, frame.reference[:-1]) + frame.reference[-1]
        return rows.target - fitted - frame.centre[-1]

    def moments(self, rows: Rows, frame: Frame, weights: Floats | None = None) -> Moments:
        if weights is not None and (quick := compiled_moments(rows, np.arange(len(rows)), frame, weights)):
            return quick
        x, residuals = frame.place(rows.dense), self._residuals(rows, frame)
        sides = np.ones((2, len(x)))
        sides[1] = residuals
        if weights is not None:
            sides *= weights
        total, cross = sides[0] @ x, sides[1] @ x
        products = np.empty((self.width + 1, self.width + 1))
        products[:-1, :-1] = x.T @ x if weights is None else (x.T * weights) @ x
        products[-1, :-1] = products[:-1, -1] = cross
        products[-1, -1] = sides[1] @ residuals
        return Moments(frame, len(x), float(sides[0].sum()), np.append(total, sides[1].sum()), products)

    def moments_of(self, rows: Rows, index: Ints, frame: Frame) -> Moments:
        return compiled_moments(rows, index, frame) or super().moments_of(rows, index, frame)

    def refit(self, moments: Moments) -> Plane:
        """Solve least squares for the step from the frame's reference, which is iterative refinement.

        A coefficient that the rows do not determine keeps the reference's value.
        """
        reference = moments.frame.reference
        assert reference is not None
        vector = reference + self._solve(moments)[0]
        plane = Plane(vector[:-1], float(vector[-1]))

        sizes = np.abs(moments.frame.centre) + moments.rms()
        terms = float(sizes[:-1] @ np.abs(plane.coef) + abs(plane.intercept))
        before, after = sizes[-1], np.sqrt(self.total(moments, plane) / moments.weight)
        if before > EXACT * terms and after < np.sqrt(CANCELLED) * before:
            vector[np.abs(vector) < CANCELLED * np.abs(reference)] = 0  # or a true zero is never reached
            return Plane(vector[:-1], float(vector[-1]), rough=True)
        if min(before, after) <= EXACT * terms:
            return Plane(plane.coef, plane.intercept, slack=ROUNDING * terms)
        return plane

    def absorbed(self, moments: Moments) -> Absorbed | None:
        """Return the normal equations with a large category absorbed, if there is one and that is safe."""
        return None

    def _solve(self, moments: Moments) -> tuple[Floats, int]:
        """Return the coefficients (intercept last) that fit the moments' residuals, and the rank."""
        solver = LeastSquares(moments, self.fit_intercept)
        return solver.solve(moments.scatter()[-1, :-1], moments.mean[-1]), solver.rank

    def total(self, moments: Moments, estimate: Plane) -> float:
        assert moments.frame.reference is not None
        step = estimate.vector - moments.frame.reference
        mix = np.append(-step[:-1], 1.0)
        offset = moments.mean @ mix - step[-1]
        total = moments.squares(mix) + float(moments.weight * offset * offset)
        exact = estimate.slack is not None and total <= moments.weight * estimate.slack**2
        return 0.0 if exact else max(total, 0.0)

    def newton_step(
        self, anchor: Plane, refitted: Plane, moments: Moments, bent: Moments, longest: float
    ) -> Plane:
        root, step = LeastSquares(moments, self.fit_intercept).root(), refitted.vector - anchor.vector
        moved = refitted.vector + newton_correction(root, step, moments, bent, longest)
        return Plane(moved[:-1], float(moved[-1]))

    def leverage(self, kept: Rows, frame: Frame, ranges: Floats) -> Leverage:
        centre = frame.centre[:-1]
        with np.errstate(all="ignore"):
            x = minus(kept.dense, centre)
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
            return Leverage(centre, inverse, scale)
        roots = np.sqrt(np.where(values > 1e-12, values, 1 / len(x)))  # likewise for a combination
        whiten, colour = np.eye(self.width), np.eye(self.width)
        whiten[np.ix_(varying, varying)] = vectors / roots
        colour[np.ix_(varying, varying)] = (vectors * roots).T
        return Leverage(centre, whiten * inverse[:, None], colour * scale)

    def drift(self, anchor: Plane, estimate: Plane, leverage: Leverage | None) -> Drift:
        """Cauchy and Schwarz: a residual moves by at most the step's length times the row's leverage."""
        if leverage is None or anchor.slack is not None or estimate.slack is not None:
            return UNBOUNDED
        step = estimate.coef - anchor.coef
        lift = leverage.centre @ step + (estimate.intercept - anchor.intercept)
        tilt = leverage.colour * step if leverage.colour.ndim == 1 else leverage.colour @ step
        return Drift(1.0, 1.0, float(np.hypot(lift, np.linalg.norm(tilt))))

    def batch(self, rows: Rows) -> Batch:
        return RegressionBatch(rows, self.fit_intercept)

    def contrasts(self, estimate: Plane, threshold: SortKey, draw: Callable[[int], Rows]) -> Contrasts | None:
        """Find the mostly constant columns, and the combinations that few or no kept rows vary in."""

        def kept_of(rows: Rows) -> Rows:
            return rows.take(threshold.covers(estimate.losses(rows.x, rows.y), rows.number))

        rows = draw(max(SCREEN_ROWS, (20 if self.takes_codes else 5) * self.least_rows))
        few = rows.at_most(255).dense
        modes = np.partition(few, len(few) // 2, axis=0)[len(few) // 2]
        sparse = np.flatnonzero(2 * (few == modes).sum(axis=0) >= len(few))
        singles = Contrasts.of_columns(self.width, sparse, modes[sparse])

        kept = kept_of(rows)
        if len(kept) and self._has_no_combinations(kept, len(sparse)):
            return singles
        if 20 * self.least_rows > len(rows):
            kept = kept_of(draw(20 * self.least_rows))
        solver = self._solver(estimate, kept)
        if solver is None:
            return None
        constant = solver.constant
        if len(sparse) and len(kept) >= 20 * self.least_rows:
            hat = self._hat_values(kept.x, solver)
            if (hat > ALONE).any():
                solver = self._solver(estimate, kept.take(hat <= ALONE)) or solver
        low, high = column_range(kept.x)
        null = solver.factor.null * (high - low)[:, None]
        real = np.abs(null) > np.sqrt(EPSILON) * np.abs(null).max(axis=0, initial=0)
        null = np.where(real, solver.factor.null, 0.0)[:, real.sum(axis=0) > 1]
        at_mean = Contrasts(null, np.zeros(null.shape[1])).values(solver.mean[None])[0]
        contrasts = Contrasts(np.hstack([singles.coef, null]), np.append(singles.offsets, at_mean))
        return contrasts if self.fit_intercept else contrasts.without_offsets(constant)

    def _has_no_combinations(self, kept: Rows, n_sparse: int) -> bool:
        """Whether it is quickly seen that the kept rows vary in every combination of columns."""
        if n_sparse:
            return False
        rows = kept.at_most(max(255, 2 * self.least_rows))
        with np.errstate(all="ignore"):
            moments = self.moments(rows, self.frame(rows))
        return moments.finite and not len(moments.factor(self.width, NEARLY_COLLINEAR).dependent)

    def _hat_values(self, x: Features, solver: LeastSquares) -> Floats:
        centred = np.asarray(x) - solver.mean
        return square_norms(centred[:, solver.factor.independent] @ solver.factor.whiten)

    def _solver(self, plane: Plane, rows: Rows) -> LeastSquares | None:
        if not len(rows):
            return None
        with np.errstate(all="ignore"):
            moments = self.moments(rows, self.frame(rows, plane))
        return LeastSquares(moments, self.fit_intercept) if moments.finite else None

    def refit_contrasts(self, estimate: Plane, threshold: SortKey, contrasts: Contrasts, rows: Rows) -> Plane:
        cap = max(threshold.loss, (estimate.slack or 0) ** 2)
        with np.errstate(all="ignore"):
            steps = best_steps(contrasts.values(rows.x), estimate.residuals(rows.x, rows.target), cap)
        if not steps.any():
            return estimate
        return Plane(
            estimate.coef + contrasts.coef @ steps, estimate.intercept - float(contrasts.offsets @ steps)
        )


class RegressionBatch(GramBatch):
    def __init__(self, rows: Rows, fit_intercept: bool) -> None:
        x = rows.dense
        centred = fit_intercept or bool(((x == x[0]).all(axis=0) & (x[0] != 0)).any())
        x, y = (standardise(part, centred=centred) for part in (x, rows.target[:, None]))
        self.z = np.column_stack([x, y if y.shape[1] else np.zeros(len(x))])
        self._centred, self.features, self.minimal = centred, x.shape[1], max(1, x.shape[1] + centred)

    @cached_property
    def design(self) -> Floats:
        return super().design if self._centred else self.z

    def losses(self, subsets: Mask) -> tuple[Floats, Floats]:
        grams = with_ridge(self._grams(subsets))
        mix = np.full(grams.shape[:2], -1.0)
        mix[:, :-1] = np.linalg.solve(grams[:, :-1, :-1], grams[:, :-1, -1:])[:, :, 0]
        residuals = mix @ self.design.T
        return np.square(residuals, out=residuals), np.zeros(len(subsets))
