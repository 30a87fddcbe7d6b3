"""A table's columns as Zarr arrays, for `drop` or `mask` with a Zarr output."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from ..._checks.judge import Verdict
from ..._stores.parquet_format import parquet_bytes
from ...errors import InputError
from ..tally import Unit
from ..workspace import Run
from .base import Contents
from .pieces import Cut, store_flags
from .table_rows import cleaned

_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_NO_INTEGER = int(np.iinfo(np.int64).min)


@dataclass(frozen=True)
class ColumnPlan:
    """A column is cast to each of `casts` in turn, and then its nulls become `null`."""

    dtype: np.dtype[Any]
    casts: Sequence[pa.DataType]
    null: Any
    attrs: Mapping[str, Any] = field(default_factory=dict)

    def convert(self, column: pa.ChunkedArray) -> NDArray[Any]:
        for kind in self.casts:
            column = column.cast(kind)
        if column.null_count:
            column = column.fill_null(pa.scalar(self.null, column.type))
        return column.to_numpy()


def plan_column(column: pa.Field, *, nullable: bool) -> ColumnPlan:
    """How a column is stored. Zarr has no null, so nulls take the forms that xarray reads as missing."""
    name = column.name
    if {*"/\\\0"} & {*name} or not name.strip(".") or name == "zarr.json":
        raise _refusal(column, "has a name that a Zarr array cannot have")
    kind, types = column.type, pa.types
    if types.is_dictionary(kind):
        kind = kind.value_type
    if types.is_floating(kind):
        return ColumnPlan(np.dtype(f"f{kind.byte_width}"), [kind], np.nan)
    if types.is_decimal(kind) or types.is_null(kind):
        return ColumnPlan(np.dtype("f8"), [kind, pa.float64()], np.nan)
    if types.is_integer(kind) or types.is_boolean(kind):
        if not nullable:
            return ColumnPlan(np.dtype(kind.to_pandas_dtype()), [kind], None)
        wide, null = (kind, 2**64 - 1) if kind == pa.uint64() else (pa.int64(), _NO_INTEGER)
        return ColumnPlan(np.dtype(wide.to_pandas_dtype()), [kind, wide], null, {"_FillValue": null})
    if types.is_timestamp(kind) or types.is_date(kind) or types.is_duration(kind):
        return _plan_time(kind, nullable)
    if types.is_string(kind) or types.is_large_string(kind) or types.is_time(kind):
        return ColumnPlan(np.dtypes.StringDType(), [kind, pa.large_string()], "")
    if types.is_binary(kind) or types.is_large_binary(kind) or types.is_fixed_size_binary(kind):
        return ColumnPlan(np.dtype(object), [kind, pa.large_binary()], b"")
    raise _refusal(column, f"holds {column.type}, which Zarr cannot store")


def _plan_time(kind: pa.DataType, nullable: bool) -> ColumnPlan:
    timed = pa.timestamp("ms") if pa.types.is_date(kind) else kind
    attrs: dict[str, Any] = {"_FillValue": _NO_INTEGER} if nullable else {}
    if pa.types.is_duration(kind):
        attrs |= {"units": _UNITS[timed.unit], "dtype": f"timedelta64[{timed.unit}]"}
    else:
        attrs |= {"units": f"{_UNITS[timed.unit]} since 1970-01-01", "calendar": "proleptic_gregorian"}
    return ColumnPlan(np.dtype("i8"), [kind, timed, pa.int64()], _NO_INTEGER, attrs)


def _refusal(column: pa.Field, cause: str) -> InputError:
    return InputError(
        f"Column {column.name!r} {cause}. With --drop or --mask, give an OUT that ends in .parquet."
    )


def store_clean_rows(
    run: Run,
    names: Sequence[str],
    contents: Contents,
    unit: Unit,
    verdict: Verdict,
    table: pa.Table,
) -> Sequence[str]:
    table = cleaned(table, verdict, contents, names)
    run.write(f"pieces/{unit.start}.rows", parquet_bytes(table))
    store_flags(run, contents, unit, verdict, table)
    return [name for name in table.column_names if table[name].null_count]


def read_column(name: str, plan: ColumnPlan, run: Run, cut: Cut, rows: NDArray[np.int64]) -> NDArray[Any]:
    """One column of a cut of the clean rows."""
    with run.folder.fs.open(run.folder.of(f"pieces/{cut.piece}.rows"), "rb") as file:
        table = pq.ParquetFile(file).read(columns=[name], use_threads=False)
    return plan.convert(table[name][cut.start : cut.stop])
