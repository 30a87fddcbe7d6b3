"""Which files a location stands for, in which order, and in which format."""

import glob
import hashlib
import posixpath
import re
import zipfile
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal
from urllib.parse import unquote

import fsspec
from fsspec.implementations.local import LocalFileSystem

from ..._stores.locations import Location, resolve, shown
from ..._stores.outages import raise_outage
from ..._warning import warn
from ...errors import InputError, NotFoundError
from ..names import listed, natural
from ..options import ReadOptions
from ..stamps import stamp
from .lakes import refuse_lake_tables
from .walking import ZARR_MARKERS, find_files, real_paths

Format = Literal["parquet", "csv"]

_PARQUET_NAME = re.compile(r"\.(parquet|parq|pq)(\.(gzip|snappy|zstd))?$", re.IGNORECASE)
_CSV_NAME = re.compile(r"\.(csv|tsv|tab|psv|txt|dat)(\.(gz|gzip|bz2|xz|zst|zstd|lz4|zip))?$", re.IGNORECASE)
_OTHER_NAME = re.compile(
    r"\.(zarr|npy|npz|jsonl?|nc|h5|hdf5|xlsx?|tar|tgz)(\.(gz|bz2|xz))?/*$", re.IGNORECASE
)
_NOTES_NAME = re.compile(r"((readme|licen[cs]e)\b[^.]*|notes)(\.(txt|md|rst))?", re.IGNORECASE)
_DATA_LIKE_NAME = re.compile(r"[^.]*|.*\.(parquet|parq|pq|csv|tsv)\b.*", re.IGNORECASE)
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_SNIFF_BYTES = 512
_TEXT_MAGIC = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\xff\xfe", b"\xfe\xff")  # compressed, or UTF-16


@dataclass(frozen=True)
class Listing:
    """The files of one table."""

    fs: fsspec.AbstractFileSystem
    root: str
    """The folder below which `key=value` folders are partitions."""
    files: Mapping[str, Mapping[str, Any]]
    """Path -> what the file system says about it, in reading order."""
    format: Format
    name: str
    """The location, fit for a message."""
    types: Mapping[str, Any] = field(default_factory=dict)
    """The Arrow types that earlier batches gave their columns. They guide how folders and CSV are read."""

    def digest(self, *extra: object) -> str:
        """A hash that changes when a file is added, removed or rewritten."""
        stamps = [(path, stamp(info)) for path, info in self.files.items()]
        return hashlib.sha256(repr((stamps, extra)).encode()).hexdigest()

    def partition(self, path: str) -> dict[str, str | None]:
        """The values that the `key=value` folders above a file give to all its rows."""
        folders = path.removeprefix(self.root).split("/")[:-1]
        pairs = (folder.split("=", 1) for folder in folders if "=" in folder)
        return {unquote(key): None if text == _NULL_PARTITION else unquote(text) for key, text in pairs}


def list_table(location: Location, options: ReadOptions, *, required: bool = False) -> Listing | None:
    """The table at a file, folder or glob. None if there is something else, or nothing."""
    fs, path = resolve(location, options.storage_options)
    name = shown(location)
    plain = shown(f"://{path}")[3:]  # without a URL's query
    named = _format_by_name(plain)
    try:
        root, present = find_files(fs, path, plain)
        files = _data_files(fs, present)
        formats = {_format_by_name(shown(f"://{file}")) for file in files}
        found = (formats.pop() or _format_by_content(fs, next(iter(files)))) if len(formats) == 1 else None
    except Exception as error:
        if named or required or "://" not in path:  # a web server may refuse a folder with any status
            raise_outage(error, name)
        if not (isinstance(error, OSError) or hasattr(error, "status")):  # a web server's refusal has one
            raise
        if not (named or required):
            return None
        raise InputError(f"Cannot read {name}: {type(error).__name__}. Check the path and access.") from None
    if found:
        if found == "parquet":
            refuse_lake_tables(fs, path if path in files else root, files)
        _warn_left_out(present.keys() - files.keys(), name)
        _warn_repeated(fs, files)
        return Listing(fs, root, {file: files[file] for file in sorted(files, key=natural)}, found, name)
    if len(formats) > 1:
        raise InputError(f"{name} holds both Parquet and CSV files. Choose with a glob, such as *.parquet.")
    if required or (not files and (named or glob.has_magic(plain)) and not fs.exists(path)):
        raise NotFoundError(f"There is no Parquet or CSV file at {name}.{_neighbours(fs, plain)}")
    return None


def _data_files(fs: fsspec.AbstractFileSystem, files: dict[str, Any]) -> dict[str, Any]:
    """Leave out what lies beside the data, such as a README."""
    if len(files) < 2:
        return files
    files = {path: info for path, info in files.items() if not is_notes(path)}
    named = {path: info for path, info in files.items() if _format_by_name(path)}
    if named:
        return named
    # Hive and Athena write Parquet files with no extension.
    return files if files and _format_by_content(fs, next(iter(files))) else {}


def is_notes(path: str) -> bool:
    return _NOTES_NAME.fullmatch(posixpath.basename(path)) is not None


def _warn_left_out(paths: Iterable[str], name: str) -> None:
    """Warn of files such as a.csv.1, which may be more rows, or a backup."""
    names = sorted(posixpath.basename(path) for path in paths if not is_notes(path))
    if names := list(filter(_DATA_LIKE_NAME.fullmatch, names)):
        warn(
            f"Left out {listed(names)} in {name}, for lack of an ending such as .csv or .parquet. "
            "Rename those that hold rows."
        )


def _warn_repeated(fs: fsspec.AbstractFileSystem, paths: Collection[str]) -> None:
    """Warn of a link such as latest.csv beside its file, whose rows then count twice."""
    seen: dict[str, str] = {}
    for path, real in zip(paths, real_paths(paths), strict=True) if isinstance(fs, LocalFileSystem) else ():
        if (first := seen.setdefault(real, path)) != path:
            warn(f"{first} and {path} are one file, whose rows are read twice. Leave one out with a glob.")
            return


def has_table_name(path: str) -> bool:
    return _format_by_name(path) is not None


def _format_by_name(path: str) -> Format | None:
    return "parquet" if _PARQUET_NAME.search(path) else "csv" if _CSV_NAME.search(path) else None


def _format_by_content(fs: fsspec.AbstractFileSystem, path: str) -> Format | None:
    if path.lower().endswith(".zip"):
        return "csv" if _is_zip_of_csv(fs, path) else None
    if _OTHER_NAME.search(path) or posixpath.basename(path) in ZARR_MARKERS:
        return None
    with fs.open(path, "rb") as file:
        head = file.read(_SNIFF_BYTES)
    if head.startswith(b"PAR1"):
        return "parquet"
    if head.startswith(_TEXT_MAGIC):
        return "csv"
    is_text = not re.search(rb"[\x00-\x08\x0e-\x1f]", head) and re.search(rb"[,;\t|\n]", head)
    return "csv" if is_text and not head.lstrip().startswith((b"{", b"[", b"<")) else None


def _is_zip_of_csv(fs: fsspec.AbstractFileSystem, path: str) -> bool:
    """Whether a zip holds a CSV file, and is no Zarr store."""
    try:
        with fs.open(path, "rb") as file, zipfile.ZipFile(file) as archive:
            names = [posixpath.basename(name) for name in archive.namelist()]
    except (zipfile.BadZipFile, ValueError):
        return False
    return not set(names).intersection(ZARR_MARKERS) and any(map(_CSV_NAME.search, names))


def _neighbours(fs: fsspec.AbstractFileSystem, path: str) -> str:
    try:
        names = sorted(map(posixpath.basename, fs.ls(posixpath.dirname(path), detail=False)))
    except OSError:
        return ""
    tables = [name for name in names if _format_by_name(name)]
    return f" Its folder holds: {', '.join(tables[:10])}." if tables else ""
