"""A temporary folder of Parquet files, which holds a parsed CSV file between passes."""

import hashlib
import os
import posixpath
import re
import socket
import tempfile
import uuid
import weakref
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import fsspec
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
from fsspec.implementations.local import LocalFileSystem

from ...._stores.locations import resolve, shown
from ....errors import InputError, RunError
from ...options import ReadOptions
from ..row_groups import File, Shape

_WHEN_ABSENT = (
    "It holds parsed CSV rows, which every worker must be able to read. "
    "Pass --spill-dir with a shared folder or a URL."
)
_FILE_NAME = re.compile(r"[0-9a-f]{32}\.parquet")

_in_use: set[str] = set()
"""The names of this process's spills."""


class Spill:
    """Its name tells which process made it, so that the next one can remove it after a kill."""

    def __init__(self, options: ReadOptions) -> None:
        parent = options.spill_dir or tempfile.gettempdir()
        self._name = shown(parent)
        self._fs, path = resolve(parent, options.storage_options)
        prefix = f"itrim-spill-{_scope()}-"
        _clear_abandoned(self._fs, path, prefix)
        name = f"{prefix}{os.getpid()}-{uuid.uuid4().hex}"
        self._folder = posixpath.join(path, name)
        _in_use.add(name)
        try:
            if isinstance(self._fs, LocalFileSystem):
                # In the machine's shared temporary folder, other users must not see the rows.
                os.makedirs(self._folder, mode=0o777 if options.spill_dir else 0o700)
            else:
                self._fs.makedirs(self._folder, exist_ok=True)
        except OSError as error:
            raise InputError(self._cannot_write(error)) from None
        self.close = weakref.finalize(self, _remove, self._fs, self._folder, os.getpid())

    def write(self, table: pa.Table) -> File:
        path = f"{self._folder}/{uuid.uuid4().hex}.parquet"
        table = pa.table(table.columns, pa.schema(field.with_nullable(False) for field in table.schema))
        try:
            with self._fs.open(path, "wb") as file:
                pq.write_table(
                    table,
                    file,
                    len(table),
                    compression={
                        one.name: "lz4" if one.type == pa.string() else "none" for one in table.schema
                    },
                    use_dictionary=[one.name for one in table.schema if pa.types.is_dictionary(one.type)],
                    write_statistics=False,
                    write_batch_size=2**14,
                )
        except OSError as error:
            raise RunError(self._cannot_write(error)) from None
        return File(self._fs, path, Shape.of(len(table), 1, table.column_names), when_absent=_WHEN_ABSENT)

    def discard(self, files: Sequence[File]) -> None:
        for file in files:
            self._fs.rm_file(file.path)

    def _cannot_write(self, error: OSError) -> str:
        reason = os.strerror(error.errno) if error.errno else type(error).__name__
        return f"Cannot keep the parsed CSV rows in {self._name}: {reason}. Choose a folder with --spill-dir."


def _remove(fs: fsspec.AbstractFileSystem, folder: str, owner: int) -> None:
    if os.getpid() == owner:  # not in a forked child
        with suppress(OSError):
            fs.rm(folder, recursive=True)
        _in_use.discard(posixpath.basename(folder))


def _scope() -> str:
    """A digest of the user and of where a process id has its meaning: one machine, and one container."""
    parts = [socket.gethostname(), os.geteuid() if os.name == "posix" else os.getlogin()]
    with suppress(OSError):
        parts.append(os.readlink("/proc/self/ns/pid"))
    with suppress(OSError):
        parts.append(Path("/etc/machine-id").read_text())
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _clear_abandoned(fs: fsspec.AbstractFileSystem, parent: str, prefix: str) -> None:
    """Remove the spills of dead processes. A failure here is no reason to stop the job."""
    try:
        fs.invalidate_cache(parent)
        names = [posixpath.basename(path.rstrip("/")) for path in fs.ls(parent, detail=False)]
    except OSError:
        return
    for name in names:
        made = re.fullmatch(rf"{prefix}([0-9]{{1,9}})-[0-9a-f]{{32}}", name)
        if made and name not in _in_use and _has_ended(int(made[1])):
            with suppress(OSError):
                _remove_spilled(fs, posixpath.join(parent, name))


def _has_ended(pid: int) -> bool:
    """Whether the maker of a spill that this process does not use is dead. It may have had the same id."""
    try:
        return pid == os.getpid() or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


def _remove_spilled(fs: fsspec.AbstractFileSystem, folder: str) -> None:
    """Only the files that a spill writes, and then the folder if that leaves it empty."""
    if isinstance(fs, LocalFileSystem) and not _is_own(folder):
        return
    for path in fs.ls(folder, detail=False):
        if _FILE_NAME.fullmatch(posixpath.basename(path)):
            fs.rm_file(path)
    fs.rmdir(folder)


def _is_own(folder: str) -> bool:
    """Anyone can make a link or a folder of that name in a shared folder."""
    return not os.path.islink(folder) and (os.name != "posix" or os.lstat(folder).st_uid == os.geteuid())
