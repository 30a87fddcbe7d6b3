"""`clean --by`: the usual write pass, in which each row is judged by the fit of its group."""

import io
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pyarrow as pa
from dask.task_spec import Task, TaskRef

from ..._dask.tasks import reduce_tasks
from ..._estimators.with_noise import Fitted
from ..._kernels.block import Ints
from ..._noise.columns import Columns, column_names
from ..._series import record
from ..._series.groups.buckets import serialized, split_records, with_records
from ..._series.groups.rows import GroupFitter
from ..._sources.arrow_values import as_arrow
from ..._sources.base import Dataset
from ..._stores.folder import Folder
from ..._stores.locations import Location
from ..._stores.output import FIT, PARQUET_FIT
from ..fits.groups import GroupTable, fitter_of, save_table, schema_of, select
from ..fits.saved import open_saved, parquet_content
from ..fits.zarr_table import stage_table
from ..flagging import Store
from ..outputs.zarr import ZarrWriter
from ..tally import Tally
from ..workspace import Run
from .group_judge import GroupJudge, Lookup, matched_read
from .job import ManyJob, RunShelf

_FITS = "fits.spill"


class GroupJob(ManyJob):
    _table: pa.Table | None = None
    """The fits as they are stored, once this run has staged them."""

    def _fit_and_write(self, shelf: RunShelf, dataset: Dataset, identity: str) -> dict[str, Any]:
        run, source = shelf.own, select(dataset, self.request)
        names = column_names(source.schema, source.schema.target is not None)
        self._run, self._own_writer = run, self._writer(run, dataset, source, names)
        self._fits, checksum = (
            (GroupTable.load(self.saved), None) if self.saved else GroupTable.fit(source, self.request, shelf)
        )
        self.model, self._starts = self._fits.description, [chunk.start for chunk in source.chunks]
        self.n_passes = source.setup_passes + ("regroup" in shelf.ran)

        # Through a file and a task of their own, the fits travel to each worker once.
        shelf.write(_FITS, serialized(with_records(pa.table({"name": self._fits.names}), self._fits.records)))
        writer, key = self._own_writer, f"itrim-fits-{run.folder.path.rpartition('-')[2]}"
        writer.graph = {**writer.graph, key: Task(key, _load, shelf.folder, self._judge().fitter)}
        label = ", ".join(self.model["by"])
        writer.reads = [Task(None, matched_read, label, TaskRef(key), read) for read in writer.reads]
        writer.store = partial(_store_counts, writer.store)
        return self._write(
            run, dataset, source, identity, names, writer, Fitted(cast(Any, self.model), checksum)
        )

    def _judge(self) -> Any:
        scoring, schema = self._scoring(), schema_of(self.model)
        fitter = fitter_of(self.model, scoring.fitter)
        return GroupJudge(scoring, fitter, Columns.of(schema, schema.target is not None))

    def _findings(self, tally: Tally, names: Sequence[str], far_fraction: float | None) -> dict[str, Any]:
        """Also stages the fits, with each group's counts in this source."""
        run, fits = self._run, self._fits
        counts = reduce_tasks(_read_counts, [(run, start) for start in self._starts], _add_counts)
        labels = [*self.model["by"], *filter(None, [self.request.sigma])]
        tally = replace(
            tally,
            gaps={**tally.gaps, **{str(len(names) + at): int(n) for at, n in enumerate(counts.gaps) if n}},
        )
        metadata = super()._findings(tally, [*names, *labels], None)
        valid, outliers = (
            np.bincount(counts.groups, own, len(fits.names)).astype(np.int64) for own in counts.rows
        )
        self._table = fits.table(n_samples=valid, n_outliers=outliers)
        if isinstance(self._own_writer, ZarrWriter):
            self._own_writer.beside = stage_table(self._table, self.model, run, f"{FIT}/")[0]
        else:
            run.stage(PARQUET_FIT, parquet_content(self._table, self.model))
        return self._with_unjudged(
            metadata, int(valid[fits.records[:, 0, record.STATUS] == record.TOO_FEW].sum())
        )

    def _save(self, save: Location | None) -> None:
        if save is not None:
            options = self.request.read.storage_options
            table = (
                GroupTable.load(open_saved(self.out, options)).table() if self._table is None else self._table
            )
            save_table(table, self.model, save, options, self.stored)


def _load(folder: Folder, fitter: GroupFitter) -> Lookup:
    names, records = split_records(pa.ipc.open_stream(folder.read(_FITS)).read_all(), fitter)
    return Lookup(as_arrow(names.column(0)), records)


class Counts(NamedTuple):
    groups: Ints
    rows: Ints
    """For each of `groups`, its valid rows and its outliers, as two rows."""
    gaps: Ints


def _by_group(groups: Ints, rows: Sequence[Any], gaps: Any) -> Counts:
    found, codes = np.unique(groups, return_inverse=True)
    return Counts(
        found, np.array([np.bincount(codes, own, len(found)) for own in rows], np.int64), np.asarray(gaps)
    )


def _store_counts(store: Store, run: Run, index: int, start: int, verdict: Any, table: Any) -> Sequence[str]:
    valid, file = ~verdict.missing, io.BytesIO()
    np.savez(file, *_by_group(verdict.groups[valid], [None, verdict.outlier[valid]], verdict.label_gaps))
    run.write(f"pieces/{start}.groups", file.getvalue())
    return store(run, index, start, verdict, table)


def _read_counts(run: Run, start: int) -> Counts:
    return Counts(*np.load(io.BytesIO(run.folder.read(f"pieces/{start}.groups"))).values())


def _add_counts(parts: list[Counts]) -> Counts:
    groups, rows, gaps = zip(*parts, strict=True)
    return _by_group(np.concatenate(groups), list(np.hstack(rows)), np.sum(gaps, axis=0))
