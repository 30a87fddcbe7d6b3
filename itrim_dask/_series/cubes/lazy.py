"""The fits of a cube as Dask arrays, with a chunk for each tile."""

import itertools
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef
from numpy.typing import NDArray

from ..._dask.cluster import active_client
from ..._kernels.block import Floats
from ..._sources.arrays.grid import Box, Edges, edges_of
from ..._sources.arrays.values import Decoder
from ..._stores.temporary import TemporaryFolder
from ..spilling import temporary_folder, write_temporary
from .tiles import TileFitter
from .tiling import Regrouping, Tiling, plan_tiles


class LazyFit:
    def __init__(self, fitter: TileFitter, operands: Sequence[xr.Variable], memory: int) -> None:
        """`operands` are the cube and what broadcasts against it, as `TileFitter.tile` takes them."""
        cube, self._fitter = operands[0], fitter
        self.is_lazy = any(isinstance(operand.data, da.Array) for operand in operands)
        shapes = [operand.shape for operand in operands]
        self._tiling = plan_tiles(shapes, fitter.axis, _edges(cube.data), fitter.width, memory)
        self._tiled = [_tiled(operand, self._tiling, memory) for operand in operands]
        chunks = list(self._tiled[0].chunks)
        del chunks[fitter.axis]
        self.records = self._map("fit", partial(_fit, fitter), (*chunks, (fitter.width,)), np.float64)
        """The maps' dimensions, and then the fields of a record."""

    def judged(self, name: str, records: da.Array) -> da.Array:
        """`fitted`, `score`, `outlier` or `masked`, by these records in the chunks of `self.records`."""
        dtype = {"outlier": bool, "masked": self._tiled[0].dtype}.get(name, np.float64)
        return self._map(name, partial(_judge, self._fitter, name), self._tiled[0].chunks, dtype, records)

    def _map(
        self, label: str, work: Callable[..., Any], chunks: Any, dtype: Any, records: Any = None
    ) -> da.Array:
        inputs = self._tiled if records is None else [records, *self._tiled]
        name, axis = f"itrim-{label}-{uuid.uuid4().hex}", self._fitter.axis
        tasks: dict[Any, Any] = {}
        for index, box in zip(np.ndindex(self._tiled[0].numblocks), self._tiling.boxes(), strict=True):
            of_record = (*index[:axis], *index[axis + 1 :], 0)
            parts = [TaskRef((a.name, *map(min, index, (n - 1 for n in a.numblocks)))) for a in self._tiled]
            own = [] if records is None else [TaskRef((records.name, *of_record))]
            key = (name, *(of_record if records is None else index))
            tasks[key] = Task(key, work, *own, tuple(side.start for side in box), *parts)
        return _array(name, tasks, chunks, dtype, inputs)


def _fit(fitter: TileFitter, *tile: Any) -> Floats:
    return fitter.fit(fitter.tile(*tile))


def _judge(fitter: TileFitter, name: str, records: Floats, *parts: Any) -> NDArray[Any]:
    tile = fitter.tile(*parts)
    fitted, deviates = fitter.judge(tile, records)
    if name == "fitted":
        return fitted.copy()  # or the scores' memory would stay with it
    if name == "score":
        return np.abs(deviates)
    outlier = np.abs(deviates) > fitter.fitter.cutoff
    return outlier if name == "outlier" else np.where(outlier, np.nan, tile.values)


def _array(name: str, tasks: dict[Any, Any], chunks: Any, dtype: Any, inputs: Sequence[Any]) -> da.Array:
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=inputs)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def _edges(data: Any) -> Edges | None:
    return edges_of(data.shape, data.chunks) if isinstance(data, da.Array) else None


def _tiled(operand: xr.Variable, tiling: Tiling, memory: int) -> da.Array:
    """The operand as real numbers, in the chunks of the tiles."""
    data, decoder = operand.data, Decoder.of("the data", operand.dtype, operand.attrs)
    dtype = (
        np.result_type(data.dtype, np.float32)
        if data.dtype.kind in "biuf" and not decoder.packing
        else np.dtype(float)
    )
    decode, edges = partial(_decode, decoder, dtype), _edges(data)
    if edges is None:
        name = f"itrim-tile-{uuid.uuid4().hex}"
        return _by_tile(
            name, tiling, data.shape, dtype, lambda box: (decode, DataNode(None, data[(*box, ...)])), {}, []
        )
    data = data.map_blocks(decode, meta=np.empty((0,) * data.ndim, dtype))
    # Dask's rechunking holds the whole array in memory, except on a cluster, which spills it.
    if (
        data.nbytes > memory
        and data.numblocks[tiling.axis] > 1
        and tiling.rereads(edges)
        and active_client() is None
    ):
        return _through_files(data, edges, tiling, memory)
    return data.rechunk(tiling.chunks(data.shape))


def _decode(decoder: Decoder, dtype: np.dtype[Any], values: NDArray[Any]) -> NDArray[Any]:
    return decoder(values).astype(dtype, copy=False)


def _through_files(data: da.Array, edges: Edges, tiling: Tiling, memory: int) -> da.Array:
    """The folder lives as long as a graph that needs it."""
    token, temporary = uuid.uuid4().hex, temporary_folder()
    regrouping = Regrouping.plan("slab", data.dtype, edges, tiling, memory)
    slabs = data.rechunk(tuple(tuple(np.diff(axis).tolist()) for axis in regrouping.edges))
    tasks: dict[Any, Any] = {}
    for index, (file, box) in zip(np.ndindex(slabs.numblocks), regrouping.slabs(), strict=True):
        key = (f"itrim-spill-{token}", *index)
        tasks[key] = Task(key, _spill, temporary, regrouping, file, box, TaskRef((slabs.name, *index)))
    done = f"itrim-spilled-{token}"
    tasks[done] = Task(done, _after, temporary, List(*map(TaskRef, tasks)))
    read = partial(_read, regrouping)
    return _by_tile(
        f"itrim-tile-{token}",
        tiling,
        data.shape,
        data.dtype,
        lambda box: (read, TaskRef(done), box),
        tasks,
        [slabs],
    )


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


def _spill(
    temporary: TemporaryFolder, regrouping: Regrouping, file: str, box: Box, values: NDArray[Any]
) -> None:
    write_temporary(temporary, file, regrouping.pack(box, values))


def _after(temporary: TemporaryFolder, _: object) -> TemporaryFolder:
    return temporary


def _read(regrouping: Regrouping, temporary: TemporaryFolder, box: Box) -> NDArray[Any]:
    return regrouping.read(temporary.folder, box)
