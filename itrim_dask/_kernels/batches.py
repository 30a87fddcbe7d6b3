"""Many fits at once on a few rows, for the search for a start.

These fits only have to tell good subsets of rows from bad ones. So they work on standardised,
clipped values, with a tiny ridge in place of rank decisions, and their results are subsets.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from .block import Floats, Mask
from .covariance import CovarianceLoss
from .linalg import square_norms
from .loss import AnyLoss
from .regression import RegressionLoss
from .rows import Rows

# Deviations at which a value is clipped: far enough to be an outlier, near enough to square safely.
CLIP = 1e6
RIDGE = 1e-12
# Up to this many columns, one product with a table of all column pairs beats a Gram matrix per subset.
TABLE_WIDTH = 32


def standardise(x: Floats, *, centred: bool = True, jointly: bool = False) -> Floats:
    """Columns in robust deviations from their medians, without the constant ones."""
    with np.errstate(over="ignore", invalid="ignore"):
        z = x - np.median(x, axis=0) if centred else x
        z = z[:, z.any(axis=0)]
        sizes = np.sort(np.abs(z).max(axis=1, keepdims=True, initial=0) if jointly else np.abs(z), axis=0)
        # The median of the deviations that are not zero also serves indicators and rounded columns.
        middle = np.minimum((len(z) - 1 + (sizes == 0).sum(axis=0) + 1) // 2, len(z) - 1)
        return np.clip(np.nan_to_num(z / sizes[middle, np.arange(sizes.shape[1])]), -CLIP, CLIP)


class Batch(ABC):
    """Standardised rows `z`, of which the first `features` columns are features."""

    z: Floats
    features: int
    minimal: int
    """Size of the least subset that determines a fit."""

    @abstractmethod
    def losses(self, subsets: Mask) -> tuple[Floats, Floats]:
        """Fit each subset. Gives (subsets, rows) losses, and what to add to their trimmed mean to rank it."""

    @property
    def cost(self) -> float:
        """Rough nanoseconds for one round of one start; it sizes the search, and is never measured."""
        n, width = self.z.shape
        return n * (10 + 0.04 * width**2) + 0.1 * width**3 + 1000

    @cached_property
    def clipped(self) -> Mask:
        return np.abs(self.z).max(axis=1, initial=0) >= CLIP


class MeanBatch(Batch):
    def __init__(self, rows: Rows) -> None:
        self.z = standardise(rows.x, jointly=True)
        self.features, self.minimal = self.z.shape[1], 1
        self._squares = square_norms(self.z)

    @property
    def cost(self) -> float:
        return len(self.z) * (10 + 0.2 * self.features) + 1000

    def losses(self, subsets: Mask) -> tuple[Floats, Floats]:
        means = subsets.astype(np.float64) @ self.z / subsets.sum(axis=1, keepdims=True)
        return self._squares - 2 * means @ self.z.T, square_norms(means)


class _GramBatch(Batch):
    design: Floats

    @cached_property
    def _pairs(self) -> tuple[tuple[np.ndarray, ...], Floats]:
        upper = np.triu_indices(self.design.shape[1])
        return upper, self.design[:, upper[0]] * self.design[:, upper[1]]

    def _grams(self, subsets: Mask) -> Floats:
        width = self.design.shape[1]
        if width > TABLE_WIDTH:
            return np.stack([(part := self.design[subset]).T @ part for subset in subsets])
        upper, table = self._pairs
        place = np.empty((width, width), dtype=np.intp)
        place[upper] = place[upper[::-1]] = np.arange(table.shape[1])
        return (subsets.astype(np.float64) @ table).take(place, axis=1)


def _with_ridge(grams: Floats) -> Floats:
    diagonal = np.einsum("sii->si", grams)
    diagonal += RIDGE * (diagonal + 1)
    return grams


class RegressionBatch(_GramBatch):
    def __init__(self, rows: Rows, fit_intercept: bool) -> None:
        first = rows.x[0]
        centred = fit_intercept or bool(((rows.x == first).all(axis=0) & (first != 0)).any())
        x, y = (standardise(part, centred=centred) for part in (rows.x, rows.target[:, None]))
        self.z = np.column_stack([x, y if y.shape[1] else np.zeros(len(x))])
        self.design = np.column_stack([np.ones(len(x)), self.z]) if centred else self.z
        self.features, self.minimal = x.shape[1], max(1, self.design.shape[1] - 1)

    def losses(self, subsets: Mask) -> tuple[Floats, Floats]:
        grams = _with_ridge(self._grams(subsets))
        mix = np.full(grams.shape[:2], -1.0)
        mix[:, :-1] = np.linalg.solve(grams[:, :-1, :-1], grams[:, :-1, -1:])[:, :, 0]
        residuals = mix @ self.design.T
        return np.square(residuals, out=residuals), np.zeros(len(subsets))


class CovarianceBatch(_GramBatch):
    def __init__(self, rows: Rows) -> None:
        self.z = standardise(rows.x)
        self.design = np.column_stack([np.ones(len(self.z)), self.z])
        self.features, self.minimal = self.z.shape[1], self.design.shape[1]

    @property
    def cost(self) -> float:
        return 2 * super().cost

    def losses(self, subsets: Mask) -> tuple[Floats, Floats]:
        # With a column of ones, the inverse second moments give 1 + the squared Mahalanobis distance,
        # and their determinant is that of the covariance.
        grams = self._grams(subsets)
        grams = _with_ridge(grams / grams[:, :1, :1])
        inverses = np.linalg.inv(grams)
        if self.minimal > TABLE_WIDTH:
            losses = np.stack([np.einsum("ij,ij->i", self.design @ each, self.design) for each in inverses])
        else:
            (i, j), table = self._pairs
            losses = (inverses[:, i, j] + inverses[:, j, i] * (i != j)) @ table.T
        return np.abs(losses, out=losses), np.linalg.slogdet(grams)[1]


def batch_for(loss: AnyLoss, rows: Rows) -> Batch:
    if isinstance(loss, RegressionLoss):
        return RegressionBatch(rows, loss.fit_intercept)
    return CovarianceBatch(rows) if isinstance(loss, CovarianceLoss) else MeanBatch(rows)
