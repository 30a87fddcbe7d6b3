"""A target that is given apart from the data frame of features."""

import uuid
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
from dask.base import is_dask_collection
from dask.core import flatten
from dask.task_spec import DataNode, List, Task, TaskRef

from ..._internals import are_co_aligned
from ..._kernels.block import Block, Floats
from ...errors import DTypeError, InputError
from ..arrow_values import Kind, as_arrow, kind_of
from ..base import Source
from ..libraries import is_frame, meta_of
from .dataset import Companion
from .encoder import numbers


class Target:
    """`y` as parts of one dimension, which need not line up with those of `X`. It fills a block's `field`."""

    def __init__(self, y: Any, field: str = "y") -> None:
        self.field = field
        self.values: Any = y if isinstance(y, Source) else _one_column(y)
        self.lazy = y.lazy if isinstance(y, Source) else is_dask_collection(self.values)

    def shares_partitions(self, frame: Any) -> bool:
        """Whether this is a Dask series computed row by row from the same data as the frame."""
        if not (self.lazy and is_dask_collection(frame) and hasattr(self.values, "expr")):
            return False
        from dask.dataframe import Series

        return isinstance(self.values, Series) and are_co_aligned(frame, self.values)

    def companion(self) -> Companion:
        if isinstance(self.values, Source):
            return _decoded_parts(self.values)
        if not self.lazy:
            return Companion([], {}, [len(self.values)])
        values = self.values.optimize() if hasattr(self.values, "divisions") else self.values
        lengths: Any = values.chunks[0] if hasattr(values, "chunks") else (np.nan,)
        keys = list(flatten(values.__dask_keys__())) if hasattr(values, "chunks") else values.__dask_keys__()
        return Companion(keys, dict(values.__dask_graph__()), None if np.isnan(lengths).any() else lengths)

    def attach(self, source: Source, parts: Companion) -> Source:
        """Give each chunk of the source its rows of `y`."""
        assert parts.lengths is not None
        starts = [0, *accumulate(parts.lengths)]
        if starts[-1] != source.n_rows:
            raise InputError(
                f"X has {source.n_rows:,} rows but {self.field} has {starts[-1]:,}. The lengths must agree."
            )
        chunks = []
        for chunk in source.chunks:
            if parts.keys:
                pieces = [
                    Task(
                        None,
                        _rows,
                        TaskRef(parts.keys[at]),
                        chunk.start - starts[at],
                        chunk.stop - starts[at],
                    )
                    for at in range(
                        bisect_right(starts, chunk.start) - 1, bisect_right(starts, chunk.stop - 1)
                    )
                ]
                y: Any = List(*pieces)
            else:
                y = DataNode(None, [_rows(self.values, chunk.start, chunk.stop)])
            chunks.append(replace(chunk, read=Task(None, _filled, self.field, chunk.read, y, chunk.start)))
        graph = {**source.graph, **parts.graph}
        return Source(chunks, source.schema, graph, source.lazy or self.lazy, source.setup_passes)


def numeric_target(y: Any) -> Any:
    """Numbers or dates of an extension type as floats, read as they would be beside a data frame."""
    meta = meta_of(y) if is_dask_collection(y) else y
    column = meta.iloc[:0, 0] if y.ndim == 2 and len(y.columns) == 1 else meta.iloc[:0]
    if column.ndim == 2 or isinstance(column.dtype, np.dtype):
        return y
    if kind_of(as_arrow(column).type) not in (Kind.NUMBER, Kind.DATE):
        return y
    if is_dask_collection(y):
        return y.map_partitions(numeric_target, meta=numeric_target(meta))
    floats = pd.Series(_floats(_one_column(y), 0), y.index, name=column.name)
    return floats.to_frame() if y.ndim == 2 else floats


def _decoded_parts(source: Source) -> Companion:
    name = f"target-{uuid.uuid4().hex}"
    tasks = [Task((name, at), _first_column, chunk.read) for at, chunk in enumerate(source.chunks)]
    graph = {**source.graph, **{task.key: task for task in tasks}}
    return Companion([task.key for task in tasks], graph, [one.stop - one.start for one in source.chunks])


def _first_column(block: Block) -> Any:
    return np.asarray(block.x)[:, 0]


def _one_column(y: Any) -> Any:
    if is_frame(y) and y.ndim == 2 and len(y.columns) == 1:
        y = y[y.columns[0]]
    if not hasattr(y, "iloc") and not is_dask_collection(y):
        y = np.asanyarray(y)
    if y.ndim == 2 and y.shape[1] == 1:
        y = y[:, 0]
    if y.ndim != 1:
        raise InputError(f"y must be one column, but it has {y.ndim} dimensions. Fit one target at a time.")
    if y.dtype.kind in "cV":
        raise DTypeError(f"y holds {y.dtype}, which is not a real number. Complex data not supported.")
    return y


def _rows(part: Any, start: int, stop: int) -> Any:
    return getattr(part, "iloc", part)[max(start, 0) : stop]


def _floats(piece: Any, start: int) -> Floats:
    if isinstance(piece, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(piece), np.nan, _floats(piece.data, start))
    return numbers("y", as_arrow(piece), start)


def _filled(field: str, block: Block, pieces: Sequence[Any], start: int) -> Block:
    starts = accumulate(map(len, pieces), initial=start)
    values: Any = np.concatenate(list(map(_floats, pieces, starts)))
    return replace(block, **{field: values})
