"""A temporary folder of Parquet files, which holds a parsed CSV file between passes."""

import os
import tempfile
import uuid
import weakref
from collections.abc import Sequence
from contextlib import suppress

import fsspec
import pyarrow as pa
import pyarrow.parquet as pq
from fsspec.implementations.local import LocalFileSystem

from ..._stores.locations import resolve, shown
from ...errors import InputError, RunError
from ..options import ReadOptions
from .parquet import File, Shape

_WHEN_ABSENT = (
    "It holds parsed CSV rows, which every worker must be able to read. "
    "Pass --spill-dir with a shared folder or a URL."
)


class Spill:
    def __init__(self, options: ReadOptions) -> None:
        parent = options.spill_dir or tempfile.gettempdir()
        self._name = shown(parent)
        self._fs, path = resolve(parent, options.storage_options)
        self._folder = f"{path.rstrip('/')}/itrim-spill-{uuid.uuid4().hex}"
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
        try:
            with self._fs.open(path, "wb") as file:
                pq.write_table(
                    table, file, len(table), compression="lz4", use_dictionary=False, write_statistics=False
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
