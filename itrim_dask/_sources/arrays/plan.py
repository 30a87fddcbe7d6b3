"""Cut arrays of equal length into the chunks of a source, so that a pass reads each stored chunk once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
from dask.core import flatten
from dask.task_spec import Task, TaskRef
from dask.typing import Key
from dask.utils import format_bytes
from numpy.typing import NDArray

from ..._kernels.block import Block, Ints, Mask
from ..._warning import warn
from ..base import CHUNK_BYTES, Chunk, Schema, Source
from ..categories import coded
from .dask_grid import DaskGrid, joint_graph
from .grid import Graph, cut
from .rows import RowArray, group, join

# Data that can be cut anywhere gains nothing from more chunks than this, unless they would be large.
MOST_FREE_CHUNKS = 256
# Shards whose rows take more than this are read in parts.
SHARD_BYTES = 64 * 2**20
# A task holds at most this much, or `STORED_CHUNKS_HELD` stored chunks if that is more.
TASK_BYTES = 256 * 2**20
STORED_CHUNKS_HELD = 4


@dataclass
class Findings:
    """What making the columns of one block turned up."""

    unseen: dict[str, dict[str, int]] = field(default_factory=dict)
    missing: list[Mask] = field(default_factory=list)
    """Rows that lack a category of one level, which has no column of its own to hold a NaN."""


@dataclass(frozen=True)
class Pick:
    """Columns of a block that come from one of the arrays: all of its columns, or those listed."""

    array: int
    columns: tuple[int, ...] | None = None

    def __call__(self, arrays: Sequence[NDArray[Any]], findings: Findings) -> NDArray[Any]:
        return arrays[self.array] if self.columns is None else arrays[self.array].take(self.columns, axis=1)

    @property
    def n_levels(self) -> int:
        """Zero, unless it is a category."""
        return 0

    def places(self, arrays: Sequence[NDArray[Any]], findings: Findings) -> NDArray[Any]:
        """The `level_places` of a category."""
        raise NotImplementedError


def build_source(
    arrays: Sequence[RowArray],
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
    owner = schema.owner()
    width = max(sum(rows.width for rows in arrays), math.prod(schema.sample_shape) if owner is None else 0)
    spans, graph = span_tasks(arrays, width, chunk_bytes)
    make, picks = _block if owner is None else partial(_coded_block, owner), _merged(features)
    chunks = [Chunk(start, stop, Task(None, make, picks, target, *tasks)) for start, stop, tasks in spans]
    return Source(chunks, schema, graph, lazy, setup_passes)


def span_tasks(
    arrays: Sequence[RowArray], width: int, chunk_bytes: int
) -> tuple[list[tuple[int, int, list[Task]]], dict[Key, Any]]:
    """Each chunk's first row, its end and a task for each array; and the graph that those refer to."""
    row_bytes = sum(rows.row_bytes for rows in arrays)
    borders = [rows.borders(max(2, SHARD_BYTES // row_bytes)) for rows in arrays]
    cuts = _cuts(arrays, borders, 8 * width, chunk_bytes)  # whatever is stored, rows become float64
    graph = joint_graph([rows.grid for rows in arrays if isinstance(rows.grid, DaskGrid)])
    for rows in arrays:
        if isinstance(rows.grid, DaskGrid) and None in rows.view.row_axes:  # repeated, so read many times
            graph.private.difference_update(flatten(rows.grid.array.__dask_keys__()))
    readers = _readers(arrays, borders, cuts, graph)
    spans = [
        (start, stop, [read(start, stop) for read in readers]) for start, stop in pairwise(cuts.tolist())
    ]
    return spans, graph.tasks


def _merged(picks: Sequence[Pick]) -> tuple[Pick, ...]:
    """The picks, with neighbouring columns of one array joined, to be taken in one sweep."""
    merged: list[Pick] = []
    for pick in picks:
        if merged and merged[-1].array == pick.array and merged[-1].columns and pick.columns:
            merged[-1] = Pick(pick.array, merged[-1].columns + pick.columns)
        else:
            merged.append(pick)
    return tuple(merged)


def _cuts(
    arrays: Sequence[RowArray], borders: Sequence[Ints | None], row_bytes: int, chunk_bytes: int
) -> Ints:
    """The chunks' borders: the widest array's, and of those, the ones that all share if enough do."""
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
    made = row_bytes - 8 * sum(rows.width for rows in arrays)  # indicator columns
    return _split(group(cuts, wanted), max(1, most_bytes // (made + sum(rows.row_bytes for rows in arrays))))


def _longest(borders: Ints) -> int:
    return int(np.diff(borders).max())


def _split(cuts: Ints, most_rows: int) -> Ints:
    if _longest(cuts) <= most_rows:
        return cuts
    spans = [np.linspace(a, b, -(-(b - a) // most_rows) + 1).round() for a, b in pairwise(cuts.tolist())]
    return np.unique(np.concatenate(spans).astype(np.int64))


def _readers(
    arrays: Sequence[RowArray], borders: Sequence[Ints | None], cuts: Ints, graph: Graph
) -> list["_SpanReader"]:
    """A reader for each array. Split stored chunks are shared if memory allows, else read again."""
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
        warn(
            f"The stored chunks of {', '.join(rows.name for rows in tall)} are so tall that the rows of one "
            f"take {format_bytes(sum(sizes.values()))} over all columns. To bound memory, each pass reads "
            f"them about {max(times, 2)} times. Store the data with fewer rows in a chunk to avoid that."
        )
        split = {rows: found for rows, found in split.items() if rows not in tall}
    return [_SpanReader(rows, split.get(rows), graph) for rows in arrays]


class _SpanReader:
    """Makes the tasks for one array. With `borders`, a span that two chunks need is a task of its own."""

    def __init__(self, rows: RowArray, borders: Ints | None, graph: Graph) -> None:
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


def _coded_block(owner: Ints, features: Sequence[Pick], target: Pick | None, *arrays: NDArray[Any]) -> Block:
    findings = Findings()
    y = None if target is None else target(arrays, findings)[:, 0]
    pieces = [pick(arrays, findings) for pick in features if not pick.n_levels]
    numbers = np.concatenate([np.empty((len(arrays[0]), 0)), *pieces], axis=1, dtype=np.float64)
    places = [(pick.places(arrays, findings), pick.n_levels) for pick in features if pick.n_levels]
    return Block(coded(numbers, places, owner), y, findings.unseen)


def _block(features: Sequence[Pick], target: Pick | None, *arrays: NDArray[Any]) -> Block:
    findings = Findings()
    y = None if target is None else target(arrays, findings)[:, 0]
    pieces = [pick(arrays, findings) for pick in features]
    if len(pieces) == 1:
        return Block(pieces[0], y, findings.unseen)
    width = sum(piece.shape[1] for piece in pieces)
    dtype = np.result_type(*{piece.dtype for piece in pieces})
    # Single columns are copied fastest into columns.
    x = np.empty((len(pieces[0]), width), dtype, order="F" if 2 * len(pieces) > width else "C")
    np.concatenate(pieces, axis=1, out=x)
    for missing in findings.missing:
        x[missing] = np.nan
    return Block(x, y, findings.unseen)
