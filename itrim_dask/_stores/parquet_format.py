"""An Arrow table as the bytes of a Parquet file.

What Arrow's types cannot say about a source's columns travels in two entries of the schema's metadata, which
direct the writing and are not written.
"""

import io
import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from ..errors import DTypeError
from .parquet_footer import Annotation, annotated, annotations

AS_INT96 = b"itrim:int96"
_ANNOTATIONS = b"itrim:annotations"
_PROBE_ROWS, _MOST_DISTINCT = 4096, 0.9
_SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
# Spark's names for the types of flags and partition keys.
_SPARK_TYPES = {
    "bool": "boolean",
    "int64": "long",
    "double": "double",
    "string": "string",
    "large_string": "string",
}


def with_annotations(schema: pa.Schema, columns: Mapping[str, Sequence[Annotation]]) -> pa.Schema:
    """A schema whose tables are written with these logical types."""
    columns = {name: notes for name, notes in columns.items() if notes}
    return (
        schema.with_metadata({**(schema.metadata or {}), _ANNOTATIONS: json.dumps(columns)})
        if columns
        else schema
    )


def parquet_bytes(table: pa.Table) -> bytes:
    metadata = dict(table.schema.metadata or {})
    as_int96 = metadata.pop(AS_INT96, None) is not None
    notes = json.loads(metadata.pop(_ANNOTATIONS, "{}"))
    if _SPARK_SCHEMA in metadata:
        metadata |= _spark_schema(metadata.pop(_SPARK_SCHEMA), table.schema)
    sink = pa.BufferOutputStream()
    table = table.replace_schema_metadata(metadata)
    pq.write_table(table, sink, use_deprecated_int96_timestamps=as_int96, **_settings(table, notes))
    file = sink.getvalue().to_pybytes()
    return (
        annotated(file, {name: [Annotation(*one) for one in notes[name]] for name in notes})
        if notes
        else file
    )


def join_parquet(files: Iterable[bytes], sink: BinaryIO) -> None:
    """Write the rows of files from `parquet_bytes` as one. Only one of them is in memory at a time."""
    writer, notes, tail = None, {}, _Tail(sink)
    for content in files:
        reader = pq.ParquetFile(pa.BufferReader(content))
        table = reader.read(use_threads=False)
        if writer is None:
            notes = {name: own for name, own in annotations(reader.metadata).items() if own}
            writer = pq.ParquetWriter(tail, table.schema, **_settings(table, notes))
        writer.write_table(table)
    assert writer
    tail.target = footer = io.BytesIO()
    writer.close()
    sink.write(annotated(footer.getvalue(), notes) if notes else footer.getvalue())


class _Tail(io.RawIOBase):
    """A stream whose end can be sent elsewhere, so that the footer can be changed before it is written."""

    def __init__(self, target: BinaryIO) -> None:
        self.target = target

    def writable(self) -> bool:
        return True

    def write(self, content: Any) -> int:
        return self.target.write(content)


def _settings(table: pa.Table, notes: Collection[str]) -> dict[str, Any]:
    # The order of its bytes is not that of an interval or a geometry.
    ordered = [name for name in table.column_names if name not in notes] if notes else True
    settings = {"compression": "zstd", "use_dictionary": _repetitive(table), "write_batch_size": 2**14}
    return {**settings, "write_statistics": ordered}


def _repetitive(table: pa.Table) -> list[str] | bool:
    """The columns that are worth a dictionary. Trying one on measurements triples their writing time."""
    if any(dtype.num_fields or isinstance(dtype, pa.BaseExtensionType) for dtype in table.schema.types):
        return True  # a list would have to name their leaves
    heads = {name: table[name][:_PROBE_ROWS] for name in table.column_names}
    return [
        name
        for name, head in heads.items()
        if head.type not in (pa.float32(), pa.float64())
        or len(head.unique()) < _MOST_DISTINCT * (len(head) - head.null_count)
    ]


def _spark_schema(stored: bytes, schema: pa.Schema) -> dict[bytes, str]:
    """Spark sees only the columns that its entry lists. Without the entry it goes by the Parquet types."""
    try:
        struct = json.loads(stored)
        known = {field["name"]: field for field in struct["fields"]}
        for field in schema:
            if field.name not in known:
                dtype = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
                known[field.name] = {"name": field.name, "type": _SPARK_TYPES[str(dtype)], "metadata": {}}
            known[field.name]["nullable"] = field.nullable  # masking makes a required column optional
    except (ValueError, LookupError, TypeError):
        return {}
    return {_SPARK_SCHEMA: json.dumps({**struct, "fields": [known[name] for name in schema.names]})}


def check_storable(schema: pa.Schema) -> None:
    """Refuse, before any work, a column that Parquet has no type for."""
    for dtype, name in dict(zip(schema.types, schema.names, strict=True)).items():
        try:
            pq.write_table(pa.table([pa.nulls(0, dtype)], [name]), pa.BufferOutputStream())
        except pa.ArrowException:
            raise DTypeError(
                f"Column {name!r} holds {dtype}, which cannot be copied. Convert or drop it, "
                "or write only the flags: an OUT that ends in .zarr, without --drop."
            ) from None
