"""A Parquet output that grows. Each batch is one file, since one file appears at once on any store."""

from collections.abc import Sequence
from functools import partial
from typing import BinaryIO

from ..._series.spilling import run_all
from ..._stores.folder import Folder
from ..._stores.history import HELD
from ..._stores.output import PARQUET_FLAGS, flags_name, part_name
from ..._stores.parquet_format import join_parquet
from .changes import Changes, Stage
from .judging import Flagged


def stage_parquet(changes: Changes, flagged: Flagged, name: str, *, is_held: bool) -> list[str]:
    """Stage the output of a batch's job, and return the names that its files will have in the output."""
    job, metadata = flagged.folder, flagged.metadata
    layout = metadata["parquet"]
    stems = [
        part_name(at, len(layout["first_rows"]), layout["separator"])
        for at in range(len(layout["first_rows"]))
    ]
    stem = f"{name}/part" if flagged.is_partition else name.removesuffix(".parquet")
    # Readers of the whole folder would take any file for data whose name ends in .parquet.
    files = {f"{HELD}/{stem}.held" if is_held else f"{stem}.parquet": [f"{one}.parquet" for one in stems]}
    if metadata["drop"] or metadata["mask"]:
        files[f"{PARQUET_FLAGS}/{stem}.flags"] = list(map(flags_name, stems))
    run_all([(_join, changes, job, *file) for file in files.items()])
    return list(files)


def _join(changes: Changes, job: Folder, name: str, parts: Sequence[str]) -> None:
    stage = Stage.PUBLISHING if name.endswith(".parquet") else Stage.CONTENT
    changes.write(stage, name, job.read(parts[0]) if len(parts) == 1 else partial(_write, job, parts))


def _write(job: Folder, parts: Sequence[str], file: BinaryIO) -> None:
    join_parquet(map(job.read, parts), file)
