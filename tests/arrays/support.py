"""Reading a source as the engine does, and counting the reads that it causes."""

from collections import Counter

import numpy as np
import zarr
from zarr.storage import WrapperStore

from itrim_dask._dask.tasks import reduce_tasks
from itrim_dask._sources.opening import open_dataset
from itrim_dask._sources.options import ReadOptions


def _listed(block):
    return [block]


def _joined(parts):
    return [block for part in parts for block in part]


def blocks(source):
    found = reduce_tasks(_listed, [[chunk.read] for chunk in source.chunks], _joined, graph=source.graph)
    assert [chunk.start for chunk in source.chunks] == [0, *(chunk.stop for chunk in source.chunks[:-1])]
    assert [len(block) for block in found] == [chunk.stop - chunk.start for chunk in source.chunks]
    assert all(len(block) and block.x.ndim == 2 and block.x.dtype.kind in "biuf" for block in found)
    return found


def assert_rows(source, x, y=None):
    found = blocks(source)
    x = np.asarray(x, np.float64)
    np.testing.assert_array_equal(np.concatenate([b.x for b in found]), x.reshape(len(x), -1), strict=False)
    assert found[0].x.shape[1] == x[0].size == np.prod(source.schema.sample_shape)
    if y is None:
        assert found[0].y is None
    else:
        np.testing.assert_array_equal(np.concatenate([b.y for b in found]), np.ravel(y).astype(np.float64))


def numbers(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def opened(location, **options):
    return open_dataset(location, ReadOptions(**options))


def write_group(store, chunks=10, zarr_format=3, **arrays):
    group = zarr.open_group(store, mode="w", zarr_format=zarr_format)
    for name, values in arrays.items():
        group.create_array(name, data=values, chunks=(chunks, *values.shape[1:]))
    return group


class CountingStore(WrapperStore):
    def __init__(self, store):
        super().__init__(store)
        self.reads = Counter()

    async def get(self, key, prototype, byte_range=None):
        if "c/" in key:
            self.reads[key] += 1
        return await super().get(key, prototype, byte_range)
