"""Arrow tables as blocks of rows. This is the part that runs in tasks."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._kernels.block import Block, Floats
from ...errors import DTypeError
from .. import categories
from ..arrow_values import (
    ISO_DATE,
    NUMBER,
    Kind,
    as_arrow,
    as_floats,
    as_text,
    first_true,
    iso_seconds,
    kind_of,
    matches,
    without_missing,
)
from .text_profile import stray_word


@dataclass(frozen=True)
class Field:
    """A column that a fit uses."""

    name: str
    """Its name in the schema."""
    key: str
    """Its name in the tables that are read."""
    levels: tuple[str, ...] | None = None
    clean: Callable[[pa.Array], pa.Array] | None = None
    """Applied to the column before it is read: makes nulls of the cells that mean "missing"."""

    def cells(self, table: pa.Table) -> pa.Array:
        array = as_arrow(table[self.key])
        return self.clean(array) if self.clean else array

    @property
    def width(self) -> int:
        return 1 if self.levels is None else len(self.levels) - 1


@dataclass(frozen=True)
class Encoder:
    features: tuple[Field, ...]
    target: Field | None

    @property
    def width(self) -> int:
        return sum(field.width for field in self.features)

    @property
    def keys(self) -> list[str]:
        return list(dict.fromkeys(field.key for field in (*self.features, self.target) if field))

    def __call__(self, tables: Sequence[pa.Table], start: int) -> Block:
        """The block of consecutive tables, whose types may differ. `start` is their first row's number."""
        n_rows = sum(map(len, tables))
        x = np.empty((n_rows, self.width), order="F")
        y = np.empty(n_rows) if self.target else None
        unseen, at = [], 0
        for table in tables:
            rows = slice(at, at + len(table))
            unseen.append(self._fill(x[rows], table, start + at))
            if self.target and y is not None:
                y[rows] = numbers(self.target.name, self.target.cells(table), start + at)
            at = rows.stop
        return Block(x, y, unseen=categories.merge_unseen(unseen))

    def _fill(self, x: Floats, table: pa.Table, start: int) -> categories.Unseen:
        unseen, at = {}, 0
        unmarked = np.zeros(len(x), dtype=bool)
        for field in self.features:
            if field.levels is None:
                x[:, at] = numbers(field.name, field.cells(table), start)
            else:
                labels, out = field.cells(table), x[:, at : at + field.width]
                missing, unseen[field.name] = categories.write_indicators(labels, field.levels, out)
                if not field.width:
                    unmarked |= missing
            at += field.width
        x[unmarked] = np.nan
        return unseen


def numbers(name: str, array: pa.Array, start: int) -> Floats:
    """A column that must hold numbers, however they are stored."""
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    kind = kind_of(array.type)
    if kind is Kind.OTHER:
        raise DTypeError(f"Column {name!r} holds {array.type}, which is not numeric.")
    return _spelled(name, array, start) if kind is Kind.TEXT else as_floats(array)


def _spelled(name: str, array: pa.Array, start: int) -> Floats:
    """Text that spells numbers, or dates: Dask and `key=value` folders turn those into text."""
    text = without_missing(as_text(array))
    readable, seconds = matches(text, NUMBER), None
    if not pc.any(readable).as_py():
        seconds = iso_seconds(pc.if_else(matches(text, ISO_DATE), text, None))
        readable = pa.array(~np.isnan(seconds))
    at = first_true(pc.and_not(text.is_valid(), readable))
    if at is not None:
        raise stray_word(name, start + at, text[at].as_py())
    return as_floats(text) if seconds is None else seconds


def with_pandas_types(schema: pa.Schema, original: pa.Schema) -> pa.Schema:
    """`schema` with pandas' notes on the columns that have their original type.

    Without them pandas reads integers with nulls as floats, which rounds large identifiers.
    """
    notes = original.pandas_metadata or {}
    same = {field.name for field in schema if field in original}
    columns = [column for column in notes.get("columns", ()) if column.get("field_name") in same]
    if not columns:
        return schema
    index = [name for name in notes.get("index_columns", ()) if isinstance(name, str) and name in same]
    notes = {**notes, "columns": columns, "index_columns": index, "column_indexes": []}
    return schema.with_metadata({"pandas": json.dumps(notes)})


def conform(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """The table with the schema's columns, order and types. A column that it lacks is null."""
    present = set(table.column_names)
    columns = [
        _cast(table[field.name], field.type) if field.name in present else pa.nulls(len(table), field.type)
        for field in schema
    ]
    return pa.Table.from_arrays(columns, schema=schema)


def _cast(column: pa.ChunkedArray, dtype: pa.DataType) -> pa.Array | pa.ChunkedArray:
    if column.type == dtype:
        return column
    if column.null_count == len(column):
        return pa.nulls(len(column), dtype)
    if dtype == pa.large_string():
        return as_text(as_arrow(column))
    if pa.types.is_dictionary(dtype):
        return _cast(column, dtype.value_type).dictionary_encode().cast(dtype)
    return column.cast(dtype, safe=not pa.types.is_floating(dtype))


def common_type(types: Sequence[pa.DataType]) -> pa.DataType:
    """A type that holds the values of all. Text is the last resort."""
    types = [dtype for dtype in dict.fromkeys(types) if dtype != pa.null()] or [pa.null()]
    if len(types) == 1:
        return types[0]
    plain = [dtype.value_type if pa.types.is_dictionary(dtype) else dtype for dtype in types]
    if pa.uint64() in plain and all(map(pa.types.is_integer, plain)):
        return pa.decimal128(20) if any(map(pa.types.is_signed_integer, plain)) else pa.uint64()
    try:
        schemas = [pa.schema([("column", dtype)]) for dtype in plain]
        common = pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except pa.ArrowException:
        numeric = all(kind_of(dtype) is Kind.NUMBER for dtype in plain)
        return pa.float64() if numeric else pa.large_string()
    if all(map(pa.types.is_dictionary, types)):
        return pa.dictionary(pa.int32(), common)
    return pa.float64() if pa.types.is_floating(common) else common


def table_and_block(
    restore: Callable[[pa.Table], pa.Table], encoder: Encoder, tables: Sequence[pa.Table], start: int
) -> tuple[pa.Table, Block]:
    return pa.concat_tables(map(restore, tables)), encoder(tables, start)
