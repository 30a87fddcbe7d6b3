"""Where regrouped data waits for its fits, and where a job that can resume notes its finished tasks."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import dask

from .._dask.cluster import check_visible
from .._dask.tasks import reduce_tasks
from .._progress import Listener, ProgressEvent
from .._sources.options import ReadOptions
from .._stores.folder import Folder
from .._stores.locations import Location, shown
from .._stores.temporary import TemporaryFolder
from ..errors import InputError, RunError

Entry = Sequence[Any]
Graph = Mapping[Any, Any]
# The stages of progress events, and the pass that each counts as.
PASSES = {"regroup": 1, "fit": 1, "write": 2, "assemble": 2}
_REMEDY = (
    "Choose a folder with room that every worker sees: spill_dir, or Dask's setting temporary-directory."
)


def temporary_folder(
    parent: Location | None = None, storage_options: Mapping[str, Any] | None = None
) -> TemporaryFolder:
    parent = parent or dask.config.get("temporary-directory", None)
    try:
        return TemporaryFolder(parent, storage_options)
    except OSError as error:
        place = shown(parent) if parent else "the temporary folder"
        raise InputError(f"Cannot regroup the data in {place}: {_reason(error)}. {_REMEDY}") from None


def write_temporary(temporary: TemporaryFolder, name: str, content: Any) -> None:
    """Not flushed to the disk, since nothing resumes from it."""
    folder = temporary.folder
    try:
        if folder.is_local:
            # Without truncating: two threads that compute one lazy result write the same bytes.
            with open(
                os.open(folder.of(name), os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666), "wb"
            ) as file:
                file.write(content)
        else:
            folder.write(name, bytes(content))
    except OSError as error:
        raise RunError(f"Cannot regroup the data in {folder.path}: {_reason(error)}. {_REMEDY}") from None


class Shelf(Protocol):
    """Picklable. `TemporaryShelf` is one, and the work folder of `clean` is the other."""

    @property
    def folder(self) -> Folder: ...

    def write(self, name: str, content: Any) -> None:
        """Write bytes, or a buffer of them."""

    def run(
        self, stage: str, work: Callable[..., bytes], entries: Sequence[Entry], graph: Graph
    ) -> list[bytes]:
        """The result of `work(*entry)` for each entry, from Dask's tasks or from an interrupted job's."""


@dataclass(frozen=True)
class TemporaryShelf:
    temporary: TemporaryFolder
    listener: Listener | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {"temporary": self.temporary, "listener": None}

    @property
    def folder(self) -> Folder:
        return self.temporary.folder

    def write(self, name: str, content: Any) -> None:
        write_temporary(self.temporary, name, content)

    def run(
        self, stage: str, work: Callable[..., bytes], entries: Sequence[Entry], graph: Graph
    ) -> list[bytes]:
        return run_all(stage, [(work, *entry) for entry in entries], graph, self.listener)


@contextmanager
def temporary_shelf(read: ReadOptions, listener: Listener | None) -> Iterator[TemporaryShelf]:
    temporary = temporary_folder(read.spill_dir, read.storage_options)
    try:
        if temporary.folder.is_local:
            check_visible({"the folder for regrouped data, which spill_dir chooses": temporary.folder.path})
        yield TemporaryShelf(temporary, listener)
    finally:
        temporary.close()


def run_all(stage: str, calls: Sequence[Entry], graph: Graph, listener: Listener | None) -> list[Any]:
    """The results of these calls, each a function and its arguments, from a task each."""

    def tick(done: int) -> None:
        if listener:
            listener(ProgressEvent(stage, PASSES[stage], done, len(calls)))

    if not calls:
        return []
    tick(0)
    return reduce_tasks(_listed, calls, _joined, graph=graph, on_done=tick if listener else None)


def _listed(function: Callable[..., Any], *arguments: Any) -> list[Any]:
    return [function(*arguments)]


def _joined(parts: list[list[Any]]) -> list[Any]:
    return [result for part in parts for result in part]


def read_ranges(
    folder: Folder, names: Sequence[str], starts: Sequence[int], stops: Sequence[int]
) -> Iterator[bytes]:
    """A range of bytes from each file. An object store gets the requests at once."""
    paths = [folder.of(name) for name in names]
    try:
        contents = (
            map(_read_local, paths, starts, stops)
            if folder.is_local
            else folder.fs.cat_ranges(paths, list(starts), list(stops))
        )
        for path, content, start, stop in zip(paths, contents, starts, stops, strict=True):
            if isinstance(content, Exception):
                raise content
            if len(content) != stop - start:
                raise RunError(f"The temporary file {path} is cut short. Remove its folder, and run again.")
            yield content
    except FileNotFoundError:
        raise RunError(f"A worker cannot find the regrouped data in {folder.path}. {_REMEDY}") from None


def _read_local(path: str, start: int, stop: int) -> bytes:
    with open(path, "rb") as file:
        file.seek(start)
        return file.read(stop - start)


def _reason(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno else type(error).__name__
