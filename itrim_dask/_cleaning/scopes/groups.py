"""The scope of `--by`: a fit for each group, and then the usual pass over the rows in their own order."""

import uuid
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dask.task_spec import Task, TaskRef

from ..._checks.judge import Judge
from ..._kernels.block import Floats, Ints
from ..._kernels.checksum import block_checksum
from ..._noise.columns import Columns
from ..._series.groups.buckets import serialized, split_records, with_records
from ..._series.groups.keys import SEPARATOR, find
from ..._series.groups.rows import GroupFitter
from ..._series.reference import Residuals, SeriesReference
from ..._series.spilling import Shelf
from ..._sources.arrow_values import as_arrow
from ..._sources.base import Dataset
from ..._sources.categories import MOST_UNSEEN, OTHER_LEVELS
from ..._sources.labels import LabelledBlock
from ..._stores.folder import Folder
from ..._stores.locations import Location
from ..._stores.output import FIT, PARQUET_FIT
from ..._stores.overlap import Footprint
from ..fits.description import COUNTS
from ..fits.groups import GroupTable, fitter_of, save_table, select, stored_columns
from ..fits.saved import open_saved, parquet_content
from ..fits.zarr_table import stage_table
from ..ledger import Ledger
from ..outputs.base import Staged
from ..request import Request
from ..tally import Tally, count_by_group
from .base import Judged, RowScope, WritePass
from .series import SeriesFitted, SeriesScope

_FITS = "fits.spill"


class Groups(SeriesScope, RowScope):
    def __init__(self, request: Request, dataset: Dataset) -> None:
        source = select(dataset, request)
        super().__init__(request, dataset, source, source.schema.target is not None)
        self.block_columns = Columns.of(source.schema, source.schema.target is not None)
        self._counts: dict[str, Ints] = {}
        """Each group's valid rows and outliers in this source, once the job has flagged it."""

    def fit(self, shelf: Shelf) -> SeriesFitted:
        if saved := self.request.saved:
            table, checksum, far = GroupTable.load(saved), None, None
        else:
            table, checksum, far = GroupTable.fit(self.source, self.request, shelf)
        shelf.count_passes(self.source.setup_passes + ("regroup" in shelf.ran))
        return SeriesFitted(table.description, checksum, far_fraction=far, fits=table)

    def write_pass(self, fitted: Any, ledger: Ledger) -> WritePass:
        judge, table, key = self.judge(fitted), fitted.fits, f"itrim-fits-{uuid.uuid4().hex}"
        fitter = fitter_of(fitted.model, judge.reference.noise.fitter, self.request.keep_missing)
        # Through a file and a task of their own, the fits travel to each worker once.
        ledger.write(_FITS, serialized(with_records(pa.table({"name": table.names}), table.records)))
        work = partial(_judge_block, judge, fitter, ", ".join(self.request.by))
        return self._chunk_pass(work, TaskRef(key), graph={key: Task(key, _load, ledger.folder, fitter)})

    def stage_fits(self, fitted: Any, tally: Tally, ledger: Ledger) -> Staged:
        groups, *counts = tally.by_group
        for name, own in zip(COUNTS, counts, strict=True):
            self._counts[name] = np.bincount(groups, own, len(fitted.fits.names)).astype(np.int64)
        table = fitted.fits.table(**self._counts)
        if not self.request.parquet:
            return stage_table(table, fitted.model, ledger.own, f"{FIT}/")
        ledger.own.stage(PARQUET_FIT, parquet_content(table, fitted.model))
        return Staged()

    def recall(self, document: Mapping[str, Any], out: Location) -> SeriesFitted:
        saved = open_saved(out, self.request.read.storage_options)
        table, counts = GroupTable.load(saved), stored_columns(saved, COUNTS)
        self._counts = {name: counts[name].to_numpy() for name in COUNTS}
        return SeriesFitted(table.description, fits=table)

    def save(self, fitted: Any, location: Location, source: Footprint) -> None:
        table = fitted.fits.table(**self._counts)
        save_table(table, fitted.model, location, self.request.read.storage_options, source)


class _Lookup(NamedTuple):
    names: pa.Array
    records: Floats


def _load(folder: Folder, fitter: GroupFitter) -> _Lookup:
    names, records = split_records(pa.ipc.open_stream(folder.read(_FITS)).read_all(), fitter)
    return _Lookup(as_arrow(names.column(0)), records)


def _judge_block(
    judge: Judge[SeriesReference],
    fitter: GroupFitter,
    label: str,
    block: LabelledBlock,
    start: int,
    fits: _Lookup,
) -> Judged:
    """Judge each row by the fit of its group. A group without a fit counts as an unseen level of `label`."""
    groups, unknown, rows = find(block.keys, fits.names)
    fitted, deviates = fitter.judge_rows(fitter.values(block, start)[0], groups, fits.records)
    values, gaps = list(np.asarray(block.x).T), list(judge.reference.columns.absent(block.x).T)
    if block.y is not None:
        values, gaps = [*values, block.y], [*gaps, ~np.isfinite(block.y)]
    gaps += [key.is_null().to_numpy() for key in block.keys.columns]
    gaps += [] if block.sigma is None else [~np.isfinite(block.sigma)]
    residuals = Residuals(
        values, gaps, groups < 0, fitted, deviates, lambda rows: fits.records[groups[rows], 0]
    )
    verdict = judge.verdict(residuals, start)
    valid = ~verdict.missing
    facts = {"checksum": block_checksum(block, start), "unseen": {label: _unseen(unknown, rows)}}
    return Judged(
        verdict, None, {**facts, "by_group": count_by_group(groups[valid], None, verdict.outlier[valid])}
    )


def _unseen(names: pa.Array, rows: Ints) -> dict[str, int]:
    """Count the rows of the first few groups by name, and those of the others together."""
    first = pc.sort_indices(names).to_numpy()[:MOST_UNSEEN]
    listed = zip(names.take(first).to_pylist(), rows[first].tolist(), strict=True)
    unseen = {name.replace(SEPARATOR, ", "): count for name, count in listed}
    return unseen | ({OTHER_LEVELS: int(rows.sum() - rows[first].sum())} if len(names) > len(first) else {})
