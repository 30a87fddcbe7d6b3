"""The cube that `--along` means in a stored dataset, with its features and sigmas, read tile by tile."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from dask.task_spec import Task
from numpy.typing import NDArray

from ..._series.cubes.tiling import Regrouping, Tiling, within
from ..._series.spilling import Graph, Shelf
from ..._sources.arrays.dask_grid import DaskGrid, joint_graph
from ..._sources.arrays.dataset import LONE_NAME, Arrays
from ..._sources.arrays.gaps import with_gaps
from ..._sources.arrays.grid import Box, Edges, Grid, OneStep
from ..._sources.arrays.identity import labels_among
from ..._sources.arrays.layout import grid_mapping, layout_of
from ..._sources.arrays.times import Time, find_time, holds_dates
from ..._sources.arrays.values import Decoder, require_numbers, unmasked
from ..._sources.arrays.variables import Variable
from ..._sources.arrays.zarr_grid import report_absent_chunks
from ..._sources.base import Dataset, StoredArray
from ..._sources.names import listed
from ..._stores.folder import Folder
from ...errors import InputError, NotFoundError
from ..request import Request, warn_of_idle_options


@dataclass(frozen=True)
class Operand:
    """An array, seen with the cube's dimensions. Those that it lacks have length 1."""

    variable: Variable
    axes: tuple[int, ...]
    """The cube's axis for each of its own."""
    ndim: int

    @property
    def grid(self) -> Grid:
        """The array as the source holds it, without an axis that was added for a single moment."""
        grid = self.variable.grid
        return grid.inner if isinstance(grid, OneStep) else grid

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self._placed(self.variable.grid.shape, 1))

    @property
    def edges(self) -> Edges | None:
        edges = self.variable.grid.inner_edges or self.variable.grid.edges
        return None if edges is None else tuple(self._placed(edges, np.array([0, 1])))

    @property
    def dtype(self) -> np.dtype[Any]:
        """As it is stored, unless gaps that have no stored value need floats."""
        grid = self.grid
        needs_floats = grid.dtype.kind == "O" or (grid.dtype.kind in "biu" and grid.has_holes)
        return np.dtype(float) if needs_floats else grid.dtype

    def decoder(self, na_values: Sequence[str]) -> Callable[[NDArray[Any]], NDArray[Any]]:
        variable = self.variable
        return with_gaps(Decoder.of(variable.name, self.dtype, variable.attrs), variable, na_values)

    def task(self, box: Box, graph: Any) -> Task:
        read = self.variable.grid.task(tuple(box[axis] for axis in self.axes), graph)
        return Task(None, partial(_arranged, self.axes, self.ndim, self.dtype), read)

    def _placed(self, own: Sequence[Any], absent: Any) -> list[Any]:
        return [own[self.axes.index(axis)] if axis in self.axes else absent for axis in range(self.ndim)]


def _arranged(axes: tuple[int, ...], ndim: int, dtype: np.dtype[Any], values: NDArray[Any]) -> NDArray[Any]:
    values = unmasked(values).astype(dtype, copy=False).transpose(np.argsort(axes))
    return np.expand_dims(values, [axis for axis in range(ndim) if axis not in axes])


class Cube:
    def __init__(self, dataset: Dataset, request: Request) -> None:
        assert isinstance(dataset, Arrays)  # `open_scope` gives a table to `TimedGroups`
        warn_of_idle_options(request.read, dataset)
        for option in ("categories", "sample_dim"):
            if getattr(request.read, option):
                raise InputError(f"--{option.replace('_', '-')} has no meaning with --along. Leave it out.")
        self._dataset, self._along = dataset, str(request.along)
        sigma = [] if request.sigma is None else [self._find(request.sigma)]
        self.variable, features = self._choose(request, sigma)
        self.group = dataset.group_of(self.variable.name)
        fitted = request.saved.description["layout"] if request.saved else {}
        if fitted and self._axis(self.variable) is None:
            self._add_axis((fitted.get("time") or {}).get("name"))
        self.dims, self.shape = self.variable.dims, self.variable.grid.shape
        if (axis := self._axis(self.variable)) is None:
            raise NotFoundError(
                f"{self.variable} has no dimension {self._along!r}. "
                "Give --along one of its names, or an axis."
            )
        self.axis, self.along = axis, self.dims[axis]
        self.space = {dim: size for dim, size in self.variable.sizes.items() if dim != self.along}
        self.features = [variable.name for variable in features]
        self.operands = [self._operand(variable) for variable in (self.variable, *sigma, *features)]
        self.excluded = fitted.get("excluded") or [dataset.find(name).name for name in request.read.exclude]
        others = (
            v for v in self.group.variables.values() if v.name not in (*self.excluded, self.variable.name)
        )
        self.labels = labels_among(others, self.space)
        if mixed := [name for name in self.group.mixed.get(self.along, ()) if name not in self.excluded]:
            raise InputError(
                f"The files differ in {mixed[0]!r}, so a series would mix different places. Put them on one "
                "grid. If that array does not identify the series, fit with --exclude."
            )
        if not self.variable.size:
            raise InputError(f"There is nothing to fit: {self.variable} is empty.")
        report_absent_chunks([operand.grid for operand in self.operands])

    @cached_property
    def coords(self) -> Sequence[StoredArray]:
        own = [
            replace(one, is_coordinate=True) if one.stem in self.labels else one
            for one in self.group.variables.values()
            if one is not self.variable
        ]
        return layout_of(own, self.variable.sizes, {}, copying=False).coords

    def mapping(self, coords: Sequence[StoredArray]) -> dict[str, str]:
        """Return the attribute `grid_mapping` for results that have these coordinates."""
        return grid_mapping([self.variable], [coord.name for coord in coords])

    @cached_property
    def time(self) -> Time:
        others = (one for one in self.group.variables.values() if one is not self.variable)
        time = find_time(others, self.along, self.shape[self.axis], self._along.rpartition("/")[2])
        if time.name or time.doubt or not (self.group.is_inner and self.variable.has_dim_names):
            return time
        doubt = (
            f"The trend and the periods count the steps of {self.along!r}, since the source is a part of a "
            "store. If that store has the times, give its root, and name the array with --target."
        )
        return replace(time, doubt=doubt)

    def _add_axis(self, time: str | None) -> None:
        """Make a single moment a cube of one step."""

        def stepped(one: Variable) -> Variable:
            is_time = not one.dims and (one.stem in (self._along, time) or holds_dates(one))
            if not (is_time or one is self.variable):
                return one
            return replace(one, grid=OneStep(one.grid), dims=(self._along, *one.dims), is_coordinate=is_time)

        variables = {name: stepped(one) for name, one in self.group.variables.items()}
        self.group, self.variable = replace(self.group, variables=variables), variables[self.variable.name]

    def _find(self, name: str) -> Variable:
        choice = self._dataset.find(name)
        if choice.column is not None:
            raise InputError(f"--along takes whole arrays, and {name!r} is a column of one. Name the array.")
        require_numbers(repr(name), choice.variable.grid.dtype)
        return choice.variable

    def _choose(self, request: Request, sigma: Sequence[Variable]) -> tuple[Variable, list[Variable]]:
        """The cube and its features. Without a target, the cube is the one array with most dimensions."""
        features = [self._find(name) for name in request.features or ()]
        top = self._dataset.group_of("").variables
        # A lone array has no name of its own, so it stands for the model's, and the other way round.
        is_lone = [name for name, variable in top.items() if not variable.is_coordinate] == [LONE_NAME]
        stands_in = request.target not in top and (is_lone or request.target == LONE_NAME)
        if request.target is not None and not stands_in:
            cube = self._find(request.target)
        else:
            left_out = [*sigma, *(self._dataset.find(name).variable for name in request.read.exclude)]
            arrays = [v for v in top.values() if v not in left_out]
            arrays = [v for v in arrays if v.kind == "number" and not v.is_coordinate]
            arrays = [v for v in arrays if not v.holds_flags] or arrays
            most = max((len(variable.dims) for variable in (*arrays, *features)), default=0)
            named = [variable for variable in features if len(variable.dims) == most]
            found = named or [variable for variable in arrays if len(variable.dims) == most]
            if len(found) != 1:
                raise InputError(
                    f"Name the one array to fit with --target: {listed([v.name for v in found or arrays])}."
                    if arrays or found
                    else "The source has no numeric array at its top. Name the one to fit with --target."
                )
            cube = found[0]
            features = [variable for variable in features if variable is not cube]
        if len({cube, *sigma, *features}) <= len(sigma) + len(features):
            raise InputError(
                "An array is named twice among --target, --features and --sigma. Name each once."
            )
        return cube, features

    def _axis(self, cube: Variable) -> int | None:
        if self._along in cube.dims:
            return cube.dims.index(self._along)
        number = re.fullmatch(r"(?:dim_)?(-?\d+)", self._along)
        if number and -len(cube.dims) <= int(number[1]) < len(cube.dims):
            return int(number[1]) % len(cube.dims)
        for one in self.group.variables.values():
            if self._along in (one.name, one.stem) and one is not cube and len(one.dims) == 1:
                return cube.dims.index(one.dims[0]) if one.dims[0] in cube.dims else None
        return None

    def _operand(self, variable: Variable) -> Operand:
        shape, ndim = variable.grid.shape, len(self.dims)
        if variable.has_dim_names and self.variable.has_dim_names:
            axes = [self.dims.index(dim) if dim in self.dims else -1 for dim in variable.dims]
        else:  # as `fit_along` does
            axes = [self.axis] if shape == (self.shape[self.axis],) else list(range(ndim - len(shape), ndim))
        fits = all(
            axis >= 0 and size in (1, self.shape[axis]) for axis, size in zip(axes, shape, strict=True)
        )
        if not fits or len(set(axes)) < len(axes):
            raise InputError(
                f"{variable} does not broadcast against {self.variable}. Leave it out, or match them."
            )
        return Operand(variable, tuple(axes), ndim)


class TileReader:
    """Makes the tasks that read each tile's operands as they are stored: from the source, or regrouped."""

    def __init__(self, operands: Sequence[Operand], tiling: Tiling, memory: int) -> None:
        self._operands, self._tiling = operands, tiling
        self._regrouped = {
            at: Regrouping.plan(f"slab{at}", operand.dtype, operand.edges, tiling, memory)
            for at, operand in enumerate(operands)
            if operand.edges is not None and tiling.rereads(operand.edges)
        }

    @property
    def reads_source(self) -> bool:
        """Whether tiles come from the cube itself."""
        return 0 not in self._regrouped

    def regroup(self, shelf: Shelf) -> None:
        graph = self._graph()
        entries = [
            (plan, file, box, self._operands[at].task(box, graph))
            for at, plan in self._regrouped.items()
            for file, box in plan.slabs()
        ]
        shelf.run("regroup", partial(_spill, shelf), entries, graph.tasks)

    def tasks(self, folder: Folder) -> tuple[list[list[Task]], Graph]:
        """For each tile, a task for each operand; and the graph that they refer to."""
        graph = self._graph()

        def task(at: int, box: Box) -> Task:
            if at in self._regrouped:
                return Task(None, self._regrouped[at].read, folder, box)
            return self._operands[at].task(box, graph)

        operands = list(enumerate(self._operands))
        return [
            [task(at, within(box, one.shape)) for at, one in operands] for box in self._tiling.boxes()
        ], graph.tasks

    def _graph(self) -> Any:
        graph = joint_graph(
            [one.variable.grid for one in self._operands if isinstance(one.variable.grid, DaskGrid)]
        )
        graph.private.clear()  # an operand that broadcasts is read for many tiles
        return graph


def _spill(shelf: Shelf, plan: Regrouping, file: str, box: Box, values: NDArray[Any]) -> bytes:
    shelf.write(file, plan.pack(box, values))
    return b""
