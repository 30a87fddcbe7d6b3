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
from .._kernels.checksum import block_checksum
from .._kernels.compiled import compiled_if, is_large
from .._noise.judge import Judge, Verdict
from .._sources.base import Source
from .._sources.categories import merge_unseen
from ..errors import SourceChangedError
from .tally import Tally, add_tallies
from .workspace import Run

if TYPE_CHECKING:
    import pyarrow as pa

Store = Callable[[Run, int, int, Verdict, "pa.Table | None"], Sequence[str]]
"""Picklable. Stores a chunk, given its index, first row, verdict and, for a table, all its columns.

Returns the names of the columns that have nulls, if its writer needs them.
"""
Ticker = Callable[[int, int], None]
"""Receives the tasks done and their total."""


@dataclass(frozen=True)
class Contents:
    """What an output holds beside the flags."""

    drop: bool = False
    """The data without outliers and missing rows."""
    mask: bool = False
    """All rows of the data, with nulls for the faulty cells."""
    masks_gaps: bool = False
    """Also for the missing cells, which the source may spell as a number."""

    @property
    def has_data(self) -> bool:
        return self.drop or self.mask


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


def flag_rows(
    run: Run, source: Source, judge: Judge, writer: Writer, checksum_version: int, tick: Ticker
) -> tuple[Tally, bool]:
    """Flag and store the chunks that have no receipt yet. Also tells whether there were any."""
    names = [f"{chunk.start}-{chunk.stop}.json" for chunk in source.chunks]
    receipts = _receipts(run, names)
    entries = [
        (index, chunk.start, chunk.stop, writer.reads[index])
        for index, chunk in enumerate(source.chunks)
        if names[index] not in receipts
    ]
    skipped = len(names) - len(entries)
    tally = None
    if entries:
        tick(skipped, len(names))
        tally = reduce_tasks(
            partial(
                _flag_chunk,
                is_large(source.n_rows, source.schema.stored_width()),
                checksum_version,
                run,
                judge,
                writer.store,
            ),
            entries,
            add_tallies,
            graph=writer.graph,
            on_done=lambda done: tick(skipped + done, len(names)),
        )
    if tally is None or skipped:
        tally = reduce_tasks(_receipt, [(run, name) for name in names], add_tallies)
    return tally, bool(entries)


def _receipts(run: Run, names: Sequence[str]) -> set[str]:
    """The receipts that exist. Those of release 0.1 lack reasons, so they and their pieces are discarded."""
    found = set((run.folder / "pieces").names()).intersection(names)
    if found and "reasons" not in (run.recall(f"pieces/{min(found)}") or {}):
        run.forget_rows()
        return set()
    return found


def checksum(source: Source, judge: Judge, version: int) -> int:
    """One pass for the checksum alone."""
    entries = [(chunk.read, chunk.start) for chunk in source.chunks]
    return reduce_tasks(partial(_checksum, judge, version), entries, _add_checksums, graph=source.graph)


def _checksum(judge: Judge, version: int, block: Block, start: int) -> int:
    return block_checksum(judge.as_fitted(block, start), start, version)


def _add_checksums(parts: list[int]) -> int:
    return sum(parts) % WORD


def _flag_chunk(
    large: bool,
    version: int,
    run: Run,
    judge: Judge,
    store: Store,
    index: int,
    start: int,
    stop: int,
    data: Any,
) -> Tally:
    table, block = (None, data) if isinstance(data, Block) else data
    if len(block) != stop - start:
        raise SourceChangedError(
            f"The chunk that should hold rows {start:,} to {stop:,} now has {len(block):,}, so no output "
            "was written. Run the job again when nothing is rewriting the source."
        )
    with compiled_if(large):
        verdict, block_sum = judge.verdict(block, start), _checksum(judge, version, block, start)
    tally = Tally.of(
        verdict,
        start,
        checksum=block_sum,
        unseen=merge_unseen([block.unseen]),
        nullable=store(run, index, start, verdict, table),
    )
    run.write(f"pieces/{start}-{stop}.json", json.dumps(asdict(tally)).encode())
    return tally


def _receipt(run: Run, name: str) -> Tally:
    return Tally(**json.loads(run.folder.read(f"pieces/{name}")))
