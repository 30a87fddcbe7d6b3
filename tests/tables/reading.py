"""Evaluate sources as the engine does."""

import dask
import numpy as np
import pyarrow as pa

from itrim_dask._dask.tasks import reduce_tasks
from itrim_dask._sources.options import ReadOptions
from itrim_dask._sources.tables import open_table


def evaluate(tasks, graph):
    return reduce_tasks(
        lambda result: [result],
        [(task,) for task in tasks],
        lambda parts: [result for part in parts for result in part],
        graph=graph,
        get=dask.base.get_scheduler() or dask.get,
    )


def blocks(source):
    found = evaluate([chunk.read for chunk in source.chunks], source.graph)
    assert [len(block) for block in found] == [chunk.stop - chunk.start for chunk in source.chunks]
    assert all(map(len, found))
    return found


def rows(source):
    """All features, and the target as a last column."""
    return np.vstack([b.x if b.y is None else np.column_stack([b.x, b.y]) for b in blocks(source)])


def read(location, features=None, target=None, chunk_bytes=2**20, **options):
    with open_table(location, ReadOptions(**options)) as dataset:
        source = dataset.select(features, target, chunk_bytes=chunk_bytes)
        return source.schema, rows(source)


def whole_table(location, features=None, chunk_bytes=2**20, **options):
    """The original columns, after checking that they come with the source's own blocks."""
    with open_table(location, ReadOptions(**options)) as dataset:
        source = dataset.select(features, None, chunk_bytes=chunk_bytes)
        schema, tasks, graph = dataset.tables(source)
        pairs = evaluate(tasks, graph)
        for (table, block), expected in zip(pairs, blocks(source), strict=True):
            assert table.schema == schema
            assert len(table) == len(block)
            np.testing.assert_array_equal(block.x, expected.x)
        return pa.concat_tables(table for table, _ in pairs)
