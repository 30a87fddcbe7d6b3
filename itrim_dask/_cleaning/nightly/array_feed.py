"""What the feeds of arrays have in common: a batch is some steps along the dimension that grows."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from ..._dask.tasks import reduce_tasks
from ..._noise.columns import Columns
from ..._noise.sample import MOST_ROWS
from ..._sources.arrays.dataset import Arrays, Group
from ..._sources.arrays.grid import Grid, MemoryGrid
from ..._sources.arrays.identity import labels_among
from ..._sources.arrays.spliced import Spliced, Steps
from ..._sources.arrays.stored import open_location
from ..._sources.arrays.times import find_time
from ..._sources.arrays.values import PACKING, unmasked
from ..._sources.arrays.variables import Variable, parse_sample_dim
from ..._sources.base import Dataset
from ..._sources.options import ReadOptions
from ..._stores.history import Regime
from ..._stores.zarr_format import ArraySpec, metadata_files
from ...errors import InputError
from ..scopes.base import RowScope
from ..scopes.pixels import Pixels
from ..workspace import digest
from .changes import Changes, Stage
from .chunks import Rewrite, stage_chunks
from .feed import Batch, Feed, Survey, numeric_columns, sample_folder
from .figures import add_counts, count_block, figures_of
from .sampling import BATCH, Sampler, marked, steps_of

# A cube's sample has its latest steps, for the checks of series, and half as many others, for its seasons.
TAIL = 256
# The sample of any other array has at least this many steps, and else at most this many values.
LEAST_STEPS, MOST_VALUES = 64, 2**25
SAMPLE_CHUNK_VALUES, KEY_STEPS = 2**20, 2**20
SLOT = "_itrim_slot"
"""The column of the sample's table that says where its arrays hold a step."""

Variables = Mapping[str, Variable]


class StepArrays(Arrays):
    """The arrays of some batches, by their paths. Those that have the dimension `dim` grow."""

    def __init__(
        self,
        label: str,
        variables: Variables,
        attrs: Any,
        dim: str,
        options: ReadOptions,
        *,
        is_lone: bool = False,
        close: Any = None,
    ) -> None:
        root = _group(variables, attrs, "")
        super().__init__(label, root, str, options, proves_rows=bool, is_lone=is_lone, close=close)
        self.label, self.variables, self.attrs, self.dim = label, variables, attrs, dim
        self.growing = {name: one for name, one in variables.items() if dim in one.dims}
        self.n_steps = next(iter(self.growing.values())).sizes[dim]

    def with_grids(self, make: Callable[[Variable, int], Grid], options: ReadOptions) -> "StepArrays":
        """Return these arrays with other steps. `make` receives each that grows, and its axis."""
        new = {
            name: replace(one, grid=make(one, one.dims.index(self.dim))) for name, one in self.growing.items()
        }
        return StepArrays(
            self.label, {**self.variables, **new}, self.attrs, self.dim, options, is_lone=self.is_lone
        )


def _group(variables: Variables, attrs: Any, path: str) -> Group:
    inside = {name: name.removeprefix(path).partition("/") for name in variables if name.startswith(path)}
    folders = {path + first for first, slash, _ in inside.values() if slash}
    subgroups = {name: partial(_group, variables, attrs, f"{name}/") for name in folders}
    return Group({name: variables[name] for name, parts in inside.items() if not parts[1]}, attrs, subgroups)


class ArrayFeed(Feed):
    counts_rows = False

    @abstractmethod
    def _steps(self, batch: Batch, stack: ExitStack) -> tuple[StepArrays, range]:
        """Open the arrays that hold a batch, and return them with its steps."""

    def _arrays(self, dataset: Arrays) -> dict[str, Variable]:
        """Return the arrays at the top of a dataset, and those beside an array that the request names."""
        request = self.request
        named = [*(request.features or ()), *request.by, *filter(None, [request.target, request.sigma])]
        groups = [dataset.group_of(name) for name in ("", *named)]
        return {name: one for group in groups for name, one in group.variables.items()}

    def _dimension(self, variables: Variables) -> str:
        """Return the dimension that grows: that of `along`, or else the first one of the rows."""
        request, arrays = self.request, [one for one in variables.values() if one.dims]
        named = [one for one in arrays if one.name in (request.target, *(request.features or ()))]
        if not arrays:
            raise InputError("The source has no array at its top. Name the one to clean with --target.")
        main = max(named or arrays, key=lambda one: (not one.is_coordinate, one.size))
        along = str(request.along).removeprefix("dim_")
        if request.along and along.lstrip("-").isdecimal() and abs(int(along) + 0.5) < len(main.dims):
            return main.dims[int(along)]
        if along in variables and len(variables[along].dims) == 1:
            return variables[along].dims[0]
        given = request.along if request.along in main.dims else request.read.sample_dim
        return parse_sample_dim(given, arrays)[0] if given else main.dims[0]

    def open(self, batches: Sequence[Batch]) -> StepArrays:
        with ExitStack() as stack:
            parts = [self._steps(batch, stack) for batch in batches]
            last = parts[-1][0]

            def spliced(one: Variable, axis: int) -> Grid:
                return Spliced([(own.variables[one.name].grid, steps) for own, steps in parts], axis)

            arrays = last.with_grids(spliced, self.request.read)
            variables, dim, is_lone = dict(arrays.variables), arrays.dim, arrays.is_lone
            if self.request.along and dim not in variables and not self._time(arrays).name:
                # The sample's steps are not in a row, so they need their numbers.
                numbers = self._first_step(batches[0]) + np.arange(arrays.n_steps)
                variables[dim] = Variable(dim, MemoryGrid(numbers), (dim,), is_coordinate=True)
            label = f"the batch {batches[0].name}" if len(batches) == 1 else last.label
            return StepArrays(
                label,
                variables,
                last.attrs,
                dim,
                self.request.read,
                is_lone=is_lone,
                close=stack.pop_all().close,
            )

    @abstractmethod
    def _first_step(self, batch: Batch) -> int: ...

    def _time(self, arrays: StepArrays) -> Any:
        return find_time(arrays.variables.values(), arrays.dim, arrays.n_steps)

    def survey(self, dataset: StepArrays, regime: Regime | None, number: int) -> Survey:
        types = _types(dataset)
        for name in sorted(types.keys() | regime.types.keys()) if regime else ():
            if regime and (now := types.get(name, "absent")) != (before := regime.types.get(name, "absent")):
                raise InputError(f"The array {name!r} is {now}, and in earlier batches it was {before}.")
        scope = self.scope(dataset, regime)
        target: str | None
        if isinstance(scope, Pixels):
            cube = scope.fits.cube
            options = ReadOptions(na_values=self.request.read.na_values, sample_dim=",".join(cube.dims))
            cells = dataset.with_grids(lambda one, _: one.grid, options)
            source = cells.select([*cube.features, cube.variable.name], None)
            features, target = cube.features, cube.variable.name
        else:
            assert isinstance(scope, RowScope)
            source, features, target = (
                scope.source,
                list(scope.source.schema.columns),
                scope.source.schema.target,
            )
        numeric = numeric_columns(source.schema, regime)
        count = partial(
            count_block, Columns.of(source.schema, source.schema.target is not None), source.n_rows
        )
        entries = [(chunk.read, chunk.start) for chunk in source.chunks]
        figures = figures_of(reduce_tasks(count, entries, add_counts, graph=source.graph), numeric)

        sampler = self._sampler(dataset, list(source.schema.levels), source.n_rows // dataset.n_steps)
        time = self._time(dataset) if dataset.n_steps <= KEY_STEPS else None
        date = (
            str(time.first).removesuffix("T00:00:00") if time and time.calendar and time.known.any() else None
        )
        regime = regime or Regime(features, target, numeric, types)
        return Survey(regime, source.n_rows, figures, sampler, _drawn(dataset, sampler, number), date)

    def _sampler(self, dataset: StepArrays, categories: Sequence[str], rows_per_step: int) -> Sampler:
        if self.request.along:
            return Sampler(tail=TAIL, most=TAIL, least=TAIL)
        # A key that has other dimensions, such as a station's name, has all its values in each step.
        keys = [name for name, one in dataset.growing.items() if len(one.dims) == 1]
        by, categories = ([name for name in names if name in keys] for names in (self.request.by, categories))
        step_values = sum(one.size for one in dataset.growing.values()) // dataset.n_steps
        least = TAIL if len(by) < len(self.request.by) else LEAST_STEPS
        most = max(least, min(MOST_ROWS // rows_per_step, MOST_VALUES // step_values))
        return Sampler(by, categories, most=most, least=least, step_values=step_values)

    def _stored(self, stored: str | None) -> Callable[[Variable], Grid]:
        """Return how to get the sample's steps of an array."""
        options = ReadOptions(self.request.read.storage_options, absent_chunks="error")
        arrays = open_location(stored, options).group_of("").variables if stored else {}

        return lambda one: arrays[_flat(one.name)].grid

    def sampled(self, rows: pa.Table, stored: str | None, dataset: StepArrays, number: int) -> StepArrays:
        is_new, grid_of = rows[BATCH].to_numpy() == number, self._stored(stored)
        steps = np.where(is_new, steps_of(rows), rows[SLOT].to_numpy())
        breaks = (np.diff(is_new) | (np.diff(steps) < 0)).nonzero()[0] + 1
        runs: list[tuple[bool, Steps]] = [
            (is_new[a], steps[a:b]) for a, b in pairwise([0, *breaks, len(rows)])
        ]

        def spliced(one: Variable, axis: int) -> Grid:
            return Spliced([(one.grid if new else grid_of(one), own) for new, own in runs], axis)

        return dataset.with_grids(spliced, self.request.read)

    def with_context(self, earlier: pa.Table, stored: str | None, dataset: StepArrays) -> tuple[Dataset, int]:
        slots, grid_of = earlier[SLOT].to_numpy()[-TAIL:], self._stored(stored)

        def spliced(one: Variable, axis: int) -> Grid:
            return Spliced([(grid_of(one), slots), (one.grid, range(dataset.n_steps))], axis)

        return dataset.with_grids(spliced, self.request.read), len(slots)

    def columns(self, dataset: StepArrays, regime: Regime) -> list[str]:
        return [*regime.types, *dataset.variables]

    def stage_sample(
        self, rows: pa.Table, stored: str | None, dataset: StepArrays, number: int, changes: Changes
    ) -> None:
        sampled, folder = self.sampled(rows, stored, dataset, number), sample_folder(number)
        slotted = rows.set_column(rows.schema.get_field_index(SLOT), SLOT, pa.array(np.arange(len(rows))))
        super().stage_sample(slotted, stored, dataset, number, changes)
        rewrites = [_sample_rewrite(one, one.dims.index(sampled.dim)) for one in sampled.growing.values()]
        stage_chunks(changes, f"{folder}/", rewrites)
        for name, content in metadata_files({"": {}}, [one.spec for one in rewrites]).items():
            changes.write(Stage.CONTENT, f"{folder}/{name}", content)


def _flat(name: str) -> str:
    return name.replace("/", "%2F")


def _sample_rewrite(one: Variable, axis: int) -> Rewrite:
    """Its chunks have the source's shape across the steps, so that each of those is read once."""
    grid = one.grid
    chunks = [int(np.diff(edges).max(initial=1)) for edges in grid.edges or ()]
    chunks[axis] = 1
    chunks[axis] = int(np.clip(SAMPLE_CHUNK_VALUES // np.prod(chunks), 1, grid.shape[axis]))
    dtype = np.result_type(grid.dtype, np.float32) if grid.is_masked else grid.dtype
    return Rewrite(ArraySpec(_flat(one.name), one.dims, grid.shape, tuple(chunks), dtype), grid, axis)


def _drawn(dataset: StepArrays, sampler: Sampler, number: int) -> pa.Table:
    """Return a row with its keys for each step that could enter the sample."""
    readers = {name: dataset.growing[name].grid.reader() for name in (*sampler.by, *sampler.categories)}
    spans = pairwise([*range(0, dataset.n_steps, KEY_STEPS), dataset.n_steps])
    return reduce_tasks(partial(_draw, readers, sampler, number), list(spans), sampler.thinned)


def _draw(readers: Mapping[str, Any], sampler: Sampler, number: int, start: int, stop: int) -> pa.Table:
    keys = {name: unmasked(read((slice(start, stop),))) for name, read in readers.items()}
    columns = {name: one if one.dtype.kind in "biufM" else one.astype(object) for name, one in keys.items()}
    return sampler.thinned([marked(pa.table({**columns, SLOT: np.full(stop - start, -1)}), number, start)])


def _types(dataset: StepArrays) -> dict[str, str]:
    """Describe each array that grows, and each that labels the places along another dimension."""
    types, dims = {}, {dim for one in dataset.growing.values() for dim in one.dims} - {dataset.dim}
    for name, one in dataset.growing.items():
        sizes = ", ".join(dim if dim == dataset.dim else f"{dim}: {size}" for dim, size in one.sizes.items())
        notes = [f" {key}={one.attrs[key]}" for key in (*PACKING, "units", "calendar") if key in one.attrs]
        types[name] = f"{one.grid.dtype} ({sizes}){''.join(notes)}"
    for one in labels_among(dataset.variables.values(), dims).values():
        labels = one.read()
        rounded = labels.astype(np.float32) if labels.dtype.kind == "f" else labels
        types[one.name] = f"a list of labels with the hash {digest(str(rounded.tolist()))[:8]}"
    return types
