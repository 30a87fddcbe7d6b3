"""Arrays that a caller holds in Python: NumPy, Dask, Zarr, xarray, and whatever converts to NumPy."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import zarr
from dask.array.utils import meta_from_array
from dask.tokenize import tokenize

from ..._internals import is_loaded, zarr_behind
from ...errors import DTypeError, InputError
from ..base import Schema, Source
from ..libraries import has_labels, is_instance, meta_of
from ..masks import as_numpy, has_mask
from ..options import ReadOptions
from ..order import require_same_order
from .dask_grid import DaskGrid, has_unknown_chunks, with_known_chunks
from .dataset import LONE_NAME, Arrays, Group
from .grid import Grid, MemoryGrid, SlicedGrid
from .npy import MappedGrid
from .selection import Choice, select
from .stored import node_of, open_node, origin_of, zarr_variable
from .values import current_attrs, objects_as_floats, unmasked
from .variables import Variable, row_dims, row_sizes

_HASHED = (np.ndarray, np.memmap, np.ma.MaskedArray, list)


def array_source(X: Any, y: Any, like: Schema | None, chunk_bytes: int) -> Source:
    X, y = node_of(X), node_of(y)
    _check_indexes(X, y)
    if y is not None:
        require_same_order(X, y)
    target_name = y.name if isinstance(getattr(y, "name", None), str) and has_labels(y) else "y"
    X, y = _without_frames(X), _without_frames(y)
    setup_passes = int(has_unknown_chunks(X) or has_unknown_chunks(y))
    if setup_passes:
        X, y = with_known_chunks([X, y])
    target = None if y is None else _variable(target_name, y)
    named = isinstance(X, zarr.Group) or is_instance(X, "xarray", "Dataset", "DataTree")
    features = _group_features(X, y, like) if named else [Choice(_variable(LONE_NAME, X))]
    rows, target = _rows([choice.variable for choice in features], target, like)
    return select(
        features,
        None if target is None else Choice(target),
        rows,
        chunk_bytes=chunk_bytes,
        like=like,
        named=named,
        setup_passes=setup_passes,
    )


def target_source(y: Any, chunk_bytes: int) -> Source:
    """An array on its own, decoded, as the one column of a source."""
    variable = _variable("y", y)
    rows = row_sizes(variable.dims[:1], [variable])
    _require_one_column(variable, len(rows))
    return select([Choice(variable)], None, rows, chunk_bytes=chunk_bytes, named=False)


def _require_one_column(target: Variable, n_row_axes: int) -> None:
    shape = target.grid.shape
    if math.prod(shape[n_row_axes:]) != 1:
        raise InputError(
            f"y should be a 1d array or a single column, but has shape {shape}. Fit one at a time."
        )


def _group_features(X: Any, y: Any, like: Schema | None) -> list[Choice]:
    dataset = open_object(X, ReadOptions())
    if like is not None and like.columns:
        return [dataset.find(name) for name in like.columns]
    # `fit(dataset, dataset.y)` means the other arrays, as it does on the command line.
    if isinstance(X, zarr.Group):
        own = y.basename if isinstance(y, zarr.Array) and X.store_path / y.basename == y.store_path else None
    else:
        own = y.name if is_instance(y, "xarray", "DataArray") and y.name in X.data_vars else None
        own = own if own is not None and X.variables[own] is y.variable else None
    return dataset.choose(None, None if own is None else str(own))[0]


def _rows(
    features: Sequence[Variable], target: Variable | None, like: Schema | None
) -> tuple[dict[str, int], Variable | None]:
    """The row dimensions, and the target with its dimensions named to match the features."""
    if target is not None and _share_dims(features, target):
        dims = row_dims(features, target, None)
        for variable in features:
            # Otherwise `predict`, which has no target to go by, would take other rows than `fit`.
            is_row = [dim in dims for dim in variable.dims]
            if is_row != sorted(is_row, reverse=True):
                raise InputError(
                    f"The rows of y lie along {', '.join(dims)}, which must come first in {variable}. "
                    f"Use X.transpose({', '.join(map(repr, dims))}, ...)."
                )
        return row_sizes(dims, [*features, target]), target
    rows = row_sizes(_dims_without_target(features, like), features)
    if target is None:
        return rows, None
    shape, wanted = target.grid.shape, tuple(rows.values())
    if shape[: len(rows)] != wanted:
        found = f"{shape[0]:,}" if len(rows) == 1 else f"shape {shape}"
        cells = "" if len(rows) == 1 else f" in the shape {wanted}"
        raise InputError(
            f"The lengths differ: X has {math.prod(wanted):,} rows{cells}, but y has {found}. "
            "Give one value of y for each row of X."
        )
    _require_one_column(target, len(rows))
    extra = (f"y axis {axis}" for axis in range(len(rows), len(shape)))
    return rows, replace(target, dims=(*rows, *extra))


def _dims_without_target(features: Sequence[Variable], like: Schema | None) -> tuple[str, ...]:
    """A model may have been fitted on cells, which only its number of features still shows."""
    usual, largest = row_dims(features, None, None), max(features, key=lambda variable: variable.size)
    if like is None or not largest.has_dim_names:
        return usual

    def fits(dims: Sequence[str]) -> bool:
        shapes = [[size for dim, size in v.sizes.items() if dim not in dims] for v in features]
        indicators = sum(len(levels) - 2 for levels in like.levels.values())
        return sum(map(math.prod, shapes)) + indicators == math.prod(like.sample_shape)

    leading = (largest.dims[:count] for count in range(1, len(largest.dims) + 1))
    # A model of one column fits any array cell by cell, so it takes names to justify that.
    return next(filter(fits, (usual, *leading)), usual) if like.columns else usual


def _share_dims(features: Sequence[Variable], target: Variable) -> bool:
    """Whether names can match the target to the features. xarray's own dim_0 and so on mean nothing."""
    known = {dim for variable in features if variable.has_dim_names for dim in variable.dims}
    return target.has_dim_names and target.dims[0] in known and not target.dims[0].startswith("dim_")


def _check_indexes(X: Any, y: Any) -> None:
    if not (is_instance(X, "xarray", "DataArray", "Dataset") and is_instance(y, "xarray", "DataArray")):
        return
    for dim in y.dims:
        if dim in X.indexes and dim in y.indexes and X.sizes[dim] == y.sizes[dim]:  # noqa: SIM102
            if not X.indexes[dim].equals(y.indexes[dim]):
                raise InputError(f"X and y have different {dim!r} coordinates. Match them with xarray.align.")


def _without_frames(value: Any) -> Any:
    """A pandas or Dask target as an array."""
    if is_instance(value, "pandas", "Series", "DataFrame", "Index"):
        return _series_values(value)
    if is_instance(value, "dask.dataframe", "Series", "DataFrame"):
        empty = _series_values(meta_of(value))
        return value.map_partitions(_series_values, meta=empty)
    return value


def _series_values(series: Any) -> np.ndarray:
    if series.ndim == 2:
        return _series_values(series.iloc[:, 0])[:, None] if series.shape[1] == 1 else series.to_numpy()
    if isinstance(series.dtype, np.dtype) and series.dtype.kind != "O":
        return series.to_numpy()
    if series.dtype.kind in "mM":
        return series.to_numpy(dtype=f"{series.dtype.kind}8[ns]", na_value=np.array("NaT", "M8[ns]")[()])
    try:
        return series.to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise DTypeError(f"y has dtype {series.dtype}, which is not numeric: {error}") from None


def _variable(name: str, value: Any) -> Variable:
    if isinstance(value, zarr.Array):
        variable = zarr_variable(name, value, origin_of(value))
    elif is_instance(value, "xarray", "DataArray", "Variable"):
        variable = xarray_variable(name, getattr(value, "variable", value))
    else:
        variable = Variable.unnamed(name, _grid(name, value))
    if not variable.dims and not np.isscalar(value) and not hasattr(value, "dtype") and value is not None:
        raise InputError(
            f"{name} is a {type(value).__name__}. Pass an array, a data frame or an Arrow table of its rows."
        )
    if not variable.dims:
        raise InputError(f"{name} is a single value ({type(value).__name__}), but must be an array of rows.")
    return variable


def _grid(name: str, value: Any) -> Grid:
    if isinstance(value, da.Array):
        if hasattr(meta_from_array(value), "nnz"):
            raise DTypeError(f"{name} has sparse chunks, which are not supported. Make them dense.")
        stored = zarr_behind(value)
        return (
            DaskGrid(name, value) if stored is None else zarr_variable(name, stored, origin_of(stored)).grid
        )
    if hasattr(value, "nnz"):
        raise DTypeError(
            f"{name} is sparse, and sparse data is not supported. Make it dense: {name}.toarray()."
        )
    if isinstance(value, str | os.PathLike):
        raise DTypeError(
            f"{name} is a path, but must be an array. Open it first, as with zarr.open_array(path), "
            "or pass the path to clean() or `itrim fit`."
        )
    if is_instance(value, "h5py", "Dataset"):
        return SlicedGrid(value, value.chunks)
    try:
        array = as_numpy(value)
    except ValueError as error:
        raise InputError(f"{name} cannot be made an array: {error}") from None
    if array.dtype.kind == "O" and array.ndim:
        array = objects_as_floats(name, unmasked(array))
    return MappedGrid.of(array) or MemoryGrid(array)


def xarray_variable(name: str, variable: Any, is_coordinate: bool = False) -> Variable:
    grid: Grid
    if variable.chunks is not None:
        grid = DaskGrid(name, variable.data)
    elif is_loaded(variable):
        values = as_numpy(variable.data) if has_mask(variable.data) else variable.to_numpy()
        grid = MappedGrid.of(values) or MemoryGrid(values)
    else:
        grid = SlicedGrid(variable, stored_chunks(variable))
    dims = tuple(map(str, variable.dims))
    held = grid.array if type(grid) is MemoryGrid and not is_coordinate else None
    attrs = current_attrs(repr(name), variable, held) | mapping_in(variable.encoding)
    return Variable(name, grid, dims, attrs, is_coordinate=is_coordinate, encoding=variable.encoding)


def mapping_in(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Return the entry `grid_mapping`, which rioxarray and `decode_coords="all"` keep in the encoding."""
    return {"grid_mapping": attrs["grid_mapping"]} if attrs.get("grid_mapping") else {}


def stored_chunks(variable: Any) -> list[Any] | None:
    """The chunks in which a variable of xarray lies in its file, if it is chunked there."""
    stored = variable.encoding.get("preferred_chunks", {})
    return [stored[dim] for dim in variable.dims] if all(dim in stored for dim in variable.dims) else None


def open_object(value: Any, options: ReadOptions) -> Arrays:
    value = node_of(value)
    if isinstance(value, zarr.Array | zarr.Group):
        return open_node(value, options)
    if is_instance(value, "xarray", "DataTree"):
        value = value.to_dataset()
    attrs: Mapping[str, Any] = {}
    setup_passes = int(has_unknown_chunks(value))
    is_lone = not is_instance(value, "xarray", "Dataset")
    if is_lone:
        value = with_known_chunks([value])[0] if setup_passes else value
        variables = [_variable(LONE_NAME, value)]
    else:
        variables = [xarray_variable(str(name), array.variable) for name, array in value.data_vars.items()]
        attrs = value.attrs
    if is_instance(value, "xarray", "Dataset", "DataArray"):
        taken = {variable.name for variable in variables}
        coords = {str(name): array.variable for name, array in value.coords.items() if name not in taken}
        variables += [xarray_variable(name, variable, True) for name, variable in coords.items()]
        auxiliary = " ".join(str(name) for name in value.coords if name not in value.dims)
        attrs = {**attrs, "coordinates": auxiliary} if auxiliary else attrs
    # The token of any other object may tell only how it is read, and not what it holds.
    is_hashed = type(value) in _HASHED or is_instance(value, "xarray", "Dataset", "DataArray")
    return Arrays(
        f"the {type(value).__name__}",
        Group({variable.name: variable for variable in variables}, attrs),
        lambda: tokenize(value),
        options,
        proves_rows=lambda: is_hashed and not any(variable.grid.lazy for variable in variables),
        is_lone=is_lone,
        setup_passes=setup_passes,
    )
