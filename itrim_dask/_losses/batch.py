"""Many fits at once on a few rows, for the search for a start.

These fits only have to tell good subsets of rows from bad ones. So they work on standardised,
clipped values, with a tiny ridge in place of deciding ranks, and their results are subsets.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from .._kernels.block import Floats, Mask
from .._kernels.compiled import loops
from .._kernels.linalg import RIDGE
from .._kernels.moments import COMPILED_WIDTH
from .._kernels.rows import enough_for_medians

# Deviations at which a value is clipped: far enough to be an outlier, near enough to square safely.
CLIP = 1e6
# Up to this many columns, one product with a table of all column pairs beats a Gram matrix per subset.
TABLE_WIDTH = 32
# Taking a row within this many deviations out of a sum leaves less rounding than the ridge covers.
MODEST = 30.0


def standardise(x: Floats, *, centred: bool = True, jointly: bool = False) -> Floats:
    """Columns in robust deviations from their medians, without the constant ones."""
    with np.errstate(over="ignore", invalid="ignore"):
        sizes = np.array(enough_for_medians(x).T, order="C")  # each column is then sorted where it lies
        n, median = sizes.shape[1], np.zeros(len(sizes))
        if centred:
            sizes.sort(axis=1)
            median = sizes[:, (n - 1) // 2] / 2 + sizes[:, n // 2] / 2
            sizes -= median[:, None]
        z = np.subtract(x, median, order="C")
        if not (varying := z.any(axis=0)).all():
            z, sizes = z[:, varying], sizes[varying]
        sizes = np.abs(z).max(axis=1, initial=0)[None] if jointly else np.abs(sizes, out=sizes)
        sizes.sort(axis=1)
        n = sizes.shape[1]
        # The median of the deviations that are not zero also serves indicators and rounded columns.
        middle = np.minimum((n + np.count_nonzero(sizes == 0, axis=1)) // 2, n - 1)
        scale = sizes[np.arange(len(sizes)), middle]
        if not (jointly or scale.all()):  # such a column varies only in rows that were not sorted
            scale[scale == 0] = np.abs(z[:, scale == 0]).max(axis=0)
        z /= scale
        if not -CLIP <= z.min(initial=0) <= z.max(initial=0) <= CLIP:
            z[np.isnan(z)] = 0
            np.clip(z, -CLIP, CLIP, out=z)
        return z


class Batch(ABC):
    """Standardised rows `z`, of which the first `features` columns are features."""

    z: Floats
    features: int
    minimal: int
    """Size of the least subset that determines a fit."""

    @abstractmethod
    def losses(self, subsets: Mask) -> tuple[Floats, Floats]:
        """The (subsets, rows) losses of a fit to each subset, and what its objective adds to their mean."""

    @property
    def cost(self) -> float:
        """Rough nanoseconds for one round of one start; it sizes the search, and is never measured."""
        n, width = self.z.shape
        return n * (10 + 0.04 * width**2) + 0.1 * width**3 + 1000

    @cached_property
    def clipped(self) -> Mask:
        return np.abs(self.z).max(axis=1, initial=0) >= CLIP


class GramBatch(Batch):
    """A batch whose fits need the Gram matrix of the columns `design` over each subset."""

    @cached_property
    def design(self) -> Floats:
        """With a column of ones. A search among very many columns never asks for it."""
        return np.column_stack([np.ones(len(self.z)), self.z])

    @cached_property
    def _pairs(self) -> tuple[tuple[np.ndarray, ...], Floats]:
        """The pairs of columns, and each row's products of them."""
        upper, columns = np.triu_indices(self.design.shape[1]), np.ascontiguousarray(self.design.T)
        table, at = np.empty((len(upper[0]), len(self.design))), 0
        for first, column in enumerate(columns):
            np.multiply(column, columns[first:], out=table[at : (at := at + len(columns) - first)])
        return upper, table.T

    @cached_property
    def _modest(self) -> Mask:
        return np.abs(self.design).max(axis=1) < MODEST

    def _grams(self, subsets: Mask) -> Floats:
        width = self.design.shape[1]
        if width <= COMPILED_WIDTH and (compiled := loops()):
            # Subsets soon differ in few rows, so each is summed as its difference from the usual one.
            usual = self._modest & (2 * subsets.sum(axis=0, dtype=np.int32) > len(subsets))
            grams = compiled.subset_grams(self.design, np.vstack([subsets & ~usual, usual & ~subsets, usual]))
            return grams[: len(subsets)] - grams[len(subsets) : -1] + grams[-1]
        if width > TABLE_WIDTH:
            return np.stack([(part := self.design[subset]).T @ part for subset in subsets])
        upper, table = self._pairs
        place = np.empty((width, width), dtype=np.intp)
        place[upper] = place[upper[::-1]] = np.arange(table.shape[1])
        return (subsets.astype(np.float64) @ table).take(place, axis=1)


def with_ridge(grams: Floats) -> Floats:
    diagonal = np.einsum("sii->si", grams)
    diagonal += RIDGE * (diagonal + 1)
    return grams
