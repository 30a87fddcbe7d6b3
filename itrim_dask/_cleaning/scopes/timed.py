"""The scope of `--along` on a table. Series are judged where they lie whole and in order of time.

Each verdict then goes to the chunk of its row, and the usual pass writes them in the source's order.
"""

import json
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from dask.task_spec import TaskRef

from ..._checks.base import Faults
from ..._checks.judge import Judge, Verdict
from ..._kernels.block import Floats, Ints
from ..._series.groups.buckets import Bucket, Dealt, shelve
from ..._series.groups.fits import regroup
from ..._series.groups.keys import SEPARATOR, by_code, find
from ..._series.groups.portions import Portion, portions_of
from ..._series.groups.timed import TimedFitter
from ..._series.reference import Residuals, SeriesReference, marked_cells
from ..._series.spilling import Shelf
from ..._sources.arrays.times import STANDARD
from ..._sources.labels import LabelledBlock
from ..._warning import warn
from ...errors import InputError
from ..fits.groups import Lookup
from ..ledger import Ledger
from ..traces import named, traces_of, worst_traces
from .base import Judged, WritePass
from .groups import Groups, block_gaps, judged_groups

_VERDICTS = "verdicts"
EPOCH = "1970-01-01T00:00:00"
# If over this share of the rows have the time of the row before, several series have probably been mixed.
MANY_REPEATED = 0.3


class TimedGroups(Groups):
    @property
    def keep_missing(self) -> bool:
        """Without a target each column is a series of its own, whatever gaps the others have."""
        return self.request.keep_missing or not self.block_columns.has_target

    def write_pass(self, fitted: Any, ledger: Ledger) -> WritePass:
        request, judge = self.request, self.judge(fitted)
        fitter, key, graph = self._shared(fitted, judge, ledger)
        if self.time and self.time[1] != fitter.has_dates:
            kinds = ("numbers", "dates")
            raise InputError(
                f"The fits count time in {kinds[fitter.has_dates]}, but the column {request.along!r} holds "
                f"{kinds[self.time[1]]}. Convert it, or fit again."
            )
        if (portions := fitted.fits.portions) is None:
            rows = regroup(self.source, fitter, request.memory, ledger, context=request.context)
            ledger.count_passes("regroup" in ledger.ran)
            portions = portions_of(rows.buckets, rows.most_rows, ledger)
        starts = np.array([chunk.start for chunk in self.source.chunks])
        work = partial(_judge_portion, ledger, judge, fitter, starts)
        entries = [(number, portion, TaskRef(key)) for number, portion in enumerate(portions)]
        receipts = list(map(json.loads, ledger.run("judge", work, entries, graph)))
        dealt = [Dealt(*receipt["dealt"]) for receipt in receipts]
        self._traces = named(
            worst_traces(trace for receipt in receipts for trace in receipt["traces"]),
            lambda group: fitted.fits.names[group].as_py().replace(SEPARATOR, ", ") * bool(request.by),
            *self.labels,
            origin=fitter.time.origin or (EPOCH if fitter.has_dates else 0),
            calendar=STANDARD if fitter.has_dates else None,
        )
        self._repeated = sum(receipt["repeated"] for receipt in receipts)
        verdicts = Bucket.all(ledger.folder, fitter, dealt, _VERDICTS) if dealt else [None] * len(starts)
        collect = partial(_collect, judge.reference, ", ".join(request.by))
        found = self._chunk_pass(collect, TaskRef(key), graph=graph)
        return found._replace(
            entries=[(*entry, own) for entry, own in zip(found.entries, verdicts, strict=True)]
        )

    def describe(self, metadata: dict[str, Any]) -> dict[str, Any]:
        if (share := self._repeated / max(metadata["n_samples"], 1)) > MANY_REPEATED:
            warn(
                f"{share:.0%} of the rows share their {self.request.along!r} with another of their series. "
                "If they are of different sensors, name the columns that tell those apart in --by."
            )
        return super().describe({**metadata, "worst_series": self._traces})


def _judge_portion(
    shelf: Shelf,
    judge: Judge[SeriesReference],
    fitter: TimedFitter,
    starts: Ints,
    number: int,
    portion: Portion,
    fits: Lookup,
) -> bytes:
    """Shelve a line for each valid row, and one for each fault, by the chunks that begin at `starts`."""
    keys, values, borders, own = portion.read()
    groups = find(keys, fits.names)[0]
    series = np.repeat(groups, np.diff(borders))
    records = fits.records[groups]
    timeline = fitter.timeline(values, borders, records)
    cells, days, sources = values[: fitter.time_line], fitter.days(values), values[fitter.time_line + 1]
    firsts = np.flatnonzero(np.diff(judge.reference.columns.owner, prepend=-1))
    residuals = Residuals(
        list(cells),
        list(~np.isfinite(cells[firsts])),
        series < 0,
        timeline.fitted,
        timeline.deviates,
        lambda rows: fits.records[series[rows], 0],
        len(fitter.time.names),
        None if fits.habits is None else timeline,
        None if fits.habits is None else fits.habits[groups],
    )
    verdict = judge.verdict(residuals, 0)
    is_told = np.zeros(len(series), bool)
    is_told[own] = (~verdict.missing & (sources >= 0))[own]  # the rows of a job's context count from below 0
    faults = verdict.faults.take(is_told[verdict.faults.row])
    rows = np.append(np.flatnonzero(is_told & ~verdict.outlier), faults.row)
    n_sound, numbers = len(rows) - len(faults.row), sources[rows].astype(np.int64)
    order, chunks = by_code(np.searchsorted(starts, numbers, "right") - 1, len(starts))
    fault = pa.array(order - n_sound, mask=order < n_sound)
    columns = [numbers[order], verdict.score[rows[order]], verdict.kept[rows[order]]]
    columns += [pa.array(field).take(fault) for field in list(vars(faults).values())[1:]]
    dealt = shelve(shelf, _VERDICTS, number, columns, chunks)

    def read(group: int, column: int) -> tuple[Ints, Floats, Floats]:
        rows = np.flatnonzero(is_told & (series == group))
        return rows, days[rows], cells[firsts[column], rows]

    # A row that came twice is counted once by the checks, and so is no sign of a missing key.
    is_repeated = (
        is_told[1:] & (np.diff(series) == 0) & (np.diff(days) == 0) & (abs(np.diff(cells)) > 0).any(axis=0)
    )
    traces = [] if fits.habits is None else traces_of(faults, series[faults.row], read)
    return json.dumps({"dealt": dealt, "traces": traces, "repeated": int(is_repeated.sum())}).encode()


def _collect(
    reference: SeriesReference,
    label: str,
    block: LabelledBlock,
    start: int,
    fits: Lookup,
    lines: Bucket | None,
) -> Judged:
    """Put together the verdict on one chunk. A row that got no line is missing."""
    score, kept, missing = np.full(len(block), np.nan), np.zeros(len(block), bool), np.ones(len(block), bool)
    faults = Faults.joined([])
    if lines:
        table = lines.read()
        rows = table[0].to_numpy() - start
        score[rows], kept[rows], missing[rows] = table[1].to_numpy(), table[2].to_numpy(), False
        row, _, _, *others = (one.to_numpy() for one in table.filter(table[3].is_valid()).columns)
        faults = Faults.joined([Faults(row - start, *others)])
    gaps = marked_cells(block_gaps(reference.columns, block, bool(label)))
    verdict = Verdict(score > reference.cutoff, missing, kept, score, faults, gaps)
    return judged_groups(verdict, reference.columns, fits, label, block, start, find(block.keys, fits.names))
