"""Change a growing output by one batch, so that a kill at any moment loses nothing.

All new files are staged in the work folder, and a record says that they are complete. Then they take their
places stage by stage. A rerun that finds the record does that again.
"""

import json
import os
from collections.abc import Iterable
from enum import IntEnum
from typing import Any

from ..._stores.commit import copy_files
from ..._stores.folder import Folder
from ..workspace import Run

_RECORD, _FOLDER = "changes.json", "changes"


class Stage(IntEnum):
    OPENING = 0
    """Metadata that claims an empty folder, or hides the steps that are about to be rewritten."""
    CONTENT = 1
    PUBLISHING = 2
    """What shows the batch to readers: its Parquet file, or the metadata of Zarr arrays."""
    RECORDING = 3
    """The history, and the output's own metadata."""


class Changes:
    """The changes for one batch. Creating it discards any that an interrupted run left half staged."""

    def __init__(self, run: Run) -> None:
        self.run, self._removals = run, list[str]()
        (run.folder / _FOLDER).remove()

    def folder(self, stage: Stage) -> Folder:
        return self.run.folder / f"{_FOLDER}/{stage.value}"

    def write(self, stage: Stage, name: str, content: Any) -> None:
        """Stage a file of the output. `content` is bytes, or a function that writes them to a file."""
        self.run.write(f"{_FOLDER}/{stage.value}/{name}", content)

    def remove(self, names: Iterable[str]) -> None:
        """Have these files of the output removed at the end. A name that ends in a slash is a folder."""
        self._removals += names

    def commit(self, out: Folder) -> None:
        """`out` is the output, or the run's staged one if that is to replace it as a whole."""
        record = {
            "stages": [sorted(self.folder(stage).files()) for stage in Stage],
            "removals": self._removals,
        }
        self.run.write(_RECORD, json.dumps({**record, "is_staged": out == self.run.staged}).encode())
        finish_changes(self.run, out)


def finish_changes(run: Run, out: Folder) -> None:
    """Carry out the recorded changes, if there are any."""
    if (record := run.recall(_RECORD)) is None:
        return
    out = run.staged if record["is_staged"] else out
    for stage, names in enumerate(record["stages"]):
        staged = run.folder / f"{_FOLDER}/{stage}"
        run.claim.check()
        if not out.is_local:
            copy_files(staged, out, names, run.claim)
            continue
        for name in filter(staged.has, names):
            os.makedirs(os.path.dirname(out.of(name)), exist_ok=True)
            os.replace(staged.of(name), out.of(name))
    for name in record["removals"]:
        _remove(out, name)
    run.folder.remove_files([_RECORD])


def _remove(out: Folder, name: str) -> None:
    if name.endswith("/"):
        return (out / name.rstrip("/")).remove()
    out.remove_files([name])
    while name := name.rpartition("/")[0]:
        (out / name).remove_if_empty()
