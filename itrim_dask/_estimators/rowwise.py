"""One value for every row of a source: a Dask array if the source is lazy, else a NumPy array."""

import uuid
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
from dask.task_spec import Task
from numpy.typing import DTypeLike, NDArray

from .._dask.annotations import with_annotations
from .._dask.tasks import one_blas_thread
from .._kernels.block import Block
from .._sources.base import Schema, Source
from .._sources.categories import merge_unseen, warn_unseen
from .._sources.libraries import is_instance
from .._sources.opening import as_source
from .._sources.order import require_same_order
from .._sources.sigma import source_with_sigma

if TYPE_CHECKING:
    import dask.array as da

PerRow = Callable[[Block, int], NDArray[Any]]


def _apply(function: PerRow, block: Block, start: int) -> NDArray[Any]:
    warn_unseen(merge_unseen([block.unseen]))
    with one_blas_thread():
        return function(block, start)


def map_rows(
    X: Any,
    y: Any,
    schema: Schema,
    function: PerRow,
    dtype: DTypeLike,
    *,
    numbered: bool = False,
    sigma: Any = None,
) -> Any:
    """`numbered` says that `function` uses its second argument, the number of the block's first row."""
    if schema.sigma or sigma is not None:
        return _by_chunk(source_with_sigma(X, y, sigma, like=schema), function, dtype)
    if not numbered and _has_unknown_blocks(X, y):
        return _by_block(X, y, schema, function, dtype)
    return _by_chunk(as_source(X, y, like=schema), function, dtype)


def _has_unknown_blocks(X: Any, y: Any) -> bool:
    """As after filtering by a mask. Dask then combines arrays only if their blocks correspond."""
    arrays = [X] if y is None else [X, y]
    return all(
        is_instance(array, "dask.array", "Array")
        and np.isnan(array.shape[0])
        and array.numblocks == (X.numblocks[0], *[1] * (array.ndim - 1))
        and not np.isnan(array.shape[1:]).any()
        for array in arrays
    )


def _by_block(
    X: "da.Array", y: "da.Array | None", schema: Schema, function: PerRow, dtype: DTypeLike
) -> "da.Array":
    import dask.array as da

    arrays = [X] if y is None else [X, y]
    if y is not None:
        require_same_order(X, y)
    as_source(*(np.empty((0, *array.shape[1:]), array.dtype) for array in arrays), like=schema)  # checks now
    axes = iter(range(1, 1 + X.ndim + len(arrays)))
    indexed = [part for array in arrays for part in (array, (0, *islice(axes, array.ndim - 1)))]
    work = partial(_of_block, schema, function, dtype)
    return da.blockwise(work, (0,), *indexed, concatenate=True, align_arrays=False, meta=np.empty(0, dtype))


def _of_block(schema: Schema, function: PerRow, dtype: DTypeLike, *arrays: Any) -> NDArray[Any]:
    return _in_memory(as_source(*arrays, like=schema), function, dtype)


def _by_chunk(source: Source, function: PerRow, dtype: DTypeLike) -> Any:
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
    result = da.Array(with_annotations(graph, name), name, (sizes,), meta=np.empty(0, dtype=dtype))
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
