"""Dask arrays. Their chunks are computed once per pass, if possible inside the task that uses them."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key
from numpy.typing import NDArray

from ..._dask.annotations import carried, is_annotated
from ..._dask.cluster import active_client
from ..._internals import as_task_objects
from ...errors import DTypeError, InputError
from ..base import CHUNK_BYTES
from ..masks import as_numpy, has_mask
from .grid import Box, Graph, Grid, ReadBox, box_shape
from .values import unmasked


class DaskGrid(Grid):
    """A Dask array whose chunk sizes are known."""

    cuts_freely = True
    edges: tuple[NDArray[np.int64], ...]

    def __init__(self, name: str, array: da.Array) -> None:
        self.name, self.array, self.dtype = name, array, array.dtype
        self.is_masked = has_mask(meta_from_array(array))
        self.shape = tuple(map(int, array.shape))
        self.edges = tuple(np.cumsum([0, *sizes], dtype=np.int64) for sizes in array.chunks)

    def reader(self) -> ReadBox:
        return partial(_compute, self.array)

    def for_copying(self) -> Grid:
        """A P2P rechunk cannot run piece by piece inside other tasks, so the cluster holds its result."""
        if active_client() is None or all(map(_is_plain, as_task_objects(self.array.dask).values())):
            return self
        return DaskGrid(self.name, self.array.persist())

    def task(self, box: Box, graph: Graph) -> Any:
        nodes, places = [], []
        for overlap in itertools.product(*map(_overlaps, self.edges, box)):
            index, shape, inside, place = zip(*overlap, strict=True) if overlap else ((),) * 4
            key = (self.array.name, *index)
            node: Any = TaskRef(key)
            if box_shape(inside) == shape:
                if key in graph.private:
                    node = graph.tasks.pop(key)
            elif math.prod(shape) * self.dtype.itemsize > CHUNK_BYTES:
                # A large chunk is cut where it lies, so that only the part travels to another worker.
                node = graph.add(_part, self.name, node, shape, inside)
                shape = box_shape(inside)
                inside = ()
            nodes.append(node)
            places.append((shape, inside, place))
        return Task(None, _assemble, self.name, box_shape(box), places, *nodes)


def _overlaps(edges: NDArray[np.int64], side: slice) -> list[tuple[int, int, slice, slice]]:
    """For each non-empty chunk along an axis: its index, its length, its part, and that part's place."""
    first = int(np.searchsorted(edges, side.start, side="right")) - 1
    last = int(np.searchsorted(edges, side.stop))
    found = []
    for index, (begin, end) in enumerate(itertools.pairwise(edges[first : last + 1].tolist()), first):
        low, high = max(begin, side.start), min(end, side.stop)
        if low < high:
            place = slice(low - side.start, high - side.start)
            found.append((index, end - begin, slice(low - begin, high - begin), place))
    return found


def _part(name: str, chunk: Any, shape: tuple[int, ...], inside: Box) -> NDArray[Any]:
    if hasattr(chunk, "nnz"):
        raise DTypeError(
            f"{name} has sparse chunks, which are not supported. Make them dense with map_blocks."
        )
    if np.shape(chunk) != shape:
        raise InputError(
            f"A chunk of the Dask array {name} has shape {np.shape(chunk)}, but the array declares {shape}. "
            "Give map_blocks or from_delayed the true chunks, or call compute_chunk_sizes()."
        )
    return unmasked(as_numpy(chunk)[inside])


def _assemble(name: str, shape: tuple[int, ...], places: Sequence[Any], *chunks: Any) -> NDArray[Any]:
    parts = [_part(name, chunk, *place[:2]) for chunk, place in zip(chunks, places, strict=True)]
    if len(parts) == 1:
        return parts[0]
    out = np.empty(shape, np.result_type(*{part.dtype for part in parts}))
    for part, place in zip(parts, places, strict=True):
        out[place[2]] = part
    return out


def _compute(array: da.Array, box: Box) -> NDArray[Any]:
    part = array[box]
    if type(meta_from_array(part)) is not np.ndarray:  # joining chunks could drop their masks
        part = part.map_blocks(as_numpy, meta=np.empty((0,) * part.ndim, part.dtype))
    if is_annotated(array.dask) and (client := active_client()):  # `compute` would fuse the annotations away
        part = part.rechunk(-1, method="tasks")
        (key,) = flatten(part.__dask_keys__())
        return as_numpy(client.get(part.dask.cull({key}), key))
    # Persisted chunks live on a cluster; any others are computed in the calling task.
    return as_numpy(part.compute(scheduler=None if _futures(array.dask) else "sync"))


def _futures(graph: HighLevelGraph) -> dict[Key, TaskRef]:
    layers = (layer for layer in graph.layers.values() if isinstance(layer, MaterializedLayer))
    return {key: task for layer in layers for key, task in layer.items() if isinstance(task, TaskRef)}


def joint_graph(grids: Sequence[DaskGrid]) -> Graph:
    """The arrays' tasks, optimised together so that work which they share is done once."""
    if not grids:
        return Graph()
    arrays = [grid.array for grid in grids]
    keys = list(flatten([array.__dask_keys__() for array in arrays]))
    merged = HighLevelGraph.merge(*(array.__dask_graph__() for array in arrays))
    if is_annotated(merged):  # fused or nested, a task would lose its own annotations
        return Graph({**as_task_objects(merged), **_futures(merged), **carried(merged)})
    tasks = as_task_objects(da.Array.__dask_optimize__(merged, keys))
    tasks.update(_futures(merged))  # they keep persisted chunks alive, even if the caller drops the array
    uses = Counter(keys)
    for task in tasks.values():
        uses.update(getattr(task, "dependencies", ()))
    return Graph(tasks, {key for key in keys if uses[key] == 1 and _can_nest(tasks.get(key), tasks)})


def _can_nest(task: Any, tasks: Mapping[Key, Any]) -> bool:
    """Whether a task may run under another's key. Those behind a P2P barrier are steered by theirs."""
    return type(task) in (Task, DataNode) and all(_is_plain(tasks.get(key)) for key in task.dependencies)


def _is_plain(task: Any) -> bool:
    """Whether Dask gives this task no special treatment, as it may a class that another package derives."""
    return not isinstance(task, Task) or type(task).__module__ == Task.__module__


def has_unknown_chunks(array: object) -> bool:
    return isinstance(array, da.Array) and any(map(math.isnan, array.shape))


def with_known_chunks(arrays: Sequence[Any]) -> list[Any]:
    """The same arrays, with the chunk sizes that Dask does not know found in one compute."""
    unknown = {at: array for at, array in enumerate(arrays) if has_unknown_chunks(array)}
    (shapes,) = dask.compute({at: _chunk_shapes(array) for at, array in unknown.items()})
    known = list(arrays)
    for at, array in unknown.items():
        chunks = tuple(
            tuple(np.moveaxis(shapes[at][..., axis], axis, 0).reshape(count, -1)[:, 0].tolist())
            for axis, count in enumerate(array.numblocks)
        )
        known[at] = da.Array(array.dask, array.name, chunks, meta=array)
    return known


def _chunk_shapes(array: da.Array) -> da.Array:
    chunks = (*((1,) * count for count in array.numblocks), (array.ndim,))
    meta = np.empty((0,) * len(chunks), np.int64)
    return array.map_blocks(_shape_of, chunks=chunks, new_axis=array.ndim, dtype=np.int64, meta=meta)


def _shape_of(chunk: Any) -> NDArray[np.int64]:
    return np.array(chunk.shape, np.int64).reshape((1,) * chunk.ndim + (-1,))
