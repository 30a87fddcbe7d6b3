"""The work folder beside an output, where a job keeps all that a rerun needs.

    OUT.itrim-work/
      claims/        see `_stores.claims`
      job.json       what the run was started with, and its folder's name
      spill.json     where parsed CSV is
      run-…/         checkpoint/, fit.json, pieces/, output/ (staged), commit.json

A run's folder has a random name, so that a task which outlives its job cannot write into another run.
"""

import hashlib
import json
import os
import posixpath
import re
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import PurePosixPath
from typing import Any

from .._stores import commit
from .._stores.claims import Claim, claiming
from .._stores.folder import Folder
from .._stores.latency import together
from .._stores.locations import shown
from .._stores.output import read_metadata
from .._stores.overlap import Footprint
from .._warning import warn
from ..errors import InputError, SourceChangedError

SUFFIX = ".itrim-work"
VERSION = "itrim_dask version"
"""The entry of a job's key that only unfinished work must match: any release publishes a finished output."""
_JOB, _SPILL, _COMMIT = "job.json", "spill.json", "commit.json"
_SPILL_NAME = re.compile(r"itrim-spill-[0-9a-f]{32}")


def digest(document: object) -> str:
    return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()


def work_folder(out: Folder, name: str) -> Folder:
    if os.path.ismount(out.path) if out.is_local else "/" not in out.path and not hasattr(out.fs, "host"):
        raise InputError(
            f"{name} is the top of a bucket or a disk, and the job needs room beside its output. "
            "Name a folder inside it."
        )
    return Folder(out.fs, out.path + SUFFIX)


@dataclass(frozen=True)
class Run:
    """Where the tasks of one run write. Picklable."""

    folder: Folder
    claim: Claim
    separator: str
    """See `commit.free_separator`."""
    is_new: bool = False
    """Whether the run began in this job, which then need not ask the store for earlier work."""

    @property
    def staged(self) -> Folder:
        return self.folder / "output"

    def write(self, name: str, content: Any) -> None:
        """Write a whole file, unless the job has ended. Half-written files stay out of the output."""
        self.claim.check()
        self.folder.write(name, content, scratch=self.folder)

    def stage(self, name: str, content: bytes) -> None:
        self.write(f"output/{name}", content)

    def stage_all(self, files: Mapping[str, bytes]) -> None:
        """Stage files whose order does not matter."""
        together(self.folder.fs, *(partial(self.stage, *file) for file in files.items()))

    def forget_rows(self) -> None:
        """Remove all that was made from the rows but the fit."""
        self.claim.check()
        self.staged.remove()
        (self.folder / "pieces").remove()

    def recall(self, name: str) -> dict[str, Any] | None:
        return _read(self.folder, name)


@dataclass
class Workspace:
    """The work folder of a job that holds the claim."""

    out: Folder
    name: str
    folder: Folder
    claim: Claim
    overwrite: bool
    storage_options: Mapping[str, Any] | None = field(repr=False)
    source: Footprint = field(repr=False)

    def __post_init__(self) -> None:
        reads = (partial(_read, self.folder, name) for name in (_JOB, _SPILL))
        self._job, self._spill = (record or {} for record in together(self.folder.fs, *reads))
        self.is_new = False
        """Whether the run began in this job, and so holds no work of an interrupted one."""

    @property
    def run(self) -> Run | None:
        """The run that the work folder holds, if any."""
        if not re.fullmatch(r"run-[0-9a-f]{32}", str(self._job.get("run"))):
            return None
        return Run(self.folder / self._job["run"], self.claim, self._job["separator"], self.is_new)

    def _pending(self) -> dict[str, Any] | None:
        """The record of a commit that a job began and did not see through."""
        return self.run.recall(_COMMIT) if self.run else None

    def _earlier(self) -> dict[str, Any] | None:
        """The metadata of the complete output that is there now."""
        metadata = commit.earlier_output(
            self.out, self.name, also_ours=(self._pending() or {}).get("names", ())
        )
        return metadata if metadata and metadata.get("complete") is True else None

    def check_output(self) -> dict[str, Any] | None:
        """Fail if the job could not end by writing its output. Return the metadata of the one there now."""
        if (earlier := self._earlier()) and not self.overwrite and not self._pending():
            add = "Give --incremental to add to it, or" if earlier.get("incremental") else "Give"
            raise InputError(f"{self.name} already holds a complete output. {add} --overwrite to replace it.")
        if self.out.is_local and self.out.has() and not os.access(self.out.path, os.W_OK):
            raise InputError(
                f"{self.name} is read-only, so it is not replaced. Make it writable, or choose another path."
            )
        return earlier

    def check_replaceable(self) -> None:
        """Fail as `check_output` does, or if the source may be reading the output that is there now."""
        if (earlier := self.check_output()) and not self._pending():
            self.source.refuse_replacing(f"The output {self.name}", self.out, earlier, self.storage_options)

    def finish_commit(self, key: Mapping[str, Any], *, extends: bool = False) -> dict[str, Any] | None:
        """See an interrupted commit through. Gives the output's metadata if it is that of the job `key`."""
        run, pending = self.run, self._pending()
        if run is None or pending is None:
            return None
        ours, earlier = {**self._job["key"], VERSION: None} == {**key, VERSION: None}, self._earlier()
        if earlier is None:
            # Even for another job: the staged output may be the only whole one that is left.
            due = ours or pending["replaces"] is not None or not self.out.is_local
        else:
            # Someone may have put another output there since; nobody asked to overwrite that one.
            known = digest(earlier) in (pending["replaces"], pending["output"])
            due = known and (ours or not self.out.is_local or not run.staged.has(commit.READY))
        if due:
            commit.publish(run.staged, self.out, self.name, self.claim, pending["names"])
            metadata = read_metadata(self.out, self.name)
            if ours and digest(metadata) == pending["output"]:
                return metadata
        if not ours:
            self._warn_of_change(key)
        self.overwrite |= earlier is None and pending["replaces"] is None
        self.discard()
        if ours:
            self.check_output()
        elif not extends:  # a job that adds to the output needs no leave to replace it
            self.check_replaceable()
        return None

    def begin(self, key: Mapping[str, Any]) -> Run:
        """The interrupted run of the job `key`, or a new one."""
        if self.run is None or self._job["key"] != key:
            if self._has_progress():
                self._warn_of_change(key)
            choose = partial(commit.free_separator, self.out, parquet=key["format"] == "parquet")
            _, separator = together(self.out.fs, self.discard, choose)
            self._job = {"run": f"run-{uuid.uuid4().hex}", "separator": separator, "key": key}
            self.folder.write_json(_JOB, self._job)
            self.is_new = True
        assert self.run is not None
        if self.folder.is_local:
            os.makedirs(self.run.folder.path, exist_ok=True)
        return self.run

    def _warn_of_change(self, key: Mapping[str, Any]) -> None:
        before = self._job["key"]
        changed = sorted(name for name in {*key, *before} if key.get(name) != before.get(name))
        warn(
            f"An interrupted job on {self.name} had other parameters, another source or another release "
            f"(changed: {', '.join(changed)}). Its work is discarded, and this job starts afresh."
        )

    def commit(self, run: Run, metadata: Mapping[str, Any]) -> None:
        """Publish the staged output, whose metadata this is."""
        earlier, _, old, new = together(
            self.out.fs,
            self.check_output,
            partial(run.stage, commit.READY, b""),  # it means nothing without the record below
            partial(commit.members, self.out),
            partial(commit.members, run.staged),
        )
        names = sorted({*old, *new, commit.READY})
        record = {
            "output": digest(metadata),
            "replaces": digest(earlier) if earlier else None,
            "names": names,
        }
        run.write(_COMMIT, json.dumps(record).encode())
        commit.publish(run.staged, self.out, self.name, self.claim, names)

    def spill_folder(self, parent: str) -> str:
        """A new name in `parent` for temporary files, noted so that the next job can remove them."""
        if self._spill:
            self.clear_spill()
        location = posixpath.join(parent, f"itrim-spill-{uuid.uuid4().hex}")
        self._spill = {"location": shown(location)}
        self.folder.write_json(_SPILL, self._spill)
        return location

    def clear_spill(self) -> None:
        self.claim.check()
        location, self._spill = str(self._spill.get("location")), {}
        if _SPILL_NAME.fullmatch(name := posixpath.basename(location)):
            if posixpath.dirname(location).endswith(f"/{posixpath.basename(self.folder.path)}"):
                (self.folder / name).remove()  # the recorded URL lacks the credentials that OUT may carry
            with suppress(OSError, InputError):  # it may be on a store that only the earlier job could reach
                Folder.at(location, self.storage_options).remove()
        self.folder.remove_files([_SPILL])

    def _has_progress(self) -> bool:
        return self.run is not None and any(
            not name.endswith(".partial") and (name.endswith(".json") or (self.run.folder / name).names())
            for name in self.run.folder.names()
        )

    def discard(self) -> None:
        """Remove every run. A record of a commit goes last, so that a kill here leaves a rerun its answer."""
        _, folder = together(self.folder.fs, self.claim.check, self.folder.listed)
        if self.run and (run := folder / self._job["run"]).has(_COMMIT):
            run.remove_files([f"output/{commit.READY}"])
            together(run.fs, *((run / name).remove for name in run.names() if name != _COMMIT))
        folder.remove_files([_JOB])
        self._job = {}
        for name in folder.names():
            if name.startswith("run-"):
                (folder / name).remove()
            elif name.endswith(".partial"):
                folder.remove_files([name])

    def close(self, error: BaseException | None) -> None:
        """Remove what no rerun will need."""
        # Bad input ends the same command again, unless the fault lay in where the finished output goes.
        hopeless = isinstance(error, InputError) and self.is_new and not self._is_staged()
        is_over = error is None or hopeless or isinstance(error, SourceChangedError)
        if is_over or not self._has_progress():
            together(self.folder.fs, self.clear_spill, self.discard)
        else:
            self.clear_spill()

    def _is_staged(self) -> bool:
        return self.run is not None and read_metadata(self.run.staged, self.name) is not None


def _read(folder: Folder, name: str) -> dict[str, Any] | None:
    """A damaged record counts as none: the work that it stood for is done again."""
    try:
        return folder.read_json(name)
    except ValueError:
        return None


@contextmanager
def open_workspace(
    out: Folder,
    name: str,
    source: Footprint,
    *,
    overwrite: bool,
    storage_options: Mapping[str, Any] | None,
    extends: bool = False,
) -> Iterator[Workspace]:
    """Claim the output. After a success, or a failure that left nothing to resume, the folder goes.

    With `extends`, an output may be there already, and the caller must check it.
    """
    folder = work_folder(out, name)
    parents = map(str, PurePosixPath(folder.path).parents) if folder.is_local else ()
    created = [Folder(folder.fs, path) for path in parents if not os.path.exists(path)]
    try:
        with claiming(folder / "claims", name) as claim:
            workspace = Workspace(out, name, folder, claim, overwrite, storage_options, source)
            try:
                if not extends:
                    workspace.check_replaceable()
                yield workspace
            except BaseException as error:
                with suppress(Exception):
                    workspace.close(error)
                raise
            try:
                workspace.close(None)
            except Exception as error:
                cause = type(error).__name__
                warn(f"{name} is complete, but its work folder could not be removed ({cause}).")
    finally:
        for made in (folder, *created):
            made.remove_if_empty()
