"""The scope of `--by`: a fit for each group, and then the usual pass over the rows in their own order."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dask.task_spec import TaskRef

from ..._checks.judge import Judge, Verdict
from ..._kernels.block import Floats, Ints, Mask
from ..._kernels.checksum import block_checksum
from ..._noise.columns import Columns
from ..._series.groups.keys import SEPARATOR, find
from ..._series.groups.rows import GroupFitter
from ..._series.reference import Residuals, SeriesReference
from ..._series.spilling import Graph, Shelf
from ..._sources.base import Dataset
from ..._sources.categories import MOST_UNSEEN, OTHER_LEVELS
from ..._sources.labels import LabelledBlock
from ..._stores.locations import Location
from ..._stores.output import FIT, PARQUET_FIT
from ..._stores.overlap import Footprint
from ..fits.description import COUNTS
from ..fits.groups import GroupTable, Lookup, fitter_of, save_table, select, shared, stored_columns
from ..fits.saved import open_saved, parquet_content
from ..fits.zarr_table import stage_table
from ..ledger import Ledger
from ..outputs.base import Staged
from ..request import Request
from ..spreads import cells_at, series_lines
from ..tally import Tally, count_by_group
from .base import Judged, RowScope, WritePass
from .series import SeriesFitted, SeriesScope


class Groups(SeriesScope, RowScope):
    def __init__(self, request: Request, dataset: Dataset) -> None:
        source = select(dataset, request)
        super().__init__(request, dataset, source, source.schema.target is not None)
        self.block_columns = Columns.of(source.schema, source.schema.target is not None)
        assert request.grouping
        self.time = request.grouping.timing(dataset, source, request.degree, request.periods)
        self._counts: dict[str, Ints] = {}
        """Each group's valid rows and outliers in this source, once the job has flagged it."""

    def fit(self, shelf: Shelf) -> SeriesFitted:
        if saved := self.request.saved:
            table, checksum, far = GroupTable.load(saved), None, None
        else:
            table, checksum, far = GroupTable.fit(self.source, self.request, shelf, self.time)
        shelf.count_passes(self.source.setup_passes + ("regroup" in shelf.ran))
        return SeriesFitted(table.description, checksum, far_fraction=far, fits=table)

    def write_pass(self, fitted: Any, ledger: Ledger) -> WritePass:
        judge = self.judge(fitted)
        fitter, key, graph = self._shared(fitted, judge, ledger)
        work = partial(_judge_block, judge, fitter, ", ".join(self.request.by))
        return self._chunk_pass(work, TaskRef(key), graph=graph)

    def _shared(self, fitted: Any, judge: Judge[SeriesReference], ledger: Ledger) -> tuple[Any, str, Graph]:
        """Return the fitter whose deviates the judge takes, and the key and the task of the fits."""
        fitter, table = fitter_of(fitted.model, judge.reference.noise.fitter, self.keep_missing), fitted.fits
        return fitter, *shared(ledger, "fits", Lookup(table.names, table.records, table.habits))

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


def _judge_block(
    judge: Judge[SeriesReference],
    fitter: GroupFitter,
    label: str,
    block: LabelledBlock,
    start: int,
    fits: Lookup,
) -> Judged:
    """Judge each row by the fit of its group. A group without a fit counts as an unseen level of `label`."""
    found = find(block.keys, fits.names)
    groups, gaps = found[0], block_gaps(judge.reference.columns, block)
    fitted, deviates = fitter.judge_rows(fitter.values(block, start)[0], groups, fits.records)
    values = [*np.asarray(block.x).T, *([] if block.y is None else [block.y])]
    residuals = Residuals(
        values, gaps, groups < 0, fitted, deviates, lambda rows: fits.records.take(groups[rows], axis=0)[:, 0]
    )
    return judged_groups(
        judge.verdict(residuals, start), judge.reference.columns, fits, label, block, start, found
    )


def block_gaps(columns: Columns, block: LabelledBlock, has_keys: bool = True) -> list[Mask]:
    """Mark the gaps of each named column."""
    target = [] if block.y is None else [~np.isfinite(block.y)]
    keys = [key.is_null().to_numpy() for key in block.keys.columns if has_keys]
    others = [~np.isfinite(one) for one in (block.time, block.sigma) if one is not None]
    return [*columns.absent(block.x).T, *target, *keys, *others]


def judged_groups(
    verdict: Verdict,
    columns: Columns,
    fits: Lookup,
    label: str,
    block: LabelledBlock,
    start: int,
    found: tuple[Ints, pa.Array, Ints],
) -> Judged:
    """Add the facts for the tally to a verdict. `found` is what `find` gave for the block's keys."""
    (groups, unknown, rows), valid = found, ~verdict.missing
    facts = {"checksum": block_checksum(block, start), "unseen": {label: _unseen(unknown, rows)}}
    by_group = count_by_group(groups[valid], None, verdict.outlier[valid])

    def sample(rows: Ints) -> Floats:
        rows = rows[groups[rows] >= 0]
        cells, sigma = cells_at(columns, block, rows), 1 if block.sigma is None else block.sigma[rows]
        return series_lines(columns, cells, sigma, groups[rows], fits.records[groups[rows]])

    return Judged(verdict, None, {**facts, "by_group": by_group}, sample)


def _unseen(names: pa.Array, rows: Ints) -> dict[str, int]:
    """Count the rows of the first few groups by name, and those of the others together."""
    first = pc.sort_indices(names).to_numpy()[:MOST_UNSEEN]
    listed = zip(names.take(first).to_pylist(), rows[first].tolist(), strict=True)
    unseen = {name.replace(SEPARATOR, ", "): count for name, count in listed}
    return unseen | ({OTHER_LEVELS: int(rows.sum() - rows[first].sum())} if len(names) > len(first) else {})
