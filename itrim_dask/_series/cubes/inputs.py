"""What `fit_along` is given, as labelled arrays that broadcast against each other."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr

from ..._internals import is_loaded
from ..._sources.arrays.dask_grid import has_unknown_chunks, with_known_chunks
from ..._sources.arrays.identity import Labels, differing, labels_among
from ..._sources.arrays.objects import xarray_variable
from ..._sources.arrays.times import Time, find_time
from ..._sources.arrays.values import current_attrs, require_numbers, unmasked
from ..._sources.masks import as_numpy
from ..._warning import warn
from ...errors import DTypeError, InputError, NotFoundError


def labelled(data: Any, dim: Any, memory: int) -> tuple[xr.DataArray, str]:
    """The cube, in memory or as a Dask array, and the name of the fitted dimension."""
    if isinstance(data, xr.Dataset):
        data = with_dates_as_coordinates(data)
        if len(data.data_vars) != 1:
            found = ", ".join(map(repr, data.data_vars))
            raise InputError(
                f"fit_along fits one variable, but the Dataset has: {found}. Pass dataset[name]."
            )
        (data,) = data.data_vars.values()
    if isinstance(data, pd.Series | pd.DataFrame | xr.Variable):
        data = xr.DataArray(data)
    if isinstance(data, xr.DataArray):
        cube = data.copy(deep=False, data=_values("The data", data.variable, memory))
        cube.attrs = _attrs("the data", cube.variable)
    else:
        attrs, names = _zarr_labels(data) if isinstance(data, zarr.Array) else ({}, ())
        is_named = isinstance(dim, str) and all(names) and dim in names
        cube = xr.DataArray(_values("The data", data, memory), dims=names if is_named else None, attrs=attrs)
    if cube.dtype.kind in "mM":
        raise DTypeError(f"The data holds {cube.dtype}. Convert dates and durations to numbers.")
    return cube, _dimension(cube, dim)


def with_dates_as_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """Let each variable of a dataset see the dates and names that lie along one of its dimensions."""
    lines = {str(name): one.variable for name, one in dataset.data_vars.items() if one.ndim == 1}
    kinds = {name: xarray_variable(name, one).kind for name, one in lines.items()}
    dates = [name for name, kind in kinds.items() if kind in ("date", "text")]
    return dataset.set_coords(dates) if len(dates) < len(dataset.data_vars) else dataset


def time_of(cube: xr.DataArray, dim: str, name: Any) -> Time:
    """Return the time along `dim`. `name` is what the user called it, which may be a coordinate."""
    near = {str(key): one for key, one in cube.coords.variables.items() if dim in one.dims}
    variables = [xarray_variable(key, one, True) for key, one in near.items()]
    return find_time(variables, dim, cube.sizes[dim], str(name))


def named_features(features: Any, cube: xr.DataArray) -> dict[str, Any]:
    """A mapping of names to arrays, a named array, or names of the cube's coordinates."""
    if features is None:
        return {}
    if isinstance(features, Mapping | pd.DataFrame):
        return {str(name): values for name, values in features.items()}
    items = features if isinstance(features, list | tuple) else [features]
    named = {}
    for item in items:
        if isinstance(item, str) and item in cube.coords:
            named[item] = cube.coords[item]
        elif isinstance(item, xr.DataArray | pd.Series) and item.name is not None:
            named[str(item.name)] = item
        else:
            what = (
                f"{item!r} is no coordinate" if isinstance(item, str) else f"a {type(item).__name__} has none"
            )
            raise InputError(f'Each feature needs a name, and {what}. Pass features={{"name": array}}.')
    return named


def broadcasting(what: str, given: Any, cube: xr.DataArray, dim: str, memory: int) -> xr.Variable:
    """`given` with the cube's dimensions, those that it lacks of length 1."""
    if isinstance(given, pd.Series) and isinstance(given.index, pd.DatetimeIndex):
        given = xr.DataArray(given.to_numpy(), {dim: given.index})
    if isinstance(given, xr.DataArray):
        given = _aligned(what, given, cube).variable
    values = _values(what, given, memory)
    if isinstance(given, xr.Variable) and not _is_unnamed(given, cube):
        dims = given.dims
    elif values.shape == (cube.sizes[dim],):
        dims = (dim,)
    else:
        dims = cube.dims[max(cube.ndim - values.ndim, 0) :]
    sizes = dict(zip(dims, values.shape, strict=False))
    if len(sizes) < values.ndim or any(
        d not in cube.dims or n not in (1, cube.sizes[d]) for d, n in sizes.items()
    ):
        found = dict(given.sizes) if isinstance(given, xr.Variable) else values.shape
        raise InputError(
            f"{what} has the shape {found}, but the data has {dict(cube.sizes)}. "
            f"Give it the data's shape, or one value for each step of {dim!r}."
        )
    attrs = _zarr_labels(given)[0] if isinstance(given, zarr.Array) else getattr(given, "attrs", {})
    variable = xr.Variable(dims, values, attrs, given.encoding if isinstance(given, xr.Variable) else None)
    variable.attrs = _attrs(what[0].lower() + what[1:], variable)
    return variable.set_dims({name: sizes.get(name, 1) for name in cube.dims})


def _attrs(what: str, variable: xr.Variable) -> dict[str, Any]:
    return current_attrs(what, variable, variable.data if variable.chunks is None else None)


def _is_unnamed(given: xr.Variable, cube: xr.DataArray) -> bool:
    """Names on one side alone say nothing."""

    def is_plain(dims: Any) -> bool:
        return all(str(dim).startswith("dim_") for dim in dims)

    return is_plain(given.dims) != is_plain(cube.dims)


def _aligned(what: str, given: xr.DataArray, cube: xr.DataArray) -> xr.DataArray:
    """Its values at the cube's labels. It may have more of them, or have them in another order."""
    for dim in given.dims:
        own, wanted = given.indexes.get(dim), cube.indexes.get(dim)
        if own is not None and wanted is not None and not own.equals(wanted):
            try:
                positions = own.get_indexer(wanted)
            except (pd.errors.InvalidIndexError, TypeError, ValueError):
                positions = np.full(len(wanted), -1)
            if (positions < 0).any():
                raise InputError(
                    f"{what} has no single value for {dim}={wanted[positions.argmin()]}. Match it to "
                    "the data with reindex_like or interp_like, or pass its plain values."
                )
            given = given.isel({dim: positions})
    if names := differing(_labels(cube), _labels(given)):
        warn(f"{what} differs from the data in {names[0]!r}, but is matched by position. Sort them alike.")
    return given


def _labels(array: xr.DataArray) -> Labels:
    """Return the labels by which xarray does not align."""
    own = {str(name): one for name, one in array.coords.variables.items() if name not in array.dims}
    variables = [xarray_variable(name, one, True) for name, one in own.items() if one.chunks is None]
    return labels_among(variables, [str(dim) for dim in array.dims if dim not in array.indexes])


def _dimension(cube: xr.DataArray, dim: Any) -> str:
    if isinstance(dim, Integral) and not isinstance(dim, bool) and -cube.ndim <= int(dim) < cube.ndim:
        dim = cube.dims[int(dim)]
    elif isinstance(dim, str) and dim not in cube.dims and dim in cube.coords and cube[dim].ndim == 1:
        (dim,) = cube[dim].dims
    if not isinstance(dim, str) or dim not in cube.dims:
        raise NotFoundError(
            f"There is no dimension {dim!r} to fit along. The data has {dict(cube.sizes)}: "
            "give one of those names, or its axis."
        )
    return dim


def _zarr_labels(array: zarr.Array) -> tuple[dict[str, Any], Any]:
    attrs: dict[str, Any] = dict(array.attrs)
    names = attrs.pop("_ARRAY_DIMENSIONS", None)
    if names is not None and array.metadata.zarr_format == 2 and array.fill_value is not None:
        attrs["_FillValue"] = array.fill_value  # format 2 has one field for both, in xarray's convention
    return attrs, getattr(array.metadata, "dimension_names", None) or names or ()


def _values(what: str, given: Any, memory: int) -> Any:
    """A Dask array of known shape, or a NumPy array."""
    if isinstance(given, xr.Variable):
        if given.chunks is None and not is_loaded(given) and given.nbytes > memory:
            stored = given.encoding.get("preferred_chunks", {})
            given = given.chunk(
                {dim: stored.get(dim, "auto" if at == 0 else -1) for at, dim in enumerate(given.dims)}
            )
        given = given.data
    if isinstance(given, str) or hasattr(given, "__fspath__"):
        raise DTypeError(
            f"{what} is a path or a name, but must be an array. Open it, as with xarray.open_zarr."
        )
    if isinstance(given, zarr.Array):
        given = da.from_zarr(given)
    elif hasattr(given, "chunks") and hasattr(given, "read_direct"):  # HDF5
        given = da.from_array(given, given.chunks or "auto")
    if isinstance(given, da.Array):
        values = with_known_chunks([given])[0] if has_unknown_chunks(given) else given
    else:
        try:
            values = unmasked(as_numpy(given))
        except ValueError as error:
            raise InputError(f"{what} cannot be made an array: {error}") from None
    require_numbers(what, values.dtype)
    return values
