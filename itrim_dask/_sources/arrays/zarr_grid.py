"""A Zarr array as a grid, and a count of the chunks that it lacks."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from dask.task_spec import Task
from numpy.typing import NDArray
from zarr.storage import MemoryStore, ZipStore

from ..._dask.tasks import reduce_tasks
from ..._internals import unwrapped
from ..._kernels.block import Mask
from ..._warning import warn
from ...errors import InputError, RunError
from .files import Origin
from .grid import Box, Graph, Grid, ReadBox
from .zarr_codecs import ABSENT, codecs_of
from .zarr_keys import ChunkGrid, Index
from .zarr_reader import ABSENT_REMEDY, ChunkReader, view
from .zarr_stores import LocalBytes, bytes_of


@dataclass(frozen=True)
class _AnyBox:
    """A reader of any box, which knows the keys that were absent at the start."""

    reader: ChunkReader
    absent: Mask | None

    def __call__(self, box: Box) -> NDArray[Any]:
        keys = self.reader.keys.indexes_in(box)
        return self.reader(box, None if self.absent is None else view(self.absent, keys))


class ZarrGrid(Grid):
    """A Zarr array, with its shape and its absent keys as they are now."""

    def __init__(
        self, name: str, array: Any, origin: Origin, absent_chunks: str = "fill", *, peek: bool = False
    ) -> None:
        """`peek` allows looking into shards ahead of a pass, as is always done in a local folder."""
        self.shape, self.dtype = tuple(array.shape), np.dtype(array.dtype)
        keys = ChunkGrid.of(array.metadata)
        codec, index = codecs_of(array, keys.shape_at((0,) * array.ndim))
        store = bytes_of(array.store, array.path)
        # Digits that no key has otherwise mark where the indexes go.
        key_format = array.metadata.encode_chunk_key((987654321,) * array.ndim).replace("987654321", "{}")
        fill = np.zeros((), self.dtype)[()] if array.fill_value is None else array.fill_value
        self.chunks = ChunkReader(
            name, origin, store, key_format, self.shape, self.dtype, fill, keys, codec, index, absent_chunks
        )
        self._readable = keys if index is None else ChunkGrid(codec.shape)
        self.edges = keys.edges(self.shape)
        self.inner_edges = None if index is None else self._readable.edges(self.shape)
        self._metadata_key = "zarr.json" if array.metadata.zarr_format == 3 else ".zarray"
        self._peek = peek or isinstance(store, LocalBytes)
        self.census_is_a_pass = self._peek and codec.hides_chunks
        self._is_heavy = isinstance(unwrapped(array.store), MemoryStore | ZipStore)

    @cached_property
    def absent(self) -> Mask:
        """Which keys the store lacks."""
        counts = [len(axis) - 1 for axis in self.edges or ()]
        reader = self.chunks
        keys = map(reader.key, itertools.product(*map(range, counts)))
        with reader.origin.reading(f"the array {reader.name!r}"):
            *present, is_there = reader.store.has([*keys, self._metadata_key])
        if not is_there and not all(present):
            raise RunError(f"The array {reader.name!r} in {reader.origin} is no longer there. Restore it.")
        return ~np.array(present, bool).reshape(counts)

    @property
    def has_holes(self) -> bool:
        return self.chunks.absent_chunks == "missing" and bool(self.census[0])

    def reader(self) -> ReadBox:
        return _AnyBox(replace(self.chunks, absent_chunks="fill"), self.absent if self.absent.any() else None)

    def task(self, box: Box, graph: Graph) -> Any:
        absent = view(self.absent, self.chunks.keys.indexes_in(box))
        reader = graph.hold(self.chunks) if self._is_heavy else self.chunks
        return Task(None, ChunkReader.__call__, reader, box, absent if absent.any() else None)

    @cached_property
    def census(self) -> tuple[int, int, str | None]:
        """The number of absent chunks, the number of all chunks, and the first key with an absent one."""
        reader = self.chunks
        absent = np.zeros([len(axis) - 1 for axis in self.inner_edges or self.edges or ()], bool)
        for key in np.argwhere(self.absent).tolist():
            view(absent, self._chunks_of(tuple(key)))[...] = True
        present = [tuple(at) for at in np.argwhere(~self.absent).tolist()]
        if self.census_is_a_pass and present:
            look = partial(_partly_absent, replace(reader, absent_chunks="missing"), self._readable)
            for at in reduce_tasks(look, [(reader.keys.box_at(at, self.shape),) for at in present], _joined):
                absent[at] = True
        elif self._peek and reader.index is not None and present:
            with reader.origin.reading(f"the array {reader.name!r}"):
                self._mark_from_indexes(present, absent)
        if not absent.any():
            return 0, absent.size, None
        first = tuple(map(int, np.unravel_index(absent.argmax(), absent.shape)))
        (holder,) = reader.keys.overlaps(self._readable.box_at(first, self.shape))
        return int(absent.sum()), absent.size, reader.key(holder.at)

    def _chunks_of(self, key: Index) -> Box:
        return self._readable.indexes_in(self.chunks.keys.box_at(key, self.shape))

    def _mark_from_indexes(self, shards: Sequence[Index], absent: Mask) -> None:
        reader = self.chunks
        requests = [(reader.key(at), reader.index_span(at)) for at in shards]
        # A web server that ignores ranges sends whole shards, of which fewer may be in flight.
        (first,) = reader.store.fetch(requests[:1], 1)
        rest = reader.store.fetch(requests[1:], 1 if first is None else len(first))
        for at, data in zip(shards, itertools.chain([first], rest), strict=True):
            if data is not None:
                chunks = view(absent, self._chunks_of(at))
                chunks[...] = (
                    view(reader.decode_index(at, data)[..., 0], tuple(map(slice, chunks.shape))) == ABSENT
                )


def _partly_absent(reader: ChunkReader, chunks: ChunkGrid, box: Box) -> list[Index]:
    """The chunks of a box in which some cell is not stored."""
    found = (chunk.at for chunk in chunks.overlaps(box))
    return [at for at in found if np.ma.is_masked(reader(chunks.box_at(at, reader.shape), None))]


def _joined(parts: list[list[Index]]) -> list[Index]:
    return list(itertools.chain.from_iterable(parts))


def report_absent_chunks(grids: Sequence[Grid], *, only_copied: bool = False) -> None:
    """One warning, or an error, for all the chunks that these arrays lack."""
    lacking = [grid for grid in grids if isinstance(grid, ZarrGrid) and grid.census[0]]
    if not lacking:
        return
    total, policy = sum(grid.census[0] for grid in lacking), lacking[0].chunks.absent_chunks
    details = "; ".join(
        f"{grid.census[0]:,} of {grid.census[1]:,} in {grid.chunks.name!r}, first at {grid.census[2]}, "
        f"fill value {grid.chunks.fill_value}"
        for grid in lacking
    )
    found = f"{total:,} {'chunk is' if total == 1 else 'chunks are'} absent from {lacking[0].chunks.origin}"
    if policy == "error":
        raise InputError(f"{found} ({details}). {ABSENT_REMEDY}")
    effect = "count as missing" if policy == "missing" and not only_copied else "are read as the fill value"
    warn(f"{found} ({details}). Those rows {effect}. {ABSENT_REMEDY}")
