"""Give the rows of a source their known uncertainties."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from dask.task_spec import Task

from .._kernels.block import Block
from ..errors import InputError
from .base import CHUNK_BYTES, Schema, Source
from .libraries import is_frame, is_instance
from .opening import as_source
from .order import require_same_order


def source_with_sigma(
    X: Any, y: Any, sigma: Any, *, like: Schema | None = None, chunk_bytes: int = CHUNK_BYTES
) -> Source:
    """`as_source`, with `sigma` in its blocks: None, a number, one for each row, or a column's name."""
    if like is not None and (like.sigma is None) != (sigma is None):
        raise InputError(
            "The model was fitted with sigma, so it judges a row by its own. Pass sigma=... here too."
            if sigma is None
            else "The model was fitted without sigma. Leave it out here, or fit again with it."
        )
    if isinstance(sigma, str):
        X, sigma = _split(X, sigma)
    source = as_source(X, y, like=like, chunk_bytes=chunk_bytes)
    if sigma is None:
        return source
    name = (
        getattr(sigma, "name", None) if is_frame(sigma) or is_instance(sigma, "xarray", "DataArray") else None
    )
    source = replace(
        source, schema=like or replace(source.schema, sigma=name if isinstance(name, str) else "sigma")
    )
    if isinstance(sigma, Real):
        chunks = [
            replace(one, read=Task(None, _with_constant, one.read, float(sigma))) for one in source.chunks
        ]
        return replace(source, chunks=chunks)
    require_same_order(X, sigma)
    return _attached(source, sigma, chunk_bytes)


def _split(X: Any, name: str) -> tuple[Any, Any]:
    """`X` without the named column, and that column."""
    is_dataset = is_instance(X, "xarray", "Dataset")
    if name not in (X.data_vars if is_dataset else getattr(X, "columns", ())):
        raise InputError(
            f"sigma names {name!r}, which is no column of X. Give a column's name, or the values."
        )
    if is_dataset:
        return X.drop_vars(name), X[name]
    return X[[column for column in X.columns if column != name]], X[name]


def _with_constant(block: Block, sigma: float) -> Block:
    return replace(block, sigma=np.full(len(block), sigma))


def _attached(source: Source, sigma: Any, chunk_bytes: int) -> Source:
    from .tables.frame_target import Target

    if is_instance(sigma, "xarray", "DataArray") and sigma.ndim > 1 and sigma.size == source.n_rows:
        sigma = sigma.data.reshape(-1)
    elif not hasattr(sigma, "shape") or (isinstance(sigma, np.ndarray) and sigma.ndim == 1):
        sigma = np.asanyarray(sigma)
    try:
        column = as_source(
            sigma[:, None] if isinstance(sigma, np.ndarray) and sigma.ndim == 1 else sigma,
            chunk_bytes=chunk_bytes,
        )
    except InputError as error:
        raise type(error)(f"sigma must hold a number for each row. Read as data, it fails: {error}") from None
    if column.schema.levels or np.prod(column.schema.sample_shape) != 1:
        raise InputError(
            f"sigma must hold one number for each row, but has shape {sigma.shape} or holds text. "
            "For a sigma in each cell of a stack of images, use fit_along."
        )
    values = Target(column, "sigma")
    source = values.attach(source, values.companion())
    return replace(source, setup_passes=max(source.setup_passes, column.setup_passes))
