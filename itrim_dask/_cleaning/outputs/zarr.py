"""The output as a Zarr group. One task writes each chunk, from the pieces that the write pass left."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
from dask.task_spec import Task
from numpy.typing import NDArray

from ..._sources.base import ArrayDataset, Dataset, RowLayout, Source, StoredArray, TableDataset
from ..._stores.output import DATA, FLAG_TYPES
from ..._stores.zarr_format import ArraySpec, check_names, contiguous_chunks
from ..flagging import Contents, Store, Ticker
from ..tally import MOST_COUNTED, Tally
from ..workspace import Run
from .pieces import Cut, all_positions, clean_positions, cuts, read_flags, store_flags
from .zarr_copies import Copy, masked_copy, read_rows, row_numbers
from .zarr_group import (
    COPY_BYTES,
    MOST_CHUNK_ROWS,
    MOST_COPY_BYTES,
    Staged,
    Whole,
    finish_group,
    flag_specs,
    own_names,
    row_bytes,
    stored_spec,
    whole_spec,
)

ROW = "row"


class ZarrWriter:
    def __init__(
        self, run: Run, dataset: Dataset, source: Source, names: Sequence[str], contents: Contents
    ) -> None:
        self._run, self._names, self._contents, copying = run, names, contents, contents.has_data
        self._borders = [*(chunk.start for chunk in source.chunks), source.n_rows]
        self._table_schema: Any = None
        self.beside = Staged({}, ())
        self.reads: Sequence[Task] = [chunk.read for chunk in source.chunks]
        self.graph = source.graph
        self.store: Store = partial(store_flags, contents)
        self.rereads = copying and isinstance(dataset, ArrayDataset)
        if isinstance(dataset, ArrayDataset):
            self._layout = dataset.layout(source.schema, copying=copying)
            copied = (*self._layout.row_arrays, *self._layout.other_arrays) if copying else ()
            check_names((array.name for array in (*self._layout.coords, *copied)), run.folder, "Rename it.")
            return
        self._layout = RowLayout((ROW,), (source.n_rows,), (), (), (), {})
        if copying:
            from .table_arrays import plan_column, store_clean_rows

            assert isinstance(dataset, TableDataset)
            self._table_schema, self.reads, self.graph = dataset.tables(source)
            self.store = partial(store_clean_rows, names, contents)
            for column in self._table_schema:
                plan_column(column, nullable=False)  # refuses now what cannot be stored
            check_names(self._table_schema.names, run.folder, "Give an OUT that ends in .parquet.")

    def finish(self, tally: Tally, metadata: dict[str, Any], tick: Ticker) -> dict[str, Any]:
        layout, staged = self._layout, self._run.staged.files()
        names = own_names([coord.name for coord in layout.coords], {*FLAG_TYPES, DATA, *self.beside.groups})
        whole = [(self._whole(coord, names[coord.name]), coord.read) for coord in layout.coords]
        flags = self._flag_specs([spec for spec, _ in whole], tally)
        specs, tasks = list(flags.values()), list(self._flag_tasks(flags, staged))
        groups, arrays = dict(self.beside.groups), {flag: spec.path for flag, spec in flags.items()}
        specs += self.beside.arrays
        if self._contents.has_data:
            copies, others = self._masked(tally) if self._contents.mask else self._dropped(tally)
            whole += others
            specs += [copy.spec for copy in copies]
            tasks += self._copy_tasks(copies, tally, staged)
            groups[DATA] = layout.attrs
        return finish_group(
            self._run, {"": {}, **groups}, specs, whole, tasks, {**metadata, "flag_arrays": arrays}, tick
        )

    def _flag_specs(self, coords: Sequence[ArraySpec], tally: Tally) -> dict[str, ArraySpec]:
        dims, shape = self._layout.dims, self._layout.shape
        chunks = contiguous_chunks(shape, MOST_CHUNK_ROWS)
        return flag_specs(dims, shape, chunks, coords, self._meanings(tally), self._run.separator)

    def _meanings(self, tally: Tally) -> dict[str, Any]:
        """CF's attributes for the codes of `reason`. Of very many columns, only those that occur."""
        few = len(self._names) <= MOST_COUNTED
        columns = range(len(self._names)) if few else sorted(map(int, tally.reasons))
        words = ["_".join(self._names[at].split()) or "_" for at in columns]
        return {"flag_values": [0, *(at + 1 for at in columns)], "flag_meanings": " ".join(["none", *words])}

    def _flag_tasks(
        self, specs: Mapping[str, ArraySpec], staged: Collection[str]
    ) -> Iterator[Callable[[], None]]:
        for index in range(specs["score"].n_chunks):
            if any(spec.key(index) not in staged for spec in specs.values()):
                wanted = cuts(self._borders, self._borders, *specs["score"].span(index))
                yield partial(_write_flags, self._run, specs, index, wanted)

    def _spec(self, array: StoredArray, path: str) -> ArraySpec:
        return stored_spec(array, path, self._run.separator)

    def _whole(self, array: StoredArray, path: str) -> ArraySpec:
        return whole_spec(array, path, self._run.separator)

    def _dropped(self, tally: Tally) -> tuple[list[Copy], list[Whole]]:
        """The arrays of the group `data`: those that lose rows, and those that are copied whole."""
        copies = [Copy(self._spec(a, a.name), partial(read_rows, a.read)) for a in self._layout.row_arrays]
        copies, others = self._in_data([*copies, *self._columns(tally)], self._layout.other_arrays, {ROW})
        positions = ArraySpec(
            f"{DATA}/{ROW}", copies[0].spec.dims[:1], (1,), (1,), np.dtype("i8"), 0, {}, self._run.separator
        )
        copies.append(Copy(positions, row_numbers))
        return self._shaped(copies, copies[0].spec.dims[:1], (sum(tally.clean_rows),)), others

    def _masked(self, tally: Tally) -> tuple[list[Copy], list[Whole]]:
        """Likewise, where the rows keep their dimensions, and so their coordinates."""
        layout = self._layout
        whole = [*layout.coords, *layout.other_arrays]
        arrays = [array for array in layout.row_arrays if array.name not in {one.name for one in whole}]
        copies = [masked_copy(array, self._spec(array, array.name), self._names) for array in arrays]
        copies, others = self._in_data([*copies, *self._columns(tally)], whole, ())
        return self._shaped(copies, layout.dims, layout.shape), others

    def _in_data(
        self, copies: Sequence[Copy], whole: Sequence[StoredArray], reserved: Collection[str]
    ) -> tuple[list[Copy], list[Whole]]:
        whole = list({array.name: array for array in whole}.values())
        names = own_names([*(c.spec.path for c in copies), *(array.name for array in whole)], reserved)
        moved = [replace(c, spec=replace(c.spec, path=f"{DATA}/{names[c.spec.path]}")) for c in copies]
        return moved, [(self._whole(array, f"{DATA}/{names[array.name]}"), array.read) for array in whole]

    def _shaped(self, copies: Sequence[Copy], dims: tuple[str, ...], shape: tuple[int, ...]) -> list[Copy]:
        """The copies with their rows along these dimensions, and all in chunks of the same rows."""
        widest = max((row_bytes(copy.spec) for copy in copies), default=1)
        usual = min(MOST_CHUNK_ROWS, COPY_BYTES // widest)
        rows = max(1, usual, min(int(np.median(np.diff(self._borders))), MOST_COPY_BYTES // widest))
        chunks = contiguous_chunks(shape, rows)

        def shaped(spec: ArraySpec) -> ArraySpec:
            rest = spec.dims[1:], spec.shape[1:], spec.chunks[1:]
            return replace(spec, dims=dims + rest[0], shape=shape + rest[1], chunks=chunks + rest[2])

        return [replace(copy, spec=shaped(copy.spec)) for copy in copies]

    def _columns(self, tally: Tally) -> Iterator[Copy]:
        if self._table_schema is None:
            return
        from .table_arrays import plan_column, read_column

        for column in self._table_schema:
            plan = plan_column(column, nullable=column.name in tally.nullable)
            spec = ArraySpec(
                column.name, (ROW,), (1,), (1,), plan.dtype, plan.null, plan.attrs, self._run.separator
            )
            yield Copy(spec, partial(read_column, column.name, plan))

    def _copy_tasks(
        self, copies: Sequence[Copy], tally: Tally, staged: Collection[str]
    ) -> Iterator[Callable[[], None]]:
        borders, positions, n_dims = self._borders, all_positions, len(self._layout.shape)
        if self._contents.drop:
            borders, positions, n_dims = [0, *accumulate(tally.clean_rows)], clean_positions, 1
        for first in copies[:1]:
            rows = replace(first.spec, shape=first.spec.shape[:n_dims], chunks=first.spec.chunks[:n_dims])
            for index in range(rows.n_chunks):
                if todo := [c for c in copies if c.spec.n_chunks and c.spec.key(index) not in staged]:
                    wanted = cuts(self._borders, borders, *rows.span(index))
                    yield partial(_write_rows, self._run, positions, todo, index, wanted)


def _write_flags(run: Run, specs: Mapping[str, ArraySpec], index: int, wanted: Sequence[Cut]) -> None:
    flags = read_flags(run, wanted)
    for flag, spec in specs.items():
        run.stage(spec.key(index), spec.encode(flags[flag]))


def _write_rows(
    run: Run,
    positions: Callable[[Run, Cut], NDArray[np.int64]],
    copies: Sequence[Copy],
    index: int,
    wanted: Sequence[Cut],
) -> None:
    rows = [positions(run, cut) for cut in wanted]
    for copy in copies:
        values = np.concatenate([copy.read(run, *pair) for pair in zip(wanted, rows, strict=True)])
        run.stage(copy.spec.key(index), copy.spec.encode(values))
