"""The pass that collects a band: rows near the threshold are held, and all others are summed or dropped."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..._kernels.block import WORD, Floats, Ints, Mask, in_tiles
from ..._kernels.compiled import loops
from ..._kernels.moments import Frame, Moments, add
from ..._kernels.records import stored_as
from ..._kernels.rows import AFTER_ALL, BEFORE_ALL, Rows, SortKey, fingerprint, join
from ..._kernels.sketch import Sketch, merge_sketches, sketch_of
from ..._losses.base import AnyLoss, Estimate
from ..passes.running import RowPass
from .bracket import Bracket
from .window import Window

FEW_ROWS = 500


@stored_as("Rest", "moments fingerprint last_kept first_trimmed")
@dataclass(frozen=True)
class Outside:
    """All that is remembered of the rows outside a band. Those up to the guess count as kept."""

    moments: Moments
    fingerprint: int
    last_kept: SortKey
    first_trimmed: SortKey

    def between(self, last_kept: SortKey, first_trimmed: SortKey) -> "Outside":
        return Outside(self.moments, self.fingerprint, last_kept, first_trimmed)

    @staticmethod
    def merged(parts: Sequence["Outside"]) -> "Outside":
        return Outside(
            add([part.moments for part in parts]),
            sum(part.fingerprint for part in parts) % WORD,
            max(part.last_kept for part in parts),
            min(part.first_trimmed for part in parts),
        )


def _edges(piece: "BandRows", stay: Mask, kept: Mask) -> tuple[SortKey, SortKey]:
    """Among the rows that leave the band, find the last of the `kept` ones and the first of the others."""
    losses = piece.losses
    if compiled := loops():
        last, first = compiled.edges(losses, stay, kept)
    else:
        sides = (np.flatnonzero(kept)[::-1], np.argmax), (np.flatnonzero(~(kept | stay)), np.argmin)
        last, first = (
            index[find(losses.take(index, mode="clip"))] if len(index) else -1 for index, find in sides
        )

    def key(at: int, default: SortKey) -> SortKey:
        return default if at < 0 else SortKey(float(losses[at]), int(piece.rows.number[at]))

    return key(last, BEFORE_ALL), key(first, AFTER_ALL)


@stored_as("Held", "rows losses gaps priorities")
@dataclass(frozen=True)
class BandRows:
    """Rows with their losses at the anchor, and their places in the `Window`."""

    rows: Rows
    losses: Floats
    clearances: Floats
    priorities: Floats

    def take(self, which: Mask) -> "BandRows":
        index = np.flatnonzero(which)
        return BandRows(
            self.rows.take(index), self.losses[index], self.clearances[index], self.priorities[index]
        )

    @staticmethod
    def joined(parts: Sequence["BandRows"]) -> "BandRows":
        if len(parts) == 1:
            return parts[0]
        columns = zip(*((part.losses, part.clearances, part.priorities) for part in parts), strict=True)
        return BandRows(join([part.rows for part in parts]), *map(np.concatenate, columns))


@stored_as("Collected", "rest held cut sketch")
@dataclass(frozen=True)
class Collected:
    """What a band pass gives for some chunks."""

    outside: Outside
    held: list[BandRows]
    margin: float
    """Exactly the rows with a priority below this are held."""
    sketch: Sketch | None


@stored_as("BandPass", "loss anchor frame window cut capacity bracket")
@dataclass(frozen=True)
class BandPass(RowPass[Collected]):
    """The request for a band around the threshold at `anchor`."""

    loss: AnyLoss
    anchor: Estimate
    frame: Frame
    window: Window
    margin: float
    """Expected to leave about the wanted number of rows. It is lowered if more than `capacity` come."""
    capacity: int
    bracket: Bracket | None
    """What to sketch, if anything."""

    @property
    def fan_in(self) -> int:
        # So few rows leave too small a sample to set the margin, and any part may be a full band.
        return 2 if self.capacity < max(FEW_ROWS, self.loss.width) else super().fan_in

    def of_rows(self, tiles: Iterable[Rows]) -> Collected:
        return JointPass([self]).of_rows(tiles)[0]

    def merge(self, parts: list[Collected]) -> Collected:
        sketches = [part.sketch for part in parts if part.sketch]
        return self.capped(
            Outside.merged([part.outside for part in parts]),
            [piece for part in parts for piece in part.held],
            min(part.margin for part in parts),
            merge_sketches(sketches) if sketches else None,
        )

    def sums(self, rows: Rows, which: Mask) -> Outside:
        index = np.flatnonzero(which)
        moments = self.loss.moments_of(rows, index, self.frame)
        return Outside(moments, fingerprint(rows.number.take(index, mode="clip")), BEFORE_ALL, AFTER_ALL)

    def split(self, piece: BandRows, stay: Mask) -> tuple[Outside, BandRows]:
        """Return the summary of the rows that leave the band, and the rows that stay."""
        kept = self.window.guess.covers(piece.losses, piece.rows.number) & ~stay
        return self.sums(piece.rows, kept).between(*_edges(piece, stay, kept)), piece.take(stay)

    def capped(
        self, outside: Outside, held: list[BandRows], margin: float, sketch: Sketch | None
    ) -> Collected:
        """Lower the margin until the band fits. The result is the same in any order of merging."""
        priorities = np.concatenate([piece.priorities for piece in held])
        if len(priorities) > self.capacity:
            margin = min(margin, float(np.partition(priorities, self.capacity)[self.capacity]))
        for index, piece in enumerate(held):
            stay = piece.priorities < margin
            if not stay.all():
                dropped, held[index] = self.split(piece, stay)
                outside = Outside.merged([outside, dropped])
        groups = in_tiles(held, [len(piece.rows) for piece in held], self.loss.stored_width)
        return Collected(outside, [BandRows.joined(group) for group in groups], margin, sketch)


class _Collector:
    """One chunk's share of a band, tile by tile."""

    def __init__(self, request: BandPass) -> None:
        self.request = request
        self.summed: list[Outside] = []
        self.edges = BEFORE_ALL, AFTER_ALL
        self.held: list[BandRows] = []
        self.keys: list[Ints] = []

    def add(self, rows: Rows, leverages: Floats | None) -> Mask:
        """Hold the rows near the threshold. Return which of the others are kept, for the caller to sum."""
        request = self.request
        losses = request.anchor.losses(rows.x, rows.y)
        clearances, priorities, stay, kept = request.window.place(
            losses, leverages, rows.number, request.margin
        )
        tile = BandRows(rows, losses, clearances, priorities)
        last, first = _edges(tile, stay, kept)
        self.edges = max(self.edges[0], last), min(self.edges[1], first)
        self.held.append(tile.take(stay))
        if request.bracket:
            self.keys.append(request.bracket.keys(losses, rows.number))
        return kept

    def add_sums(self, sums: Outside) -> None:
        # Summed as they come: for many columns, a Gram matrix per tile would outweigh the chunk.
        self.summed = [Outside.merged([*self.summed, sums])]

    def result(self) -> Collected:
        request, sketch = self.request, sketch_of(np.concatenate(self.keys)) if self.keys else None
        return request.capped(self.summed[0].between(*self.edges), self.held, request.margin, sketch)


@stored_as("Together", "requests")
@dataclass(frozen=True)
class JointPass(RowPass[list[Collected]]):
    """Several bands from one read. They have one frame and one leverage, and so share most of the work."""

    requests: list[BandPass]

    def of_rows(self, tiles: Iterable[Rows]) -> list[Collected]:
        collectors = [_Collector(request) for request in self.requests]
        leader = self.requests[0]
        for rows in tiles:
            leverages = leader.window.leverages(rows)
            kept = [collector.add(rows, leverages) for collector in collectors]
            common = np.logical_and.reduce(kept)
            shared = leader.sums(rows, common)
            for collector, which in zip(collectors, kept, strict=True):
                collector.add_sums(shared)
                if (others := which & ~common).any():
                    collector.add_sums(leader.sums(rows, others))
        return [collector.result() for collector in collectors]

    def merge(self, parts: list[list[Collected]]) -> list[Collected]:
        return [request.merge([part[at] for part in parts]) for at, request in enumerate(self.requests)]
