"""What a nightly run asks of a source that arrives in batches, and what all feeds of files have in common."""

import os
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import psutil
import pyarrow as pa
from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

from ..._noise.columns import Columns, column_names
from ..._sources.base import Dataset, Schema
from ..._sources.names import natural
from ..._sources.stamps import stamp
from ..._sources.tables.walking import Entries, details
from ..._stores.history import STATE, Figures, History, Regime
from ..._stores.parquet_format import parquet_bytes
from ...errors import InputError
from ..request import Request
from ..scopes import open_scope
from ..scopes.base import Scope
from ..workspace import digest
from .changes import Changes, Stage
from .figures import MOST_COLUMNS
from .sampling import Sampler

# A file that looks unfinished waits until it has not changed for this long. After that it counts as corrupt.
QUIET_SECONDS = 3600
ROWS = "rows"
"""The sample's table. It is Parquet, but readers would take it for data if its name said so."""


class Batch(NamedTuple):
    name: str
    stamp: str
    """It changes whenever the batch does."""
    files: Entries = {}  # noqa: RUF012 (never changed)
    source: Any = None
    """What its entry must keep, for the feed to find it again."""


@dataclass(frozen=True)
class Survey:
    """What one read of a batch has found."""

    regime: Regime
    """The one that it was read by, or else its own."""
    n_rows: int
    figures: Mapping[str, Figures]
    sampler: Sampler
    rows: pa.Table
    """Those that could enter the sample."""
    date: str | None = None


class Feed(ABC):
    """In its methods, `stored` is the path or URL of the sample's folder, if there is a sample."""

    counts_rows: bool
    """Whether the number of rows in a batch says anything about it."""

    def __init__(self, request: Request, history: History) -> None:
        self.request, self.history = request, history
        self._open_files = cache(_open_for_writing)

    @abstractmethod
    def batches(self) -> list[Batch]:
        """Return all that the source holds now, in their natural order."""

    @abstractmethod
    def open(self, batches: Sequence[Batch]) -> Dataset: ...

    @abstractmethod
    def is_unfinished(self, batch: Batch) -> bool:
        """Tell whether a batch is still being written, or has changed since it was listed."""

    @abstractmethod
    def survey(self, dataset: Any, regime: Regime | None, number: int) -> Survey:
        """Read the batch that is to become the entry `number`. Raise if its columns are not the regime's."""

    def common(self, regimes: Sequence[Regime]) -> Regime:
        """Return the regime of most batches of a first run."""
        return max(regimes, key=regimes.count)

    @abstractmethod
    def sampled(self, rows: pa.Table, stored: str | None, dataset: Any, number: int) -> Dataset:
        """Return rows of the sample as a dataset. Those of the entry `number` are of `dataset`."""

    @abstractmethod
    def with_context(self, earlier: pa.Table, stored: str | None, dataset: Any) -> tuple[Dataset, Any]:
        """Return the dataset to judge, and the `Request.context` that these rows of the sample give it."""

    @abstractmethod
    def columns(self, dataset: Any, regime: Regime) -> list[str]:
        """Return the names of the columns of a batch and of a regime."""

    def stage_sample(
        self, rows: pa.Table, stored: str | None, dataset: Any, number: int, changes: Changes
    ) -> None:
        """Stage the rows as the new sample. The other parameters are those of `sampled`."""
        changes.write(Stage.CONTENT, f"{sample_folder(number)}/{ROWS}", parquet_bytes(rows))

    def scope(self, dataset: Dataset, regime: Regime | None) -> Scope:
        """Select the regime's columns, or without one those that the request asks for."""
        if regime is None or self.request.is_fitted:
            return open_scope(self.request, dataset)
        return open_scope(replace(self.request, features=regime.features, target=regime.target), dataset)


def sample_folder(number: int) -> str:
    return f"{STATE}/sample-{number}"


def numeric_columns(schema: Schema, regime: Regime | None) -> list[str]:
    """Return the names of the columns that have figures. Raise if a regime has others."""
    has_target = schema.target is not None
    names, columns = column_names(schema, has_target), Columns.of(schema, has_target)
    numeric = [names[at] for at in columns.owner[columns.numeric]]
    if len(numeric) > MOST_COLUMNS:
        numeric = [", ".join(dict.fromkeys(name.partition("[")[0] for name in numeric))]
    for name in sorted({*numeric} ^ {*regime.numeric}) if regime else ():
        now, before = ("numbers", "none") if name in numeric else ("no numbers", "some")
        raise InputError(f"Column {name!r} holds {now}, and in earlier batches it held {before}.")
    return numeric


def file_batches(root: str, files: Entries) -> list[Batch]:
    """A batch is a leaf partition of a Hive folder, or else one file."""
    found: dict[str, Entries] = {}
    for path, info in files.items():
        parts = path.removeprefix(root).lstrip("/").partition("?")[0].split("/")
        depth = max((at + 1 for at, part in enumerate(parts[:-1]) if "=" in part), default=len(parts))
        found.setdefault("/".join(parts[:depth]), {})[path] = info
    return [
        Batch(name, digest([(path[len(root) :], stamp(info)) for path, info in own.items()])[:16], own)
        for name, own in sorted(found.items(), key=lambda item: natural(item[0]))
    ]


def is_being_written(
    fs: AbstractFileSystem,
    files: Entries,
    is_whole: Callable[[bytes, bytes], bool],
    open_files: Callable[[], set[str]],
) -> bool:
    """Tell whether a file has changed since it was listed, or is new and lacks its end or is still open.

    `is_whole` receives the first and the last bytes of a file. An object store shows only finished uploads.
    """
    fs.invalidate_cache()
    if any(stamp(details(fs, path) or {}) != stamp(info) for path, info in files.items()):
        return True
    if not isinstance(fs, LocalFileSystem):
        return False
    new = [path for path, info in files.items() if time.time() - info["mtime"] < QUIET_SECONDS]
    with suppress(OSError):  # reading the batch will say what is wrong
        if not all(is_whole(fs.cat_file(path, 0, 4), _tail(path)) for path in new):
            return True
    return bool(new) and not open_files().isdisjoint(map(os.path.realpath, new))


def _tail(path: str) -> bytes:
    with open(path, "rb") as file:
        file.seek(max(0, os.path.getsize(path) - 4))
        return file.read()


def _open_for_writing() -> set[str]:
    """Return the files that processes of this machine are writing, as far as this user may know."""
    found = (one.info["open_files"] or () for one in psutil.process_iter(["open_files"]))
    return {file.path for files in found for file in files if getattr(file, "mode", "r") != "r"}
