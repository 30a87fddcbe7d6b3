"""Trimmed regression on features whose categories are stored as codes.

The estimate and the moments are those of the indicator columns. Only the work on rows differs: a level's
part of a residual is a look-up, and its part of the Gram matrix is a count and a few sums.
"""

from dataclasses import dataclass, replace
from itertools import combinations, permutations

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from .._kernels.absorbing import absorbed_solve
from .._kernels.block import Floats, Ints
from .._kernels.coded import NUMERIC, Coded, Features, code_width
from .._kernels.least_squares import LeastSquares
from .._kernels.linalg import minus
from .._kernels.moments import Frame, Moments, centre_of, sheared_frame
from .._kernels.records import stored_as
from .._kernels.rows import Rows
from .base import AnyLoss, Leverage
from .batch import Batch
from .regression import RegressionLoss

# Up to this many columns, the search for a start fits the indicators too. A thorough one affords more.
SEARCHED_WIDTH, THOROUGH_WIDTH = 64, 300
POLISH_SWEEPS = 2
# From this many levels on, absorbing a category is quicker than solving for its indicators.
ABSORBED_LEVELS = 200
# On a unit diagonal, this bounds the cancellation in a leverage to well under `LEVERAGE_SPARE`.
NUMERIC_RIDGE, LEVERAGE_SPARE = 1e-9, 1e-4


@stored_as("LevelLeverage", "centre precision colour")
@dataclass(frozen=True)
class LevelLeverage(Leverage):
    """The leverage of coded rows. Its `whiten` holds the whitening times its transpose, for look-ups."""

    def of(self, x: Features) -> Floats:
        assert isinstance(x, Coded)
        return np.sqrt(1 + (1 + LEVERAGE_SPARE) * np.abs(_quadratic_form(x, self.centre, self.whiten)))


@stored_as("LevelsLoss", "width fit_intercept owner")
@dataclass(frozen=True)
class LevelsLoss(RegressionLoss):
    owner: Ints
    """That of the `Coded` rows."""
    takes_codes = True

    @property
    def _numeric(self) -> Ints:
        return np.flatnonzero(self.owner == NUMERIC)

    @property
    def stored_width(self) -> int:
        return len(self._numeric) + code_width(int(self.owner.max()) + 1)

    def _centre(self, x: Features) -> Floats:
        """Indicators are neither centred nor sheared, which would fill them in."""
        assert isinstance(x, Coded)
        centre = np.zeros(self.width)
        centre[self._numeric] = centre_of(x.numbers)
        return centre

    def _sheared(self, moments: Moments) -> Frame:
        frame, numeric = moments.frame, self._numeric
        square = np.ix_(numeric, numeric)
        part = Moments(
            Frame(frame.centre[numeric]),
            moments.count,
            moments.weight,
            moments.sums[numeric],
            moments.products[square],
        )
        if (own := sheared_frame(part, len(numeric))).shear is None:
            return frame
        centre, shear = frame.centre.copy(), np.zeros_like(moments.products)
        centre[numeric], shear[square] = own.centre, own.shear
        return replace(frame, centre=centre, shear=shear)

    def moments(self, rows: Rows, frame: Frame, weights: Floats | None = None) -> Moments:
        x, numeric, size = rows.x, self._numeric, self.width + 1
        assert isinstance(x, Coded)
        shear = None if frame.shear is None else frame.shear[np.ix_(numeric, numeric)]
        values = np.empty((len(numeric) + 1, len(x)))
        values[:-1] = Frame(frame.centre[numeric], shear=shear).place(x.numbers).T
        values[-1] = self._residuals(rows, frame)
        weighted = values if weights is None else values * weights

        # The baselines are summed into the last row and column, which the residual's sums then replace.
        sums, products = _level_sums(x.codes, weighted, np.ones(len(x)) if weights is None else weights, size)
        by_level, counts = sums[:-1], sums[-1].copy()
        np.fill_diagonal(products, counts)
        dense = np.append(numeric, self.width)
        by_level[:, dense], counts[dense] = weighted @ values.T, weighted.sum(axis=1)
        products[dense], products[:, dense] = by_level, by_level.T
        return Moments(frame, len(x), float(len(x) if weights is None else weights.sum()), counts, products)

    def _absorbed(self, moments: Moments) -> tuple[Floats, int] | None:
        categories = self.owner[self.owner != NUMERIC]
        levels = np.flatnonzero(self.owner == np.bincount(categories).argmax())
        worth_it = self.fit_intercept and len(levels) >= ABSORBED_LEVELS and moments.finite
        return absorbed_solve(moments, levels) if worth_it else None

    def _solve(self, moments: Moments) -> tuple[Floats, int]:
        return self._absorbed(moments) or super()._solve(moments)

    def _has_no_combinations(self, kept: Rows, n_sparse: int) -> bool:
        with np.errstate(all="ignore"):
            return self._absorbed(self.moments(kept, self.frame(kept))) is not None

    def leverage(self, kept: Rows, frame: Frame, ranges: Floats) -> Leverage:
        """The full whitening. A rare level's rows get a large leverage, so the band holds most of them."""
        with np.errstate(all="ignore"):
            moments = self.moments(kept, replace(frame, shear=None))
            centre, covariance = moments.mean[:-1], moments.scatter()[:-1, :-1] / len(kept)
        if not np.isfinite(covariance).all():
            centre, covariance = frame.centre[:-1], np.eye(self.width)
        variances = np.diag(covariance)
        # A column that varies only outside the sample is as if one sampled row had spanned its range.
        scale = np.where(variances > 0, np.sqrt(np.abs(variances)), ranges / np.sqrt(len(kept)))
        inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
        correlation = covariance * inverse * inverse[:, None]
        np.fill_diagonal(correlation, 1 + np.where(self.owner == NUMERIC, NUMERIC_RIDGE, 1 / len(kept)))
        upper, failed = lapack.dpotrf(correlation)
        if failed:
            upper = np.eye(self.width)
        half = lapack.dpotri(upper)[0]
        precision = (half + np.triu(half, 1).T) * inverse * inverse[:, None]
        return LevelLeverage(centre, np.ascontiguousarray(precision), upper * scale)

    def _hat_values(self, x: Features, solver: LeastSquares) -> Floats:
        assert isinstance(x, Coded)
        whiten = np.zeros((self.width, len(solver.factor.independent)))
        whiten[solver.factor.independent] = solver.factor.whiten
        return _quadratic_form(x, solver.mean, whiten @ whiten.T)

    def for_search(self, rows: Rows, *, thorough: bool = False) -> tuple[AnyLoss, Rows]:
        """The numeric columns and the target, each less the medians of its levels (Tukey's median polish)."""
        x = rows.x
        assert isinstance(x, Coded)
        if self.width <= (THOROUGH_WIDTH if thorough else SEARCHED_WIDTH):
            return RegressionLoss(self.width, self.fit_intercept), replace(rows, x=np.asarray(x))
        columns = np.vstack([x.numbers.T, rows.target])
        with np.errstate(all="ignore"):
            for codes in [*x.codes.T] * POLISH_SWEEPS:
                for column in columns:
                    column -= _medians_by_level(column, codes)
        columns = np.nan_to_num(columns)
        polished = Rows(np.ascontiguousarray(columns[:-1].T), columns[-1], rows.number)
        return RegressionLoss(len(columns) - 1, fit_intercept=True), polished

    def batch(self, rows: Rows) -> Batch:
        loss, rows = self.for_search(rows)
        return loss.batch(rows)


def _level_sums(
    codes: NDArray[np.int32], values: Floats, weights: Floats, size: int
) -> tuple[Floats, Floats]:
    """The sums by level of each line of `values` and of `weights`, and the weights by pair of levels."""
    sums, pairs = np.zeros((len(values) + 1, size)), np.zeros((size, size))
    categories = np.ascontiguousarray(codes.T, dtype=np.intp)
    for levels in categories:
        sums += [np.bincount(levels, line, size) for line in (*values, weights)]
    for a, b in permutations(categories, 2):
        np.add.at(pairs.reshape(-1), a * size + b, weights)
    return sums, pairs


def _medians_by_level(values: Floats, codes: Ints) -> Floats:
    """For each row, the lower median of the values of its level."""
    counts, order = np.bincount(codes), np.argsort(values)
    order = order[np.argsort(codes[order].astype(np.uint16), kind="stable")]
    return values[order[np.cumsum(counts) - counts // 2 - 1]][codes]


def _quadratic_form(x: Coded, centre: Floats, matrix: Floats) -> Floats:
    """`(row - centre) @ matrix @ (row - centre)` for each row and a symmetric matrix, by look-ups."""
    numeric, width = x.numeric, len(centre)
    z, shares = minus(x.numbers, centre[numeric]), np.where(x.owner == NUMERIC, 0.0, centre)
    pull = matrix @ shares
    mixed = np.vstack([2 * matrix[:, numeric], np.zeros(len(numeric))])
    own = np.append(np.diag(matrix) - 2 * pull, 0.0)
    linear, total = z @ matrix[np.ix_(numeric, numeric)], shares @ pull - 2 * (z @ pull[numeric])
    categories = np.ascontiguousarray(x.codes.T, dtype=np.intp)
    for codes in categories:
        linear += mixed.take(codes, axis=0)
        total += own.take(codes)
    for a, b in combinations(categories, 2):
        total += 2 * matrix.take(a * width + b, mode="clip") * ((a < width) & (b < width))
    return total + np.einsum("ij,ij->i", linear, z)
