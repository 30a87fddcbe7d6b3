"""Files that hold the data between the pass that regroups it and the fits."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import dask

from .._stores.folder import Folder
from .._stores.locations import Location, shown
from .._stores.temporary import TemporaryFolder
from ..errors import InputError, RunError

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
