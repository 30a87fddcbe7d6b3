"""The rows of arrays with the keys of their groups."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from dask.task_spec import Task
from numpy.typing import NDArray

from ..._kernels.block import Block
from ...errors import DTypeError
from ..arrow_values import as_arrow, as_text
from ..base import Source
from ..labels import LabelledBlock, labelled
from .dask_grid import DaskGrid, joint_graph
from .gaps import with_gaps
from .indicators import as_labels
from .rows import Convert, RowArray
from .selection import Choice
from .values import Decoder
from .variables import Variable
from .zarr_grid import report_absent_chunks


def with_labels(
    source: Source,
    rows: Mapping[str, int],
    by: Sequence[Choice],
    sigma: Choice | None,
    na_values: Sequence[str],
) -> Source:
    """The same source, whose blocks have these keys and sigmas."""
    chosen = [*by, *([sigma] if sigma else [])]
    for choice in chosen:
        if choice.shape(rows) or any(
            rows.get(dim, size) != size for dim, size in choice.variable.sizes.items()
        ):
            raise DTypeError(
                f"{choice.variable} must have one value for each row, but the rows are {dict(rows)}. "
                "Name their dimensions with --sample-dim, or fit along one with --along."
            )
    report_absent_chunks([choice.variable.grid for choice in chosen])
    graph = joint_graph([one.variable.grid for one in chosen if isinstance(one.variable.grid, DaskGrid)])
    graph.private.clear()  # a key may be repeated along another dimension, and so be read many times
    arrays = [
        RowArray(
            one.name,
            one.variable.grid,
            one.variable.view(rows),
            _reader(one.variable, na_values, one is sigma),
        )
        for one in chosen
    ]
    kinds = {one.name: one.variable.kind for one in by}
    label = partial(_label, kinds, [choice.column or 0 for choice in chosen])
    chunks = [
        replace(one, read=Task(None, label, one.read, *(a.task(one.start, one.stop, graph) for a in arrays)))
        for one in source.chunks
    ]
    return replace(source, chunks=chunks, graph={**graph.tasks, **source.graph})


def _reader(variable: Variable, na_values: Sequence[str], as_number: bool) -> Convert:
    if variable.kind == "text" and not as_number:
        return partial(as_labels, na_values)
    decode = with_gaps(Decoder.of(variable.name, variable.grid.dtype, variable.attrs), variable, na_values)
    is_packed = {"scale_factor", "add_offset", "_Unsigned"} & variable.attrs.keys()
    is_code = variable.kind == "number" and variable.grid.dtype.kind in "biu" and not is_packed
    return partial(_codes, decode) if is_code and not as_number else decode


def _codes(decode: Convert, values: NDArray[Any]) -> NDArray[Any]:
    """Integers as they are stored, since a float would round a large one, each with whether it is missing."""
    codes = np.empty(values.shape, [("code", values.dtype.newbyteorder("=")), ("missing", bool)])
    codes["code"], codes["missing"] = np.ma.getdata(values), np.isnan(decode(values))
    return codes


def _label(
    kinds: Mapping[str, str], columns: Sequence[int], block: Block, *arrays: NDArray[Any]
) -> LabelledBlock:
    values = [array[:, column] for array, column in zip(arrays, columns, strict=True)]
    sigma = values.pop().astype(np.float64) if len(values) > len(kinds) else None
    return labelled(block, list(kinds), list(map(_key, kinds.values(), values)), sigma)


def _key(kind: str, values: NDArray[Any]) -> pa.Array:
    if values.dtype.names:
        return pa.array(np.ascontiguousarray(values["code"]), mask=np.ascontiguousarray(values["missing"]))
    if kind == "text":
        return as_text(as_arrow(values))
    if kind == "number":
        return as_arrow(values)
    ticks = pa.array(np.round(np.nan_to_num(values) * 1e6).astype(np.int64), mask=np.isnan(values))
    return ticks.cast(pa.timestamp("us") if kind == "date" else pa.duration("us"))
