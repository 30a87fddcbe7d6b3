"""A temporary folder of Parquet files, which holds a parsed CSV file between passes."""

import os
import tempfile
import uuid
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.parquet as pq

from ...._stores.locations import shown
from ...._stores.temporary import TemporaryFolder
from ....errors import InputError, RunError
from ...options import ReadOptions
from ..row_groups import File, Shape

_WHEN_ABSENT = (
    "It holds parsed CSV rows, which every worker must be able to read. "
    "Pass --spill-dir with a shared folder or a URL."
)


class Spill:
    def __init__(self, options: ReadOptions) -> None:
        self._name = shown(options.spill_dir or tempfile.gettempdir())
        try:
            self._temporary = TemporaryFolder(options.spill_dir, options.storage_options)
        except OSError as error:
            raise InputError(self._cannot_write(error)) from None
        self._fs, self._folder = self._temporary.folder.fs, self._temporary.folder.path
        self.close = self._temporary.close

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
