"""Describe a dataset's arrays for cleaning, which copies them without decoding them."""

import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._warning import warn
from ..base import RowLayout, StoredArray
from .grid import ReadBox
from .rows import RowReader, RowView
from .storable import storable
from .validity import LIMITS, NODATA, numbers_in
from .values import spell_fill, without
from .variables import ROW, Variable
from .zarr_grid import report_absent_chunks


def layout_of(
    variables: Sequence[Variable], rows: Mapping[str, int], attrs: Mapping[str, Any], *, copying: bool
) -> RowLayout:
    """The arrays, sorted by how they relate to the rows. Without `copying`, only coordinates are read."""
    stems = [variable.name.rpartition("/")[2] for variable in variables]
    variables = [
        replace(variable, name=stem if stems.count(stem) == 1 else variable.name.replace("/", "_"))
        for variable, stem in zip(variables, stems, strict=True)
    ]
    variables = [_fit_dims(variable, rows) for variable in variables]
    names = {variable.name for variable in variables}
    variables = [_writable(v, names) if copying or _labels_rows(v, rows) else v for v in variables]
    if renamed := [variable.name for variable in variables if variable.name not in names]:
        attrs = {**attrs, "coordinates": " ".join([*renamed, *str(attrs.get("coordinates", "")).split()])}
    along = [variable for variable in variables if set(variable.dims) & set(rows)]
    coords = [v for v in variables if _labels_rows(v, rows)]
    # Flattened, a dimension's own coordinate stays one only if the arrays name it.
    flattened = [v.name for v in coords if v.name in rows] if len(rows) > 1 else []
    return RowLayout(
        dims=tuple(rows),
        shape=tuple(rows.values()),
        coords=[_as_stored(variable) for variable in coords],
        row_arrays=[_by_row(variable, rows, flattened) for variable in along],
        other_arrays=[_as_stored(variable) for variable in variables if variable not in along],
        attrs=_as_json(attrs),
        flag_attrs=grid_mapping((v for v in along if {*v.dims} == {*rows}), [v.name for v in coords]),
    )


def grid_mapping(variables: Iterable[Variable], copied: Collection[str]) -> dict[str, str]:
    """Return the attribute that places results on the map of these arrays, if all that it names is copied."""
    for variable in variables:
        words = [word.rpartition("/")[2] for word in str(variable.attrs.get("grid_mapping", "")).split()]
        if words and {word.rstrip(":") for word in words} <= {*copied}:
            return {"grid_mapping": " ".join(words)}
    return {}


def _labels_rows(variable: Variable, rows: Mapping[str, int]) -> bool:
    return variable.is_coordinate and set(variable.dims) <= set(rows)


def _writable(variable: Variable, names: Collection[str]) -> Variable:
    """The array, ready to be written, with a warning if its values cannot come out as they went in."""
    variable = replace(variable, grid=variable.grid.for_copying())
    form = storable(variable)
    if form is None or form.lost is None:
        return variable
    message = f"Zarr cannot store the {form.lost} of {variable.name!r}, so they are written as text"
    if variable.dims != (variable.name,):
        warn(f"{message}.")
        return variable
    # As an index, the text would match none of the source's labels, and xarray would drop every row.
    name = variable.name
    while name in names:
        name += "_text"
    warn(f"{message}, in {name!r}. The output matches the source by position along that dimension.")
    return replace(variable, name=name)


def check_unused(variables: Sequence[Variable], rows: Mapping[str, int]) -> None:
    report_absent_chunks([variable.grid for variable in variables], only_copied=True)
    for variable in variables:
        sizes = [
            (size, rows[dim])
            for dim, size in zip(variable.dims, variable.grid.shape, strict=True)
            if dim in rows
        ]
        # Without dimension names, an array of a quite different length is simply about something else.
        if any(size != n and (variable.has_dim_names or n / 2 <= size <= 2 * n) for size, n in sizes):
            warn(
                f"{variable} has another length than the rows that are cleaned, so it is copied whole, "
                "outliers included. If it was being appended to, clean again when that has finished."
            )


def _fit_dims(variable: Variable, rows: Mapping[str, int]) -> Variable:
    """An array of another length does not hold these rows, whatever its dimension is called."""
    sides = zip(variable.dims, variable.grid.shape, strict=True)
    dims = tuple(dim if rows.get(dim, size) == size else f"{variable.name}_{dim}" for dim, size in sides)
    if dims and not variable.has_dim_names and dims[0] == ROW and ROW not in rows:
        dims = (f"{variable.name}_{ROW}", *dims[1:])
    return replace(variable, dims=dims)


def _by_row(variable: Variable, rows: Mapping[str, int], coordinates: Sequence[str]) -> StoredArray:
    view = variable.view(rows)
    first = next(iter(rows)) if len(rows) == 1 else ROW
    stored = _as_stored(variable, view)
    attrs = dict(stored.attrs)
    if coordinates and not variable.is_coordinate:
        attrs["coordinates"] = " ".join([*coordinates, *str(attrs.get("coordinates", "")).split()])
    return replace(
        stored,
        dims=(first, *(variable.dims[axis] for axis in view.sample_axes)),
        shape=(int(np.prod(view.row_shape)), *view.sample_shape),
        attrs=attrs,
    )


def _as_stored(variable: Variable, view: RowView | None = None) -> StoredArray:
    shape, attrs = variable.grid.shape, dict(variable.attrs)
    dtype, fill = variable.grid.dtype, variable.fill_value
    read: ReadBox = variable.grid.reader()
    if form := storable(variable):
        read, dtype, attrs = form, form.dtype, attrs | form.attrs
    if attrs.get("_FillValue") is not None:
        attrs["_FillValue"] = spell_fill(attrs["_FillValue"], dtype)
    rows = RowReader(read, view or RowView.along_first_axis(shape), dtype) if shape else _Scalar(read)
    return StoredArray(variable.name, variable.dims, shape, dtype, _as_json(attrs), fill, rows)


@dataclass(frozen=True)
class _Scalar:
    """A reader of rows for an array that has no axes."""

    read: ReadBox

    def __call__(self, start: int, stop: int) -> NDArray[Any]:
        return self.read(())


def _as_json(attrs: Mapping[str, Any]) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)

    attrs = {str(key): value for key, value in attrs.items()}
    # JSON has no NaN or infinity. They become text, except where a reader would compare values with them.
    if np.isfinite(numbers_in(attrs.get("valid_range"))).sum() == 1 and np.size(attrs["valid_range"]) == 2:
        attrs |= zip(LIMITS[1:], np.ravel(attrs.pop("valid_range")), strict=False)
    for key in attrs.keys() & {"_FillValue", "missing_value", *LIMITS, *NODATA}:
        numbers = np.ravel(attrs[key])
        if numbers.dtype.kind == "f" and not (is_finite := np.isfinite(numbers)).all():
            attrs = attrs | {key: numbers[is_finite]} if is_finite.any() else without(attrs, [key])
    return json.loads(json.dumps(attrs, default=plain), parse_constant=str)
