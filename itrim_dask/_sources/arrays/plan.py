"""Cut arrays of equal length into the chunks of a source, so that a pass reads each stored chunk once."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
from dask.core import flatten
from dask.task_spec import Task, TaskRef
from dask.utils import format_bytes
from numpy.typing import NDArray

from ..._kernels.block import Block, Ints
from ...errors import ItrimWarning
from ..base import CHUNK_BYTES, Chunk, Schema, Source
from .dask_grid import DaskGrid, joint_graph
from .grid import Graph, cut
from .rows import Rows, group, join

# Data that can be cut anywhere gains nothing from more chunks than this, unless they would be large.
MOST_FREE_CHUNKS = 256
# Shards whose rows take more than this are read in parts.
SHARD_BYTES = 64 * 2**20
# A task holds at most this much, or `STORED_CHUNKS_HELD` stored chunks if that is more.
TASK_BYTES = 256 * 2**20
STORED_CHUNKS_HELD = 4


@dataclass(frozen=True)
class Pick:
    """Columns of a block that come from one of the arrays."""

    array: int
    expand: Callable[[NDArray[Any]], NDArray[Any]] | None = None
    """Makes the block's columns from the array's. None takes them as they are."""

    def __call__(self, arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
        return arrays[self.array] if self.expand is None else self.expand(arrays[self.array])


def build_source(
    arrays: Sequence[Rows],
    features: Sequence[Pick],
    target: Pick | None,
    schema: Schema,
    *,
    chunk_bytes: int,
    setup_passes: int = 0,
) -> Source:
    lazy = any(arrays[pick.array].grid.lazy for pick in features)
    if not len(arrays[0]):
        return Source((), schema, lazy=lazy, setup_passes=setup_passes)
    row_bytes = sum(rows.row_bytes for rows in arrays)
    borders = [rows.borders(max(2, SHARD_BYTES // row_bytes)) for rows in arrays]
    # Whatever is stored, a row is worked on as float64.
    width = max(sum(rows.width for rows in arrays), int(np.prod(schema.sample_shape)))
    cuts = _cuts(arrays, borders, 8 * width, chunk_bytes)

    graph = joint_graph([rows.grid for rows in arrays if isinstance(rows.grid, DaskGrid)])
    for rows in arrays:
        if isinstance(rows.grid, DaskGrid) and None in rows.view.row_axes:  # repeated, so read many times
            graph.private.difference_update(flatten(rows.grid.array.__dask_keys__()))
    readers = _readers(arrays, borders, cuts, graph)
    picks = tuple(features)
    chunks = [
        Chunk(start, stop, Task(None, _block, picks, target, *(read(start, stop) for read in readers)))
        for start, stop in pairwise(cuts.tolist())
    ]
    return Source(chunks, schema, graph.tasks, lazy, setup_passes)


def _cuts(arrays: Sequence[Rows], borders: Sequence[Ints | None], row_bytes: int, chunk_bytes: int) -> Ints:
    """Follow the widest array's stored chunks, at borders that all arrays share if there are enough."""
    n_rows, wanted = len(arrays[0]), max(1, chunk_bytes // row_bytes)
    stored = [(rows, found) for rows, found in zip(arrays, borders, strict=True) if found is not None]
    widest = max(rows.width for rows in arrays)
    leaders = [(rows, found) for rows, found in stored if rows.width == widest]
    if not leaders:
        step = max(wanted, min(-(-n_rows // MOST_FREE_CHUNKS), CHUNK_BYTES // row_bytes))
        return np.append(np.arange(0, n_rows, step), n_rows)
    leader, cuts = sorted(leaders, key=lambda entry: len(entry[1]))[len(leaders) // 2]
    common = reduce(np.intersect1d, [found for _, found in stored])
    if _longest(common) <= max(wanted, _longest(cuts)):
        cuts = common
    most_bytes = max(TASK_BYTES, chunk_bytes, STORED_CHUNKS_HELD * leader.grid.chunk_bytes)
    return _split(group(cuts, wanted), max(1, most_bytes // sum(rows.row_bytes for rows in arrays)))


def _longest(borders: Ints) -> int:
    return int(np.diff(borders).max())


def _split(cuts: Ints, most_rows: int) -> Ints:
    if _longest(cuts) <= most_rows:
        return cuts
    spans = [np.linspace(a, b, -(-(b - a) // most_rows) + 1).round() for a, b in pairwise(cuts.tolist())]
    return np.unique(np.concatenate(spans).astype(np.int64))


def _readers(
    arrays: Sequence[Rows], borders: Sequence[Ints | None], cuts: Ints, graph: Graph
) -> list["_SpanReader"]:
    """Stored chunks that a cut splits are shared between tasks if memory allows, else read again."""
    split = {
        rows: found
        for rows, found in zip(arrays, borders, strict=True)
        if found is not None and not rows.grid.cuts_freely and not np.isin(cuts, found).all()
    }
    sizes = {rows: _longest(found) * rows.row_bytes for rows, found in split.items()}
    budget = max(TASK_BYTES, STORED_CHUNKS_HELD * max((rows.grid.chunk_bytes for rows in split), default=0))
    if sum(sizes.values()) > budget:
        tall = [rows for rows in split if sizes[rows] > budget / len(split)]
        times = max(-(-_longest(split[rows]) // _longest(cuts)) for rows in tall)
        warnings.warn(
            f"The stored chunks of {', '.join(rows.name for rows in tall)} are so tall that the rows of one "
            f"take {format_bytes(sum(sizes.values()))} over all columns. To bound memory, each pass reads "
            f"them about {max(times, 2)} times. Store the data with fewer rows in a chunk to avoid that.",
            ItrimWarning,
            stacklevel=2,
        )
        split = {rows: found for rows, found in split.items() if rows not in tall}
    return [_SpanReader(rows, split.get(rows), graph) for rows in arrays]


class _SpanReader:
    """Makes the tasks for one array. With `borders`, a span that two chunks need is a task of its own."""

    def __init__(self, rows: Rows, borders: Ints | None, graph: Graph) -> None:
        self.rows, self.borders, self.graph = rows, borders, graph
        self.shared: dict[int, TaskRef] = {}

    def __call__(self, start: int, stop: int) -> Any:
        if self.borders is None:
            return self.rows.task(start, stop, self.graph)
        first = int(self.borders[np.searchsorted(self.borders, start)])
        last = int(self.borders[np.searchsorted(self.borders, stop, side="right") - 1])
        if first > last:
            return self._part(start, stop)
        pieces = [self._part(start, first)] if start < first else []
        if first < last:
            pieces.append(self.rows.task(first, last, self.graph))
        if last < stop:
            pieces.append(self._part(last, stop))
        return Task(None, join, *pieces)

    def _part(self, start: int, stop: int) -> Any:
        assert self.borders is not None
        index = int(np.searchsorted(self.borders, start, side="right")) - 1
        begin, end = self.borders[index : index + 2].tolist()
        if index not in self.shared:
            self.shared[index] = self.graph.add(join, self.rows.task(begin, end, self.graph))
        part = (self.shared[index], (slice(start - begin, stop - begin),))
        # A large span is cut where it lies, so that only the part travels to another worker.
        is_large = (end - begin) * self.rows.row_bytes > CHUNK_BYTES
        return self.graph.add(cut, *part) if is_large else Task(None, cut, *part)


def _block(features: Sequence[Pick], target: Pick | None, *arrays: NDArray[Any]) -> Block:
    y = None if target is None else target(arrays)[:, 0]
    pieces = [pick(arrays) for pick in features]
    if len(pieces) == 1:
        return Block(pieces[0], y)
    width = sum(piece.shape[1] for piece in pieces)
    dtype = np.result_type(*{piece.dtype for piece in pieces})
    # Single columns are copied fastest into columns.
    x = np.empty((len(pieces[0]), width), dtype, order="F" if 2 * len(pieces) > width else "C")
    return Block(np.concatenate(pieces, axis=1, out=x), y)
