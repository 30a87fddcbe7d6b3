"""`fit_along`: a robust fit for each pixel of a cube."""

import inspect
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.array.core import slices_from_chunks
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from ..._checks.neighbours.checks import checked_names
from ..._dask.cluster import check_workers
from ..._estimators.parameters import memory_bytes
from ..._sources.arrays.objects import mapping_in
from ...errors import InputError
from ..fitter import Fitter
from .inputs import broadcasting, labelled, named_features, time_of
from .lazy import LazyFit
from .maps import TERM, map_attrs, maps_of, p_values
from .terms import Terms
from .tiles import TileFitter, packing_step

CUBES = ("fitted", "score", "outlier")


def fit_along(
    data: Any,
    dim: str | int,
    *,
    degree: int = 0,
    periods: Sequence[float] | float = (),
    features: Mapping[str, Any] | None = None,
    sigma: Any = None,
    alpha: float | str = "auto",
    false_alarm_rate: float = 0.001,
    memory: str | int = "256MB",
    random_state: Any = 0,
) -> xr.Dataset:
    """A robust mean or regression along `dim`, for each position in the other dimensions.

    Parameters
    ----------
    data : xarray.DataArray, or a NumPy, Dask or Zarr array, whose dimensions become dim_0, dim_1, ...
        NaN, infinity and masked values are missing.
    dim : the name or the axis of the dimension to fit along, or the name of a coordinate of time along it.
    degree : of a polynomial in that dimension's coordinate. Dates count in days.
    periods : a cosine and a sine are fitted for each, such as 365.25.
    features : further terms by name, as arrays that broadcast against `data`.
    sigma : each value's known uncertainty, up to a factor for each series. It broadcasts too.
    alpha : "auto" withstands up to half of a series being bad. A number is the share to keep, and with 1
        the fit is least squares.
    false_alarm_rate : the share of clean, Gaussian values that is flagged.
    memory : about what a task may hold. A larger cube whose chunks cut `dim` is regrouped on disk.
    random_state : seeds the random starts.

    Returns
    -------
    xarray.Dataset, lazy if an input is
        The maps `location` (or `coef`, by `term`), `stderr`, `p_value`, `scale`, `n_samples`, `n_outliers`
        and `status`. `fitted`, `score` and `outlier` have the data's shape, and are computed on demand.
    """
    cube, tiles, fit = _prepare(
        data, dim, degree, periods, features, sigma, alpha, false_alarm_rate, memory, random_state
    )
    if fit.is_lazy:
        cubes: dict[str, Any] = {name: fit.judged(name, fit.records) for name in CUBES}
        lazy = {**maps_of(fit.records, tiles.terms), "p_value": p_values(fit.records, tiles.terms)}
        return _dataset(cube, tiles, lazy, cubes)
    maps, records = _computed(fit.records, tiles.terms)
    cubes = {name: indexing.LazilyIndexedArray(_Deferred(fit.judged(name, records))) for name in CUBES}
    p_value = indexing.LazilyIndexedArray(_Deferred(p_values(records, tiles.terms)))
    return _dataset(cube, tiles, {**maps, "p_value": p_value}, cubes)


def mask_along(data: xr.DataArray, dim: str, checks: Any = "auto", **options: Any) -> xr.DataArray:
    """The data as real numbers, with NaN for the values that these checks flag.

    It masks tile by tile. `where` would match the tiles to the data's own chunks, and hold them all to do so.
    """
    arguments = inspect.signature(fit_along).bind(data, dim, **options)
    arguments.apply_defaults()
    cube, _, fit = _prepare(**arguments.arguments)
    masked = fit.masked(checked_names(checks))
    return cube.copy(deep=False, data=masked if fit.is_lazy else masked.compute()).drop_encoding()


def _prepare(
    data: Any,
    dim: Any,
    degree: Any,
    periods: Any,
    features: Any,
    sigma: Any,
    alpha: Any,
    false_alarm_rate: Any,
    memory: Any,
    random_state: Any,
) -> tuple[xr.DataArray, TileFitter, LazyFit]:
    check_workers()
    fitter, budget = Fitter.checked(alpha, false_alarm_rate, random_state), memory_bytes(memory)
    cube, along = labelled(data, dim, budget)
    time, dim = time_of(cube, along, dim), along
    named = named_features(features, cube)
    terms = Terms.checked(degree, periods, list(named)).anchored(time)
    others = {} if sigma is None else {"sigma": sigma}
    others.update({f"The feature {name!r}": values for name, values in named.items()})
    operands = [cube.variable, *(broadcasting(*item, cube, dim, budget) for item in others.items())]
    tiles = TileFitter.of(tuple(map(str, cube.dims)), time, terms, fitter, sigma is not None, _packing(cube))
    return cube, tiles, LazyFit(tiles, operands, budget)


def _computed(records: da.Array, terms: Terms) -> tuple[dict[str, NDArray[Any]], da.Array]:
    """The maps, and the records with their chunks in memory."""
    parts = dask.compute(*records.to_delayed().flat)
    maps: dict[str, NDArray[Any]] = {}
    for box, part in zip(slices_from_chunks(records.chunks), parts, strict=True):
        for name, values in maps_of(part, terms).items():
            if name not in maps:
                maps[name] = np.empty(records.shape[:-1] + values.shape[records.ndim - 1 :], values.dtype)
            maps[name][box[:-1]] = values
    name = f"{records.name}-held"
    held = {(name, *index): part for index, part in zip(np.ndindex(records.numblocks), parts, strict=True)}
    return maps, da.Array(held, name, records.chunks, meta=records)


def _packing(cube: xr.DataArray) -> float:
    """The step of packed integers, whether or not xarray has unpacked them."""
    stored = {"dtype": cube.dtype, **cube.attrs, **cube.encoding}
    return packing_step(stored["dtype"], stored)


def _dataset(
    cube: xr.DataArray, tiles: TileFitter, maps: Mapping[str, Any], cubes: Mapping[str, Any]
) -> xr.Dataset:
    terms, along = tiles.terms, tiles.dims[tiles.axis]
    space = tuple(dim for dim in cube.dims if dim != along)
    variables: dict[Any, Any] = {}
    for name, values in {**maps, **cubes}.items():
        dims = cube.dims if name in cubes else (*space, TERM)[: values.ndim]
        described = map_attrs(name, terms, cube.attrs) | mapping_in(cube.attrs)
        variables[name] = (dims, values, described, mapping_in(cube.encoding))
    own = {} if terms.is_mean else {TERM: np.array(terms.names, object)}
    if taken := {*variables, *own} & {*cube.coords, *cube.dims}:
        raise InputError(
            f"The result has a variable {taken.pop()!r}, and so does the data. Rename the data's."
        )
    attrs = {"along": along, "cutoff": tiles.fitter.cutoff, **terms.attrs}
    return xr.Dataset(variables, cube.coords, attrs).assign_coords(own)


class _Deferred(BackendArray):
    """To xarray a NumPy array, which is computed when it is first read."""

    def __init__(self, array: da.Array) -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype

    @cached_property
    def _values(self) -> NDArray[Any]:
        return np.asarray(self.array.compute())

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._values.__getitem__)
