"""Parquet files as a table, whose parts are their row groups."""

import os
import re
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import groupby
from typing import Any, NamedTuple

import fsspec
import pyarrow as pa
import pyarrow.parquet as pq
from dask.task_spec import Task
from fsspec.implementations.local import LocalFileSystem

from ..._stores.locations import shown
from ...errors import DTypeError, InputError, RunError, SourceChangedError
from ..arrow_values import Kind, kind_of
from ..names import distinct, folded
from ..options import ReadOptions
from ..stamps import is_stamped
from .dataset import ArrowDataset, Column, Parts, Span
from .encoder import common_type, with_pandas_types
from .listing import Listing

# Reading a remote footer is waiting, not work.
FOOTER_THREADS = 16
# A slice of a row group is found by decoding batches of this many rows, through buffers of this size.
BATCH_ROWS = 2**15
BUFFER_BYTES = 2**16
_INDEX_NAME = re.compile(r"__index_level_\d+__|__null_dask_index__")


class Shape(NamedTuple):
    """What must stay the same for a file's chunks to be read at all. The checksum catches the rest."""

    n_rows: int
    n_groups: int
    names: int
    """A digest."""

    @classmethod
    def of(cls, n_rows: int, n_groups: int, names: Sequence[str]) -> "Shape":
        return cls(n_rows, n_groups, zlib.crc32("\0".join(names).encode()))


def _shape(reader: pq.ParquetFile) -> Shape:
    return Shape.of(reader.metadata.num_rows, reader.num_row_groups, reader.schema_arrow.names)


@dataclass(frozen=True)
class File:
    """What a task must know to read a file."""

    fs: fsspec.AbstractFileSystem = field(repr=False)
    path: str = field(repr=False)
    shape: Shape
    renamed: Mapping[str, str] = field(default_factory=dict)
    """Its spelling of a column -> the table's, where they differ."""
    partition: Mapping[str, pa.Scalar] = field(default_factory=dict)
    when_absent: str = "It was there when the job began: run again, or check that every worker can see it."


@dataclass(frozen=True)
class RowGroup:
    file: File
    index: int
    n_rows: int


def row_group_parts(groups: Sequence[RowGroup], keys: Sequence[str] | None) -> Parts:
    def read(spans: Sequence[Span]) -> Task:
        return Task(None, partial(_read, [(groups[span.part], span) for span in spans], keys))

    return Parts(len(groups), [group.n_rows for group in groups], read)


def shown_file(fs: fsspec.AbstractFileSystem, path: str) -> str:
    return path if isinstance(fs, LocalFileSystem) else shown(fs.unstrip_protocol(path))


def _reason(error: Exception, fs: fsspec.AbstractFileSystem, path: str) -> str:
    if not isinstance(fs, LocalFileSystem) and not isinstance(error, pa.ArrowException):
        return type(error).__name__  # a client's message may quote a signed URL
    return " ".join(str(error).replace(path, shown_file(fs, path)).split()).rstrip(".")


@lru_cache(maxsize=2)
def _local_footer(path: str, *stamp: int) -> pq.FileMetaData:
    """A large file has a large footer, which its tasks share."""
    return pq.read_metadata(path)


@contextmanager
def _opened(fs: fsspec.AbstractFileSystem, path: str) -> Iterator[pq.ParquetFile]:
    if isinstance(fs, LocalFileSystem):
        stat = os.stat(path)
        footer = _local_footer(path, stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
        options = {"metadata": footer, "buffer_size": BUFFER_BYTES, "pre_buffer": False}
        handle = pa.OSFile(path)
    else:
        options = {"pre_buffer": True}
        handle = fs.open(path, "rb", cache_type="none")
    with handle:
        yield pq.ParquetFile(handle, page_checksum_verification=True, **options)


def _read(spans: Sequence[tuple[RowGroup, Span]], keys: Sequence[str] | None) -> list[pa.Table]:
    tables: list[pa.Table] = []
    for file, pairs in groupby(spans, key=lambda pair: pair[0].file):
        name = shown_file(file.fs, file.path)
        try:
            with _opened(file.fs, file.path) as reader:
                if _shape(reader) != file.shape:
                    raise SourceChangedError(f"{name} was rewritten during the job. Run again.")
                tables += _read_file(reader, file, list(pairs), keys)
        except FileNotFoundError:
            raise SourceChangedError(f"{name} cannot be found. {file.when_absent}") from None
        except (OSError, pa.ArrowException) as error:
            reason = _reason(error, file.fs, file.path)
            raise RunError(f"Cannot read {name}: {reason}. If it is corrupt, restore or remove it.") from None
    return tables


def _read_file(
    reader: pq.ParquetFile, file: File, spans: Sequence[tuple[RowGroup, Span]], keys: Sequence[str] | None
) -> Iterator[pa.Table]:
    spelling = {name: own for own, name in file.renamed.items()}
    stored = None if keys is None else [spelling.get(key, key) for key in keys if key not in file.partition]
    for whole, run in groupby(spans, key=lambda pair: pair[1][1:] == (0, pair[0].n_rows)):
        if whole:
            tables = [reader.read_row_groups([group.index for group, _ in run], stored, use_threads=False)]
        else:
            tables = [_read_slice(reader, group.index, span, stored) for group, span in run]
        for table in tables:
            if table.num_columns:
                names = [file.renamed.get(name, name) for name in distinct(table.column_names)]
                table = table.rename_columns(names)
            for key, value in file.partition.items():
                if keys is None or key in keys:
                    table = table.append_column(key, pa.repeat(value, len(table)))
            yield table


def _read_slice(reader: pq.ParquetFile, index: int, span: Span, columns: list[str] | None) -> pa.Table:
    assert span.stop is not None
    batches, at = [], 0
    for batch in reader.iter_batches(BATCH_ROWS, [index], columns, use_threads=False):
        if at + len(batch) > span.start:
            batches.append(batch[max(span.start - at, 0) : span.stop - at])
        at += len(batch)
        if at >= span.stop:
            break
    return pa.Table.from_batches(batches)


@dataclass(frozen=True)
class _Footer:
    schema: pa.Schema
    lengths: Sequence[int]
    n_bytes: int


def _read_footer(fs: fsspec.AbstractFileSystem, path: str) -> _Footer:
    try:
        with _opened(fs, path) as reader:
            groups = [reader.metadata.row_group(at) for at in range(reader.num_row_groups)]
            size = sum(group.total_byte_size for group in groups)
            return _Footer(reader.schema_arrow, [group.num_rows for group in groups], size)
    except (OSError, ValueError, pa.ArrowException) as error:
        if "range requests" in str(error):
            raise InputError(
                f"The server of {shown_file(fs, path)} cannot send parts of a file. Download it first."
            ) from None
        raise InputError(
            f"Cannot read {shown_file(fs, path)} as Parquet: {_reason(error, fs, path)}. "
            "If it is corrupt or unfinished, restore or remove it."
        ) from None


def partition_values(listing: Listing) -> dict[str, pa.Array]:
    """Each partition column's value for each file. It is numbers if that loses nothing."""
    found = [listing.partition(path) for path in listing.files]
    columns = {}
    for key in dict.fromkeys(key for partition in found for key in partition):
        texts = [partition.get(key) for partition in found]
        columns[key] = pa.array(texts, pa.string())
        for pattern, dtype in (
            (r"0|-?[1-9]\d{0,17}", pa.int64()),
            (r"-?(0|[1-9]\d{0,14})(\.\d+)?", pa.float64()),
        ):
            if all(text is None or re.fullmatch(pattern, text, re.ASCII) for text in texts):
                columns[key] = columns[key].cast(dtype)
                break
    return columns


class ParquetDataset(ArrowDataset):
    def __init__(self, listing: Listing, options: ReadOptions) -> None:
        self.name, self.options = listing.name, options
        self._listing = listing
        self._groups: list[RowGroup] = []
        self._types: dict[str, dict[pa.DataType, None]] = {}
        self._lacking: dict[str, str] = {}  # column -> a file without it
        self._first: tuple[str, pa.Schema] | None = None
        self.repeated: set[str] = set()
        self._partitions = partition_values(listing)
        n_bytes = 0
        with ThreadPoolExecutor(1 if isinstance(listing.fs, LocalFileSystem) else FOOTER_THREADS) as pool:
            footers = pool.map(partial(_read_footer, listing.fs), listing.files)
            for at, (path, footer) in enumerate(zip(listing.files, footers, strict=True)):
                if sum(footer.lengths):
                    self._add(at, path, footer)
                    n_bytes += footer.n_bytes
        if self._first is None:
            raise InputError(f"There are no rows in {self.name}.")
        self._describe(_pandas_metadata(self._first[1]))
        self.row_bytes = max(8 * len(self.columns), n_bytes / sum(group.n_rows for group in self._groups))

    def _add(self, at: int, path: str, footer: _Footer) -> None:
        own = distinct(footer.schema.names)
        self.repeated.update(name for name, count in Counter(footer.schema.names).items() if count > 1)
        spare = {folded(name): name for name in self._types.keys() - set(own)}
        renamed = {n: spare.pop(folded(n)) for n in own if n not in self._types and folded(n) in spare}
        types = {renamed.get(n, n): dtype for n, dtype in zip(own, footer.schema.types, strict=True)}
        partition = {key: values[at] for key, values in self._partitions.items() if key not in types}
        types.update({key: value.type for key, value in partition.items()})
        if self._first:
            for name in types.keys() ^ self._types.keys():
                self._lacking.setdefault(name, self._first[0] if name in types else path)
        self._first = self._first or (path, footer.schema)
        for name, dtype in types.items():
            self._types.setdefault(name, {})[dtype] = None
        shape = Shape.of(sum(footer.lengths), len(footer.lengths), footer.schema.names)
        file = File(self._listing.fs, path, shape, renamed, partition)
        self._groups += [RowGroup(file, index, length) for index, length in enumerate(footer.lengths)]

    def _describe(self, pandas: Mapping[str, Any]) -> None:
        self._schema = pa.schema([(name, common_type(list(types))) for name, types in self._types.items()])
        if self._first:
            self._schema = with_pandas_types(self._schema, self._first[1])
        index = [name for name in pandas.get("index_columns", ()) if isinstance(name, str)]
        # Parquet itself forgets that numbers were categorical.
        declared = {c.get("name") for c in pandas.get("columns", ()) if c.get("pandas_type") == "categorical"}
        self.columns = {}
        for name, dtype in zip(self._schema.names, self._schema.types, strict=True):
            kind = Kind.CATEGORY if name in declared else kind_of(dtype)
            some_numbers = any(kind_of(one) is Kind.NUMBER and one != pa.null() for one in self._types[name])
            labels_rows = name in index or name in self._partitions or _INDEX_NAME.fullmatch(name)
            default = some_numbers and kind is not Kind.CATEGORY and not labels_rows
            self.columns[name] = Column(kind, default, str(dtype))

    def identity_proves_rows(self) -> bool:
        return all(map(is_stamped, self._listing.files.values()))

    def identity(self) -> str:
        return self._listing.digest()

    def _key(self, column: str, *, as_number: bool) -> str:
        if column in self._lacking:
            raise InputError(
                f"Column {column!r} is in some files of {self.name} but not in "
                f"{shown_file(self._listing.fs, self._lacking[column])}. "
                "Leave the column out with --exclude, or the file with a glob."
            )
        types = {kind_of(dtype): dtype for dtype in self._types[column] if dtype != pa.null()}
        if Kind.NUMBER in types and Kind.DATE in types:
            raise DTypeError(
                f"Column {column!r} holds {types[Kind.DATE]} in some files of {self.name} and "
                f"{types[Kind.NUMBER]} in others, whose unit is unknown. Give it one type, or leave it out."
            )
        return super()._key(column, as_number=as_number)

    def _parts(self, keys: Sequence[str] | None) -> Parts:
        return row_group_parts(self._groups, keys)

    def _arrow_schema(self) -> pa.Schema:
        return self._schema


def _pandas_metadata(schema: pa.Schema) -> Mapping[str, Any]:
    try:
        return schema.pandas_metadata or {}
    except ValueError:
        return {}
