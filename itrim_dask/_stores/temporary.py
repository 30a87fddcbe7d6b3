"""A temporary folder that goes with its owner, or after a kill with the next one that is made beside it."""

import hashlib
import os
import posixpath
import re
import socket
import tempfile
import uuid
import weakref
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import fsspec
import psutil
from fsspec.implementations.local import LocalFileSystem

from .folder import Folder
from .locations import Location, resolve

_FILE_NAME = re.compile(r"[0-9a-f]{32}\.parquet|[\w-]+\.spill")

_in_use: set[str] = set()
"""The names of this process's spills."""


class TemporaryFolder:
    """Its name tells which process made it. A pickled copy has the `folder`, but does not own it."""

    def __init__(self, parent: Location | None, storage_options: Mapping[str, Any] | None = None) -> None:
        fs, path = resolve(parent or tempfile.gettempdir(), storage_options)
        prefix = f"itrim-spill-{_scope()}-"
        _clear_abandoned(fs, path, prefix)
        name = f"{prefix}{os.getpid()}-{uuid.uuid4().hex}"
        self.folder = Folder(fs, posixpath.join(path, name))
        _in_use.add(name)
        if self.folder.is_local:
            # In the machine's shared temporary folder, other users must not see the rows.
            os.makedirs(self.folder.path, mode=0o777 if parent else 0o700)
        else:
            fs.makedirs(self.folder.path, exist_ok=True)
        self.close = weakref.finalize(self, _remove, fs, self.folder.path, os.getpid())

    def __getstate__(self) -> dict[str, Any]:
        return {"folder": self.folder}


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
