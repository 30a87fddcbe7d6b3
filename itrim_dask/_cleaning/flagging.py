"""The write pass: one task per chunk flags its rows, stores them, and leaves a receipt."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

from dask.task_spec import Task
from dask.typing import Key

from .._dask.tasks import reduce_tasks
from .._kernels.block import WORD, Block
from .._kernels.checksum import CHECKSUM_VERSION, block_checksum
from .._sources.base import Source
from .._sources.categories import merge_unseen
from ..errors import SourceChangedError
from .workspace import Run

if TYPE_CHECKING:
    import pyarrow as pa

    from .._engine.scoring import Flags, Scorer

Store = Callable[[Run, int, int, "Flags", "pa.Table | None"], Sequence[str]]
"""Picklable. Stores a chunk, given its index, first row, flags and, for a table, all its columns.

Returns the names of the columns that have nulls, if its writer needs them.
"""
Ticker = Callable[[int, int], None]
"""Receives the tasks done and their total."""


@dataclass(frozen=True)
class Tally:
    """What some consecutive chunks held."""

    n_rows: int
    n_missing: int
    n_kept: int
    n_outliers: int
    checksum: int
    unseen: Mapping[str, Mapping[str, int]]
    nullable: Sequence[str]
    clean_rows: Sequence[int]
    """For each chunk, the rows that are neither outliers nor missing."""
    checksum_version: int = 1


class Writer(Protocol):
    """One format of output."""

    reads: Sequence[Task]
    """For each chunk of the source, its `Block`, or the pair of its table and its `Block`."""
    graph: Mapping[Key, Any]
    store: Store
    rereads: bool
    """Whether `finish` reads the source again."""

    def finish(self, tally: Tally, metadata: dict[str, Any], tick: Ticker) -> dict[str, Any]:
        """Complete the staged output. Returns the metadata as stored."""


def flag_rows(run: Run, source: Source, scorer: "Scorer", writer: Writer, tick: Ticker) -> tuple[Tally, bool]:
    """Flag and store the chunks that have no receipt yet. Also tells whether there were any."""
    receipts = set((run.folder / "pieces").names())
    names = [f"{chunk.start}-{chunk.stop}.json" for chunk in source.chunks]
    entries: list[tuple[Any, ...]] = []
    work = partial(_flag_chunk, _checksum_version(run, receipts.intersection(names)))
    for index, (chunk, name) in enumerate(zip(source.chunks, names, strict=True)):
        if name not in receipts:
            entries.append((run, scorer, writer.store, index, chunk.start, chunk.stop, writer.reads[index]))
    skipped = len(names) - len(entries)
    tally = None
    if entries:
        tick(skipped, len(names))
        tally = reduce_tasks(
            work,
            entries,
            _add,
            graph=writer.graph,
            on_done=lambda done: tick(skipped + done, len(names)),
        )
    if tally is None or skipped:
        tally = reduce_tasks(_receipt, [(run, name) for name in names], _add)
    return tally, bool(entries)


def _checksum_version(run: Run, receipts: set[str]) -> int:
    """That of the run's fit or receipts, which an earlier release may have left."""
    record = run.recall("fit.json") or (run.recall(f"pieces/{min(receipts)}") if receipts else None)
    return int(record.get("checksum_version", 1)) if record else CHECKSUM_VERSION


def checksum(source: Source, version: int) -> int:
    """One pass for the checksum alone."""
    entries = [(chunk.read, chunk.start, version) for chunk in source.chunks]
    return reduce_tasks(block_checksum, entries, _add_checksums, graph=source.graph)


def _add_checksums(parts: list[int]) -> int:
    return sum(parts) % WORD


def _flag_chunk(
    version: int, run: Run, scorer: "Scorer", store: Store, index: int, start: int, stop: int, data: Any
) -> Tally:
    table, block = (None, data) if isinstance(data, Block) else data
    if len(block) != stop - start:
        raise SourceChangedError(
            f"The chunk that should hold rows {start:,} to {stop:,} now has {len(block):,}, so no output "
            "was written. Run the job again when nothing is rewriting the source."
        )
    flags = scorer.flags(block, start)
    n_missing, n_outliers = int(flags.missing.sum()), int(flags.outlier.sum())
    tally = Tally(
        n_rows=len(block),
        n_missing=n_missing,
        n_kept=int(flags.kept.sum()),
        n_outliers=n_outliers,
        checksum=block_checksum(block, start, version),
        checksum_version=version,
        unseen=merge_unseen([block.unseen]),
        nullable=store(run, index, start, flags, table),
        clean_rows=[len(block) - n_missing - n_outliers],
    )
    run.write(f"pieces/{start}-{stop}.json", json.dumps(asdict(tally)).encode())
    return tally


def _receipt(run: Run, name: str) -> Tally:
    return Tally(**json.loads(run.folder.read(f"pieces/{name}")))


def _add(parts: list[Tally]) -> Tally:
    return Tally(
        n_rows=sum(part.n_rows for part in parts),
        n_missing=sum(part.n_missing for part in parts),
        n_kept=sum(part.n_kept for part in parts),
        n_outliers=sum(part.n_outliers for part in parts),
        checksum=_add_checksums([part.checksum for part in parts]),
        checksum_version=parts[0].checksum_version,
        unseen=merge_unseen(part.unseen for part in parts),
        nullable=sorted({name for part in parts for name in part.nullable}),
        clean_rows=[count for part in parts for count in part.clean_rows],
    )
