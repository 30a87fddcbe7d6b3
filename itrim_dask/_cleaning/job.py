"""One run of `clean`: fit, flag and write, with whatever an interrupted run left."""

import copy
import json
import os
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from .._dask.cluster import active_client, check_visible
from .._estimators.access import document_of, judge_of, method_of
from .._estimators.loading import model_from_dict
from .._estimators.model import FALSE_ALARM_RATE
from .._estimators.text import by_column
from .._estimators.with_noise import Fitted, fit_with_noise
from .._noise.columns import column_names
from .._noise.judge import Judge
from .._progress import Listener, ProgressEvent
from .._sources.base import Dataset, Source, TableDataset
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
from .flagging import Contents, Ticker, Writer, checksum, flag_rows
from .outputs.zarr import ZarrWriter
from .request import Request
from .tally import Tally
from .workspace import Run, Workspace, digest

_FIT = "fit.json"
WORK_VERSION = "0.1.0"
"""The earliest release whose interrupted jobs this one can finish. Raise it when the work folder changes."""


@dataclass(repr=False)
class Job:
    source: Any
    out: Location
    stored: Footprint
    request: Request
    workspace: Workspace
    false_alarm_rate: float | None
    keep_missing: bool
    contents: Contents
    parquet: bool
    listener: Listener | None

    def __post_init__(self) -> None:
        self.model = self.request.estimator
        self.n_passes = 0
        if self.request.fitted:
            self._judge()  # refuses now what the model cannot do

    def run(self, save: Location | None) -> Mapping[str, Any]:
        """Do whatever is left to do. Returns the output's metadata."""
        workspace, read = self.workspace, self.request.read
        check_source_visible(self.source, self.stored)
        if workspace.folder.is_local:
            check_visible({"the output's work folder": workspace.claim.folder.of(workspace.claim.file)})
        with open_dataset(self.source, replace(read, spill_dir=self._spill_dir())) as dataset:
            if self.parquet and not isinstance(dataset, TableDataset):
                raise InputError(
                    f"Only a table can be written as Parquet, and {self.stored.name} holds arrays. "
                    "Give an OUT that does not end in .parquet."
                )
            identity = dataset.identity()
            key = self._key(identity)
            if metadata := workspace.finish_commit(key):
                if dataset.identity_proves_rows():
                    self._adopt(metadata)
                    self._save(save)
                    return metadata
                workspace.overwrite = True  # the job's own output, of rows that may be others by now
                workspace.discard()
            run, metadata = self._resume(key, dataset, identity)
        self._save(save)
        workspace.commit(run, metadata)
        return metadata

    def _adopt(self, metadata: Mapping[str, Any]) -> None:
        """Take the model from the output, which an interrupted job had all but published."""
        self.model = model_from_dict(metadata["model"])

    def _resume(self, key: Mapping[str, Any], dataset: Dataset, identity: str) -> tuple[Run, dict[str, Any]]:
        """Stage the output, with as much of an interrupted job's work as is sure to be of these rows."""
        source, unfitted = self.request.select(dataset), copy.copy(self.model)
        run = self.workspace.begin(key)
        if not self.workspace.is_new and not dataset.identity_proves_rows():
            run.forget_rows()  # flagging them all again shows whether the fit is of these rows
            try:
                return run, self._stage(run, dataset, source, identity)
            except SourceChangedError:
                warn(
                    f"An interrupted job on {self.workspace.name} read other rows. "
                    "Its work is discarded, and this job starts afresh."
                )
            self.workspace.discard()
            self.model, run = unfitted, self.workspace.begin(key)
        return run, self._stage(run, dataset, source, identity)

    def _key(self, identity: str) -> dict[str, Any]:
        """All that the output depends on. A choice that was not made is left out, so that a job resumes
        under a release that has more of them."""
        own_cutoff = self.false_alarm_rate and getattr(self.model, "contamination", None)
        choices = {"mask": self.contents.mask, "keep_missing": self.keep_missing, "rate given": own_cutoff}
        return {
            **self.request.key(),
            "source": digest(identity),
            "format": "parquet" if self.parquet else "zarr",
            "false_alarm_rate": self._judge().rate
            if self.request.fitted
            else self.false_alarm_rate or FALSE_ALARM_RATE,
            "drop": self.contents.drop,
            **{name: True for name, given in choices.items() if given},
            "itrim_dask version": WORK_VERSION,
        }

    def _spill_dir(self) -> str:
        """Workers can see the work folder, as they write there. Without any, a local disk is quicker."""
        parent, work = self.request.read.spill_dir, self.workspace.folder
        if parent is not None:
            is_url = "://" in os.fspath(parent)
            return self.workspace.spill_folder(parent if is_url else Folder.at(parent).path)
        if work.is_local or active_client() is not None:
            return self.workspace.spill_folder(self._location(work))
        folder = self.workspace.spill_folder(tempfile.gettempdir())
        os.mkdir(folder, 0o700)
        return folder

    def _location(self, folder: Folder) -> str:
        """A path or URL for a folder on the output's file system."""
        return folder.path if folder.is_local else extended(self.out, self.workspace.out.path, folder.path)

    def _save(self, save: Location | None) -> None:
        if save is not None:
            self.model.save(save, storage_options=self.request.read.storage_options)

    def _stage(self, run: Run, dataset: Dataset, source: Source, identity: str) -> dict[str, Any]:
        """Fit, flag and write, up to a complete output in the work folder."""
        names = column_names(source.schema, method_of(self.model) == "regression")
        names += [source.schema.sigma] if source.schema.sigma else []  # it may have gaps
        writer = self._writer(run, dataset, source, names)
        self.n_passes = source.setup_passes
        fitted = Fitted(self.model) if self.request.fitted else self._fit(run, dataset, source, identity)
        self.model = fitted.model
        return self._write(run, dataset, source, identity, names, writer, fitted)

    def _write(
        self,
        run: Run,
        dataset: Dataset,
        source: Source,
        identity: str,
        names: Sequence[str],
        writer: Writer,
        fitted: Fitted,
    ) -> dict[str, Any]:
        judge, version = self._judge(), fitted.checksum_version
        tally, read = flag_rows(run, source, judge, writer, version, self._ticker("write"))
        self.n_passes += read
        if fitted.checksum not in (None, tally.checksum):
            raise self._changed("the fit and the write")
        metadata = self._findings(tally, names, fitted.far_fraction)
        metadata = writer.finish(tally, metadata, self._ticker("assemble"))
        if writer.rereads:
            self.n_passes += 1
            # Appended rows change the identity too, so only the rows themselves can tell.
            if not dataset.identity_proves_rows() or self._identity_now() != identity:
                self.n_passes += 1
                if checksum(source, judge, version) != tally.checksum:
                    raise self._changed("the flagging and the copy")
        return metadata

    def _findings(self, tally: Tally, names: Sequence[str], far_fraction: float | None) -> dict[str, Any]:
        """The output's metadata, but for its layout."""
        found = plain(tally.by_name(names), non_finite=False)
        if tally.n_missing == tally.n_rows:
            warn_unseen(tally.unseen)
            raise InputError(
                f"There are no valid rows: all {tally.n_rows:,} rows of {self.stored.name} are missing "
                f"a value that the model needs. The gaps are in {by_column(found['missing_by_column'])}."
            )
        return {**self._metadata(tally, self._judge(), far_fraction), **found}

    def _judge(self) -> Judge:
        return judge_of(self.model, self.false_alarm_rate, self.request.noise, self.keep_missing)

    def _writer(self, run: Run, dataset: Dataset, source: Source, names: Sequence[str]) -> Writer:
        if not self.parquet:
            return ZarrWriter(run, dataset, source, names, self.contents)
        from .outputs.parquet import ParquetWriter

        assert isinstance(dataset, TableDataset)
        return ParquetWriter(run, dataset, source, names, self.contents)

    def _fit(self, run: Run, dataset: Dataset, source: Source, identity: str) -> Fitted:
        """Fit the model, or recall the fit of an interrupted job if it can be shown to be of these rows."""
        done = run.recall(_FIT)
        if done and (done["checksum"] is not None or dataset.identity_proves_rows()):
            model, version = model_from_dict(done["model"]), done.get("checksum_version", 1)
            return Fitted(model, done["checksum"], version, done["far_fraction"])
        model, given = self.model, self.model.checkpoint
        model.set_params(
            progress=self.listener, checkpoint=given or self._location(run.folder / "checkpoint")
        )
        fitted = fit_with_noise(
            model,
            source,
            self.request.noise,
            keep_missing=self.keep_missing,
            or_auto=self.request.or_auto,
            identity=identity,
            keep_checkpoint=given is None,
        )
        model.set_params(progress=None, checkpoint=given)
        self.n_passes = fitted.model.n_passes_
        run.write(_FIT, json.dumps({**vars(fitted), "model": document_of(fitted.model)}).encode())
        return fitted

    def _ticker(self, stage: str) -> Ticker:
        listener, number = self.listener, self.n_passes + (stage == "write")
        return lambda done, total: listener(ProgressEvent(stage, number, done, total)) if listener else None

    def _identity_now(self) -> str:
        with quiet(), open_dataset(self.source, self.request.read) as dataset:  # opening has warned already
            return dataset.identity()

    def _changed(self, between: str) -> SourceChangedError:
        return SourceChangedError(
            f"The source {self.stored.name} changed between {between}, so no output was written. "
            "Run the job again when nothing is rewriting its rows."
        )

    def _metadata(self, tally: Tally, judge: Judge, far_fraction: float | None) -> dict[str, Any]:
        n_samples = tally.n_rows - tally.n_missing
        return {
            "format_version": FORMAT_VERSION,
            "source": self.stored.name,
            "model": document_of(self.model),
            "n_rows": tally.n_rows,
            "n_samples": n_samples,
            "n_missing": tally.n_missing,
            "n_kept": tally.n_kept,
            "n_outliers": tally.n_outliers,
            "outlier_fraction": tally.n_outliers / n_samples,
            "far_fraction": far_fraction,
            "false_alarm_rate": judge.rate,
            "cutoff": float(judge.cutoff),
            "noise": judge.noise.kind,
            "noise_reason": judge.noise.why,
            "keep_missing": self.keep_missing,
            "unseen_levels": tally.unseen,
            "drop": self.contents.drop,
            "mask": self.contents.mask,
        }


def check_source_visible(source: object, stored: Footprint) -> None:
    """An open object may hold its rows in memory, so only a path is checked."""
    for place in stored.places[:1] if isinstance(source, str | os.PathLike) else ():
        if place.is_local and os.path.exists(place.path):
            check_visible({"the source": place.path})
