"""A source with sigmas, as the engine reads it."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import Task

from .._engine.passes.running import Observer
from .._losses.sigma import ScaledBlock, Scaling
from .._sources.base import Schema, Source


def scaled_schema(schema: Schema, scaling: Scaling | None) -> Schema:
    """The columns of the scaled rows, for messages."""
    if not (scaling and scaling.leads):
        return schema
    names = schema.feature_names or map(str, range(int(np.prod(schema.sample_shape))))
    columns = (f"1 / {schema.sigma}", *names)
    return replace(schema, feature_names=columns, sample_shape=(len(columns),))


def scaled_source(source: Source, scaling: Scaling) -> Source:
    chunks = [replace(chunk, read=Task(None, scaling, chunk.read, chunk.start)) for chunk in source.chunks]
    return replace(source, chunks=chunks, schema=scaled_schema(source.schema, scaling))


def unscaled_observer(observer: Observer) -> Observer:
    """The observer, still shown the rows as they are stored."""
    return replace(observer, of_block=partial(_observe, observer.of_block))


def _observe(of_block: Any, block: ScaledBlock, start: int) -> Any:
    return of_block(block.unscaled, start)
