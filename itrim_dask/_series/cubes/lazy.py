"""The fits of a cube as Dask arrays, with a chunk for each tile."""

import itertools
import mmap
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, List, Task, TaskRef
from numpy.typing import NDArray

from ..._dask.cluster import active_client
from ..._internals import as_task_objects
from ..._kernels.block import Floats
from ..._sources.arrays.grid import Box, Edges, edges_of
from ..._sources.arrays.values import Decoder
from ..spilling import LazyFolder, write_temporary
from .judging import masked_tile
from .tiles import Lenders, TileFitter
from .tiling import Regrouping, Tiling, plan_tiles, within


class LazyFit:
    def __init__(self, fitter: TileFitter, operands: Sequence[xr.Variable], memory: int) -> None:
        """`operands` are the cube and what broadcasts against it, as `TileFitter.tile` takes them."""
        cube, self._fitter = operands[0], fitter
        self.is_lazy = any(isinstance(operand.data, da.Array) for operand in operands)
        shapes = [operand.shape for operand in operands]
        self._tiling = plan_tiles(shapes, fitter.axis, _edges(cube.data), fitter.width, memory)
        self._tiled, samples = zip(
            *(_tiled(one, self._tiling, fitter, memory) for one in operands), strict=True
        )
        lenders = _lenders(fitter, samples)
        chunks = list(self._tiled[0].chunks)
        del chunks[fitter.axis]
        self.records = self._map(
            "fit", partial(_fit, fitter), (*chunks, (fitter.width,)), np.float64, lenders
        )
        """The maps' dimensions, and then the fields of a record."""

    def judged(self, name: str, records: da.Array) -> da.Array:
        """`fitted`, `score` or `outlier`, by these records in the chunks of `self.records`."""
        dtype = bool if name == "outlier" else np.float64
        return self._map(name, partial(_judge, self._fitter, name), self._tiled[0].chunks, dtype, records)

    def masked(self, checks: tuple[str, ...] | None) -> da.Array:
        cube = self._tiled[0]
        return self._map(
            "masked", partial(masked_tile, self._fitter, checks), cube.chunks, cube.dtype, self.records
        )

    def _map(
        self, label: str, work: Callable[..., Any], chunks: Any, dtype: Any, first: da.Array
    ) -> da.Array:
        """Call `work` for each tile with `first`: the lenders for a fit, or else the tile's records."""
        name, axis = f"itrim-{label}-{uuid.uuid4().hex}", self._fitter.axis
        tasks: dict[Any, Any] = {}
        for index, box in zip(np.ndindex(self._tiled[0].numblocks), self._tiling.boxes(), strict=True):
            of_record = (*index[:axis], *index[axis + 1 :], 0)
            parts = [TaskRef((a.name, *map(min, index, (n - 1 for n in a.numblocks)))) for a in self._tiled]
            at, own = (of_record, ()) if label == "fit" else (index, of_record)
            key = (name, *at)
            tasks[key] = Task(
                key, work, TaskRef((first.name, *own)), tuple(side.start for side in box), *parts
            )
        return _array(name, tasks, chunks, dtype, [first, *self._tiled])


def _lenders(fitter: TileFitter, samples: Sequence[da.Array]) -> da.Array:
    """Return an array of no dimensions, whose one chunk is the `Lenders`."""
    name, whole = f"itrim-lenders-{uuid.uuid4().hex}", [one.rechunk(-1, method="tasks") for one in samples]
    parts = [TaskRef((one.name, *[0] * one.ndim)) for one in whole]
    return _array(name, {(name,): Task((name,), partial(_gather, fitter), *parts)}, (), object, whole)


def _gather(fitter: TileFitter, *samples: Any) -> Lenders:
    return Lenders(fitter, partial(_read_lenders, fitter, samples))


def _read_lenders(fitter: TileFitter, samples: Sequence[Any]) -> NDArray[Any]:
    tile = fitter.tile((0,) * len(fitter.dims), *(one() if callable(one) else one for one in samples))
    return fitter.lenders(tile, (slice(0, None, 1),) * len(fitter.dims))


def _fit(fitter: TileFitter, lenders: Lenders, *parts: Any) -> Floats:
    tile = fitter.tile(*parts)
    records = fitter.fit(tile)
    return fitter.borrow(tile, records, lenders.priors) if fitter.is_short(records).any() else records


def _judge(fitter: TileFitter, name: str, records: Floats, *parts: Any) -> NDArray[Any]:
    tile = fitter.tile(*parts)
    fitted, deviates = fitter.judge(tile, records)
    if name == "fitted":
        return fitted.copy()  # or the scores' memory would stay with it
    return np.abs(deviates) if name == "score" else np.abs(deviates) > fitter.fitter.cutoff


def _array(name: str, tasks: dict[Any, Any], chunks: Any, dtype: Any, inputs: Sequence[Any]) -> da.Array:
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=inputs)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def _edges(data: Any) -> Edges | None:
    return edges_of(data.shape, data.chunks) if isinstance(data, da.Array) else None


def _tiled(
    operand: xr.Variable, tiling: Tiling, fitter: TileFitter, memory: int
) -> tuple[da.Array, da.Array]:
    """Return the operand as real numbers: in the chunks of the tiles, and on the lattice of lenders."""
    data, decoder = operand.data, Decoder.of("the data", operand.dtype, operand.attrs)
    dtype = (
        np.result_type(data.dtype, np.float32)
        if data.dtype.kind in "biuf" and not decoder.packing
        else np.dtype(float)
    )
    decode, edges = partial(_decode, decoder, dtype), _edges(data)
    lattice = within(fitter.lattice(tiling.shape), data.shape)
    if edges is None:
        if data.nbytes <= memory or not _is_mapped(data):
            data = data.copy(order="K")  # results are computed later, when the caller may have changed it
        name = f"itrim-tile-{uuid.uuid4().hex}"
        tiled = _by_tile(
            name, tiling, data.shape, dtype, lambda box: (decode, DataNode(None, data[(*box, ...)])), {}, []
        )
        return tiled, da.from_array(decode(data[lattice]), -1, name=False)
    data = data.map_blocks(decode, meta=np.empty((0,) * data.ndim, dtype))
    is_large, is_regrouped = data.nbytes > memory, data.numblocks[tiling.axis] > 1 and tiling.rereads(edges)
    # Dask's rechunking holds the whole array in memory, except on a cluster, which spills it.
    if is_large and is_regrouped and active_client() is None:
        tiled, slabs = _through_files(data, edges, tiling, memory)
        return tiled, slabs[lattice]
    sample = _apart(data[lattice], fitter.is_long) if is_large and not is_regrouped else data[lattice]
    return data.rechunk(tiling.chunks(data.shape)), sample


def _is_mapped(data: Any) -> bool:
    return _is_mapped(data.base) if isinstance(data, np.ndarray) else isinstance(data, mmap.mmap)


def _apart(array: da.Array, is_seldom_needed: bool) -> da.Array:
    """Return the array with tasks of its own. Chunks that it shared with tiles would wait in memory.

    If it is seldom needed, its one chunk is a function that computes it, so that nothing is read in vain.
    """
    (array,) = dask.optimize(array)
    graph, token = as_task_objects(array.__dask_graph__()), uuid.uuid4().hex
    name = f"{array.name}-{token}"
    if any(
        type(one) not in (Task, Alias, DataNode) or not one.dependencies <= graph.keys()
        for one in graph.values()
    ):
        return array  # a shuffle or a persisted chunk belongs to its cluster
    if is_seldom_needed:
        only, later = (name, *[0] * array.ndim), partial(array.compute, scheduler="sync")
        return da.Array({only: DataNode(only, later)}, name, array.shape, meta=array, shape=array.shape)
    moved = {
        key: (f"{key[0]}-{token}", *key[1:]) if isinstance(key, tuple) else f"{key}-{token}" for key in graph
    }
    tasks = {moved[key]: task.substitute(moved, key=moved[key]) for key, task in graph.items()}
    return da.Array(tasks, name, array.chunks, meta=array)


def _decode(decoder: Decoder, dtype: np.dtype[Any], values: NDArray[Any]) -> NDArray[Any]:
    return decoder(values).astype(dtype, copy=False)


def _through_files(data: da.Array, edges: Edges, tiling: Tiling, memory: int) -> tuple[da.Array, da.Array]:
    """Return the tiles, and the slabs that are spilled. The folder lives as long as a graph that needs it."""
    token, temporary = uuid.uuid4().hex, LazyFolder()
    regrouping = Regrouping.plan("slab", data.dtype, edges, tiling, memory)
    slabs = data.rechunk(tuple(tuple(np.diff(axis).tolist()) for axis in regrouping.edges))
    tasks: dict[Any, Any] = {}
    for index, (file, box) in zip(np.ndindex(slabs.numblocks), regrouping.slabs(), strict=True):
        key = (f"itrim-spill-{token}", *index)
        tasks[key] = Task(key, _spill, temporary, regrouping, file, box, TaskRef((slabs.name, *index)))
    done = f"itrim-spilled-{token}"
    tasks[done] = Task(done, _after, temporary, List(*map(TaskRef, tasks)))
    read = partial(_read, regrouping)
    tiled = _by_tile(
        f"itrim-tile-{token}",
        tiling,
        data.shape,
        data.dtype,
        lambda box: (read, TaskRef(done), box),
        tasks,
        [slabs],
    )
    return tiled, slabs


def _by_tile(
    name: str,
    tiling: Tiling,
    shape: tuple[int, ...],
    dtype: Any,
    call: Callable[[Box], tuple[Any, ...]],
    tasks: dict[Any, Any],
    inputs: Sequence[da.Array],
) -> da.Array:
    sides = tiling.sides(shape)
    for index, box in zip(np.ndindex(*map(len, sides)), itertools.product(*sides), strict=True):
        tasks[name, *index] = Task((name, *index), *call(box))
    return _array(name, tasks, tiling.chunks(shape), dtype, inputs)


def _spill(temporary: LazyFolder, regrouping: Regrouping, file: str, box: Box, values: NDArray[Any]) -> None:
    write_temporary(temporary.open(), file, regrouping.pack(box, values))


def _after(temporary: LazyFolder, _: object) -> LazyFolder:
    return temporary


def _read(regrouping: Regrouping, temporary: LazyFolder, box: Box) -> NDArray[Any]:
    return regrouping.read(temporary.open().folder, box)
