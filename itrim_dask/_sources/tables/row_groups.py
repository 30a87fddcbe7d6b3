"""Read row groups of Parquet files. This is the part that runs in tasks."""

import os
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import groupby
from typing import NamedTuple

import fsspec
import pyarrow as pa
import pyarrow.parquet as pq
from dask.task_spec import Task
from fsspec.implementations.local import LocalFileSystem

from ..._stores.folder import Folder
from ..._stores.latency import overlapped
from ..._stores.locations import shown
from ..._stores.outages import DamagedError, raise_outage
from ...errors import SourceChangedError
from ..names import distinct
from .dataset import Parts, Span
from .schemas import EXTENSION_NAME

# A slice of a row group is found by decoding batches of this many rows, through buffers of this size.
BATCH_ROWS = 2**15
BUFFER_BYTES = 2**16
# Plain text takes at least 4 bytes a cell, for its length, and a code less.
CODE_BYTES = 3
# A remote file up to this size arrives whole sooner than a request for its footer and one for its columns.
WHOLE_BYTES = 2 * 2**20
# A process keeps this many remote footers of up to this size.
KEPT_FOOTERS, KEPT_FOOTER_BYTES = 64, 2**18


class Shape(NamedTuple):
    """What must stay the same for a file's chunks to be read at all. The checksum catches the rest."""

    n_rows: int
    n_groups: int
    names: int
    """A digest."""

    @classmethod
    def of(cls, n_rows: int, n_groups: int, names: Sequence[str]) -> "Shape":
        return cls(n_rows, n_groups, zlib.crc32("\0".join(names).encode()))


def shape_of(reader: pq.ParquetFile) -> Shape:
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
    size: int = 0
    """The bytes that it was listed with, if known."""


@dataclass(frozen=True)
class RowGroup:
    file: File
    index: int
    n_rows: int


def partition_starts(groups: Sequence[RowGroup], prefix: str = "") -> list[tuple[int, str]]:
    """Return the first row and the name of each run of groups in one partition. Keys lose their `prefix`."""
    starts, row = [], 0
    for partition, own in groupby(groups, lambda group: group.file.partition):
        starts.append((row, "/".join(f"{key.removeprefix(prefix)}={at}" for key, at in partition.items())))
        row += sum(group.n_rows for group in own)
    return starts if len(starts) > 1 else []


def row_group_parts(groups: Sequence[RowGroup], keys: Sequence[str] | None, int96_unit: str = "us") -> Parts:
    def read(spans: Sequence[Span]) -> Task:
        return Task(None, partial(_read, [(groups[span.part], span) for span in spans], keys, int96_unit))

    return Parts(len(groups), [group.n_rows for group in groups], read)


def shown_file(fs: fsspec.AbstractFileSystem, path: str) -> str:
    return path if isinstance(fs, LocalFileSystem) else shown(fs.unstrip_protocol(path))


def explained(error: Exception, fs: fsspec.AbstractFileSystem, path: str) -> str:
    """Return why a file cannot be read, and what to do. Raise if the store is to blame."""
    raise_outage(error, shown_file(fs, path))
    if isinstance(error, PermissionError | FileNotFoundError):
        return f"{type(error).__name__}. Check the path and its permissions."
    reason = " ".join(str(error).replace(path, shown_file(fs, path)).split()).rstrip(".")
    if not isinstance(fs, LocalFileSystem) and not isinstance(error, pa.ArrowException):
        reason = type(error).__name__  # a client's message may quote a signed URL
    if isinstance(error, pa.ArrowNotImplementedError) or re.search(
        "not (yet )?(implemented|supported)", reason
    ):
        return f"{reason}. Arrow lacks one of its types or codecs: write it again without that."
    return f"{reason}. If it is corrupt or unfinished, restore or remove it."


@lru_cache(maxsize=2)
def _local_footer(path: str, *stamp: int) -> pq.FileMetaData:
    """A file's footer, which its tasks share: that of a large file is large."""
    return pq.read_metadata(path)


@lru_cache(maxsize=KEPT_FOOTERS)
def _remote_footer(path: str, etag: str) -> dict[str, pq.FileMetaData]:
    """Return the place in which the readers of this version of a file share its footer."""
    return {}


@contextmanager
def opened(
    fs: fsspec.AbstractFileSystem, path: str, int96_unit: str = "us", coded: Sequence[str] = (), size: int = 0
) -> Iterator[pq.ParquetFile]:
    """A reader of a file. In Arrow's own unit for INT96, "ns", dates outside 1677 to 2262 wrap round.

    The columns in `coded` that hold repetitive text are read as dictionaries, as they are stored.
    """
    kept = {}
    if isinstance(fs, LocalFileSystem):
        stat = os.stat(path)
        footer = _local_footer(path, stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
        options = {"metadata": footer, "buffer_size": BUFFER_BYTES, "pre_buffer": False}
        handle = pa.OSFile(path)
    elif 0 < size <= WHOLE_BYTES and fs.async_impl and "://" not in path:
        options, handle = {}, pa.BufferReader(Folder(fs, path).read(""))
    else:
        handle = fs.open(path, "rb", cache_type="none")
        details = getattr(handle, "details", {}) if "://" not in path else {}
        if etag := details.get("ETag") or details.get("etag"):
            kept = _remote_footer(path, etag)
        options = {"pre_buffer": True, **kept}
    with handle:
        options |= {"page_checksum_verification": True, "coerce_int96_timestamp_unit": int96_unit}
        reader = pq.ParquetFile(handle, **options)
        if reader.metadata.serialized_size <= KEPT_FOOTER_BYTES:
            kept["metadata"] = reader.metadata
        if any((one.metadata or {}).get(EXTENSION_NAME) == b"pandas.period" for one in reader.schema_arrow):
            import pandas as pd

            pa.array(pd.period_range("2000", periods=1))  # makes pandas register the type with Arrow
            reader = pq.ParquetFile(handle, **options | {"metadata": reader.metadata})
        if names := _repetitive_text(reader, coded):
            reader = pq.ParquetFile(
                handle, **options | {"metadata": reader.metadata, "read_dictionary": names}
            )
        yield reader


def _repetitive_text(reader: pq.ParquetFile, names: Sequence[str]) -> list[str]:
    """Of these columns, those with text whose first row group is too small to spell out each cell."""
    if not names or not reader.num_row_groups:
        return []
    text = {one.name for one in reader.schema_arrow if one.type in (pa.string(), pa.large_string())} & {
        *names
    }
    group = reader.metadata.row_group(0)
    columns = map(group.column, range(group.num_columns if text else 0))
    small = (one for one in columns if one.total_uncompressed_size < CODE_BYTES * group.num_rows)
    return [one.path_in_schema for one in small if one.path_in_schema in text]


def _read(
    spans: Sequence[tuple[RowGroup, Span]], keys: Sequence[str] | None, int96_unit: str
) -> list[pa.Table]:
    def read(pairs: Sequence[tuple[RowGroup, Span]]) -> list[pa.Table]:
        file = pairs[0][0].file
        name = shown_file(file.fs, file.path)
        file.fs.invalidate_cache(file.path)  # or a rewritten file would pass for the one that was listed
        try:
            with opened(file.fs, file.path, int96_unit, keys or (), file.size) as reader:
                if shape_of(reader) != file.shape:
                    raise SourceChangedError(f"{name} was rewritten during the job. Run again.")
                return list(_read_file(reader, file, pairs, keys))
        except FileNotFoundError as error:
            raise_outage(error, name)
            raise SourceChangedError(f"{name} cannot be found. {file.when_absent}") from None
        except (OSError, pa.ArrowException) as error:
            raise DamagedError(f"Cannot read {name}: {explained(error, file.fs, file.path)}") from None

    files = [list(pairs) for _, pairs in groupby(spans, key=lambda pair: pair[0].file)]
    return [table for tables in overlapped(spans[0][0].file.fs, read, files) for table in tables]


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
