"""Named arrays with named dimensions, and the rules that say which dimensions count the rows."""

import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from .calendars import calendar_of
from .grid import Grid
from .rows import RowView
from .validity import scaling_of
from .values import Kind, kind_of, unmasked

ROW = "row"
OBJECTS_SEEN = 1000


@dataclass(frozen=True, eq=False)
class Variable:
    """A grid with a name, named dimensions and attributes, as in xarray's data model."""

    name: str
    grid: Grid
    dims: tuple[str, ...]
    attrs: Mapping[str, Any] = field(default_factory=dict)
    fill_value: Any = None
    has_dim_names: bool = True
    is_coordinate: bool = False
    encoding: Mapping[str, Any] = field(default_factory=dict)
    """How the values were stored, if xarray has decoded them."""

    @classmethod
    def unnamed(
        cls, name: str, grid: Grid, attrs: Mapping[str, Any] | None = None, fill_value: Any = None
    ) -> "Variable":
        """An array without dimension names. Its first axis holds the rows."""
        stem, ndim = name.rpartition("/")[2], len(grid.shape)
        rest = [f"{stem}_column"] if ndim == 2 else [f"{stem}_axis{axis}" for axis in range(1, ndim)]
        return cls(name, grid, (ROW, *rest)[:ndim], attrs or {}, fill_value, has_dim_names=False)

    @property
    def stem(self) -> str:
        return self.name.rpartition("/")[2]

    @property
    def parent(self) -> str:
        return self.name.rpartition("/")[0]

    def read(self) -> NDArray[Any]:
        """Return all the values, undecoded."""
        return unmasked(self.grid.for_copying().reader()(tuple(slice(0, size) for size in self.grid.shape)))

    @property
    def holds_flags(self) -> bool:
        """Whether it is a flag variable of CF. A measurement with a unit or a scale may have codes too."""
        has_unit = str(self.attrs.get("units", "")).lower() not in ("", "1", "none", "n/a", "flag")
        is_measured = has_unit or scaling_of({**self.attrs, **self.encoding})
        return bool(self.attrs.keys() & {"flag_values", "flag_masks", "flag_meanings"} and not is_measured)

    @property
    def kind(self) -> Kind:
        return "date" if self.calendar else kind_of(self.grid.dtype, self.attrs)

    @cached_property
    def objects(self) -> NDArray[Any]:
        """Values that show what an array of Python objects holds: all, or if it is lazy, the first few."""
        grid = self.grid
        most = max(2, int(OBJECTS_SEEN ** (1 / max(len(grid.shape), 1)))) if grid.lazy else self.size
        return unmasked(grid.for_copying().reader()(tuple(slice(0, min(size, most)) for size in grid.shape)))

    @property
    def calendar(self) -> str | None:
        """The calendar, if the array holds cftime's dates."""
        may_be = self.grid.dtype == object and self.fill_value is None and "cftime" in sys.modules
        return calendar_of(self.objects) if may_be else None

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.grid.shape, strict=True))

    @property
    def size(self) -> int:
        return math.prod(self.grid.shape)

    def __str__(self) -> str:
        if not self.has_dim_names:
            return f"{self.name!r} {self.grid.shape}"
        return f"{self.name!r} ({', '.join(f'{dim}: {size}' for dim, size in self.sizes.items())})"

    def view(self, rows: Mapping[str, int]) -> RowView:
        axes = tuple(self.dims.index(dim) if dim in self.dims else None for dim in rows)
        return RowView(self.grid.shape, tuple(rows.values()), axes)


def is_count(values: NDArray[Any]) -> bool:
    """Whether a coordinate only numbers its positions, as 0, 1, 2 or 7, 8, 9 do."""
    return values.dtype.kind in "iuf" and bool((np.diff(values) == 1).all()) and not values[:1].sum() % 1


def relate(variables: Iterable[Variable], group_attrs: Mapping[str, Any]) -> dict[str, Variable]:
    """Mark a group's coordinates, and let arrays without dimension names share a dimension that fits."""
    found = sorted(variables, key=lambda variable: variable.name)
    named = [variable for variable in found if variable.has_dim_names]
    coordinates = {dim for variable in named for dim in variable.dims}
    for attrs in (group_attrs, *(variable.attrs for variable in found)):
        for key in ("coordinates", "bounds", "climatology", "grid_mapping"):
            coordinates.update(str(attrs.get(key, "")).replace(":", " ").split())
    first_dims = {variable.grid.shape[0]: variable.dims[0] for variable in named if variable.dims}
    related = {}
    for variable in found:
        dims = variable.dims
        if dims and not variable.has_dim_names:
            dims = (first_dims.get(variable.grid.shape[0], ROW), *dims[1:])
        # A 2-D array that is named like one of its dimensions is data to everyone but old xarray.
        is_coordinate = variable.stem in coordinates and (variable.stem not in dims or len(dims) == 1)
        related[variable.name] = replace(variable, dims=dims, is_coordinate=is_coordinate)
    return related


def row_dims(
    features: Sequence[Variable], target: Variable | None, sample_dim: str | None
) -> tuple[str, ...]:
    """The dimensions whose cells are the rows."""
    everything = [*features, *([] if target is None else [target])]
    for variable in everything:
        if not variable.dims:
            raise InputError(f"{variable.name!r} is a single value, so it has no rows. Leave it out.")
    if sample_dim is not None:
        return parse_sample_dim(sample_dim, everything)
    if target is not None:
        if not target.has_dim_names:
            return target.dims[:1]
        shared = {dim for variable in features for dim in variable.dims}
        return (
            tuple(dim for dim, size in target.sizes.items() if size != 1 or dim in shared) or target.dims[:1]
        )
    largest = max(features, key=lambda variable: variable.size)
    if len(features) == 1 or not largest.has_dim_names:
        return largest.dims[:1]
    peers = [variable for variable in features if set(variable.dims) >= set(largest.dims)]
    common = tuple(dim for dim in largest.dims if all(dim in variable.dims for variable in features))
    if len(peers) > 1 or largest.dims[0] not in common:
        return largest.dims
    return common


def parse_sample_dim(sample_dim: str, variables: Sequence[Variable]) -> tuple[str, ...]:
    known = list(dict.fromkeys(dim for variable in variables for dim in variable.dims))
    dims = [sample_dim] if sample_dim in known else [dim.strip() for dim in sample_dim.split(",")]
    for dim in dims:
        if dim not in known:
            raise InputError(
                f"sample_dim (--sample-dim) names {dim!r}, but the dimensions are: {', '.join(known)}."
            )
    return tuple(dict.fromkeys(dims))


def row_sizes(dims: Sequence[str], variables: Sequence[Variable]) -> dict[str, int]:
    """The length of each row dimension, on which all the arrays must agree."""
    sizes = {}
    for dim in dims:
        first, *others = (variable for variable in variables if dim in variable.dims)
        sizes[dim] = first.sizes[dim]
        for other in others:
            if other.sizes[dim] != sizes[dim]:
                raise lengths_differ(first, other)
    for variable in variables:
        if len(set(variable.dims)) < len(variable.dims):
            raise InputError(f"{variable} has one dimension twice, so its rows are ambiguous. Rename one.")
        if not set(dims) & set(variable.dims):
            other = next(other for other in variables if dims[0] in other.dims)
            if not (variable.has_dim_names and other.has_dim_names):
                raise lengths_differ(other, variable)
            raise InputError(
                f"{variable} shares no row dimension with {other}: the rows lie along {', '.join(dims)}. "
                "Choose other features, or name the row dimension with sample_dim (--sample-dim)."
            )
    return sizes


def lengths_differ(first: Variable, second: Variable) -> InputError:
    return InputError(
        f"The lengths differ: {first} and {second} must have the same number of rows. "
        "Name the features that belong together, or if rows are being appended, run again when that is done."
    )
