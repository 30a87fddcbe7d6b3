"""Features with categories, stored as one code a category in place of its indicator columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .records import stored_as

# Up to this many indicator columns, BLAS on dense rows is as quick as look-ups.
MOST_DENSE_INDICATORS = 8
# From this many levels on, a regression absorbs a category, and its Gram matrix is sparse.
ABSORBED_LEVELS = 200
# NumPy copies row by row, which for rows this short is several times slower than column by column.
SHORT_ROW = 8
NUMERIC, MISSING = -1, -1


@stored_as("Coded", "numbers codes owner")
@dataclass(frozen=True)
class Coded:
    """A matrix of numeric and indicator columns. Indexing selects rows, and `np.asarray` expands it."""

    numbers: NDArray[Any]
    """(rows, numeric columns)"""
    codes: NDArray[np.int32]
    """(rows, categories): the column that is 1, the matrix's width for the baseline level, or `MISSING`."""
    owner: NDArray[np.int64]
    """For each column of the matrix, the position of its category in `codes`, or `NUMERIC`."""

    @property
    def numeric(self) -> NDArray[np.int64]:
        """The columns that `numbers` fill."""
        return np.flatnonzero(self.owner == NUMERIC)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.owner)

    @property
    def nbytes(self) -> int:
        return self.numbers.nbytes + self.codes.nbytes

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: slice | NDArray[Any]) -> "Coded":
        if isinstance(rows, slice):
            return Coded(self.numbers[rows], self.codes[rows], self.owner)
        index = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Coded(self.numbers.take(index, axis=0), self.codes.take(index, axis=0), self.owner)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        x = np.zeros(self.shape, dtype or np.float64)
        x[:, self.numeric] = self.numbers
        for category, codes in enumerate(self.codes.T):
            rows = np.flatnonzero((codes != MISSING) & (codes < len(self.owner)))
            x[rows, codes[rows]] = 1
            x[np.ix_(codes == MISSING, self.owner == category)] = np.nan
        return x

    def counts(self) -> NDArray[np.int64]:
        """For each column, the rows whose code names it."""
        return np.bincount(self.codes.reshape(-1) + 1, minlength=len(self.owner) + 2)[1:-1]


Features = NDArray[Any] | Coded
"""(rows, features)"""


def owners(levels: Sequence[int | None]) -> NDArray[np.int64] | None:
    """`Coded.owner` for columns with so many levels (None for a number). None if dense rows are better."""
    counts = np.array([1 if count is None else count - 1 for count in levels], dtype=np.int64)
    is_category = np.array([count is not None for count in levels], dtype=bool)
    if counts[is_category].sum() <= MOST_DENSE_INDICATORS:
        return None
    return np.repeat(np.where(is_category, np.cumsum(is_category & (counts > 0)) - 1, NUMERIC), counts)


def absorbed_columns(owner: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return the indicator columns of the largest category, or none if it is too small to absorb."""
    sizes = np.bincount(owner[owner != NUMERIC], minlength=1)
    return np.flatnonzero((owner == sizes.argmax()) & (sizes.max() >= ABSORBED_LEVELS))


def from_places(numbers: NDArray[Any], places: Sequence[NDArray[Any]], owner: NDArray[np.int64]) -> Coded:
    """The matrix in which each row has these places among the levels of each category that has a column.

    The baseline's place is 0, and a missing level's is `MISSING`.
    """
    codes = np.empty((len(numbers), len(places)), np.int32)
    for category, place in enumerate(places):
        columns = np.concatenate([[len(owner)], np.flatnonzero(owner == category), [MISSING]])
        codes[:, category] = columns.astype(np.int32).take(place, mode="wrap")
    return Coded(numbers, codes, owner)


def code_width(categories: int) -> int:
    """The float64 values that take as much memory as so many codes."""
    return (categories + 1) // 2


def stored_width(x: Features) -> int:
    """The values that a row of `x` takes in memory."""
    return x.numbers.shape[1] + code_width(x.codes.shape[1]) if isinstance(x, Coded) else x.shape[1]


def numbers_of(x: Features) -> NDArray[Any]:
    """`x` without the columns that are stored as codes."""
    return x.numbers if isinstance(x, Coded) else x


def number_columns(x: Features) -> NDArray[np.int64]:
    """The columns of `x` that `numbers_of` gives."""
    return x.numeric if isinstance(x, Coded) else np.arange(x.shape[1])


def column_of(x: Features, column: int) -> NDArray[Any]:
    if not isinstance(x, Coded):
        return x[:, column]
    if x.owner[column] == NUMERIC:
        return x.numbers[:, np.searchsorted(x.numeric, column)]
    codes = x.codes[:, x.owner[column]]
    return np.where(codes == MISSING, np.nan, codes == column)


def absolute(x: Features) -> Features:
    return Coded(np.abs(x.numbers), x.codes, x.owner) if isinstance(x, Coded) else np.abs(x)


def as_floats(x: Features) -> Features:
    """`x` with contiguous float64 numbers."""
    numbers = numbers_of(x)
    numbers = np.asarray(numbers, np.float64) if numbers.flags.c_contiguous else side_by_side([numbers])
    return Coded(numbers, x.codes, x.owner) if isinstance(x, Coded) else numbers


def side_by_side(parts: Sequence[NDArray[Any]]) -> NDArray[np.float64]:
    """The columns of all parts, as contiguous float64 rows."""
    out = np.empty((len(parts[0]), sum(part.shape[1] for part in parts)))
    if out.shape[1] > SHORT_ROW:
        return np.concatenate(parts, axis=1, out=out, casting="unsafe")
    for at, column in enumerate(column for part in parts for column in part.T):
        out[:, at] = column
    return out


def stacked(parts: Sequence[Features]) -> Features:
    """The rows of all parts, which are stored alike."""
    numbers, coded = np.concatenate(list(map(numbers_of, parts))), [x for x in parts if isinstance(x, Coded)]
    return Coded(numbers, np.concatenate([x.codes for x in coded]), coded[0].owner) if coded else numbers
