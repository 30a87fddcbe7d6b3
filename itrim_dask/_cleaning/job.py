"""`clean`: fit, flag every row, and write the result so that nothing is lost if the job dies."""

import copy
import json
import numbers
import os
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from .._dask.cluster import active_client, check_visible
from .._dask.connection import connected
from .._estimators.loading import model_from_dict
from .._progress import Listener, ProgressEvent, listening
from .._sources.base import Dataset, Source, TableDataset
from .._sources.categories import warn_unseen
from .._sources.opening import open_dataset
from .._stores.folder import Folder
from .._stores.locations import Location, extended, shown
from .._stores.output import FINDINGS, FORMAT_VERSION
from .._stores.overlap import Footprint, footprint, innermost, relation
from .._stores.quiet import quiet
from .._version import __version__
from .._warning import warn
from ..errors import InputError, SourceChangedError
from .failures import explained
from .fitting import check_source_visible
from .flagging import Tally, Ticker, Writer, checksum, flag_rows
from .request import Request, make_request, redactor, side_outputs
from .summary import CleanSummary
from .workspace import Run, Workspace, digest, open_workspace, work_folder
from .zarr_writer import ZarrWriter

_FIT = "fit.json"
_OTHER_FORMATS = (".csv", ".tsv", ".gz", ".npy", ".nc", ".zip", ".pq", ".parq", ".json")


def clean(
    source: Any,
    out: Location,
    *,
    target: str | None = None,
    features: str | Sequence[str] | None = None,
    method: str | None = None,
    model: Any = None,
    save: Location | None = None,
    false_alarm_rate: float = 0.001,
    max_outlier_fraction: float | None = None,
    drop: bool = False,
    overwrite: bool = False,
    progress: bool | Listener | None = None,
    **keywords: Any,
) -> CleanSummary:
    """Flag the outliers and missing rows of `source`, and write the flags to `out`.

    The job can be killed at any moment: the same call resumes it, and an earlier output stays whole
    until the new one is complete.

    Parameters
    ----------
    source : path, URL, or an open Zarr array or group, xarray object or data frame
    out : path or URL
        A Zarr group is written, or a folder of Parquet files if the name ends in ".parquet".
    target, features : names of arrays or columns
        The default features are all the other numeric ones.
    method : "mean", "regression" or "covariance"
        The default is "regression" with a target, else "mean".
    model : path, URL or fitted estimator
        Apply this model in one pass, and fit nothing.
    save : path or URL
        Also write the model to this file.
    false_alarm_rate : float
        The share of clean, Gaussian rows that is flagged.
    max_outlier_fraction : float
        The quality gate. Over it, the output is still written and the summary's `passed` is False.
    drop : bool
        Write the data without outliers and missing rows.
    overwrite : bool
        Replace an earlier complete output.
    progress : bool or callable
        True for a bar, or a callable that receives progress events.
    **keywords
        The estimator's parameters (`alpha`, `memory`, `checkpoint`, ...), how to read the source
        (`storage_options`, `categories`, `sample_dim`, `delimiter`, ...), and where to run (`scheduler`,
        `scheduler_file`, `workers`, `worker_memory`, `connect_timeout`).
    """
    with explained(redactor(keywords, source, out, model, save)):
        _check_fractions(false_alarm_rate, max_outlier_fraction)
        request = make_request(method, features, target, model, keywords)
        storage_options = request.read.storage_options
        stored = footprint(source, storage_options)
        folder = _check_places(stored, out, request, save, model)
        name = shown(out)
        parquet = _is_parquet(name)
        with (
            open_workspace(
                folder, name, stored, overwrite=overwrite, storage_options=storage_options
            ) as workspace,
            connected(request.cluster),
            listening(progress) as listener,
        ):
            job = _Job(
                source,
                out,
                stored,
                request,
                workspace,
                float(false_alarm_rate),
                bool(drop),
                parquet,
                listener,
            )
            metadata = job.run(save)
    warn_unseen(metadata["unseen_levels"])
    worst = max(metadata["outlier_fraction"], metadata["far_fraction"] or 0)
    return CleanSummary(
        output=name,
        max_outlier_fraction=None if max_outlier_fraction is None else float(max_outlier_fraction),
        passed=max_outlier_fraction is None or bool(worst <= max_outlier_fraction),
        n_passes=job.n_passes,
        model=job.model,
        **{key: metadata[key] for key in FINDINGS},
    )


def _is_parquet(name: str) -> bool:
    suffix = os.path.splitext(name.rstrip("/"))[1].lower()
    if suffix in _OTHER_FORMATS:
        warn(f"{name} will be a Zarr group, whatever its name says. For Parquet, end the name in .parquet.")
    return suffix == ".parquet"


def _check_fractions(false_alarm_rate: Any, max_outlier_fraction: Any) -> None:
    if not (isinstance(false_alarm_rate, numbers.Real) and 0 < float(false_alarm_rate) < 1):
        raise InputError(f"false_alarm_rate must be above 0 and below 1, not {false_alarm_rate!r}.")
    limit = max_outlier_fraction
    if limit is not None and not (isinstance(limit, numbers.Real) and 0 <= float(limit) <= 1):
        raise InputError(f"max_outlier_fraction must be from 0 to 1 (0.05 is 5%), not {limit!r}.")


def _check_places(
    source: Footprint, out: Location, request: Request, save: Location | None, model: Any
) -> Folder:
    """The output's folder, once it is sure that the job writes over nothing that it reads or keeps."""
    storage_options, name = request.read.storage_options, shown(out)
    if not name.strip() or ("::" in name.rpartition("]")[2] and "://" in name):
        raise InputError(f"OUT must be the path or plain URL of a folder, not {name!r}.")
    folder = Folder.at(out, storage_options)
    source.refuse(f"The output {name}", folder)
    work = work_folder(folder, name)
    source.refuse(f"The work folder {work.path}", work)
    work.check_creatable(f"The output {name}")
    others = side_outputs(
        source, storage_options, save, None if request.fitted else request.estimator.checkpoint
    )
    if isinstance(model, str | os.PathLike):
        others[f"--model {shown(model)}"] = innermost(model, storage_options)
    if request.read.spill_dir is not None:
        what = f"--spill-dir {shown(request.read.spill_dir)}"
        others[what] = Folder.at(request.read.spill_dir, storage_options) / "itrim-spill"
        source.refuse(what, others[what])
    for what, place in others.items():
        if how := relation(place, folder) or relation(place, work):
            raise InputError(
                f"{what} {how} the output {name}, which is replaced as a whole. Choose another path."
            )
    return folder


@dataclass(repr=False)
class _Job:
    source: Any
    out: Location
    stored: Footprint
    request: Request
    workspace: Workspace
    false_alarm_rate: float
    drop: bool
    parquet: bool
    listener: Listener | None

    def __post_init__(self) -> None:
        self.model = self.request.estimator
        self.n_passes = 0
        self.far_fraction: float | None = None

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
                    self.model = model_from_dict(metadata["model"])
                    self._save(save)
                    return metadata
                workspace.overwrite = True  # the job's own output, of rows that may be others by now
                workspace.discard()
            run, metadata = self._resume(key, dataset, identity)
        self._save(save)
        workspace.commit(run, metadata)
        return metadata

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
        return {
            **self.request.key(),
            "source": digest(identity),
            "format": "parquet" if self.parquet else "zarr",
            "false_alarm_rate": self.false_alarm_rate,
            "drop": self.drop,
            "itrim_dask version": __version__,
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
        writer = self._writer(run, dataset, source)
        self.n_passes = source.setup_passes
        expected = None if self.request.fitted else self._fit(run, source, identity)
        scorer = self.model._scorer(self.false_alarm_rate)
        tally, read = flag_rows(run, source, scorer, writer, self._ticker("write"))
        self.n_passes += read
        if expected is not None and tally.checksum != expected:
            raise self._changed("the fit and the write")
        if tally.n_missing == tally.n_rows:
            warn_unseen(tally.unseen)
            raise InputError(
                f"There are no valid rows: all {tally.n_rows:,} rows of {self.stored.name} are missing "
                "a value that the model needs. Check the source."
            )
        metadata = writer.finish(tally, self._metadata(tally, scorer.cutoff), self._ticker("assemble"))
        if writer.rereads:
            self.n_passes += 1
            # Appended rows change the identity too, so only the rows themselves can tell.
            if not dataset.identity_proves_rows() or self._identity_now() != identity:
                self.n_passes += 1
                if checksum(source, tally.checksum_version) != tally.checksum:
                    raise self._changed("the flagging and the copy")
        return metadata

    def _writer(self, run: Run, dataset: Dataset, source: Source) -> Writer:
        if not self.parquet:
            return ZarrWriter(run, dataset, source, drop=self.drop)
        from .parquet_writer import ParquetWriter

        assert isinstance(dataset, TableDataset)
        return ParquetWriter(run, dataset, source, drop=self.drop)

    def _fit(self, run: Run, source: Source, identity: str) -> int:
        """Fit the model, or recall the fit of an interrupted job. Returns the checksum of what it read."""
        if done := run.recall(_FIT):
            self.model, self.far_fraction = model_from_dict(done["model"]), done["far_fraction"]
            return int(done["checksum"])
        model, given = self.model, self.model.checkpoint
        model.set_params(
            progress=self.listener, checkpoint=given or self._location(run.folder / "checkpoint")
        )
        model._fit_source(source, identity=identity, keep_checkpoint=given is None)
        model.set_params(progress=None, checkpoint=given)
        self.n_passes, self.far_fraction = model.n_passes_, model._far_fraction
        done = {"model": model._to_dict(), "checksum": model._checksum, "far_fraction": self.far_fraction}
        run.write(_FIT, json.dumps({**done, "checksum_version": model._checksum_version}).encode())
        return int(model._checksum)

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

    def _metadata(self, tally: Tally, cutoff: float) -> dict[str, Any]:
        n_samples = tally.n_rows - tally.n_missing
        return {
            "format_version": FORMAT_VERSION,
            "source": self.stored.name,
            "model": self.model._to_dict(),
            "n_rows": tally.n_rows,
            "n_samples": n_samples,
            "n_missing": tally.n_missing,
            "n_kept": tally.n_kept,
            "n_outliers": tally.n_outliers,
            "outlier_fraction": tally.n_outliers / n_samples,
            "far_fraction": self.far_fraction,
            "false_alarm_rate": self.false_alarm_rate,
            "cutoff": float(cutoff),
            "unseen_levels": tally.unseen,
            "drop": self.drop,
        }
