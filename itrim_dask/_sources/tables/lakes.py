"""Refuse the files of a lake table. Only its log or manifests tell which of their rows are still in it."""

import os
import posixpath
import re
from collections.abc import Collection, Iterable
from functools import partial

from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

from ..._stores.folder import Folder
from ..._stores.latency import together
from ..._stores.outages import raise_outage
from ...errors import InputError
from .walking import real_paths

# The folder that marks a table's root -> the format, and a pattern that a name in that folder must match.
_MARKERS = {
    "_delta_log": ("a Delta", None),
    ".hoodie": ("a Hudi", None),
    "metadata": ("an Iceberg", r"(v\d+|\d+-[\w-]+)(\.gz)?\.metadata\.json|snap-.*\.avro$"),
    "snapshot": ("a Paimon", r"snapshot-\d+$"),
}
# An object store is not listed above the source, but asked for these files, of which such a table has one.
_FILES = {
    "_delta_log/00000000000000000000.json": "a Delta",
    "_delta_log/_last_checkpoint": "a Delta",
    ".hoodie/hoodie.properties": "a Hudi",
}
# The other formats have no such file. Their folder is listed if the path below it is one that they write.
_LAYOUTS = {
    "metadata": re.compile(r"/data/(.*/)?(snow_|[^/]*[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12})"),
    "snapshot": re.compile(r"/(.*/)?bucket-\d+/"),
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
        paths = {*paths, *real_paths(paths)}
    for path in paths:
        for kind, pattern in _PATHS.items():
            if pattern.search(path):
                raise _refusal(posixpath.dirname(path), kind)
    checks = []
    for folder in sorted(_with_parents(map(posixpath.dirname, paths))):
        if f"{folder}/".startswith(f"{root}/"):
            checks.append(partial(_check_folders, fs, folder, None))
        elif not fs.async_impl:
            checks.append(partial(_check_folders, fs, folder, _MARKERS))
        else:
            checks += [partial(_check_file, Folder(fs, folder), name) for name in _FILES]
            for marker, layout in _LAYOUTS.items():
                if any(layout.match(path, len(folder)) for path in paths):
                    checks.append(partial(_check_folders, fs, folder, [marker]))
    try:
        together(fs, *checks)
    except OSError as error:
        raise_outage(error, root)
        raise


def _with_parents(folders: Iterable[str]) -> set[str]:
    found: set[str] = set()
    for folder in folders:
        while folder.strip("/") and folder not in found:
            found.add(folder)
            folder = posixpath.dirname(folder)
    return found


def _check_folders(fs: AbstractFileSystem, folder: str, markers: Collection[str] | None) -> None:
    """Raise if a table begins here. With `markers`, the folder itself, which may be huge, is not listed."""
    present = markers or _names(fs, folder) or ()
    for marker, (kind, pattern) in _MARKERS.items():
        names = _names(fs, f"{folder}/{marker}") if marker in present else None
        if names is not None and (pattern is None or any(re.match(pattern, name) for name in names)):
            raise _refusal(folder, kind)


def _check_file(folder: Folder, name: str) -> None:
    if (folder / name).is_file():
        raise _refusal(folder.path, _FILES[name])


def _names(fs: AbstractFileSystem, folder: str) -> set[str] | None:
    try:
        if isinstance(fs, LocalFileSystem):
            return set(os.listdir(folder))
        if not fs.isdir(folder):  # some stores would list it as empty, and s3fs would list its parent
            return None
        return {posixpath.basename(path.rstrip("/")) for path in fs.ls(folder, detail=False)}
    except OSError as error:
        raise_outage(error, folder)
        return None  # it is above the prefix that a bucket grants


def _refusal(folder: str, kind: str) -> InputError:
    return InputError(
        f"{posixpath.basename(folder)} is {kind} table, whose files include deleted or replaced rows. "
        "Export its current rows to Parquet, or read it with its own library (or polars, or DuckDB) "
        "and pass that data frame."
    )
