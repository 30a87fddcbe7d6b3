"""polars and Arrow objects as pandas objects that share their memory, so that one reader serves all."""

import sys
from typing import Any

import pandas as pd
import pyarrow as pa

from ...errors import DTypeError, InputError
from ..libraries import is_instance
from .schemas import row_labels


def to_arrow(value: Any) -> pa.Table | pa.ChunkedArray:
    """The rows of something that `is_arrow` accepts, in memory. A stream is read to its end."""
    if is_instance(value, "polars", "DataFrame", "LazyFrame", "Series"):
        return _from_polars(value)
    if is_instance(value, "pyarrow.dataset", "Dataset", "Scanner"):
        return value.to_table()
    if is_instance(value, "pyarrow.parquet", "ParquetFile", "ParquetDataset"):
        return value.read()
    if is_instance(value, "deltalake", "DeltaTable"):
        try:
            return value.to_pyarrow_dataset().to_table()
        except sys.modules["deltalake.exceptions"].DeltaError as error:
            raise InputError(
                f"Arrow cannot read this Delta table: {error} Pass a data frame of it."
            ) from None
    if not hasattr(value, "__arrow_c_stream__") and not hasattr(value, "num_columns"):
        value = [value if isinstance(value, pa.Array) else pa.array(value)]
    schema = getattr(value, "schema", None)
    rows = pa.chunked_array(value)
    if isinstance(value, pa.RecordBatchReader) and not len(rows):
        raise InputError(
            "The Arrow stream has no rows left: it can be read only once. Keep them with its read_all()."
        )
    if not pa.types.is_struct(rows.type):
        return rows
    fields = pa.schema(list(rows.type), schema.metadata if isinstance(schema, pa.Schema) else None)
    return pa.Table.from_arrays(rows.flatten(), schema=fields)


def _from_polars(value: Any) -> pa.Table | pa.ChunkedArray:
    import polars as pl

    frame = value.to_frame() if isinstance(value, pl.Series) else value.lazy().collect()
    for name, dtype in frame.schema.items():
        if dtype == pl.Object:
            raise DTypeError(f"Column {name!r} holds Python objects. Convert it, or drop it.")
        if "Int128" in str(dtype):  # Arrow has no such types, and polars reads no wider decimal
            try:
                frame = frame.with_columns(frame[name].cast(_without_128_bits(dtype, pl.Decimal(38, 0))))
            except pl.exceptions.PolarsError:
                frame = frame.with_columns(frame[name].cast(_without_128_bits(dtype, pl.String)))
    table = frame.to_arrow()
    return table[0] if isinstance(value, pl.Series) else table


def _without_128_bits(dtype: Any, other: Any) -> Any:
    import polars as pl

    if isinstance(dtype, pl.Struct):
        return pl.Struct({field.name: _without_128_bits(field.dtype, other) for field in dtype.fields})
    if isinstance(dtype, pl.List | pl.Array):
        return pl.List(_without_128_bits(dtype.inner, other))
    return other if str(dtype) in ("Int128", "UInt128") else dtype


def as_frame(table: pa.Table) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(pd.arrays.ArrowExtensionArray, table.columns))), copy=False)
    return frame.set_axis(table.column_names, axis=1)


def as_pandas(value: Any) -> pd.DataFrame | pd.Series:
    """An estimator's `X` or `y`. What was the index of a pandas frame is no feature."""
    rows = to_arrow(value)
    if isinstance(rows, pa.Table):
        return as_frame(rows.drop_columns(row_labels(rows.schema)))
    return pd.Series(pd.arrays.ArrowExtensionArray(rows), name=getattr(value, "name", None) or None)
