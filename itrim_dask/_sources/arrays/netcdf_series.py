"""Several NetCDF files as one group of arrays, joined by xarray."""

import math
import uuid
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

import dask.array as da
import numpy as np
from dask.tokenize import tokenize

from ..._warning import warn
from ...errors import InputError
from ..base import CHUNK_BYTES
from ..options import ReadOptions
from .dataset import Group
from .files import Origin
from .gaps import with_gaps
from .grid import Grid, SlicedGrid
from .objects import xarray_variable
from .validity import LIMITS, NODATA
from .values import PACKING, STORED, Decoder, without
from .variables import Variable

# A variable that lacks the joined dimension is repeated along it if the files differ in it.
_JOINING: dict[str, Any] = {
    "data_vars": "different",
    "coords": "different",
    "compat": "equals",
    "join": "exact",
    "combine_attrs": "override",
}


def joined(files: Sequence[Group], unlimited: Collection[str], origin: Origin, options: ReadOptions) -> Group:
    """The files in the order of their coordinates, or if those give none, end to end along the rows."""
    import xarray as xr

    _warn_of_units(files, origin)
    unlike = _differing(files, (*PACKING, *NODATA, "units", "calendar"))
    # Some files give their own extremes as the limits, which must not be applied to the others.
    limited = _differing(files, LIMITS)
    unlike |= {
        name for file in files for name in limited & {*file.variables} if _is_data(file.variables[name])
    }
    constants: dict[str, Any] = {}
    try:
        datasets = _with_time_axis([_dataset(file, unlike, constants, options) for file in files])
        whole: Any = None
        with suppress(ValueError):
            whole = xr.combine_by_coords(datasets, **_JOINING)
        if whole is None:
            whole = _end_to_end(datasets, unlimited, options.sample_dim)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"The files of {origin} do not fit together: {str(error).rstrip('.')}. Choose files that do, "
            "or join them with xarray.open_mfdataset and pass the dataset."
        ) from None
    for name in limited:
        whole.variables[name].attrs = without(whole.variables[name].attrs, LIMITS)
    variables = {
        name: xarray_variable(name, whole.variables[name], name in whole.coords)
        for name in dict.fromkeys(name for file in files for name in file.variables)
    }
    for name, index in whole.indexes.items():
        was_unique = all(one.indexes[name].is_unique for one in datasets if name in one.indexes)
        if variables[name].kind == "date" and was_unique and not index.is_unique:
            warn(f"The files of {origin} overlap in {name!r}. Each of their rows counts, repeated or not.")
    return Group(variables, whole.attrs)


def _is_data(variable: Variable) -> bool:
    return variable.kind == "number" and not variable.is_coordinate


def _differing(files: Sequence[Group], keys: Sequence[str]) -> set[str]:
    """The variables whose type, or one of whose attributes of these names, is not the same in all files."""
    forms: dict[str, set[str]] = {}
    for file in files:
        for name, variable in file.variables.items():
            form = [variable.grid.dtype, *(variable.attrs.get(key) for key in keys)]
            forms.setdefault(name, set()).add(repr(form))
    return {name for name, found in forms.items() if len(found) > 1}


def _warn_of_units(files: Sequence[Group], origin: Origin) -> None:
    units: dict[str, set[str]] = {}
    for variable in (variable for file in files for variable in file.variables.values()):
        if variable.kind == "number" and "units" in variable.attrs:
            units.setdefault(variable.name, set()).add(str(variable.attrs["units"]))
    for name, found in units.items():
        if len(found) > 1:
            warn(
                f"The files of {origin} give {name!r} in {' and '.join(sorted(found))}. Nothing is converted."
            )


def _dataset(file: Group, unlike: Collection[str], constants: dict[str, Any], options: ReadOptions) -> Any:
    """A file as a dataset of xarray, with the variables decoded that other files store differently."""
    import xarray as xr

    largest = max(file.variables.values(), key=lambda variable: (not variable.is_coordinate, variable.size))
    arrays: dict[Any, Any] = {}
    times: set[Any] = set()
    for name, variable in file.variables.items():
        data, attrs = _as_dask(variable), dict(variable.attrs)
        if name in unlike and variable.kind == "number":
            decode = with_gaps(Decoder.of(name, variable.grid.dtype, attrs), variable, options.na_values)
            data = data.map_blocks(_as_floats, decode, meta=np.empty((0,) * data.ndim))
            attrs = without(attrs, STORED)
        if variable.is_coordinate and not {*largest.dims[:1]} & {*variable.dims}:
            # Every file repeats its grid. One copy is held, and xarray need not compare the rest.
            values = np.asarray(data.compute(scheduler="sync"))
            data = constants.setdefault(tokenize(values), values)
        elif variable.dims == (name,):
            data = data.compute(scheduler="sync")
        arrays[name] = xr.Variable(variable.dims, data, attrs)
        if name in unlike and variable.kind in ("date", "duration"):
            times |= {name, attrs.get("bounds")} & {*file.variables}
    if times:
        coder = xr.coders.CFDatetimeCoder(time_unit="s")
        stored = xr.Dataset({name: arrays[name] for name in times})
        arrays |= xr.decode_cf(stored, decode_times=coder, decode_coords=False).variables
    dataset = xr.Dataset(arrays, attrs=file.attrs)
    return dataset.set_coords([name for name, variable in file.variables.items() if variable.is_coordinate])


def _as_floats(values: Any, decode: Any) -> Any:
    return np.asarray(decode(values), np.float64)


def _as_dask(variable: Variable) -> Any:
    grid = variable.grid
    assert isinstance(grid, SlicedGrid)
    meta = np.empty((0,) * len(grid.shape), grid.dtype)
    return da.from_array(grid.array, _chunks(grid), f"netcdf-{uuid.uuid4().hex}", fancy=False, meta=meta)


def _chunks(grid: Grid) -> tuple[int, ...]:
    """Whole stored chunks, as many as fit a task, taken first along the last axes."""
    chunks = (
        [int(np.diff(axis).max(initial=1)) for axis in grid.edges] if grid.edges else [1] * len(grid.shape)
    )
    for axis in reversed(range(len(chunks))):
        room = max(1, CHUNK_BYTES // (8 * math.prod(chunks)))
        chunks[axis] = max(1, min(grid.shape[axis], chunks[axis] * room))
    return tuple(chunks)


def _with_time_axis(datasets: list[Any]) -> list[Any]:
    """The datasets, with a dimension `time` if each holds one moment of its own."""
    if not all("time" in one.variables and not one.variables["time"].dims for one in datasets):
        return datasets
    if all(one.variables["time"].equals(datasets[0].variables["time"]) for one in datasets):
        return datasets
    return [one.set_coords("time").expand_dims("time") for one in datasets]


def _end_to_end(datasets: Sequence[Any], unlimited: Collection[str], sample_dim: str | None) -> Any:
    import xarray as xr

    first = datasets[0]
    if uneven := {name for one in datasets for name in {*one.variables} ^ {*first.variables}}:
        raise ValueError(f"only some have {', '.join(sorted(uneven))}")
    dims = max((first.data_vars or first.variables).values(), key=lambda array: array.size).dims
    varying = [dim for dim in dims if any(one.sizes[dim] != first.sizes[dim] for one in datasets)]
    choices = [dim for dim in (*varying, *sorted(unlimited), sample_dim, *dims) if dim in dims]
    if not choices:
        raise ValueError("they hold only single values")
    return xr.concat(datasets, choices[0], **_JOINING)
