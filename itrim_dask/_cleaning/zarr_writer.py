"""The output as a Zarr group. One task writes each chunk, from the pieces that the write pass left."""

import math
import operator
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
from dask.task_spec import Task
from numpy.typing import NDArray

from .._dask.tasks import reduce_tasks
from .._sources.base import ArrayDataset, Dataset, RowLayout, Source, StoredArray, TableDataset
from .._stores.output import DATA, FLAG_TYPES
from .._stores.zarr_format import METADATA, ArraySpec, check_names, contiguous_chunks, metadata_files
from .flagging import Store, Tally, Ticker
from .pieces import Cut, clean_positions, cuts, read_flags, store_flags
from .renaming import free_names
from .workspace import Run

# 8 MB of scores.
MOST_CHUNK_ROWS = 2**20
# Copied data is cut into chunks of this size, or of the source's if that is larger, up to the second limit.
COPY_BYTES = 32 * 2**20
MOST_COPY_BYTES = 256 * 2**20
# A guess at the size of one value of variable length.
TEXT_BYTES = 64
ROW = "row"


@dataclass(frozen=True)
class Copy:
    """An array of the cleaned data. `read` gives a cut's values, given the run and the cut's row numbers."""

    spec: ArraySpec
    read: Callable[[Run, Cut, NDArray[np.int64]], NDArray[Any]]


class ZarrWriter:
    def __init__(self, run: Run, dataset: Dataset, source: Source, *, drop: bool) -> None:
        self._run, self._drop = run, drop
        self._borders = [*(chunk.start for chunk in source.chunks), source.n_rows]
        self._table_schema: Any = None
        self.reads: Sequence[Task] = [chunk.read for chunk in source.chunks]
        self.graph = source.graph
        self.store: Store = store_flags
        self.rereads = drop and isinstance(dataset, ArrayDataset)
        if isinstance(dataset, ArrayDataset):
            self._layout = dataset.layout(source.schema, copying=drop)
            copied = (*self._layout.row_arrays, *self._layout.other_arrays) if drop else ()
            check_names((array.name for array in (*self._layout.coords, *copied)), run.folder, "Rename it.")
            return
        self._layout = RowLayout((ROW,), (source.n_rows,), (), (), (), {})
        if drop:
            from .table_arrays import plan_column, store_clean_rows

            assert isinstance(dataset, TableDataset)
            self._table_schema, self.reads, self.graph = dataset.tables(source)
            self.store = store_clean_rows
            for column in self._table_schema:
                plan_column(column, nullable=False)  # refuses now what cannot be stored
            check_names(self._table_schema.names, run.folder, "Give an OUT that ends in .parquet.")

    def finish(self, tally: Tally, metadata: dict[str, Any], tick: Ticker) -> dict[str, Any]:
        layout, staged = self._layout, self._run.staged.files()
        names = _own_names([coord.name for coord in layout.coords], {*FLAG_TYPES, DATA})
        whole = [(self._whole(coord, names[coord.name]), coord.read) for coord in layout.coords]
        flags = self._flag_specs([spec for spec, _ in whole])
        specs, tasks = list(flags), list(self._flag_tasks(flags, staged))
        groups: dict[str, Mapping[str, Any]] = {}
        if self._drop:
            copies, others = self._cleaned(tally)
            whole += others
            specs += [copy.spec for copy in copies]
            tasks += self._copy_tasks(copies, tally, staged)
            groups[DATA] = layout.attrs
        for spec, read in whole:
            specs.append(spec)
            todo = (index for index in range(spec.n_chunks) if spec.key(index) not in staged)
            tasks += [partial(_write_whole, self._run, spec, read, index) for index in todo]
        if tasks:
            entries = [(task,) for task in tasks]
            reduce_tasks(operator.call, entries, _nothing, on_done=lambda done: tick(done, len(tasks)))

        contents = sorted({*groups, *(spec.path for spec in specs)})
        metadata = {**metadata, "contents": contents, "complete": True}
        files = metadata_files({"": {"itrim": metadata}, **groups}, specs)
        for name in sorted(files, key=lambda name: name == METADATA):
            self._run.stage(name, files[name])
        return metadata

    def _flag_specs(self, coords: Sequence[ArraySpec]) -> list[ArraySpec]:
        dims, shape = self._layout.dims, self._layout.shape
        chunks = contiguous_chunks(shape, MOST_CHUNK_ROWS)
        # xarray takes an array for a coordinate if it is named after its dimension, or listed like this.
        listed = " ".join(coord.path for coord in coords if coord.dims != (coord.path,))
        attrs = {"coordinates": listed} if listed else {}
        return [
            ArraySpec(
                name,
                dims,
                shape,
                chunks,
                np.dtype(kind),
                np.nan if name == "score" else False,
                attrs,
                self._run.separator,
            )
            for name, kind in FLAG_TYPES.items()
        ]

    def _flag_tasks(
        self, specs: Sequence[ArraySpec], staged: Collection[str]
    ) -> Iterator[Callable[[], None]]:
        for index in range(specs[0].n_chunks):
            if any(spec.key(index) not in staged for spec in specs):
                wanted = cuts(self._borders, self._borders, *specs[0].span(index))
                yield partial(_write_flags, self._run, specs, index, wanted)

    def _spec(self, array: StoredArray, path: str) -> ArraySpec:
        chunks = tuple(max(1, size) for size in array.shape)
        return ArraySpec(
            path,
            array.dims,
            array.shape,
            chunks,
            array.dtype,
            array.fill_value,
            array.attrs,
            self._run.separator,
        )

    def _whole(self, array: StoredArray, path: str) -> ArraySpec:
        spec = self._spec(array, path)
        return _cut_rows(spec, min(MOST_CHUNK_ROWS, COPY_BYTES // _row_bytes(spec))) if spec.shape else spec

    def _cleaned(self, tally: Tally) -> tuple[list[Copy], list[tuple[ArraySpec, Any]]]:
        """The arrays of the group `data`: those that lose rows, and those that are copied whole."""
        layout, length = self._layout, sum(tally.clean_rows)
        copies = [
            Copy(self._spec(array, array.name), partial(_read_rows, array.read))
            for array in layout.row_arrays
        ]
        if self._table_schema is not None:
            copies = list(self._columns(tally.nullable))
        names = _own_names([*(c.spec.path for c in copies), *(a.name for a in layout.other_arrays)], {ROW})
        copies = [replace(c, spec=replace(c.spec, path=f"{DATA}/{names[c.spec.path]}")) for c in copies]
        positions = ArraySpec(
            f"{DATA}/{ROW}", copies[0].spec.dims[:1], (1,), (1,), np.dtype("i8"), 0, {}, self._run.separator
        )
        copies.append(Copy(positions, _row_numbers))

        widest = max(_row_bytes(copy.spec) for copy in copies)
        usual = min(MOST_CHUNK_ROWS, COPY_BYTES // widest)
        rows = max(usual, min(int(np.median(np.diff(self._borders))), MOST_COPY_BYTES // widest))
        copies = [
            replace(c, spec=_cut_rows(replace(c.spec, shape=(length, *c.spec.shape[1:])), rows))
            for c in copies
        ]
        return copies, [(self._whole(a, f"{DATA}/{names[a.name]}"), a.read) for a in layout.other_arrays]

    def _columns(self, nullable: Collection[str]) -> Iterator[Copy]:
        from .table_arrays import plan_column, read_column

        for column in self._table_schema:
            plan = plan_column(column, nullable=column.name in nullable)
            spec = ArraySpec(
                column.name, (ROW,), (1,), (1,), plan.dtype, plan.null, plan.attrs, self._run.separator
            )
            yield Copy(spec, partial(read_column, column.name, plan))

    def _copy_tasks(
        self, copies: Sequence[Copy], tally: Tally, staged: Collection[str]
    ) -> Iterator[Callable[[], None]]:
        borders, positions = [0, *accumulate(tally.clean_rows)], copies[-1].spec
        for index in range(positions.n_chunks):
            if todo := [copy for copy in copies if copy.spec.n_chunks and copy.spec.key(index) not in staged]:
                wanted = cuts(self._borders, borders, *positions.span(index))
                yield partial(_write_clean_rows, self._run, todo, index, wanted)


def _own_names(names: Sequence[str], reserved: Collection[str]) -> dict[str, str]:
    """A name for each of the source's arrays that is none of the output's own."""
    return free_names(
        names,
        lambda name: name.partition("/")[0] in reserved,
        prefix="source_",
        warning="The output has an array {name!r} of its own, so the source's is written as {new!r}.",
    )


def _row_bytes(spec: ArraySpec) -> int:
    return max(
        1, math.prod(spec.shape[1:]) * (TEXT_BYTES if spec.dtype.kind in "OT" else spec.dtype.itemsize)
    )


def _cut_rows(spec: ArraySpec, rows: int) -> ArraySpec:
    return replace(spec, chunks=(max(1, min(rows, spec.shape[0])), *spec.chunks[1:]))


def _nothing(_: object) -> None:
    """Writing has no result to merge."""


def _write_flags(run: Run, specs: Sequence[ArraySpec], index: int, wanted: Sequence[Cut]) -> None:
    flags = read_flags(run, wanted)
    for spec in specs:
        run.stage(spec.key(index), spec.encode(flags[spec.path]))


def _write_whole(run: Run, spec: ArraySpec, read: Callable[[int, int], NDArray[Any]], index: int) -> None:
    start, stop = (
        (index * spec.chunks[0], min((index + 1) * spec.chunks[0], spec.shape[0])) if spec.shape else (0, 1)
    )
    run.stage(spec.key(index), spec.encode(read(start, stop)))


def _write_clean_rows(run: Run, copies: Sequence[Copy], index: int, wanted: Sequence[Cut]) -> None:
    rows = [clean_positions(run, cut) for cut in wanted]
    for copy in copies:
        values = np.concatenate([copy.read(run, *pair) for pair in zip(wanted, rows, strict=True)])
        run.stage(copy.spec.key(index), copy.spec.encode(values))


def _read_rows(
    read: Callable[[int, int], NDArray[Any]], run: Run, cut: Cut, rows: NDArray[np.int64]
) -> NDArray[Any]:
    return read(int(rows[0]), int(rows[-1]) + 1)[rows - rows[0]]


def _row_numbers(run: Run, cut: Cut, rows: NDArray[np.int64]) -> NDArray[np.int64]:
    return rows
