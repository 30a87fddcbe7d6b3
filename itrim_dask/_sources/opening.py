"""The two ways in: Python objects become a `Source`, and stored data becomes a `Dataset`."""

import os
from typing import Any

from . import tables
from .arrays.dask_grid import has_unknown_chunks
from .arrays.objects import array_source, open_object, target_source
from .arrays.stored import open_location
from .base import CHUNK_BYTES, Dataset, Schema, Source
from .libraries import is_frame, is_instance
from .masks import as_numpy, has_mask
from .options import ReadOptions


def as_source(X: Any, y: Any = None, *, like: Schema | None = None, chunk_bytes: int = CHUNK_BYTES) -> Source:
    """Any array or data frame, with its target. `like` is the schema of the model that will be applied."""
    X, y = tables.with_arrow_as_pandas(X), tables.with_arrow_as_pandas(y)
    if is_frame(X):
        from .tables.frames import frame_source

        y = as_numpy(y) if has_mask(y) else y
        # These may be packed, masked or annotated, so they are read as they are beside an array.
        is_array = is_instance(y, "zarr", "Array") or is_instance(y, "xarray", "DataArray", "Variable")
        is_array |= is_instance(y, "dask.array", "Array") and not has_unknown_chunks(y)
        return frame_source(
            X, y, like=like, chunk_bytes=chunk_bytes, decode=target_source if is_array else None
        )
    if is_frame(y):
        from .tables.frame_target import numeric_target

        y = numeric_target(y)
    return array_source(X, y, like, chunk_bytes)


def open_dataset(location: Any, options: ReadOptions) -> Dataset:
    """A path or fsspec URL, an open Zarr array or group, an xarray object, an array or a data frame."""
    if tables.is_table(location, options):
        return tables.open_table(location, options)
    if isinstance(location, str | os.PathLike):
        return open_location(os.fspath(location), options)
    return open_object(location, options)
