"""Copy the INT96 timestamps of Spark, Hive and Impala.

They count nanoseconds over millennia, which no Arrow type holds. A fit reads microseconds. For a copy, one
look at these columns tells which need nanoseconds, and which have dates that only microseconds reach.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from dask.task_spec import Task

from ..._dask.tasks import reduce_tasks
from ..._stores.parquet_format import AS_INT96
from ..._warning import warn
from ..arrow_values import as_arrow
from ..names import listed
from .dataset import Parts, Span
from .row_groups import RowGroup, row_group_parts
from .schemas import conform

_FINE = "\0nanoseconds of "  # begins no column's name
_MOST_MICROSECONDS = 2**63 // 1000 - 1  # that can also be counted in nanoseconds


def columns(reader: pq.ParquetFile) -> list[str]:
    """The names of a file's columns that hold INT96, at any depth."""
    paths = [leaf.path for leaf in reader.schema if leaf.physical_type == "INT96"]
    return [
        name for name in reader.schema_arrow.names if any(f"{path}.".startswith(f"{name}.") for path in paths)
    ]


def with_nanoseconds(
    groups: Sequence[RowGroup], names: Sequence[str], keys: Sequence[str] | None = None
) -> Parts:
    """The columns `keys`, or all, and beside them those of `names` once more, in nanoseconds."""
    coarse, fine = row_group_parts(groups, keys), row_group_parts(groups, names, "ns")
    return replace(coarse, read=lambda spans: Task(None, _beside, coarse.read(spans), fine.read(spans)))


def _beside(tables: list[pa.Table], fine: list[pa.Table]) -> list[pa.Table]:
    for at, more in enumerate(fine):
        for name in more.column_names:
            tables[at] = tables[at].append_column(_FINE + name, more[name])
    return tables


def restore(names: Sequence[str], schema: pa.Schema, table: pa.Table) -> pa.Table:
    """A table of `with_nanoseconds` in the output's schema."""
    for name in set(names).intersection(table.column_names):
        table = table.drop_columns(name).append_column(name, table[_FINE + name])
    return conform(table, schema)


def choose_units(
    schema: pa.Schema, groups: Sequence[RowGroup], names: Sequence[str]
) -> tuple[pa.Schema, Sequence[str]]:
    """The output's schema, and the columns that it has in nanoseconds."""
    parts = with_nanoseconds(groups, names, names)
    reads = [(parts.read([Span(at, 0, group.n_rows)]),) for at, group in enumerate(groups) if group.n_rows]
    found = reduce_tasks(_needs, reads, _merge_needs)
    far = {name for name, need in found if need == "range"}
    fine = {name: need for name, need in found if isinstance(need, pa.DataType)}
    if both := sorted(far & fine.keys()):
        warn(f"{listed(both)} has dates outside 1677 to 2262, so the output keeps only its microseconds.")
    others = (field.type for field in schema if field.name not in names)
    # Most readers wrap the far dates of INT96 round, so those are better off in the standard type.
    if not far and not any(True for dtype in others for _ in _timestamps(pa.nulls(0, dtype))):
        schema = schema.with_metadata({**(schema.metadata or {}), AS_INT96: b""})
    chosen = sorted(fine.keys() - far)
    for name in chosen:
        schema = schema.set(schema.get_field_index(name), schema.field(name).with_type(fine[name]))
    return schema, chosen


_Needs = set[tuple[str, str | pa.DataType]]
"""Columns, each with "range" if it has far dates, and with its type in nanoseconds if it has such digits."""


def _needs(tables: Sequence[pa.Table]) -> _Needs:
    (table,), found = tables, _Needs()
    for name in (name for name in table.column_names if not name.startswith(_FINE)):
        coarse, fine = as_arrow(table[name]), as_arrow(table[_FINE + name])
        for one, other in zip(_timestamps(coarse), _timestamps(fine), strict=True):
            if one.type == other.type:  # not INT96 in this file
                continue
            micro, nano = (stamps.drop_null().cast(pa.int64()).to_numpy() for stamps in (one, other))
            if (np.abs(micro) > _MOST_MICROSECONDS).any():
                found.add((name, "range"))
            if (nano != micro * 1000).any():  # both sides wrap round alike
                found.add((name, fine.type))
    return found


def _merge_needs(parts: list[_Needs]) -> _Needs:
    return set().union(*parts)


def _timestamps(array: pa.Array) -> Iterator[pa.Array]:
    """The timestamps in a column, however they are nested."""
    if pa.types.is_timestamp(array.type):
        yield array
    elif array.type.num_fields:
        for child in array.flatten() if pa.types.is_struct(array.type) else [array.values]:
            yield from _timestamps(child)
