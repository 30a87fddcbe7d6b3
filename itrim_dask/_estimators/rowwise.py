"""One value for every row of a source: a Dask array if the source is lazy, else a NumPy array."""

import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
from dask.task_spec import Task
from numpy.typing import DTypeLike, NDArray

from .._execution import one_blas_thread
from .._kernels.block import Block
from .._sources.base import Source
from .._sources.tables.categories import merge_unseen, warn_unseen

PerRow = Callable[[Block, int], NDArray[Any]]


def _apply(function: PerRow, block: Block, start: int) -> NDArray[Any]:
    warn_unseen(merge_unseen([block.unseen]))
    with one_blas_thread():
        return function(block, start)


def map_rows(source: Source, function: PerRow, dtype: DTypeLike) -> Any:
    if not source.lazy and not source.graph:
        return _in_memory(source, function, dtype)
    import dask.array as da

    if not source.chunks:
        return da.empty(0, dtype=dtype)
    name = f"itrim-rows-{uuid.uuid4().hex}"
    graph = dict(source.graph)
    for index, chunk in enumerate(source.chunks):
        graph[name, index] = Task((name, index), _apply, function, chunk.read, chunk.start)
    sizes = tuple(chunk.stop - chunk.start for chunk in source.chunks)
    result = da.Array(graph, name, (sizes,), meta=np.empty(0, dtype=dtype))
    return result if source.lazy else result.compute(scheduler="threads" if len(sizes) > 1 else "sync")


def _in_memory(source: Source, function: PerRow, dtype: DTypeLike) -> NDArray[Any]:
    result = np.empty(source.n_rows, dtype=dtype)
    unseen = []
    with one_blas_thread():
        for chunk in source.chunks:
            block = chunk.read()
            result[chunk.start : chunk.stop] = function(block, chunk.start)
            unseen.append(block.unseen)
    warn_unseen(merge_unseen(unseen))
    return result
