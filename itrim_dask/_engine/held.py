"""Rows that the client holds: all of them, a sample, or a band."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from .._dask.tasks import in_threads
from .._kernels.block import Floats, Ints, Mask, rows_per_tile
from .._kernels.rows import Rows, join, stratified
from .._losses.base import Estimate

# Going through this much memory takes long enough to be worth threads.
THREADED_BYTES = 2**26


class HeldRows:
    """Rows in the pieces in which they arrived. Joining them would double the peak memory."""

    def __init__(self, pieces: Sequence[Rows]) -> None:
        self.pieces = pieces
        self.number = np.concatenate([piece.number for piece in pieces])
        self.width = pieces[0].x.shape[1]
        self._edges = np.cumsum([0, *map(len, pieces)])
        self._latest: tuple[Estimate, Floats] | None = None

    def __len__(self) -> int:
        return len(self.number)

    def losses(self, estimate: Estimate) -> Floats:
        """Return the losses. They are read-only, as the latest are returned again for the same estimate."""
        if (latest := self._latest) and latest[0] is estimate:
            return latest[1]
        self._latest = latest = None  # frees them

        def of(piece: Rows) -> Floats:
            return estimate.losses(piece.x, piece.y)

        many = len(self.pieces) > 1 and sum(piece.x.nbytes for piece in self.pieces) >= THREADED_BYTES
        losses = np.concatenate(in_threads(of, self.pieces) if many else list(map(of, self.pieces)))
        losses.setflags(write=False)
        self._latest = estimate, losses
        return losses

    def _by_piece(self, which: Mask | Ints) -> Iterator[tuple[Rows, Ints]]:
        index = np.flatnonzero(which) if which.dtype == bool else which
        spans = pairwise(np.searchsorted(index, self._edges))
        for piece, edge, (start, stop) in zip(self.pieces, self._edges, spans, strict=False):
            yield piece, index[start:stop] - edge

    def take(self, which: Mask | Ints) -> Rows:
        """Copy some rows. Positions must ascend."""
        parts = list(self._by_piece(which))
        parts = [(piece, index) for piece, index in parts if len(index)] or parts[:1]
        return join([piece.take(index) for piece, index in parts])

    def at_most(self, most: int) -> Rows:
        return join(self.pieces) if len(self) <= most else self.take(stratified(len(self), most))

    def tiles_at(self, which: Mask) -> Iterator[tuple[Rows, Ints]]:
        """Yield some rows, as pieces and the positions in them of a tile at most."""
        step, count = rows_per_tile(self.pieces[0].x), int(np.count_nonzero(which))
        if 0 < count <= step and len(self.pieces) > 1:
            yield self.take(which), np.arange(count)
            return
        for piece, index in self._by_piece(which):
            for at in range(0, len(index), step):
                yield piece, index[at : at + step]

    def tiles(self) -> Iterator[Rows]:
        """Yield all rows in views of cache size."""
        for piece in self.pieces:
            step = rows_per_tile(piece.x)
            for at in range(0, len(piece), step):
                part = slice(at, at + step)
                yield Rows(piece.x[part], None if piece.y is None else piece.y[part], piece.number[part])
