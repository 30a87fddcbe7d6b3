"""Several NetCDF files as one group of arrays, joined by xarray."""

import math
import uuid
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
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
from .grid import Grid, MemoryGrid, SlicedGrid
from .identity import differing, labels_among, order_like, same_labels
from .objects import xarray_variable
from .times import converted, counts_of, holds_dates, time_rank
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
    files = [_like_first(file, files[0]) for file in files]
    _warn_of_units(files, origin)
    unlike = _differing(files, (*PACKING, *NODATA, "units", "calendar"))
    # Some files give their own extremes as the limits, which must not be applied to the others.
    limited = _differing(files, LIMITS)
    unlike |= {
        name for file in files for name in limited & {*file.variables} if _is_data(file.variables[name])
    }
    constants: dict[str, Any] = {}
    try:
        datasets = [_dataset(file, unlike, constants, options) for file in files]
        if moment := _moment(files, datasets, unlimited):
            datasets = [one.set_coords(moment).expand_dims(moment) for one in datasets]
        whole = _combined(datasets, unlimited, options.sample_dim)
        grown = [dim for dim, size in whole.sizes.items() if size > datasets[0].sizes.get(dim, size)]
        ordered, mixed = _in_one_order(datasets, {*whole.dims} - {*grown})
        if any(one is not other for one, other in zip(ordered, datasets, strict=True)):
            whole = _combined(ordered, unlimited, options.sample_dim)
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
    return Group(variables, whole.attrs, mixed=dict.fromkeys(grown, mixed))


def _combined(datasets: Sequence[Any], unlimited: Collection[str], sample_dim: str | None) -> Any:
    import xarray as xr

    with suppress(ValueError):
        return xr.combine_by_coords(datasets, **_JOINING)
    return _end_to_end(datasets, unlimited, sample_dim)


def _like_first(file: Group, first: Group) -> Group:
    """Give a file the first one's unit of time, and its coordinates where they differ by rounding."""
    variables = dict(file.variables)
    for name in variables.keys() & first.variables.keys() if file is not first else ():
        own, model = variables[name], first.variables[name]
        units = [str(one.attrs.get("units")) for one in (own, model)]
        is_index, is_date = own.dims == (name,), own.kind == "date"
        if (is_index or is_date) and units[0] != units[1] and converted(0, *units) is not None:
            grid = MemoryGrid(np.asarray(converted(counts_of(name, own.read(), own.attrs), *units)))
            variables[name] = replace(own, grid=grid, attrs=without(own.attrs, STORED) | {"units": units[1]})
        elif is_index and not is_date and own.size == model.size > 1 and same_labels(model, own):
            variables[name] = model
    return replace(file, variables=variables)


def _in_one_order(datasets: Sequence[Any], dims: Collection[str]) -> tuple[list[Any], list[str]]:
    """Put each file's series in the first one's order. Also return the labels by which that fails."""

    def labels(dataset: Any) -> dict[str, Variable]:
        own = (xarray_variable(name, one, name in dataset.coords) for name, one in dataset.variables.items())
        return labels_among(own, dims)

    first, ordered, mixed = labels(datasets[0]), [datasets[0]], []
    for dataset in datasets[1:]:
        names, moved = differing(first, labels(dataset)), dataset
        for dim, name in {first[name].dims[0]: name for name in names}.items():
            if (order := order_like(first[name], labels(dataset)[name])) is not None:
                index = {dim: dataset.variables[dim]} if dim in dataset.variables else {}
                moved = moved.isel({dim: order}).assign_coords(index)
        fails = bool(names and differing(first, labels(moved)))
        ordered.append(dataset if fails else moved)
        mixed += names if fails else []
    return ordered, list(dict.fromkeys(mixed))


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
        is_months = converted(0, *[str(attrs.get("units"))] * 2) is not None and variable.kind == "date"
        if name in unlike and variable.kind in ("date", "duration") and not is_months:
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
    assert isinstance(grid, SlicedGrid | MemoryGrid)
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


def _moment(files: Sequence[Group], datasets: Sequence[Any], unlimited: Collection[str]) -> str | None:
    """Return the name of the single value that gives each file's time, if the files are to be stacked."""
    variables, first = files[0].variables.values(), datasets[0]
    largest = max(variables, key=lambda variable: (not variable.is_coordinate, variable.size))
    # Files of records, or of different areas, may each have a date too, but are no frames of one scene.
    are_frames = (
        not {*largest.dims} & {*unlimited}
        and not any(holds_dates(one) and one.dims and {*one.dims} < {*largest.dims} for one in variables)
        and not any(holds_dates(one) and one.dims == largest.dims[:1] for one in variables)
        and all(one.sizes == first.sizes for one in datasets)
        and all(one[dim].variable.equals(first[dim].variable) for one in datasets for dim in first.indexes)
    )
    found = []
    for one in variables:
        is_date = are_frames and holds_dates(one) and (one.is_coordinate or len(largest.dims) > 1)
        if (is_date or one.name == "time") and all(
            one.name in own and not own[one.name].dims for own in datasets
        ):
            n_moments = len({str(own.variables[one.name].to_numpy()) for own in datasets})
            found += [(-n_moments, one.name != "time", time_rank(one), one.name)] * (n_moments > 1)
    return min(found)[-1] if found else None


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
