"""Passes over the data: run them, count them, report them, and check that each saw the same rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, is_dataclass, replace
from functools import partial
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from ..._dask.tasks import FAN_IN, local_scheduler, reduce_tasks
from ..._kernels.block import WORD, Block, Floats
from ..._kernels.checksum import CHECKSUM_VERSION, tile_checksum
from ..._kernels.coded import Coded, Features
from ..._kernels.compiled import compiled_if, loops
from ..._kernels.records import stored_as
from ..._kernels.rows import Rows, numbered, valid_mask
from ..._progress import Listener, ProgressEvent
from ..._sources.base import Source
from ..._stores.checkpoint import Checkpoint
from ...errors import SourceChangedError

R = TypeVar("R")
Tile = tuple[int, Features, Floats | None]

# Tasks that a pass over held rows is cut into: enough to keep a machine's cores busy.
HELD_TASKS = 32
# With fewer tiles than this, the sketch and the merge of a task weigh as much as its rows.
HELD_TILES = 9


class Pass(ABC, Generic[R]):
    """A request for one pass. Subclasses are frozen dataclasses, so that a checkpoint can digest them."""

    @property
    def fan_in(self) -> int:
        """Results that one merge takes, and so holds at once."""
        return FAN_IN

    @property
    def is_last(self) -> bool:
        """Whether no pass can follow. Replaying it would save nothing: a read must confirm the data."""
        return False

    @abstractmethod
    def of_tiles(self, tiles: Iterable[Tile], complete: bool) -> R:
        """Return the result for one chunk. `complete` says that no row is missing, so none needs checking."""

    @abstractmethod
    def merge(self, parts: list[R]) -> R:
        """Merge the results of consecutive chunks."""


class RowPass(Pass[R]):
    """A pass that needs only the valid rows, and so can also run on rows held in memory."""

    @abstractmethod
    def of_rows(self, tiles: Iterable[Rows]) -> R:
        """Return the result for one chunk's valid rows."""

    def of_tiles(self, tiles: Iterable[Tile], complete: bool) -> R:
        return self.of_rows(numbered(at, x, y, None if complete else valid_mask(x, y)) for at, x, y in tiles)


class RunPass(Protocol):
    """Makes a pass over the valid rows, and gives its result."""

    def __call__(self, request: RowPass[R], /) -> R: ...


@dataclass(frozen=True)
class Observer:
    """A reduction of the caller's that rides on the fit's first read of the data, and so costs no pass."""

    of_block: Callable[[Block, int], Any]
    """The result for a chunk, given its first row's number."""
    merge: Callable[[list[Any]], Any]
    done: Callable[[Any], None]
    """Receives the result on the client. It may raise, to end the fit."""


@stored_as("_Checked", "result checksum")
@dataclass(frozen=True)
class _Checked:
    """A pass's result, and the checksum of the rows behind it."""

    result: Any
    checksum: int

    def __sizeof__(self) -> int:
        """Tells a cluster which part of a merge is the lighter to move, and when to spill one to disk."""
        return _array_bytes(self.result)


def _array_bytes(value: Any) -> int:
    if isinstance(value, list):
        return sum(map(_array_bytes, value))
    return _array_bytes([*vars(value).values()]) if is_dataclass(value) else getattr(value, "nbytes", 0)


def _read_chunk(
    request: Pass[Any], complete: bool, version: int, codes: bool, block: Block, start: int, stop: int
) -> _Checked:
    if len(block) != stop - start:
        raise SourceChangedError(
            f"The chunk for rows {start:,} to {stop:,} has {len(block):,} rows. The data changed during the "
            "fit, or its declared chunk sizes are wrong. Store it first, and fit the stored copy."
        )
    checksum = 0

    def tiles() -> Iterator[Tile]:
        nonlocal checksum
        for at, x, y in block.stored_tiles(start):
            checksum += tile_checksum(at, x, y, version)
            yield from Block(x, y).tiles(at) if isinstance(x, Coded) and not codes else [(at, x, y)]

    with np.errstate(all="ignore"):  # overflows become infinite losses or moments, which the client judges
        return _Checked(request.of_tiles(tiles(), complete), checksum % WORD)


def _merge_checked(request: Pass[Any], parts: list[_Checked]) -> _Checked:
    with np.errstate(all="ignore"):
        return _Checked(request.merge([p.result for p in parts]), sum(p.checksum for p in parts) % WORD)


def _as_the_client(function: Callable[..., R]) -> Callable[..., R]:
    """Wrap `function` for a task, so that it uses the compiled loops if the calling thread does."""
    return partial(_call_compiled_if, loops() is not None, function)


def _call_compiled_if(wanted: bool, function: Callable[..., R], *arguments: Any) -> R:
    with compiled_if(wanted):
        return function(*arguments)


def _read_both(read: Any, observe: Any, block: Block, start: int, stop: int) -> tuple[_Checked, Any]:
    return read(block, start, stop), observe(block, start)


def _merge_both(merge: Any, merge_observed: Any, parts: list[tuple[_Checked, Any]]) -> tuple[_Checked, Any]:
    return merge([part[0] for part in parts]), merge_observed([part[1] for part in parts])


def _read_held(request: RowPass[Any], tiles: Callable[[], Iterable[Rows]]) -> _Checked:
    with np.errstate(all="ignore"):
        return _Checked(request.of_rows(tiles()), 0)


@dataclass(frozen=True)
class _Verify(Pass[None]):
    """Reads the data for its checksum alone."""

    def of_tiles(self, tiles: Iterable[Tile], complete: bool) -> None:
        for _ in tiles:
            pass

    def merge(self, parts: list[None]) -> None:
        return None


class StaleCheckpointError(Exception):
    """The data is not what the stored passes read."""


class Passes:
    """The passes of one fit over a source, each replayed from the checkpoint if it is there."""

    def __init__(
        self,
        source: Source,
        listener: Listener | None,
        checkpoint: Checkpoint | None,
        observer: Observer | None,
        *,
        takes_codes: bool = False,
    ) -> None:
        self._takes_codes = takes_codes
        self.source, self._listener, self._checkpoint, self._observer = source, listener, checkpoint, observer
        self.count = source.setup_passes
        """Reads of the data so far. A replayed pass is none."""
        self._event = ProgressEvent("survey", 0, 0, len(source.chunks))
        self._begin()

    def _begin(self) -> None:
        self._stage, self._requests, self._unverified = "survey", 0, False
        self._checksum: int | None = None
        self._version = 1 if self._checkpoint and self._checkpoint.version == 1 else CHECKSUM_VERSION

    def restart(self) -> None:
        """Begin again after a `StaleCheckpointError`."""
        assert self._checkpoint is not None
        self._checkpoint.restart("was made from different data (the source has changed)")
        self._begin()

    def run(self, request: Pass[R], *, complete: bool = False) -> R:
        """Make the pass, or replay it, and return its result. `complete` says that no row is missing."""
        self._requests += 1
        stored = self._checkpoint.load(self._requests, request) if self._checkpoint else None
        if stored is not None and self._checksum in (None, stored.checksum):
            self._unverified |= self._checksum is None
            self._checksum = stored.checksum
            return stored.result
        fresh = self._read(request, complete)
        if self._checkpoint and not request.is_last:
            self._checkpoint.store(self._requests, request, fresh)
        self._report(chunks_done=len(self.source.chunks))
        return fresh.result

    def verified_checksum(self) -> tuple[int, int]:
        """Return the data's checksum and its version. If every pass was replayed, read once to confirm it."""
        if self._unverified:
            self._read(_Verify(), complete=False)
            self._report(chunks_done=len(self.source.chunks))
        assert self._checksum is not None
        return self._checksum, self._version

    def enter(self, stage: str) -> None:
        """Name the stage for the progress events to come."""
        self._stage = stage

    def report_round(self, number: int, objective: float) -> None:
        self._report(stage=self._stage, round=number, objective=objective)

    def _report(self, **changes: Any) -> None:
        self._event = replace(self._event, **changes)
        if self._listener:
            self._listener(self._event)

    def _chunks_done(self, done: int) -> None:
        if done < len(self.source.chunks):  # the last is reported once the pass is safe in the checkpoint
            self._report(chunks_done=done)

    def _read(self, request: Pass[Any], complete: bool) -> _Checked:
        self.count += 1
        self._report(stage=self._stage, pass_number=self.count, chunks_done=0)
        read: Any = partial(_read_chunk, request, complete, self._version, self._takes_codes)
        merge: Any = partial(_merge_checked, request)
        if observer := self._observer:
            read = partial(_read_both, read, observer.of_block)
            merge = partial(_merge_both, merge, observer.merge)
        fresh = reduce_tasks(
            _as_the_client(read),
            [(chunk.read, chunk.start, chunk.stop) for chunk in self.source.chunks],
            _as_the_client(merge),
            graph=self.source.graph,
            fan_in=request.fan_in,
            on_done=self._chunks_done if self._listener else None,
        )
        if observer:
            (fresh, observed), self._observer = fresh, None
            observer.done(observed)  # first, as it may choose other rows for the fit, and the checkpoint's
        if self._checksum not in (None, fresh.checksum):
            if self._unverified:
                raise StaleCheckpointError
            raise SourceChangedError(
                f"The data changed between passes: pass {self.count} read other values than the passes "
                "before it. Fit again when nothing writes to it. If it is computed with unseeded random "
                "numbers or in no fixed row order, store it first."
            )
        self._checksum, self._unverified = fresh.checksum, False
        return fresh


def run_held(held: Sequence[Rows], request: RowPass[R]) -> R:
    """Make a pass over rows on the client, where threads reach them without a copy."""
    step = max(-(-len(held) // HELD_TASKS), min(HELD_TILES, len(held) // 4))
    groups = [(partial(iter, held[at : at + step]),) for at in range(0, len(held), step)]
    read, merge = partial(_read_held, request), partial(_merge_checked, request)
    return reduce_tasks(_as_the_client(read), groups, _as_the_client(merge), get=local_scheduler()).result
