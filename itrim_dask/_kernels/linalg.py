"""Linear algebra that the losses share."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .block import ROW_GROUP, Floats, Ints
from .coded import MISSING, Coded, Features
from .compiled import loops
from .scratch import scratch

EPSILON = float(np.finfo(np.float64).eps)
# A Gram matrix cannot resolve a column whose unexplained share of variance is below this: its own
# rounding is only a few hundred times smaller. See `moments.sheared_frame` for the way round.
COLLINEAR = 1e-13
# On a unit diagonal, this makes a singular Gram matrix solvable and hardly moves any other.
RIDGE = 1e-12


def row_product(x: Features, right: Floats) -> Floats:
    """Return `x @ right`, rounded the same way for a row wherever it stands.

    BLAS treats the last few rows of a matrix with other code. Equal rows would then get unequal
    losses, and ties would break by chunking. So every call sees a full group of rows.
    A product with a matrix is valid until the next call.
    """
    if isinstance(x, Coded):
        return _coded_product(x, right)
    n, width = x.shape
    whole = n - n % ROW_GROUP
    product = np.empty(n) if right.ndim == 1 else scratch("product", (n, right.shape[1]))
    if whole:
        grouped = product[:whole].reshape(whole // ROW_GROUP, ROW_GROUP, *right.shape[1:])
        np.matmul(x[:whole].reshape(-1, ROW_GROUP, width), right, out=grouped)
    if whole < n:
        padded = np.zeros((ROW_GROUP, width))
        padded[: n - whole] = x[whole:]
        product[whole:] = (padded @ right)[: n - whole]
    return product


def _coded_product(x: Coded, right: Floats) -> Floats:
    shape = right.shape[1:]
    product = row_product(x.numbers, right[x.numeric]) if x.numbers.shape[1] else np.zeros((len(x), *shape))
    table = np.concatenate([right, np.zeros((1, *shape)), np.full((1, *shape), np.nan)])
    for codes in x.codes.T:
        product += table.take(codes, axis=0)
    return product


def times(x: Features, right: Floats) -> Floats:
    """Return `x @ right`, for uses in which the last bit does not matter."""
    return _coded_product(x, right).copy() if isinstance(x, Coded) else x @ right


def square_norms(x: Floats) -> Floats:
    return np.einsum("ij,ij->i", x, x)


def _fold(x: Floats) -> int:
    """Return how many rows to treat as one, so that NumPy's inner loop is long even when rows are short."""
    return max(1, min(len(x), 512 // x.shape[1]))


def minus(x: Floats, centre: Floats) -> Floats:
    """Return `x - centre` for a contiguous `x`. The result may be `x`, and is valid until the next call."""
    if not centre.any():
        return x
    fold = _fold(x)
    whole = len(x) - len(x) % fold
    out = scratch("centred", x.shape)
    wide = fold * x.shape[1]
    np.subtract(x[:whole].reshape(-1, wide), np.tile(centre, fold), out[:whole].reshape(-1, wide))
    np.subtract(x[whole:], centre, out=out[whole:])
    return out


def column_range(x: Features) -> tuple[Floats, Floats]:
    """Return the least and greatest value of each column of a contiguous `x`, or NaN if it holds one."""
    if isinstance(x, Coded):
        return _coded_range(x)
    fold = _fold(x)
    whole = len(x) - len(x) % fold
    wide = x[:whole].reshape(-1, fold * x.shape[1])
    low, high = compiled.ranges(wide) if (compiled := loops()) else (wide.min(axis=0), wide.max(axis=0))
    low, high = (np.vstack([end.reshape(fold, -1), x[whole:]]) for end in (low, high))
    return low.min(axis=0), high.max(axis=0)


def _coded_range(x: Coded) -> tuple[Floats, Floats]:
    counts = x.counts()
    ends = np.array([counts == len(x), counts > 0], dtype=np.float64)
    if x.numbers.shape[1]:
        ends[:, x.numeric] = column_range(x.numbers)
    if x.codes.min() == MISSING:
        ends[:, np.isin(x.owner, np.flatnonzero((x.codes == MISSING).any(axis=0)))] = np.nan
    return ends[0], ends[1]


@dataclass(frozen=True)
class Factor:
    """A scatter matrix split into independent columns and columns that earlier ones determine."""

    independent: Ints
    dependent: Ints
    whiten: Floats
    """Upper triangular; `whiten @ whiten.T` inverts the scatter of the independent columns."""
    null: Floats
    """(columns, dependent): the combinations of columns that do not vary."""
    ignored: Floats
    """For each of those, the root of the sum of squares below which it counts as not varying."""

    def solve(self, right: Floats) -> Floats:
        """Solve `scatter @ answer = right`, with zeros for the dependent columns."""
        answer = np.zeros(len(right))
        answer[self.independent] = self.whiten @ (self.whiten.T @ right[self.independent])
        return answer


def factorise(scatter: Floats, noise: Floats) -> Factor:
    """Cholesky factorisation in column order, skipping a column whose pivot is at most its `noise`."""
    varying = np.flatnonzero(np.diag(scatter) > noise)
    scale = np.sqrt(np.diag(scatter)[varying])
    correlation = (scatter if len(varying) == len(scatter) else scatter[np.ix_(varying, varying)]) / scale
    correlation /= scale[:, None]
    floor = noise[varying] / scale / scale
    while True:
        lower, failed = lapack.dpotrf(correlation, lower=True) if len(varying) else (correlation, 0)
        used = np.arange(len(varying))
        if failed or (np.diag(lower) ** 2 <= floor).any():
            lower, used = _skipping_cholesky(correlation, floor)
        inverse = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0] if len(used) else lower
        # A narrow column can be the difference of wide ones, whose rounding then swamps its pivot.
        swamped = np.flatnonzero(square_norms(inverse) > 10 / COLLINEAR)
        if not len(swamped):
            break
        floor[used[swamped[0]]] = np.inf
    independent = varying[used]
    whiten = np.divide(inverse.T, scale[used, None], out=inverse.T)

    dependent = np.delete(np.arange(len(scatter)), independent)
    null = np.zeros((len(scatter), len(dependent)))
    if len(dependent):
        earlier = independent[:, None] < dependent
        null[independent] = -whiten @ (earlier * (whiten.T @ scatter[np.ix_(independent, dependent)]))
        null[:, ~np.isin(dependent, varying)] = 0
        null[dependent, np.arange(len(dependent))] = 1
    return Factor(independent, dependent, whiten, null, np.sqrt(noise) @ np.abs(null))


def _skipping_cholesky(correlation: Floats, floor: Floats) -> tuple[Floats, Ints]:
    lower = np.zeros_like(correlation)
    used: list[int] = []
    for j in range(len(correlation)):
        k = len(used)
        column = correlation[j:, j] - lower[j:, :k] @ lower[j, :k]
        if column[0] > floor[j]:
            lower[j:, k] = column / np.sqrt(column[0])
            used.append(j)
    return lower[used, : len(used)], np.array(used, dtype=np.int64)
