"""Passes over the data: run them, count them, report them, and check that each saw the same rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, is_dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import dask.local
import dask.threaded
import numpy as np
from dask.base import get_scheduler

from .._dask.tasks import FAN_IN, reduce_tasks
from .._kernels.block import WORD, Block, Floats
from .._kernels.checksum import CHECKSUM_VERSION, tile_checksum
from .._kernels.moments import Frame, Moments
from .._kernels.rows import Rank, Rows, numbered, valid_mask
from .._kernels.sketch import Sketch
from .._progress import Listener, ProgressEvent
from .._sources.base import Source
from .._stores.checkpoint import Checkpoint
from ..errors import SourceChangedError

R = TypeVar("R")
Tile = tuple[int, Floats, Floats | None]

# Tasks that a pass over held rows is cut into: enough to keep a machine's cores level.
HELD_TASKS = 32


class Pass(ABC, Generic[R]):
    """A request for one pass. Subclasses are frozen dataclasses, so that a checkpoint can digest them."""

    result_types: tuple[type, ...] = ()

    @property
    def fan_in(self) -> int:
        """Results that one merge takes, and so holds at once."""
        return FAN_IN

    @abstractmethod
    def of_tiles(self, tiles: Iterable[Tile], complete: bool) -> R:
        """The result for one chunk. `complete` says that no row is missing, so that none needs checking."""

    @abstractmethod
    def merge(self, parts: list[R]) -> R:
        """The result for consecutive chunks."""


class RowPass(Pass[R]):
    """A pass that needs only the valid rows, and so can also run on rows held in memory."""

    @abstractmethod
    def of_rows(self, tiles: Iterable[Rows]) -> R:
        """The result for one chunk's valid rows."""

    def of_tiles(self, tiles: Iterable[Tile], complete: bool) -> R:
        return self.of_rows(numbered(at, x, y, None if complete else valid_mask(x, y)) for at, x, y in tiles)


@dataclass(frozen=True)
class Observer:
    """A reduction of the caller's that rides on the fit's first read of the data, and so costs no pass."""

    of_block: Callable[[Block, int], Any]
    """The result for a chunk, given its first row's number."""
    merge: Callable[[list[Any]], Any]
    done: Callable[[Any], None]
    """Receives the result on the client. It may raise, to end the fit."""


@dataclass(frozen=True)
class _Checked:
    result: Any
    checksum: int

    def __sizeof__(self) -> int:
        """Tells a cluster which part of a merge is the lighter to move, and when to spill one to disk."""
        return _array_bytes(self.result)


def _array_bytes(value: Any) -> int:
    if isinstance(value, list):
        return sum(map(_array_bytes, value))
    return (
        sum(map(_array_bytes, vars(value).values())) if is_dataclass(value) else getattr(value, "nbytes", 0)
    )


def _read_chunk(
    request: Pass[Any], complete: bool, version: int, block: Block, start: int, stop: int
) -> _Checked:
    if len(block) != stop - start:
        raise SourceChangedError(
            f"The chunk for rows {start:,} to {stop:,} has {len(block):,} rows. The data changed during the "
            "fit, or its declared chunk sizes are wrong. Store it first, and fit the stored copy."
        )
    checksum = 0

    def tiles() -> Iterator[Tile]:
        nonlocal checksum
        for tile in block.tiles(start):
            checksum += tile_checksum(*tile, version)
            yield tile

    with np.errstate(all="ignore"):  # overflows become infinite losses or moments, which the client judges
        return _Checked(request.of_tiles(tiles(), complete), checksum % WORD)


def _merge_checked(request: Pass[Any], parts: list[_Checked]) -> _Checked:
    with np.errstate(all="ignore"):
        return _Checked(request.merge([p.result for p in parts]), sum(p.checksum for p in parts) % WORD)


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


class Reader:
    def __init__(
        self,
        source: Source,
        listener: Listener | None,
        checkpoint: Checkpoint | None,
        observer: Observer | None = None,
    ) -> None:
        self._observer = observer
        self.source = source
        self.stage = "survey"
        self.n_passes = source.setup_passes
        """Reads of the data so far. A pass replayed from the checkpoint is none."""
        self.checksum: int | None = None
        self.checksum_version = 1 if checkpoint and checkpoint.version == 1 else CHECKSUM_VERSION
        self.complete = False
        """Set once it is known that no row is missing."""
        self.held: Sequence[Rows] | None = None
        """All valid rows, once it is known that they fit in memory."""
        self._listener = listener
        self._checkpoint = checkpoint
        self._requests = 0
        self._unverified = False
        self._event = ProgressEvent(self.stage, 0, 0, len(source.chunks))

    def run(self, request: Pass[R]) -> R:
        if self.held is not None and isinstance(request, RowPass):
            return self._run_held(request, self.held)
        self._requests += 1
        types = (_Checked, Frame, Moments, Rank, Rows, Sketch, *request.result_types)
        stored = self._checkpoint.load(self._requests, request, types) if self._checkpoint else None
        if stored is not None and self.checksum in (None, stored.checksum):
            self._unverified |= self.checksum is None
            self.checksum = stored.checksum
            return stored.result
        fresh = self._read(request)
        if self._checkpoint:
            self._checkpoint.store(self._requests, request, fresh)
        self._report(chunks_done=len(self.source.chunks))
        return fresh.result

    def verify(self) -> None:
        """If every pass came from the checkpoint, read the data once to see that it is still the same."""
        if self._unverified:
            self._read(_Verify())
            self._report(chunks_done=len(self.source.chunks))

    def report_round(self, number: int, objective: float) -> None:
        self._report(stage=self.stage, round=number, objective=objective)

    def _report(self, **changes: Any) -> None:
        self._event = replace(self._event, **changes)
        if self._listener:
            self._listener(self._event)

    def _chunks_done(self, done: int) -> None:
        if done < len(self.source.chunks):  # the last is reported once the pass is safe in the checkpoint
            self._report(chunks_done=done)

    def _read(self, request: Pass[Any]) -> _Checked:
        self.n_passes += 1
        self._report(stage=self.stage, pass_number=self.n_passes, chunks_done=0)
        read: Any = partial(_read_chunk, request, self.complete, self.checksum_version)
        merge: Any = partial(_merge_checked, request)
        observer, self._observer = self._observer, None
        if observer:
            read = partial(_read_both, read, observer.of_block)
            merge = partial(_merge_both, merge, observer.merge)
        fresh = reduce_tasks(
            read,
            [(chunk.read, chunk.start, chunk.stop) for chunk in self.source.chunks],
            merge,
            graph=self.source.graph,
            fan_in=request.fan_in,
            on_done=self._chunks_done if self._listener else None,
        )
        if observer:
            fresh, observed = fresh
        if self.checksum not in (None, fresh.checksum):
            if self._unverified:
                raise StaleCheckpointError
            raise SourceChangedError(
                f"The data changed between passes: pass {self.n_passes} read other values than the passes "
                "before it. Fit again when nothing writes to it. If it is computed with unseeded random "
                "numbers or in no fixed row order, store it first."
            )
        self.checksum, self._unverified = fresh.checksum, False
        if observer:
            observer.done(observed)
        return fresh

    def _run_held(self, request: RowPass[R], held: Sequence[Rows]) -> R:
        # Held rows are on the client, where threads reach them without a copy.
        get = dask.local.get_sync if get_scheduler() is dask.local.get_sync else dask.threaded.get
        step = -(-len(held) // HELD_TASKS)
        groups = [(partial(iter, held[at : at + step]),) for at in range(0, len(held), step)]
        return reduce_tasks(
            partial(_read_held, request), groups, partial(_merge_checked, request), get=get
        ).result
