"""Parquet files as a table, whose parts are their row groups."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import fsspec
import pyarrow as pa

from ..._stores.latency import overlapped
from ..._stores.parquet_footer import Annotation, annotations
from ..._stores.parquet_format import with_annotations
from ..._warning import warn
from ...errors import DTypeError, InputError
from ..arrow_values import Kind, kind_of
from ..names import distinct, folded, listed
from ..options import ReadOptions
from ..stamps import is_stamped
from . import int96
from .dataset import ArrowDataset, Column, Parts
from .listing import Listing
from .parquet_metadata import common_metadata
from .partitions import merge_as_numbers, partition_values
from .row_groups import (
    File,
    RowGroup,
    Shape,
    explained,
    opened,
    partition_starts,
    row_group_parts,
    shape_of,
    shown_file,
)
from .schemas import column_kinds, common_field, row_labels, with_pandas_types


@dataclass(frozen=True)
class _Storage:
    """What a file's Arrow schema does not tell about its columns."""

    annotations: Mapping[str, tuple[Annotation, ...]]
    int96: Sequence[str]


@dataclass(frozen=True)
class _Footer:
    schema: pa.Schema
    lengths: Sequence[int]
    """Of the row groups. Some writers leave the file's own count of rows at 0."""
    n_bytes: int
    shape: Shape
    storage: _Storage


def _read_footer(fs: fsspec.AbstractFileSystem, known: dict[str, _Storage], size: int, path: str) -> _Footer:
    """A file's footer. `known` spares the decoding of a schema that an earlier file had."""
    try:
        with opened(fs, path, size=size) as reader:
            groups = [reader.metadata.row_group(at) for at in range(reader.num_row_groups)]
            if (text := str(reader.schema).partition("\n")[2]) not in known:
                known[text] = _Storage(annotations(reader.metadata), int96.columns(reader))
            schema = reader.schema_arrow
            schema = schema.with_metadata((reader.metadata.metadata or {}) | (schema.metadata or {}))
            n_bytes = sum(group.total_byte_size for group in groups)
            return _Footer(
                schema, [group.num_rows for group in groups], n_bytes, shape_of(reader), known[text]
            )
    except (OSError, ValueError, pa.ArrowException) as error:
        if "range requests" in str(error):
            raise InputError(
                f"The server of {shown_file(fs, path)} cannot send parts of a file. Download it first."
            ) from None
        raise InputError(
            f"Cannot read {shown_file(fs, path)} as Parquet: {explained(error, fs, path)}"
        ) from None


class ParquetDataset(ArrowDataset):
    """The Parquet files of a listing. Opening reads only their footers."""

    def __init__(self, listing: Listing, options: ReadOptions) -> None:
        self.name, self.options = listing.name, options
        self.repeated: set[str] = set()
        self._listing = listing
        self._partitions = partition_values(listing)
        self._groups: list[RowGroup] = []
        self._first: tuple[str, pa.Schema] | None = None
        self._fields: dict[str, list[pa.Field]] = {}  # column -> the forms that it has
        self._lacking: dict[str, str] = {}  # column -> a file without it
        self._metadata: list[Mapping[bytes, bytes]] = []
        self._annotations: dict[str, set[tuple[Annotation, ...]]] = {}
        self._int96: set[str] = set()
        self._in_nanoseconds: Sequence[str] = ()
        n_bytes = 0
        size = sum(info.get("size") or 0 for info in listing.files.values())  # a small table is fetched whole
        footers = overlapped(listing.fs, partial(_read_footer, listing.fs, {}, size), listing.files)
        for at, (path, footer) in enumerate(zip(listing.files, footers, strict=True)):
            if sum(footer.lengths):
                self._add(at, path, footer)
                n_bytes += footer.n_bytes
        if self._first is None:
            raise InputError(f"There are no rows in {self.name}.")
        self._describe(self._first[1])
        self.row_bytes = max(8 * len(self.columns), n_bytes / sum(group.n_rows for group in self._groups))

    def _add(self, at: int, path: str, footer: _Footer) -> None:
        own = distinct(footer.schema.names)
        self.repeated.update(name for name, count in Counter(footer.schema.names).items() if count > 1)
        spare = {folded(name): name for name in self._fields.keys() - set(own)}
        renamed = {n: spare.pop(folded(n)) for n in own if n not in self._fields and folded(n) in spare}
        names = [renamed.get(name, name) for name in own]
        fields = {name: field.with_name(name) for name, field in zip(names, footer.schema, strict=True)}
        partition = {key: values[at] for key, values in self._partitions.items() if key not in fields}
        fields.update({key: pa.field(key, value.type) for key, value in partition.items()})
        if self._first:
            for name in fields.keys() ^ self._fields.keys():
                self._lacking.setdefault(name, self._first[0] if name in fields else path)
        self._first = self._first or (path, footer.schema)
        self._note_forms(fields, footer, renamed)
        size = self._listing.files[path].get("size") or 0
        file = File(self._listing.fs, path, footer.shape, renamed, partition, size=size)
        self._groups += [RowGroup(file, index, length) for index, length in enumerate(footer.lengths)]

    def _note_forms(
        self, fields: Mapping[str, pa.Field], footer: _Footer, renamed: Mapping[str, str]
    ) -> None:
        for name, field in fields.items():
            forms = self._fields.setdefault(name, [])
            if not any(field.equals(form, check_metadata=True) for form in forms):
                forms.append(field)
        for name, notes in footer.storage.annotations.items():
            self._annotations.setdefault(renamed.get(name, name), set()).add(notes)
        self._int96.update(renamed.get(name, name) for name in footer.storage.int96)
        if (metadata := footer.schema.metadata or {}) not in self._metadata[-1:]:
            self._metadata.append(metadata)

    def _describe(self, first: pa.Schema) -> None:
        fields = [common_field(forms, lacking=name in self._lacking) for name, forms in self._fields.items()]
        self._schema = with_pandas_types(pa.schema(fields), first)
        labels = {*row_labels(first), *self._partitions}
        self.columns = {}
        for field, kind in zip(fields, column_kinds(self._schema).values(), strict=True):
            if field.name in self._partitions and merge_as_numbers(self._partitions[field.name]):
                kind = Kind.CATEGORY
            # Numbers in some files and text in others are text together, which must spell numbers.
            numeric = kind in (Kind.NUMBER, Kind.TEXT) and Kind.NUMBER in self._kinds(field.name)
            self.columns[field.name] = Column(kind, numeric and field.name not in labels, str(field.type))

    def _kinds(self, column: str) -> dict[Kind, pa.DataType]:
        """What the column holds in one file or another."""
        return {kind_of(form.type): form.type for form in self._fields[column] if form.type != pa.null()}

    def identity_proves_rows(self) -> bool:
        return all(map(is_stamped, self._listing.files.values()))

    def partitions(self) -> list[tuple[int, str]]:
        return partition_starts(self._groups)

    def identity(self) -> str:
        return self._listing.digest()

    def _key(self, column: str, *, as_number: bool) -> str:
        if column in self._lacking:
            raise InputError(
                f"Column {column!r} is in some files of {self.name} but not in "
                f"{shown_file(self._listing.fs, self._lacking[column])}. "
                "Leave the column out with --exclude, or the file with a glob."
            )
        types = self._kinds(column)
        if Kind.NUMBER in types and Kind.DATE in types:
            raise DTypeError(
                f"Column {column!r} holds {types[Kind.DATE]} in some files of {self.name} and "
                f"{types[Kind.NUMBER]} in others, whose unit is unknown. Give it one type, or leave it out."
            )
        return super()._key(column, as_number=as_number)

    def _parts(self, keys: Sequence[str] | None) -> Parts:
        if keys is None and self._in_nanoseconds:
            return int96.with_nanoseconds(self._groups, self._in_nanoseconds)
        return row_group_parts(self._groups, keys)

    def _restorer(self, schema: pa.Schema) -> Callable[[pa.Table], pa.Table]:
        return partial(int96.restore, self._in_nanoseconds, schema)

    def _arrow_schema(self) -> pa.Schema:
        metadata = common_metadata(self._metadata, self.name) | (self._schema.metadata or {})
        schema = with_annotations(self._schema.with_metadata(metadata), self._common_annotations())
        if self._int96:
            schema, self._in_nanoseconds = int96.choose_units(schema, self._groups, sorted(self._int96))
        return schema

    def _common_annotations(self) -> dict[str, Sequence[Annotation]]:
        if mixed := [name for name, forms in self._annotations.items() if len(forms) > 1]:
            warn(
                f"The files of {self.name} give different logical types to {listed(mixed)}. "
                "The values are copied without one. To keep it, clean each file apart."
            )
        return {name: min(forms) for name, forms in self._annotations.items() if len(forms) == 1}
