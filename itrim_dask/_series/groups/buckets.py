"""Bring each group's rows together: one pass deals them into buckets by a hash of their keys.

Each chunk of the source becomes one file, which holds an Arrow batch for each bucket. A task then reads
one bucket's batches from all files, and fits its groups.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ..._kernels.block import Floats, Ints
from ..._kernels.checksum import block_checksum
from ..._kernels.rows import scramble
from ..._sources.labels import LabelledBlock
from ..._stores.folder import Folder
from ..spilling import Shelf, read_ranges
from .keys import by_code, factorize, has_key, hashes
from .rows import GroupFitter
from .short import NO_ROWS, SHORT_ROWS, short_rows

RECORDS, ROWS = "records", "rows"
# An oversized bucket is read this many batches at a time.
BATCHES_AT_ONCE = 4


class Dealt(NamedTuple):
    """What became of one chunk."""

    offsets: list[int]
    """In its file: the end of the schema, and then of each bucket's batch."""
    rows: list[int]
    """For each bucket."""
    checksum: int = 0
    span: Sequence[float] = ()
    """The first and the last time, if the rows have times."""


def file_name(name: str, index: int) -> str:
    return f"{name}-{index}.spill"


def deal(
    shelf: Shelf,
    fitter: GroupFitter,
    count: int,
    stride: int,
    index: int,
    start: int,
    block: LabelledBlock,
) -> bytes:
    """Write a chunk's file, for `count` buckets. Returns its `Dealt` as JSON.

    For a job that will judge the rows, `stride` is above 0. One row in that many is then copied to a
    last bucket, the sample, and the chunk gets a checksum.
    """
    values, valid = fitter.values(block, start)
    rows, keys = np.flatnonzero(has_key(block.keys)), block.keys
    marks = hashes(keys if len(rows) == len(keys) else keys.take(rows))
    if not valid.all():  # one invalid row is enough to give its group a status
        wanted, invalid = valid[rows], np.flatnonzero(~valid[rows])
        wanted[invalid[np.unique(marks[invalid], return_index=True)[1]]] = True
        rows, marks = rows[wanted], marks[wanted]
    order, borders = by_code((marks % np.uint64(count)).astype(np.int64), count)
    sampled = rows[_is_sampled(marks, fitter.contents(values), rows, stride)] if stride else rows[:0]
    rows, borders = np.append(rows[order], sampled), np.append(borders, len(rows) + len(sampled))
    columns = [*(key.combine_chunks() for key in keys.take(rows).columns), *values.take(rows, axis=1)]
    dealt = shelve(shelf, ROWS, index, columns, borders)
    checksum = block_checksum(block, start) if stride else 0
    return json.dumps(dealt._replace(checksum=checksum, span=fitter.span(values))).encode()


def shelve(shelf: Shelf, name: str, index: int, columns: Sequence[Any], borders: Ints) -> Dealt:
    """Write one of the files of this name, with a batch for each range of rows between `borders`."""
    batch = pa.record_batch(columns, names=[str(at) for at in range(len(columns))])
    parts = [
        batch.schema.serialize(),
        *(batch[a:b].serialize() if a < b else b"" for a, b in _pairs(borders)),
    ]
    shelf.write(file_name(name, index), b"".join(parts))
    return Dealt(np.cumsum([len(part) for part in parts]).tolist(), np.diff(borders).tolist())


def _is_sampled(marks: NDArray[np.uint64], values: Floats, rows: Ints, stride: int) -> NDArray[np.bool_]:
    """By a hash of what a row holds, so that its place does not matter."""
    for column in values:
        marks = scramble(marks + column[rows].view(np.uint64))
    return marks % np.uint64(stride) == 0


def _pairs(borders: Ints) -> Iterator[tuple[int, int]]:
    return zip(borders[:-1].tolist(), borders[1:].tolist(), strict=True)


@dataclass(frozen=True)
class Bucket:
    """Picklable."""

    folder: Folder
    fitter: GroupFitter
    schema: pa.Schema
    """The keys, then the fitter's values."""
    batches: Ints
    """A row for each: its chunk, its first and last byte, and its number of rows."""
    name: str = ROWS
    """That of the files."""

    @property
    def n_rows(self) -> int:
        return int(self.batches[:, 3].sum())

    @classmethod
    def all(
        cls, folder: Folder, fitter: GroupFitter, dealt: Sequence[Dealt], name: str = ROWS
    ) -> list["Bucket"]:
        """Return one for each batch of these files. Of those that `deal` wrote, the last is the sample."""
        (head,) = read_ranges(folder, [file_name(name, 0)], [0], [dealt[0].offsets[0]])
        offsets, rows = np.array([one.offsets for one in dealt]), np.array([one.rows for one in dealt])
        chunks = np.broadcast_to(np.arange(len(dealt))[:, None], rows.shape)
        batches = np.stack([chunks, offsets[:, :-1], offsets[:, 1:], rows], axis=-1).swapaxes(0, 1)
        schema = pa.ipc.read_schema(pa.py_buffer(head))
        return [cls(folder, fitter, schema, own[own[:, 3] > 0], name) for own in batches]

    def read(self, which: slice = slice(None)) -> pa.Table:
        chunks, starts, stops, _ = self.batches[which].T.tolist()
        contents = read_ranges(self.folder, [file_name(self.name, at) for at in chunks], starts, stops)
        batches = [pa.ipc.read_record_batch(pa.py_buffer(content), self.schema) for content in contents]
        return pa.Table.from_batches(batches, self.schema)

    def parts(self) -> list[slice]:
        return [slice(at, at + BATCHES_AT_ONCE) for at in range(0, len(self.batches), BATCHES_AT_ONCE)]

    def keys(self, table: pa.Table) -> pa.Table:
        return table.select(range(len(self.schema) - self.fitter.n_columns))

    def values(self, table: pa.Table) -> Floats:
        return np.array([column.to_numpy() for column in table.columns[-self.fitter.n_columns :]])

    def select(self, marks: NDArray[np.uint64], part: slice) -> pa.Table:
        """The rows of the groups with these hashes."""
        table = self.read(part)
        return table.filter(np.isin(hashes(self.keys(table)), marks))

    def grouped(self, marks: NDArray[np.uint64] | None = None) -> tuple[pa.Table, Floats, Ints]:
        """Return the keys of the groups with these hashes or of all, their values, and their borders."""
        table = (
            self.read() if marks is None else pa.concat_tables(map(partial(self.select, marks), self.parts()))
        )
        codes, keys = factorize(self.keys(table))
        order, borders = by_code(codes, len(keys))
        return keys, self.fitter.arranged(self.values(table).take(order, axis=1), borders), borders

    def rounds(self, most_rows: int) -> tuple[list[NDArray[np.uint64]], pa.Table]:
        """Return the hashes of the groups for each round of at most twice `most_rows` rows, and the keys
        of the groups that are larger than that on their own."""
        marks, counts, keys = self._census()
        is_large = counts > most_rows
        rounds = np.cumsum(counts[~is_large]) // most_rows
        wanted = np.split(marks[~is_large], np.flatnonzero(np.diff(rounds)) + 1) if len(rounds) else []
        return wanted, keys.filter(is_large)

    def fit(self, most_rows: int) -> bytes:
        """Return each group's keys, `short_rows` and records. Those of over `most_rows` rows are NaN."""
        if self.n_rows <= most_rows:
            return serialized(self._fit(None))
        rounds, large = self.rounds(most_rows)
        unfitted = np.full((len(large), *self.fitter.record_shape), np.nan)
        large = with_records(large.append_column(SHORT_ROWS, pa.repeat(NO_ROWS, len(large))), unfitted)
        return serialized(pa.concat_tables([large, *map(self._fit, rounds)]))

    def _fit(self, marks: NDArray[np.uint64] | None) -> pa.Table:
        keys, values, borders = self.grouped(marks)
        keys = keys.append_column(SHORT_ROWS, short_rows(self.fitter, values, borders))
        return with_records(keys, self.fitter.fit(values, borders))

    def _census(self) -> tuple[NDArray[np.uint64], NDArray[Any], pa.Table]:
        """Each group's hash, valid rows and keys, without holding the rows."""
        found: list[Any] = []
        for table in map(self.read, self.parts()):
            codes, keys = factorize(self.keys(table))
            found.append((keys, np.bincount(codes, np.isfinite(self.values(table)).any(axis=0))))
        codes, keys = factorize(pa.concat_tables(keys for keys, _ in found))
        return hashes(keys), np.bincount(codes, np.concatenate([counts for _, counts in found])), keys


def with_records(keys: pa.Table, records: Floats) -> pa.Table:
    width = records.shape[1] * records.shape[2]
    return keys.append_column(RECORDS, pa.FixedSizeListArray.from_arrays(records.ravel(), width))


def split_records(table: pa.Table, fitter: GroupFitter) -> tuple[pa.Table, Floats]:
    """The inverse of `with_records`."""
    flat = table.columns[-1].combine_chunks().flatten().to_numpy(zero_copy_only=False, writable=True)
    return table.remove_column(table.num_columns - 1), flat.reshape(len(table), *fitter.record_shape)


def serialized(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())
