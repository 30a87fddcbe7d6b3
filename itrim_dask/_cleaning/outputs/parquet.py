"""A table's output as a folder of Parquet files, one for each chunk of the source."""

import json
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import pyarrow as pa

from ..._checks.judge import Verdict
from ..._sources.base import Source
from ..._stores.output import FLAG_TYPES, PARQUET_METADATA, REASON_TYPES, flags_name, part_name
from ..._stores.parquet_format import parquet_bytes
from ..tally import Tally, Unit
from ..workspace import Run
from .base import Contents, Labels, Staged, Store
from .renaming import free_names
from .table_rows import cleaned, flag_columns


class ParquetOutput:
    def __init__(self, run: Run, source: Source, schema: Any, labels: Labels, contents: Contents) -> None:
        self._run = run
        self._first_rows = [chunk.start for chunk in source.chunks]
        self._columns = _flag_columns([] if contents.has_data else schema.names)
        self.store: Store = partial(_store, run, self._columns, len(source.chunks), labels, contents)

    def finish(self, tally: Tally, metadata: dict[str, Any], beside: Staged) -> dict[str, Any]:
        layout = {
            "flag_columns": self._columns,
            "first_rows": self._first_rows,
            "separator": self._run.separator,
        }
        metadata = {**metadata, "parquet": layout, "complete": True}
        self._run.stage(PARQUET_METADATA, json.dumps(metadata, allow_nan=False).encode())
        return metadata


def _flag_columns(taken: Sequence[str]) -> dict[str, str]:
    """The column for each flag. An original column keeps its name. SQL engines ignore letter case."""
    folded = {name.casefold() for name in taken}
    return free_names(
        [*FLAG_TYPES, *REASON_TYPES],
        lambda name: name in folded,
        prefix="itrim_",
        warning="The source has a column named {name!r}, so that flag is written as {new!r}.",
    )


def _store(
    run: Run,
    columns: Mapping[str, str],
    count: int,
    labels: Labels,
    contents: Contents,
    unit: Unit,
    verdict: Verdict,
    table: pa.Table,
) -> Sequence[str]:
    stem = part_name(unit.number, count, run.separator)
    values = {columns[flag]: array for flag, array in flag_columns(verdict, labels).items()}
    if contents.has_data:
        run.stage(flags_name(stem), parquet_bytes(pa.table(values)))
        table = cleaned(table, verdict, contents, labels.columns)
    else:
        for column, array in values.items():
            table = table.append_column(column, array)
    run.stage(f"{stem}.parquet", parquet_bytes(table.drop_columns(list(contents.left_out))))
    return ()
