"""Refuse the files of a lake table. Only its log or manifests tell which of their rows are still in it."""

import os
import posixpath
import re
from collections.abc import Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

from ..._stores.outages import raise_outage
from ...errors import InputError

# Asking an object store is waiting, not work.
_THREADS = 16
# The folder that marks a table's root -> the format, and a pattern that a name in that folder must match.
_MARKERS = {
    "_delta_log": ("a Delta", None),
    ".hoodie": ("a Hudi", None),
    "metadata": ("an Iceberg", r"(v\d+|\d+-[\w-]+)(\.gz)?\.metadata\.json|snap-.*\.avro$"),
    "snapshot": ("a Paimon", r"snapshot-\d+$"),
}
# These leave their mark in the paths of the data.
_PATHS = {
    "a transactional Hive": re.compile(r"/(delete_)?delta_\d{7,}_\d{7,}(_\d+)?/[^/]*$"),
    "a DuckLake": re.compile(r"/ducklake-[0-9a-f-]{36}(-delete)?\.parquet$"),
}


def refuse_lake_tables(fs: AbstractFileSystem, root: str, paths: Collection[str]) -> None:
    """Raise if a file found below `root` lies in a lake table, which may begin above or below `root`."""
    if "://" in root:  # a web server lists nothing reliably
        return
    if isinstance(fs, LocalFileSystem):
        paths = {*paths, *map(os.path.realpath, paths)}
    for path in paths:
        for kind, pattern in _PATHS.items():
            if pattern.search(path):
                raise _refusal(posixpath.dirname(path), kind)
    folders = sorted(_with_parents(map(posixpath.dirname, paths)))
    with ThreadPoolExecutor(_THREADS if fs.async_impl else 1) as pool:
        for folder, lake in zip(folders, pool.map(partial(_lake_at, fs, root), folders), strict=True):
            if lake:
                raise _refusal(folder, lake)


def _with_parents(folders: Iterable[str]) -> set[str]:
    found: set[str] = set()
    for folder in folders:
        while folder.strip("/") and folder not in found:
            found.add(folder)
            folder = posixpath.dirname(folder)
    return found


def _lake_at(fs: AbstractFileSystem, root: str, folder: str) -> str | None:
    """The format of the table whose root this is, if any."""
    # A folder that holds the data is listed once. One above it may be a whole bucket, so it is only probed.
    present = (_names(fs, folder) or ()) if f"{folder}/".startswith(f"{root}/") else _MARKERS
    for marker, (kind, pattern) in _MARKERS.items():
        names = _names(fs, f"{folder}/{marker}") if marker in present else None
        if names is not None and (pattern is None or any(re.match(pattern, name) for name in names)):
            return kind
    return None


def _names(fs: AbstractFileSystem, folder: str) -> set[str] | None:
    try:
        paths = fs.ls(folder, detail=False)
        # Some stores list a folder that does not exist as empty.
        return {posixpath.basename(path.rstrip("/")) for path in paths} if paths or fs.isdir(folder) else None
    except OSError as error:
        raise_outage(error, folder)
        return None  # it is absent, or above the prefix that a bucket grants


def _refusal(folder: str, kind: str) -> InputError:
    return InputError(
        f"{posixpath.basename(folder)} is {kind} table, whose files include deleted or replaced rows. "
        "Export its current rows to Parquet, or read it with its own library (or polars, or DuckDB) "
        "and pass that data frame."
    )
