"""The columns as a user names them, beside those of a block, in which a category is several indicators."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .._kernels.block import Block, Floats, Ints, Mask
from .._kernels.coded import Coded, Features, column_of, numbers_of
from .._sources.base import Schema
from .._sources.categories import indicator_names


@dataclass(frozen=True)
class Columns:
    """A block's columns are numbered as in `Block.x`, and the target comes after them."""

    owner: Ints
    """For each column of a block, the position of its name in `column_names`."""
    numeric: Ints
    """The columns of a block that are no indicators. Their cells are the ones that laws judge."""
    has_target: bool

    @classmethod
    def of(cls, schema: Schema, has_target: bool) -> "Columns":
        count = math.prod(schema.sample_shape) + has_target
        is_first, is_number = np.ones(count, dtype=bool), np.ones(count, dtype=bool)
        if categories := _categories(schema):
            owners = [categories.get(name) for name in schema.feature_names]
            is_number[: len(owners)] = [owner is None for owner in owners]
            is_first[1 : len(owners)] = [b is None or a != b for a, b in pairwise(owners)]
        return cls(np.cumsum(is_first) - 1, np.flatnonzero(is_number), has_target)

    def cells(self, x: Features, y: Floats | None) -> Floats:
        """The numeric cells of some rows, as (columns, rows)."""
        cells = np.empty((len(self.numeric), len(x)))
        features = self.numeric[: len(self.numeric) - self.has_target]
        x = numbers_of(x)
        cells[: len(features)] = (x if len(features) == x.shape[1] else x[:, features]).T
        if self.has_target:
            cells[-1] = y
        return cells

    def absent(self, x: Features) -> Mask:
        """Whether each row lacks each named feature."""
        if len(self.numeric) == len(self.owner) and not isinstance(x, Coded):
            return ~np.isfinite(x)
        first = np.flatnonzero(np.diff(self.owner[: x.shape[1]], prepend=-1))
        return ~np.isfinite([column_of(x, column) for column in first.tolist()]).T

    def complete(self, x: Features, y: Floats | None) -> Mask:
        """The rows without a gap."""
        complete: Mask = np.logical_and.reduce(~self.absent(x), axis=1)
        return complete if y is None else complete & np.isfinite(y)

    def empty(self, x: Features, y: Floats | None) -> Mask:
        """The rows without any cell."""
        empty: Mask = np.logical_and.reduce(self.absent(x), axis=1)
        return empty if y is None else empty & ~np.isfinite(y)

    def gaps(self, block: Block, rows: Ints) -> tuple[Ints, Ints]:
        """The row and the named column of each gap in these rows. A sigma's is the last."""
        absent = self.absent(block.x[rows])
        others = [~np.isfinite(values[rows]) for values in (block.y, block.sigma) if values is not None]
        absent = np.column_stack([absent, *others]) if others else absent
        row, column = np.nonzero(absent)
        return rows[row], column


def column_names(schema: Schema, has_target: bool) -> list[str]:
    """The features, each category once, and then the target."""
    categories, names = _categories(schema), list[str]()
    for name in schema.feature_names or (f"x{at}" for at in range(math.prod(schema.sample_shape))):
        if name not in categories or names[-1:] != [categories[name]]:
            names.append(categories.get(name, name))
    return [*names, schema.target or "y"] if has_target else names


def _categories(schema: Schema) -> dict[str, str]:
    """The category of each indicator."""
    return {
        name: column for column, levels in schema.levels.items() for name in indicator_names(column, levels)
    }
