"""Trimmed regression on features whose categories are stored as codes.

The estimate and the moments are those of the indicator columns. Only the work on rows differs: a level's
part of a residual is a look-up, and its part of the Gram matrix is a count and a few sums.
"""

from dataclasses import dataclass, replace
from itertools import combinations, permutations

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._kernels.absorbing import Absorbed, absorb
from .._kernels.block import Floats, Ints
from .._kernels.coded import NUMERIC, Coded, Features, absorbed_columns, code_width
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
            moments.lines(numeric)[:, numeric],
        )
        if (own := sheared_frame(part, len(numeric))).shear is None:
            return frame
        centre, shear = frame.centre.copy(), np.zeros(moments.products.shape)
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
        categories = np.ascontiguousarray(x.codes.T, dtype=np.intp)
        shares = np.ones(len(x)) if weights is None else weights
        sums = np.zeros((len(values) + 1, size))
        for codes in categories:
            sums += [np.bincount(codes, line, size) for line in (*weighted, shares)]
        by_level, counts, dense = sums[:-1], sums[-1].copy(), np.append(numeric, self.width)
        by_level[:, dense], counts[dense] = weighted @ values.T, weighted.sum(axis=1)
        gram = _sparse_gram if len(absorbed_columns(self.owner)) else _dense_gram
        products = gram(categories, shares, counts, dense, by_level)
        return Moments(frame, len(x), float(shares.sum()), counts, products)

    def absorbed(self, moments: Moments) -> Absorbed | None:
        levels = absorbed_columns(self.owner)
        return absorb(moments, levels) if self.fit_intercept and len(levels) and moments.finite else None

    def _solve(self, moments: Moments) -> tuple[Floats, int]:
        absorbed = self.absorbed(moments)
        return (absorbed.solution(), absorbed.rank) if absorbed else super()._solve(moments)

    def _has_no_combinations(self, kept: Rows, n_sparse: int) -> bool:
        with np.errstate(all="ignore"):
            moments = self.moments(kept, self.frame(kept))
            absorbed = self.absorbed(moments)
        # A level that stands in for an absent baseline is part of a combination.
        present = np.count_nonzero(moments.sums[absorbed_columns(self.owner)])
        return absorbed is not None and len(absorbed.levels) == present

    def leverage(self, kept: Rows, frame: Frame, ranges: Floats) -> Leverage:
        """Return the full whitening. A rare level's rows get a large leverage, so the band holds most."""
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
        """Return the numbers and the target, each less the medians of its levels (Tukey's median polish)."""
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


def _dense_gram(categories: Ints, weights: Floats, counts: Floats, dense: Ints, by_level: Floats) -> Floats:
    """Build the Gram matrix from the rows' codes, its diagonal `counts` and its rows `dense`."""
    products = np.zeros((len(counts), len(counts)))
    for a, b in permutations(categories, 2):
        np.add.at(products.reshape(-1), a * len(counts) + b, weights)
    np.fill_diagonal(products, counts)
    products[dense], products[:, dense] = by_level, by_level.T
    return products


def _sparse_gram(categories: Ints, weights: Floats, counts: Floats, dense: Ints, by_level: Floats) -> Floats:
    """Build what `_dense_gram` does, in time and memory that are linear in the levels."""
    size = len(counts)
    levels = np.delete(np.arange(size), dense)
    # A level's row has its sums and its count, and a dense row is full.
    columns = np.column_stack([np.tile(dense, (len(levels), 1)), levels])
    values = np.append(np.column_stack([by_level[:, levels].T, counts[levels]]), by_level)
    rows = np.append(np.repeat(levels, len(dense) + 1), np.repeat(dense, size))
    places = rows, np.append(columns, np.tile(np.arange(size), len(dense)))
    products = sparse.csr_array((values, places), (size, size))
    for a, b in combinations(categories, 2):
        both = (a < size - 1) & (b < size - 1)
        pairs = sparse.csr_array((weights[both], (a[both], b[both])), (size, size))
        products += pairs + pairs.T
    return products


def _medians_by_level(values: Floats, codes: Ints) -> Floats:
    """Return, for each row, the lower median of the values of its level."""
    counts, order = np.bincount(codes), np.argsort(values)
    order = order[np.argsort(codes[order].astype(np.uint16), kind="stable")]
    return values[order[np.cumsum(counts) - counts // 2 - 1]][codes]


def _quadratic_form(x: Coded, centre: Floats, matrix: Floats) -> Floats:
    """Look up `(row - centre) @ matrix @ (row - centre)` for each row and a symmetric matrix."""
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
