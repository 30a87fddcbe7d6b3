"""Zarr arrays, read chunk by chunk, so that a corrupt or lost chunk is named and never taken for fill."""

import itertools
import math
import socket
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import Task
from numpy.typing import NDArray
from zarr.storage import MemoryStore, ZipStore

from ..._internals import unwrapped
from ..._kernels.block import Mask
from ..._warning import warn
from ...errors import InputError, ItrimError, RunError
from .files import Origin
from .grid import Box, Graph, Grid, ReadBox, box_shape, edges_of
from .zarr_codecs import ABSENT, Bytes, Codec, ShardIndex, codecs_of
from .zarr_stores import LocalBytes, StoreBytes, bytes_of

Index = tuple[int, ...]

# A shard that is read in parts may be rewritten meanwhile, by an append for one.
SHARD_ATTEMPTS = 3


class _Overlap(NamedTuple):
    """The part of a stored chunk that lies in a box."""

    at: Index
    inside: Box
    place: Box


def _overlaps(box: Box, shape: Sequence[int]) -> list[_Overlap]:
    if not box:
        return [_Overlap((), (), ())]
    axes = []
    for side, length in zip(box, shape, strict=True):
        axis = []
        for index in range(side.start // length, -(-side.stop // length)):
            begin = index * length
            low, high = max(begin, side.start), min(begin + length, side.stop)
            axis.append((index, slice(low - begin, high - begin), slice(low - side.start, high - side.start)))
        axes.append(axis)
    return [_Overlap(*zip(*cell, strict=True)) for cell in itertools.product(*axes)]


@dataclass(frozen=True, repr=False)
class ChunkReader:
    """All that a worker needs to read an array as it was when it was opened."""

    name: str
    origin: Origin
    store: LocalBytes | StoreBytes
    key_format: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fill_value: Any
    chunk_shape: tuple[int, ...]
    codec: Codec
    index: ShardIndex | None
    absent_chunks: str

    @property
    def stored_shape(self) -> tuple[int, ...]:
        """The shape of what one key holds: a shard, or else a chunk."""
        if self.index is None:
            return self.chunk_shape
        return tuple(a * b for a, b in zip(self.chunk_shape, self.index.counts, strict=True))

    def key(self, at: Index) -> str:
        return self.key_format.format(*at)

    def __call__(self, box: Box, absent: Mask | None) -> NDArray[Any]:
        """Read a box. `absent` marks those of its keys that were absent when the array was opened."""
        out = np.empty(box_shape(box), self.dtype)
        if not out.size:
            return out
        parts = _overlaps(box, self.stored_shape)
        expected = [False] * len(parts) if absent is None else absent.ravel().tolist()
        with self.origin.reading(f"the array {self.name!r}"):
            holes = list(self._read(parts, expected, out))
        for outer, inner in holes:
            _view(_view(out, outer), inner)[...] = self.fill_value
        if not holes or self.absent_chunks != "missing":
            return out
        mask = np.zeros(out.shape, bool)
        for outer, inner in holes:
            _view(_view(mask, outer), inner)[...] = True
        return np.ma.array(out, mask=mask)

    def _read(
        self, parts: Sequence[_Overlap], expected: Sequence[bool], out: NDArray[Any]
    ) -> Iterator[tuple[Box, Box]]:
        """Fill `out`, and yield where nothing is stored: a key's place, and a box within that."""
        spans = [None if self.index is None or self._is_whole(part) else self.index.span for part in parts]
        requests = [(self.key(part.at), span) for part, span in zip(parts, spans, strict=True)]
        fetched = self.store.fetch(requests, math.prod(self.stored_shape) * self.dtype.itemsize)
        for part, (key, span), data, was_absent in zip(parts, requests, fetched, expected, strict=True):
            target = _view(out, part.place)
            holes: Sequence[Box] = ()
            if data is None:
                if not was_absent:
                    raise self._lost(key)
                holes = [()]
            elif self.index is None:
                self._decode(key, data, part.inside, target)
            elif span is None:
                holes = self._read_shard(
                    key, self.decode_index(key, data[self.index.span]), data, part, target
                )
            else:
                holes = self._read_part_of_shard(key, data, part, target)
            if holes and self.absent_chunks == "error":
                raise InputError(f"Chunk {self._describe(key)} is absent, wholly or in part. {_REMEDY}")
            yield from ((part.place, hole) for hole in holes)

    def _is_whole(self, part: _Overlap) -> bool:
        sides = zip(part.at, part.inside, self.stored_shape, self.shape, strict=True)
        return all(side == slice(0, min(size, length - at * size)) for at, side, size, length in sides)

    def _read_part_of_shard(self, key: str, index: Bytes, part: _Overlap, out: NDArray[Any]) -> list[Box]:
        assert self.index is not None
        for _ in range(SHARD_ATTEMPTS):
            holes, failure = [], None
            try:
                holes = self._read_shard(key, self.decode_index(key, index), None, part, out)
            except RunError as error:
                failure = error
            (after,) = self.store.fetch([(key, self.index.span)], 1)
            if after is None:
                raise self._lost(key)
            if np.array_equal(index, after):
                if failure:
                    raise failure
                return holes
            index = after
        raise RunError(f"Shard {self._describe(key)} keeps changing. Run again when its writer is done.")

    def _read_shard(
        self, key: str, index: NDArray[np.uint64], shard: Bytes | None, part: _Overlap, out: NDArray[Any]
    ) -> list[Box]:
        holes, chunks, spans = [], [], []
        for chunk in _overlaps(part.inside, self.chunk_shape):
            offset, length = index[chunk.at].tolist()
            if offset == ABSENT:
                holes.append(chunk.place)
            else:
                chunks.append(chunk)
                spans.append(slice(offset, offset + length))
        size = math.prod(self.chunk_shape) * self.dtype.itemsize
        requests = [(key, span) for span in spans]
        fetched = self.store.fetch(requests, size) if shard is None else (shard[span] for span in spans)
        for chunk, data in zip(chunks, fetched, strict=True):
            if data is None:
                raise self._lost(key)
            self._decode(key, data, chunk.inside, _view(out, chunk.place))
        return holes

    def _decode(self, key: str, data: Bytes, inside: Box, out: NDArray[Any]) -> None:
        try:
            if out.shape == self.chunk_shape:
                self.codec.decode_into(data, out)
            else:
                out[...] = self.codec.decode(data)[inside]
        except MemoryError:
            raise
        except Exception as error:  # each codec has errors of its own
            raise self._corrupt(key, error) from error

    def decode_index(self, key: str, data: Bytes) -> NDArray[np.uint64]:
        assert self.index is not None
        try:
            return self.index.decode(data)
        except (ValueError, RuntimeError) as error:
            raise self._corrupt(key, error) from error

    def _describe(self, key: str) -> str:
        return f"{key} of the array {self.name!r} in {self.origin}"

    def _corrupt(self, key: str, error: Exception) -> ItrimError:
        return RunError(f"Chunk {self._describe(key)} is corrupt ({error}). Restore it, or write it again.")

    def _lost(self, key: str) -> ItrimError:
        return RunError(
            f"Chunk {self._describe(key)} was there when the data was opened, but {socket.gethostname()} "
            "cannot see it now. Either it was deleted, or this worker cannot see the path: every worker "
            "needs the data at the same path, on a shared file system or in object storage."
        )


def _view(array: NDArray[Any], box: Box) -> NDArray[Any]:
    return array[box] if box else array


def _keys_in(box: Box, shape: Sequence[int]) -> Box:
    return tuple(
        slice(side.start // size, -(-side.stop // size)) for side, size in zip(box, shape, strict=True)
    )


@dataclass(frozen=True)
class _AnyBox:
    reader: ChunkReader
    absent: Mask | None

    def __call__(self, box: Box) -> NDArray[Any]:
        keys = _keys_in(box, self.reader.stored_shape)
        return self.reader(box, None if self.absent is None else _view(self.absent, keys))


class ZarrGrid(Grid):
    def __init__(
        self, name: str, array: Any, origin: Origin, absent_chunks: str = "fill", *, peek: bool = False
    ) -> None:
        """`peek` allows reading shard indexes ahead of a pass, which a local folder always does."""
        self.shape, self.dtype = tuple(array.shape), np.dtype(array.dtype)
        chunk_shape, codec, index = codecs_of(array)
        store = bytes_of(array.store, array.path)
        # Digits that no key has otherwise mark where the indexes go.
        key_format = array.metadata.encode_chunk_key((987654321,) * array.ndim).replace("987654321", "{}")
        fill = np.zeros((), self.dtype)[()] if array.fill_value is None else array.fill_value
        self.chunks = ChunkReader(
            name,
            origin,
            store,
            key_format,
            self.shape,
            self.dtype,
            fill,
            chunk_shape,
            codec,
            index,
            absent_chunks,
        )
        self.edges = edges_of(self.shape, self.chunks.stored_shape)
        self.inner_edges = None if index is None else edges_of(self.shape, chunk_shape)
        self._metadata_key = "zarr.json" if array.metadata.zarr_format == 3 else ".zarray"
        self._peek = peek or isinstance(store, LocalBytes)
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

    def reader(self) -> ReadBox:
        return _AnyBox(replace(self.chunks, absent_chunks="fill"), self.absent if self.absent.any() else None)

    def task(self, box: Box, graph: Graph) -> Any:
        absent = _view(self.absent, _keys_in(box, self.chunks.stored_shape))
        reader = graph.hold(self.chunks) if self._is_heavy else self.chunks
        return Task(None, ChunkReader.__call__, reader, box, absent if absent.any() else None)

    @cached_property
    def census(self) -> tuple[int, int, str | None]:
        """The number of absent chunks, the number of all chunks, and the first key with an absent one."""
        reader, absent = self.chunks, self.absent
        if reader.index is not None and self.inner_edges is not None:
            absent = self._absent_from_shards(reader.index, [len(axis) - 1 for axis in self.inner_edges])
        if not absent.any():
            return 0, absent.size, None
        first = np.unravel_index(absent.argmax(), absent.shape)
        counts = reader.index.counts if reader.index else (1,) * absent.ndim
        key = reader.key(tuple(int(at) // count for at, count in zip(first, counts, strict=True)))
        return int(absent.sum()), absent.size, key

    def _absent_from_shards(self, index: ShardIndex, counts: Sequence[int]) -> Mask:
        absent = np.kron(self.absent, np.ones(index.counts, bool))
        shards = [tuple(at) for at in np.argwhere(~self.absent).tolist()] if self._peek else []
        requests = [(self.chunks.key(at), index.span) for at in shards]
        with self.chunks.origin.reading(f"the array {self.chunks.name!r}"):
            for at, (key, _), data in zip(
                shards, requests, self.chunks.store.fetch(requests, 1), strict=True
            ):
                if data is not None:
                    place = tuple(slice(a * n, (a + 1) * n) for a, n in zip(at, index.counts, strict=True))
                    absent[place] = self.chunks.decode_index(key, data)[..., 0] == ABSENT
        return absent[tuple(slice(count) for count in counts)]


_REMEDY = (
    "Zarr leaves out a chunk whose values all equal the fill value, but a failed write looks the same. "
    'Choose with absent_chunks (--absent-chunks): "fill" reads the fill value, "missing" omits those rows, '
    '"error" stops.'
)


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
        raise InputError(f"{found} ({details}). {_REMEDY}")
    effect = "count as missing" if policy == "missing" and not only_copied else "are read as the fill value"
    warn(f"{found} ({details}). Those rows {effect}. {_REMEDY}")
