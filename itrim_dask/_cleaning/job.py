"""One run of `clean`: fit, flag and write, with whatever an interrupted run has left."""

import os
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from .._dask.cluster import active_client, check_visible
from .._estimators.access import document_of
from .._estimators.text import by_column
from .._estimators.with_noise import Fitted
from .._progress import Listener
from .._sources.base import TableDataset
from .._sources.categories import warn_unseen
from .._sources.opening import open_dataset
from .._stores.folder import Folder
from .._stores.locations import Location, extended
from .._stores.model_file import plain
from .._stores.output import FORMAT_VERSION
from .._stores.overlap import Footprint
from .._stores.quiet import quiet
from .._warning import warn
from ..errors import InputError, SourceChangedError
from .ledger import Ledger
from .outputs.base import Store
from .request import Request
from .scopes import open_scope
from .scopes.base import Judged, Scope
from .spreads import sample_size
from .tally import Tally, Unit, add_tallies
from .workspace import VERSION, Run, Workspace, digest

WORK_VERSION = "0.3.0"
"""The earliest release whose unfinished work this one uses. Raise it when receipts or checks change."""


class Result(NamedTuple):
    fitted: Fitted
    metadata: Mapping[str, Any]
    n_passes: int


@dataclass(frozen=True, repr=False)
class Job:
    source: Any
    out: Location
    stored: Footprint
    """Where the source is stored."""
    request: Request
    workspace: Workspace
    listener: Listener | None

    def run(self, save: Location | None) -> Result:
        """Do whatever is left to do, and publish the output."""
        workspace, request = self.workspace, self.request
        self.check_visibility()
        with open_dataset(self.source, replace(request.read, spill_dir=self.spill_dir())) as dataset:
            if request.parquet and not isinstance(dataset, TableDataset):
                raise parquet_refusal(self.stored.name)
            identity = dataset.identity()
            key = {**request.key(), "source": digest(identity), VERSION: WORK_VERSION}
            published = workspace.finish_commit(key)
            scope, run = open_scope(request, dataset, save), None
            if published and dataset.identity_proves_rows():
                result = Result(scope.recall(published["model"], self.out), published, 0)
            else:
                if published:  # it is the job's own output, but of rows that may be others by now
                    workspace.overwrite = True
                    workspace.discard()
                run, result = self._resume(scope, key, identity)
            if save is not None:
                scope.save(result.fitted, save, self.stored)
        if run is not None:
            workspace.commit(run, result.metadata)
        return result

    def check_visibility(self) -> None:
        """Raise unless the workers see the source and the work folder."""
        check_source_visible(self.source, self.stored)
        if self.workspace.folder.is_local:
            claim = self.workspace.claim
            check_visible({"the output's work folder": claim.folder.of(claim.file)})

    def _resume(self, scope: Scope, key: Mapping[str, Any], identity: str) -> tuple[Run, Result]:
        """Stage the output, with as much of an interrupted job's work as is sure to be of these rows."""
        run = self.workspace.begin(key)
        if not self.workspace.is_new and not scope.dataset.identity_proves_rows():
            run.forget_rows()  # flagging them all again shows whether the fit is of these rows
            try:
                return run, self.stage(run, scope, identity)
            except SourceChangedError:
                warn(
                    f"An interrupted job on {self.workspace.name} read other rows. "
                    "Its work is discarded, and this job starts afresh."
                )
            self.workspace.discard()
            run = self.workspace.begin(key)
        return run, self.stage(run, scope, identity)

    def stage(self, run: Run, scope: Scope, identity: str) -> Result:
        """Fit, flag and write, up to a complete output in the work folder."""
        ledger = Ledger(run, self.listener, self.location(run.folder / "checkpoint"))
        output = scope.output(ledger)
        fitted = scope.fit(ledger)

        judge_unit, entries, graph, reads_source = scope.write_pass(fitted, ledger)
        n_sampled = sample_size(len(scope.columns)) * self.request.is_fitted
        work = partial(_write_unit, judge_unit, output.store, n_sampled)
        tally = ledger.reduce("write", work, entries, graph, Tally.from_bytes, add_tallies)
        ledger.count_passes(reads_source and "write" in ledger.ran)
        if fitted.checksum not in (None, tally.checksum):
            raise self._changed("the fit and the write")

        metadata = self._metadata(scope, fitted, tally)
        metadata = scope.describe(metadata)
        metadata = output.finish(tally, metadata, scope.stage_fits(fitted, tally, ledger))
        is_unchanged = partial(self._is_unchanged, scope, identity)
        if not scope.verify_copy(fitted, tally, ledger, is_unchanged):
            raise self._changed("the flagging and the copy")
        return Result(fitted, metadata, ledger.n_passes)

    def _metadata(self, scope: Scope, fitted: Fitted, tally: Tally) -> dict[str, Any]:
        """Return the output's metadata, but for its layout."""
        request, reference = self.request, scope.judge(fitted).reference
        found = plain(tally.by_name(*scope.labels), non_finite=False)
        n_samples = tally.n_rows - tally.n_missing
        if not (n_samples or request.may_be_empty):
            warn_unseen(tally.unseen)
            gaps = by_column(found["missing_by_column"])
            raise InputError(
                f"There are no valid rows: all {tally.n_rows:,} rows of {self.stored.name} are missing a "
                "value that the model needs. "
                + (f"The gaps are in {gaps}." if gaps else "The model knows none of their keys or times.")
            )
        return {
            "format_version": FORMAT_VERSION,
            "source": self.stored.name,
            "model": document_of(fitted.model),
            "saved_model": request.is_fitted,
            "n_rows": tally.n_rows,
            "n_samples": n_samples,
            "n_missing": tally.n_missing,
            "n_vacant": tally.n_vacant,
            "n_kept": tally.n_kept,
            "n_outliers": tally.n_outliers,
            "n_unjudged": tally.n_unjudged,
            "outlier_fraction": tally.n_outliers / max(n_samples, 1),
            "far_fraction": fitted.far_fraction,
            "false_alarm_rate": reference.rate,
            "cutoff": float(reference.cutoff),
            "noise": reference.noise.kind,
            "noise_reason": reference.noise.why,
            "keep_missing": request.keep_missing,
            "narrow_columns": scope.narrow_columns(fitted, tally) if tally.sample else {},
            "unseen_levels": tally.unseen,
            "partitions": scope.dataset.partitions() if isinstance(scope.dataset, TableDataset) else [],
            "drop": request.contents.drop,
            "mask": request.contents.mask,
            **vars(request.gate),
            **found,
        }

    def spill_dir(self) -> str:
        """Workers can see the work folder, as they write there. Without any, a local disk is quicker."""
        parent, work = self.request.read.spill_dir, self.workspace.folder
        if parent is not None:
            is_url = "://" in os.fspath(parent)
            return self.workspace.spill_folder(parent if is_url else Folder.at(parent).path)
        if work.is_local or active_client() is not None:
            return self.workspace.spill_folder(self.location(work))
        folder = self.workspace.spill_folder(tempfile.gettempdir())
        os.mkdir(folder, 0o700)
        return folder

    def location(self, folder: Folder) -> str:
        """Return a path or URL for a folder on the output's file system."""
        return folder.path if folder.is_local else extended(self.out, self.workspace.out.path, folder.path)

    def _is_unchanged(self, scope: Scope, identity: str) -> bool:
        if not scope.dataset.identity_proves_rows():
            return False
        with quiet(), open_dataset(self.source, self.request.read) as dataset:  # opening has warned already
            return dataset.identity() == identity

    def _changed(self, between: str) -> SourceChangedError:
        return SourceChangedError(
            f"The source {self.stored.name} changed between {between}, so no output was written. "
            "Run the job again when nothing is rewriting its rows."
        )


def _write_unit(
    judge_unit: Callable[..., Judged], store: Store, n_sampled: int, unit: Unit, *reads: Any
) -> bytes:
    """Flag and store one unit. Return its receipt."""
    verdict, data, facts, sample = judge_unit(unit, *reads)
    if n_sampled:
        facts = {**facts, "sample": sample(unit.sampled(n_sampled)).T.tolist()}
    return Tally.of(verdict, unit, nullable=store(unit, verdict, data), **facts).to_bytes()


def parquet_refusal(source: str) -> InputError:
    return InputError(
        f"Only a table can be written as Parquet, and {source} holds arrays. "
        "Give an OUT that does not end in .parquet."
    )


def check_source_visible(source: object, stored: Footprint) -> None:
    """An open object may hold its rows in memory, so only a path is checked."""
    for place in stored.places[:1] if isinstance(source, str | os.PathLike) else ():
        if place.is_local and os.path.exists(place.path):
            check_visible({"the source": place.path})
