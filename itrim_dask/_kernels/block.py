"""Rows as a source delivers them, and the tiles in which they are processed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .coded import Coded, Features, absorbed_columns, as_floats, stored_width

T = TypeVar("T")
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

WORD = 2**64
# A tile is small enough to stay in the last cache, and has rows enough that each call on it outweighs
# taking the GIL back. More rows than these only push its per-row temporaries out of the nearer caches.
TILE_BYTES, MOST_TILE_ROWS = 2**23, 48_000
# Making and adding a sparse Gram matrix takes a few milliseconds, which so many rows outweigh.
SPARSE_TILE_ROWS = 144_000
# Joining frees small blocks, which the allocator keeps. So pieces are joined only while that saves time.
JOINED_ROWS = 8000
# Multiple of every BLAS kernel's register block; see `linalg.row_product`.
ROW_GROUP = 192


@dataclass(frozen=True)
class Block:
    """Consecutive rows. `x` is (rows, features) and `y` is (rows,), in any real dtype and layout.

    NaN or infinity marks a missing row. Nothing may write to either array.
    """

    x: Features
    y: NDArray[Any] | None = None
    unseen: Mapping[str, Mapping[str, int]] = field(default_factory=dict)
    """Column -> level -> rows, for the levels that a model was not fitted on. Those rows are missing."""
    sigma: Floats | None = field(default=None, kw_only=True)
    """Each row's known uncertainty. The engine never sees it: see `_losses/sigma.py`."""

    def __len__(self) -> int:
        return len(self.x)

    def tiles(self, start: int) -> Iterator[tuple[int, Floats, Floats | None]]:
        """Yield (first row number, x, y) as contiguous float64 pieces of cache size, with codes expanded."""
        for at, x, y in self._cut(start, tile_rows(self.x.shape[1])):
            yield at, np.asarray(x), y

    def stored_tiles(self, start: int) -> Iterator[tuple[int, Features, Floats | None]]:
        """Like `tiles`, but categories that are stored as codes stay so."""
        return self._cut(start, rows_per_tile(self.x))

    def _cut(self, start: int, step: int) -> Iterator[tuple[int, Features, Floats | None]]:
        for at in range(0, len(self), step):
            y = None if self.y is None else np.ascontiguousarray(self.y[at : at + step], dtype=np.float64)
            yield start + at, as_floats(self.x[at : at + step]), y


def rows_per_tile(x: Features) -> int:
    """Return the rows in a tile of `x`. Coded rows need enough to outweigh adding up their Gram matrix."""
    if not isinstance(x, Coded):
        return tile_rows(x.shape[1])
    least = SPARSE_TILE_ROWS if len(absorbed_columns(x.owner)) else x.shape[1] ** 2 // 8
    return max(tile_rows(stored_width(x)), least)


def tile_rows(width: int) -> int:
    """Return the rows in a tile. Three more columns stand for the per-row temporaries."""
    rows = max(1, min(MOST_TILE_ROWS, TILE_BYTES // (8 * (width + 3))))
    return rows if rows < ROW_GROUP else rows - rows % ROW_GROUP


def in_tiles(pieces: Sequence[T], sizes: Sequence[int], width: int) -> list[list[T]]:
    """Group neighbouring pieces, so that there are few and none is larger than a tile."""
    groups: list[list[T]] = []
    room = -1
    for piece, size in zip(pieces, sizes, strict=True):
        if size > room:
            groups.append([])
            room = min(tile_rows(width), JOINED_ROWS)
        groups[-1].append(piece)
        room -= min(size, room)
    return groups
