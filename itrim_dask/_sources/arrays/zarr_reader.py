"""Read a Zarr array key by key, so that a corrupt or lost chunk is named and never taken for fill."""

import math
import socket
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._kernels.block import Mask
from ..._stores.outages import DamagedError
from ...errors import InputError, ItrimError, RunError
from .files import Origin, is_missing_package
from .grid import Box, box_shape
from .zarr_codecs import ABSENT, Bytes, Codec, ShardIndex
from .zarr_keys import ChunkGrid, Index, Overlap
from .zarr_stores import LocalBytes, StoreBytes

Hole = tuple[Box, Mask | bool]
"""A box in a key's part of the result, and which of its cells are not stored."""

# A shard that is read in parts may be rewritten meanwhile, by an append for one.
SHARD_ATTEMPTS = 3
ABSENT_REMEDY = (
    "Zarr leaves out a chunk whose values all equal the fill value, but a failed write looks the same. "
    'Choose with absent_chunks (--absent-chunks): "fill" reads the fill value, "missing" omits those rows, '
    '"error" stops.'
)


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
    keys: ChunkGrid
    """What each key holds: a shard, or else a chunk."""
    codec: Codec
    index: ShardIndex | None
    absent_chunks: str

    def key(self, at: Index) -> str:
        return self.key_format.format(*at)

    def index_span(self, at: Index) -> slice:
        """Where a shard's index lies in its bytes."""
        assert self.index is not None
        return self.index.span(self.keys.shape_at(at))

    def __call__(self, box: Box, absent: Mask | None) -> NDArray[Any]:
        """Read a box. `absent` marks those of its keys that were absent when the array was opened."""
        out = np.empty(box_shape(box), self.dtype)
        if not out.size:
            return out
        parts = self.keys.overlaps(box)
        expected = [False] * len(parts) if absent is None else absent.ravel().tolist()
        with self.origin.reading(f"the array {self.name!r}"):
            holes = list(self._read(parts, expected, out))
        for outer, (inner, cells) in holes:
            view(view(out, outer), inner)[cells] = self.fill_value
        if not holes or self.absent_chunks != "missing":
            return out
        mask = np.zeros(out.shape, bool)
        for outer, (inner, cells) in holes:
            view(view(mask, outer), inner)[cells] = True
        return np.ma.array(out, mask=mask)

    def _read(
        self, parts: Sequence[Overlap], expected: Sequence[bool], out: NDArray[Any]
    ) -> Iterator[tuple[Box, Hole]]:
        """Fill `out`, and yield where nothing is stored: a key's place, and a hole within that."""
        spans = [None if self.index is None or self._is_whole(p) else self.index_span(p.at) for p in parts]
        requests = [(self.key(part.at), span) for part, span in zip(parts, spans, strict=True)]
        fetched = self.store.fetch(requests, math.prod(self.keys.shape_at(parts[0].at)) * self.dtype.itemsize)
        for part, (key, span), data, was_absent in zip(parts, requests, fetched, expected, strict=True):
            target = view(out, part.place)
            holes: Sequence[Hole]
            if data is None:
                if not was_absent:
                    raise self._lost(key)
                holes = [((), True)]
            elif self.index is None:
                codec = self.codec.resized(self.keys.shape_at(part.at))
                holes = self._decode(key, codec, data, part.inside, target, ())
            elif span is None or len(data) > len(data[span]):  # a web server may ignore the range
                holes = self._read_shard(part, data, data, target)
            else:
                holes = self._read_part_of_shard(part, data, target)
            if holes and self.absent_chunks == "error":
                raise InputError(f"Chunk {self._describe(key)} is absent, wholly or in part. {ABSENT_REMEDY}")
            yield from ((part.place, hole) for hole in holes)

    def _is_whole(self, part: Overlap) -> bool:
        return box_shape(part.inside) == box_shape(self.keys.box_at(part.at, self.shape))

    def _read_part_of_shard(self, part: Overlap, index: Bytes, out: NDArray[Any]) -> list[Hole]:
        key = self.key(part.at)
        for _ in range(SHARD_ATTEMPTS):
            holes, failure = [], None
            try:
                holes = self._read_shard(part, index, None, out)
            except RunError as error:
                failure = error
            (after,) = self.store.fetch([(key, self.index_span(part.at))], 1)
            if after is None:
                raise self._lost(key)
            if np.array_equal(index, after):
                if failure:
                    raise failure
                return holes
            index = after
        raise RunError(f"Shard {self._describe(key)} keeps changing. Run again when its writer is done.")

    def _read_shard(self, part: Overlap, index: Bytes, shard: Bytes | None, out: NDArray[Any]) -> list[Hole]:
        """Fill `out` from a shard's bytes, or without them, by fetching each chunk."""
        key, table = self.key(part.at), self.decode_index(part.at, index)
        holes: list[Hole] = []
        chunks, spans = [], []
        for chunk in ChunkGrid(self.codec.shape).overlaps(part.inside):
            offset, length = table[chunk.at].tolist()
            if offset == ABSENT:
                holes.append((chunk.place, True))
            else:
                chunks.append(chunk)
                spans.append(slice(offset, offset + length))
        size = math.prod(self.codec.shape) * self.dtype.itemsize
        requests = [(key, span) for span in spans]
        fetched = self.store.fetch(requests, size) if shard is None else (shard[span] for span in spans)
        for chunk, data in zip(chunks, fetched, strict=True):
            if data is None:
                raise self._lost(key)
            holes += self._decode(key, self.codec, data, chunk.inside, view(out, chunk.place), chunk.place)
        return holes

    def _decode(
        self, key: str, codec: Codec, data: Bytes, inside: Box, out: NDArray[Any], place: Box
    ) -> list[Hole]:
        """Fill `out`, which lies at `place`, with a part of a chunk. Returns the holes in that."""
        try:
            if out.shape == codec.shape:
                codec.decode_into(data, out)
            else:
                out[...] = codec.decode(data)[inside]
            if self.absent_chunks == "fill" or not codec.hides_chunks:
                return []
            cells = codec.absent_cells(data, inside, out)
            return [(place, cells)] if cells.any() else []
        except MemoryError:
            raise
        except Exception as error:  # each codec has errors of its own
            if is_missing_package(error):
                raise
            raise self._corrupt(key, error) from error

    def decode_index(self, at: Index, data: Bytes) -> NDArray[np.uint64]:
        """The index of a shard, from its own bytes or from the whole shard's."""
        assert self.index is not None
        try:
            return self.index.decode(data[self.index_span(at)], self.keys.shape_at(at))
        except (ValueError, RuntimeError) as error:
            raise self._corrupt(self.key(at), error) from error

    def _describe(self, key: str) -> str:
        return f"{key} of the array {self.name!r} in {self.origin}"

    def _corrupt(self, key: str, error: Exception) -> ItrimError:
        return DamagedError(
            f"Chunk {self._describe(key)} is corrupt ({error}). Restore it, or write it again."
        )

    def _lost(self, key: str) -> ItrimError:
        return RunError(
            f"Chunk {self._describe(key)} was there when the data was opened, but {socket.gethostname()} "
            "cannot see it now. Either it was deleted, or this worker cannot see the path: every worker "
            "needs the data at the same path, on a shared file system or in object storage."
        )


def view(array: NDArray[Any], box: Box) -> NDArray[Any]:
    """A part of an array that can be assigned to, even if it has no axes."""
    return array[box] if box else array
