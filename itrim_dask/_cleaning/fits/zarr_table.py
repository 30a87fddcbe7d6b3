"""The fits of groups as a Zarr group: an array for each column, along one dimension."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import xarray as xr

from ..._sources.arrow_values import as_arrow
from ..._stores.zarr_format import ArraySpec, check_names
from ..outputs.base import Staged
from ..outputs.table_arrays import plan_column
from ..outputs.zarr_group import coordinates_attribute, in_chunks
from ..workspace import Run
from .description import Description
from .finding import DESCRIPTION
from .saved import FIELDS, Saved


def stage_table(table: pa.Table, description: Description, run: Run, prefix: str) -> Staged:
    """A `Stage`. The keys come first in `table`, and become coordinates. A single key names the dimension."""
    names, n_keys = list(map(_array_name, table.column_names)), len(description.keys)
    check_names(names, run.folder, "Rename the column, or write Parquet.")
    dim = names[0] if n_keys == 1 else "group" + "_" * ("group" in names)
    specs: list[ArraySpec] = []
    for at, (name, column) in enumerate(zip(names, table.columns, strict=True)):
        attrs: dict[str, Any] = {} if at < n_keys else coordinates_attribute(specs[:n_keys])
        if name in FIELDS:
            values, fill = as_arrow(column).flatten().to_numpy().reshape(len(table), -1), np.nan
        else:
            plan = plan_column(pa.field(name, column.type), nullable=False)
            values, fill, attrs = (
                np.asarray(plan.convert(column), plan.dtype),
                plan.null,
                {**attrs, **plan.attrs},
            )
        dims = (dim, FIELDS.get(name, ""))[: values.ndim]
        spec = in_chunks(
            ArraySpec(
                prefix + name, dims, values.shape, values.shape, values.dtype, fill, attrs, run.separator
            )
        )
        for index in range(spec.n_chunks):
            run.stage(spec.key(index), spec.encode(values[spec.box(index)]))
        specs.append(spec)
    return Staged({prefix.rstrip("/"): {DESCRIPTION: description.itrim_fit}}, specs)


def read_table(saved: Saved, names: Sequence[str]) -> pa.Table:
    columns = []
    for name in names:
        variable = saved.variable(_array_name(name))
        values = variable.grid.reader()(tuple(slice(0, size) for size in variable.grid.shape))
        if name in FIELDS:
            columns.append(pa.FixedSizeListArray.from_arrays(values.ravel(), values.shape[1]))
        elif variable.kind in ("date", "duration"):
            stored = xr.Dataset({"_": ("group", values, dict(variable.attrs))})
            columns.append(pa.array(xr.decode_cf(stored, decode_timedelta=True)["_"].to_numpy()))
        else:
            columns.append(pa.array(values.astype(object) if values.dtype.kind == "T" else values))
    return pa.table(columns, names=list(names))


def _array_name(column: str) -> str:
    return column.replace("/", "_").replace("\\", "_")
