"""The output as a Zarr group. One task writes each chunk, from the pieces that the write pass left."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._sources.base import ArrayDataset, Dataset, RowLayout, Source, StoredArray
from ..._stores.output import DATA
from ..._stores.zarr_format import ArraySpec, check_names, contiguous_chunks
from ..ledger import Ledger
from ..tally import MOST_COUNTED, Tally
from ..workspace import Run
from .base import Contents, Labels, Staged, Store, Whole
from .pieces import Cut, all_positions, clean_positions, cuts, read_flags, store_flags
from .zarr_copies import Copy, masked_copy, read_rows, row_numbers
from .zarr_group import (
    COPY_BYTES,
    MOST_CHUNK_ROWS,
    MOST_COPY_BYTES,
    finish_group,
    flag_specs,
    own_names,
    row_bytes,
    stored_spec,
    whole_spec,
)

ROW = "row"


class ZarrOutput:
    def __init__(
        self,
        ledger: Ledger,
        dataset: Dataset,
        source: Source,
        schema: Any,
        labels: Labels,
        contents: Contents,
    ) -> None:
        """`schema` is Arrow's, if the source is a table whose columns are copied."""
        self._ledger, self._run, self._labels, self._contents = ledger, ledger.own, labels, contents
        self._borders = [*(chunk.start for chunk in source.chunks), source.n_rows]
        self._table_schema = schema
        self.store: Store = partial(store_flags, self._run, contents)
        self._layout = RowLayout((ROW,), (source.n_rows,), (), (), (), {})
        if isinstance(dataset, ArrayDataset):
            self._layout = layout = dataset.layout(source.schema, copying=contents.has_data)
            copied = (*layout.row_arrays, *layout.other_arrays) if contents.has_data else ()
            check_names((array.name for array in (*layout.coords, *copied)), self._run.folder, "Rename it.")
        elif schema is not None:
            from .table_arrays import plan_column, store_clean_rows

            self.store = partial(store_clean_rows, self._run, labels.columns, contents)
            for column in schema:
                plan_column(column, nullable=False)  # refuses now what cannot be stored
            check_names(schema.names, self._run.folder, "Give an OUT that ends in .parquet.")

    def finish(self, tally: Tally, metadata: dict[str, Any], beside: Staged) -> dict[str, Any]:
        layout, (names, checks) = self._layout, self._labels
        # Of very many columns, only those that occur get a name.
        blamed = range(len(names)) if len(names) <= MOST_COUNTED else sorted(map(int, tally.reasons))
        chunks, reasons = contiguous_chunks(layout.shape, MOST_CHUNK_ROWS), {at: names[at] for at in blamed}
        flags, coords = flag_specs(layout, chunks, reasons, checks, beside.groups, self._run.separator)
        staged, tasks = beside | Staged({}, list(flags.values()), coords), list(self._flag_tasks(flags))
        if self._contents.has_data:
            copies, others = self._masked(tally) if self._contents.mask else self._dropped(tally)
            staged |= Staged({DATA: layout.attrs}, [copy.spec for copy in copies], others)
            tasks += self._copy_tasks(copies, tally)
        arrays = {flag: spec.path for flag, spec in flags.items()}
        return finish_group(self._ledger, staged, tasks, {**metadata, "flag_arrays": arrays})

    def _flag_tasks(self, specs: Mapping[str, ArraySpec]) -> Iterator[Callable[[], None]]:
        for index in range(specs["score"].n_chunks):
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
        copies = [masked_copy(array, self._spec(array, array.name), self._labels.columns) for array in arrays]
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
            nullable = column.name in tally.nullable or self._contents.types is not None
            plan = plan_column(column, nullable=nullable)
            spec = ArraySpec(
                column.name, (ROW,), (1,), (1,), plan.dtype, plan.null, plan.attrs, self._run.separator
            )
            yield Copy(spec, partial(read_column, column.name, plan))

    def _copy_tasks(self, copies: Sequence[Copy], tally: Tally) -> Iterator[Callable[[], None]]:
        borders, positions, n_dims = self._borders, all_positions, len(self._layout.shape)
        if self._contents.drop:
            borders, positions, n_dims = [0, *accumulate(tally.clean_rows)], clean_positions, 1
        for first in copies[:1]:
            rows = replace(first.spec, shape=first.spec.shape[:n_dims], chunks=first.spec.chunks[:n_dims])
            for index in range(rows.n_chunks):
                if todo := [c for c in copies if c.spec.n_chunks]:
                    wanted = cuts(self._borders, borders, *rows.span(index))
                    yield partial(_write_rows, self._run, positions, todo, index, wanted)


def _write_flags(run: Run, specs: Mapping[str, ArraySpec], index: int, wanted: Sequence[Cut]) -> None:
    flags = read_flags(run, wanted)
    run.stage_all({spec.key(index): spec.encode(flags[flag]) for flag, spec in specs.items()})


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
