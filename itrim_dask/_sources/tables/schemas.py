"""Arrow schemas: what they say of their columns, one for several files, and tables cast to one."""

import json
import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import pyarrow as pa
from dask.task_spec import Task

from ...errors import DTypeError
from ..arrow_values import Kind, as_arrow, as_text, computable, kind_of

EXTENSION_NAME = b"ARROW:extension:name"
INDEX_NAME = re.compile(r"__index_level_\d+__|__null_dask_index__")


def _pandas_notes(schema: pa.Schema) -> Mapping[str, Any]:
    try:
        return schema.pandas_metadata or {}
    except ValueError:
        return {}


def row_labels(schema: pa.Schema) -> list[str]:
    """The columns that were the index of a pandas or Dask frame."""
    index = _pandas_notes(schema).get("index_columns", ())
    return [name for name in schema.names if name in index or INDEX_NAME.fullmatch(name)]


def column_kinds(schema: pa.Schema) -> dict[str, Kind]:
    # Parquet itself forgets that numbers were categorical.
    notes = _pandas_notes(schema).get("columns", ())
    declared = {note.get("name") for note in notes if note.get("pandas_type") == "categorical"}
    kinds = {field.name: Kind.CATEGORY if field.name in declared else kind_of(field.type) for field in schema}
    # The same whether or not the library that defines an extension type has been imported.
    return kinds | {field.name: Kind.OTHER for field in schema if EXTENSION_NAME in (field.metadata or {})}


def with_pandas_types(schema: pa.Schema, original: pa.Schema) -> pa.Schema:
    """`schema` with pandas' notes on the columns that have their original type.

    Without them pandas reads integers with nulls as floats, which rounds large identifiers.
    """
    notes = _pandas_notes(original)
    types = dict(zip(original.names, original.types, strict=True))
    same = {field.name for field in schema if field.type == types.get(field.name)}
    columns = [column for column in notes.get("columns", ()) if column.get("field_name") in same]
    metadata = {key: value for key, value in (schema.metadata or {}).items() if key != b"pandas"}
    if columns:
        index = [name for name in notes.get("index_columns", ()) if isinstance(name, str) and name in same]
        notes = {**notes, "columns": columns, "index_columns": index, "column_indexes": []}
        metadata[b"pandas"] = json.dumps(notes)
    return schema.with_metadata(metadata)


def conform(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """The table with the schema's columns, order and types. A column that it lacks is null."""
    present = set(table.column_names)
    columns = [
        _cast_column(table[field.name], field) if field.name in present else pa.nulls(len(table), field.type)
        for field in schema
    ]
    return pa.Table.from_arrays(columns, schema=schema)


def retyped(own: pa.Schema, types: pa.Schema, reads: Sequence[Task]) -> tuple[pa.Schema, list[Task]]:
    """Return the schema and the tasks of `TableDataset.tables`, with the order and the types of `types`."""
    fields = [own.field(one.name).with_type(one.type).with_nullable(True) for one in types]
    schema = with_pandas_types(pa.schema(fields, own.metadata), own)
    return schema, [Task(None, partial(_conformed, schema), read) for read in reads]


def _conformed(schema: pa.Schema, read: tuple[pa.Table, Any]) -> tuple[pa.Table, Any]:
    return conform(read[0], schema), read[1]


def _cast_column(column: pa.ChunkedArray, field: pa.Field) -> pa.Array | pa.ChunkedArray:
    try:
        return _cast(column if computable(column.type) == column.type else as_arrow(column), field.type)
    except pa.ArrowException as error:
        raise DTypeError(
            f"Column {field.name!r} holds {column.type} in a part of the source, and would change if it were "
            f"written as {field.type}, like the rest: {error}. Give it one type."
        ) from None


def _cast(column: pa.ChunkedArray, dtype: pa.DataType) -> pa.Array | pa.ChunkedArray:
    if column.type == dtype:
        return column
    if column.null_count == len(column):
        return pa.nulls(len(column), dtype)
    if dtype == pa.large_string():
        return as_text(as_arrow(column))
    if pa.types.is_dictionary(dtype):
        return _cast(column, dtype.value_type).dictionary_encode().cast(dtype)
    return column.cast(dtype, safe=not pa.types.is_floating(dtype) or pa.types.is_integer(column.type))


def common_field(fields: Sequence[pa.Field], *, lacking: bool = False) -> pa.Field:
    """A field for a column that has these in different files. `lacking` says that some file has none."""
    first, dtype = fields[0], common_type([field.type for field in fields])
    agree = all(field.metadata == first.metadata for field in fields)
    nullable = lacking or any(field.nullable for field in fields)
    return pa.field(first.name, dtype, nullable, first.metadata if agree else None)


def common_type(types: Sequence[pa.DataType]) -> pa.DataType:
    """A type that holds the values of all. Text is the last resort."""
    types = [dtype for dtype in dict.fromkeys(map(computable, types)) if dtype != pa.null()] or [pa.null()]
    if len(types) == 1:
        return types[0]
    plain = [dtype.value_type if pa.types.is_dictionary(dtype) else dtype for dtype in types]
    if pa.uint64() in plain and all(map(pa.types.is_integer, plain)):
        return pa.decimal128(20) if any(map(pa.types.is_signed_integer, plain)) else pa.uint64()
    if all(getattr(dtype, "tz", None) for dtype in plain) and len({dtype.tz for dtype in plain}) > 1:
        plain = [pa.timestamp(dtype.unit, "UTC") for dtype in plain]
    try:
        schemas = [pa.schema([("column", dtype)]) for dtype in plain]
        common = pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except pa.ArrowException:
        numeric = all(kind_of(dtype) is Kind.NUMBER for dtype in plain)
        return pa.float64() if numeric else pa.large_string()
    if all(map(pa.types.is_dictionary, types)):
        return pa.dictionary(pa.int32(), common)
    return pa.float64() if pa.types.is_floating(common) else common
