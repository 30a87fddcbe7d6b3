"""`clean`: fit, flag every row, and write the result so that nothing is lost if the job dies."""

import os
from collections.abc import Sequence
from typing import Any

from .._dask.connection import connected
from .._progress import Listener, listening
from .._sources.opening import index_as_columns
from .._stores.folder import Folder
from .._stores.locations import Location, shown
from .._stores.overlap import Footprint, footprint, innermost, relation
from .._warning import warn
from ..errors import InputError
from .failures import explained
from .job import Job
from .request import Request, make_request, redactor
from .summary import CleanSummary, summarise
from .workspace import open_workspace, work_folder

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
    noise: str = "auto",
    false_alarm_rate: float | None = None,
    keep_missing: bool = False,
    max_outlier_fraction: float | None = None,
    max_missing_fraction: float | None = None,
    drop: bool = False,
    mask: bool = False,
    overwrite: bool = False,
    incremental: bool = False,
    accept: str | Sequence[str] = (),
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
        Apply this model, and fit nothing.
    save : path or URL
        Also write the model to this file.
    noise : "auto", "learned" or "gaussian"
        Judge rows by laws learned from the data, or by the Gaussian law of the fit. "auto" takes the
        second only where the sound rows follow it, and it misses no gross cell.
    false_alarm_rate : float
        The share of sound rows that may be flagged. The default is 0.001, or that of a given screen.
    keep_missing : bool
        Judge a row with gaps on the cells that it has. It is missing only if it has none.
    max_outlier_fraction, max_missing_fraction : float
        The quality gates. Over one, the output is still written and the summary's `passed` is False.
    drop : bool
        Write the data without outliers and missing rows.
    mask : bool
        Write the data with all its rows, and with nulls in place of the faulty cells.
    overwrite : bool
        Replace an earlier complete output.
    incremental : bool
        Handle only the batches of `source` that are new or have changed, and add those that pass to `out`.
    accept : name or names
        With `incremental`, publish these held batches, and take them as normal.
    progress : bool or callable
        True for a bar, or a callable that receives progress events.
    **keywords
        For series in time, `along` with `degree`, `periods` and `checks`. For a fit per group, `by`.
        `sigma` names the column of known uncertainties.
        The estimator's parameters (`alpha`, `memory`, `checkpoint`, ...), how to read the source
        (`storage_options`, `exclude`, `na_values`, `delimiter`, ...), and where to run (`scheduler`,
        `scheduler_file`, `workers`, `worker_memory`, `connect_timeout`).
    """
    with explained(redactor(keywords, source, out, model, save)):
        name = shown(out)
        keywords |= {"target": target, "features": features, "method": method, "model": model, "noise": noise}
        keywords |= {"false_alarm_rate": false_alarm_rate, "keep_missing": keep_missing}
        keywords |= {"max_outlier_fraction": max_outlier_fraction, "drop": drop}
        keywords |= {"max_missing_fraction": max_missing_fraction, "mask": mask}
        if accept and not incremental:
            raise InputError("--accept publishes a batch that --incremental has held. Add --incremental.")
        suffix = os.path.splitext(name.rstrip("/"))[1].lower()
        request = make_request(keywords, parquet=suffix == ".parquet")
        storage_options = request.read.storage_options
        source = index_as_columns(source, [*request.by, request.along])
        stored = footprint(source, storage_options)
        folder = _check_places(stored, out, request, save, model)
        if suffix in _OTHER_FORMATS:
            warn(
                f"{name} will be a Zarr group, whatever its name says. For Parquet, end the name in .parquet."
            )
        with (
            open_workspace(
                folder,
                name,
                stored,
                overwrite=overwrite,
                storage_options=storage_options,
                extends=incremental,
            ) as workspace,
            connected(request.cluster),
            listening(progress) as listener,
        ):
            job = Job(source, out, stored, request, workspace, listener)
            if incremental:
                from .nightly.run import run_night

                return run_night(job, keywords, [accept] if isinstance(accept, str) else accept or (), save)
            result = job.run(save)
    return summarise(name, result.metadata, result.fitted.model, result.n_passes, request.gate)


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
    others = request.side_outputs(source, save)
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
