"""Importing this module gives xarray's objects the accessor `itrim`."""

from typing import Any

import xarray as xr

from ._series.cubes.along import fit_along, mask_along
from ._series.cubes.inputs import with_dates_as_coordinates
from ._sources.arrays.objects import mapping_in, xarray_variable
from ._sources.arrays.validity import LIMITS
from ._sources.arrays.values import STORED, is_packed, without
from .errors import InputError, NotFoundError


@xr.register_dataarray_accessor("itrim")
class DataArrayAccessor:
    """A robust fit for each position in the other dimensions. The options are those of `fit_along`."""

    def __init__(self, array: xr.DataArray) -> None:
        self._array = array

    def fit(self, dim: str, **options: Any) -> xr.Dataset:
        """The fits along `dim`."""
        return fit_along(self._array, dim, **options)

    def mean(self, dim: str, **options: Any) -> xr.DataArray:
        """The robust mean along `dim`."""
        fit = self.fit(dim, **options)
        if "location" not in fit:
            raise InputError("A mean has no degree, periods or features. Leave them out, or use itrim.fit.")
        return self._described(fit["location"])

    def mask(self, dim: str, **options: Any) -> xr.DataArray:
        """The array, with NaN in place of its outliers. `checks` chooses the checks, as in `clean`."""
        return self._described(mask_along(self._array, dim, **options))

    def _described(self, result: xr.DataArray) -> xr.DataArray:
        result = result.rename(self._array.name)
        attrs, was_packed = self._array.attrs, is_packed({**self._array.attrs, **self._array.encoding})
        result.attrs = without(attrs, STORED if was_packed else {*STORED} - {*LIMITS})
        result.encoding = mapping_in(self._array.encoding)
        return result


@xr.register_dataset_accessor("itrim")
class DatasetAccessor:
    """`mean` and `mask` of each numeric variable that has the dimension, but for CF's flags."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    def mean(self, dim: str, **options: Any) -> xr.Dataset:
        """The robust means along `dim`. Other variables along it are dropped."""
        means = {name: one.mean(dim, **options).variable for name, one in self._fitted(dim).items()}
        return self._dataset.drop_dims(self._dimension(dim)).assign(means)

    def mask(self, dim: str, **options: Any) -> xr.Dataset:
        """The dataset, with NaN in place of its outliers."""
        return self._dataset.assign(
            {name: one.mask(dim, **options).variable for name, one in self._fitted(dim).items()}
        )

    def _dimension(self, name: str) -> Any:
        variable = self._dataset.variables.get(name)
        return variable.dims[0] if variable is not None and variable.ndim == 1 else name

    def _fitted(self, dim: str) -> dict[Any, DataArrayAccessor]:
        dataset = with_dates_as_coordinates(self._dataset)
        bounds = {one.attrs.get("bounds") for one in dataset.variables.values()}
        found = {
            name: DataArrayAccessor(array)
            for name, array in dataset.data_vars.items()
            if self._dimension(dim) in array.dims and array.dtype.kind in "iuf" and name not in bounds
        }
        measured = {
            name: one
            for name, one in found.items()
            if not xarray_variable(str(name), dataset.variables[name]).holds_flags
        }
        if not found:
            raise NotFoundError(
                f"No numeric variable has the dimension {dim!r}. The dataset has {dict(dataset.sizes)}."
            )
        return measured or found
