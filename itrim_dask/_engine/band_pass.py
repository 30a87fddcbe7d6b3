"""The pass that collects a band: rows near the threshold are held, and all others are summed or dropped."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from .._kernels.block import WORD, Floats, Ints, Mask
from .._kernels.loss import AnyLoss, Estimate
from .._kernels.moments import Frame, Moments, add
from .._kernels.pile import in_tiles
from .._kernels.rows import AFTER_ALL, BEFORE_ALL, Rank, Rows, fingerprint, join
from .._kernels.sketch import Sketch, merge_sketches, sketch_of
from .bracket import Bracket
from .reader import RowPass
from .window import Window

FEW_ROWS = 500


@dataclass(frozen=True)
class Rest:
    """All that is remembered of the rows outside a band. Those up to the pivot count as kept."""

    moments: Moments
    fingerprint: int
    last_kept: Rank
    first_trimmed: Rank

    def between(self, last_kept: Rank, first_trimmed: Rank) -> "Rest":
        return Rest(self.moments, self.fingerprint, last_kept, first_trimmed)

    @staticmethod
    def merged(parts: Sequence["Rest"]) -> "Rest":
        return Rest(
            add([part.moments for part in parts]),
            sum(part.fingerprint for part in parts) % WORD,
            max(part.last_kept for part in parts),
            min(part.first_trimmed for part in parts),
        )


def _edges(piece: "Held", kept: Mask, trimmed: Mask) -> tuple[Rank, Rank]:
    """The last of the kept rows, and the first of the trimmed ones."""
    edges = [BEFORE_ALL, AFTER_ALL]
    for side, (index, find) in enumerate(
        ((np.flatnonzero(kept)[::-1], np.argmax), (np.flatnonzero(trimmed), np.argmin))
    ):
        if len(index):
            at = index[find(piece.losses.take(index, mode="clip"))]
            edges[side] = Rank(float(piece.losses[at]), int(piece.rows.number[at]))
    return edges[0], edges[1]


@dataclass(frozen=True)
class Held:
    rows: Rows
    losses: Floats
    gaps: Floats
    priorities: Floats

    def take(self, which: Mask) -> "Held":
        index = np.flatnonzero(which)
        return Held(self.rows.take(index), self.losses[index], self.gaps[index], self.priorities[index])

    @staticmethod
    def joined(parts: Sequence["Held"]) -> "Held":
        if len(parts) == 1:
            return parts[0]
        columns = zip(*((part.losses, part.gaps, part.priorities) for part in parts), strict=True)
        return Held(join([part.rows for part in parts]), *map(np.concatenate, columns))


@dataclass(frozen=True)
class Collected:
    rest: Rest
    held: list[Held]
    cut: float
    """Exactly the rows with a priority below this are held."""
    sketch: Sketch | None


@dataclass(frozen=True)
class BandPass(RowPass[Collected]):
    loss: AnyLoss
    anchor: Estimate
    frame: Frame
    window: Window
    cut: float
    """Expected to leave about the wanted number of rows. It is lowered if more than `capacity` come."""
    capacity: int
    bracket: Bracket | None
    """What to sketch, if anything."""

    result_types = (Collected, Held, Rest)

    @property
    def fan_in(self) -> int:
        # A budget of so few rows leaves too small a sample to set the cut, and any part may be a full band.
        return 2 if self.capacity < max(FEW_ROWS, self.loss.width) else super().fan_in

    def of_rows(self, tiles: Iterable[Rows]) -> Collected:
        return Together([self]).of_rows(tiles)[0]

    def merge(self, parts: list[Collected]) -> Collected:
        sketches = [part.sketch for part in parts if part.sketch]
        return self.capped(
            Rest.merged([part.rest for part in parts]),
            [piece for part in parts for piece in part.held],
            min(part.cut for part in parts),
            merge_sketches(sketches) if sketches else None,
        )

    def sums(self, rows: Rows, which: Mask) -> Rest:
        inside = rows.borrow(np.flatnonzero(which))
        return Rest(self.loss.moments(inside, self.frame), fingerprint(inside.number), BEFORE_ALL, AFTER_ALL)

    def sides(self, piece: Held, stay: Mask) -> tuple[Mask, Mask]:
        """Of the rows that do not stay in the band, the kept and the trimmed."""
        kept = self.window.pivot.covers(piece.losses, piece.rows.number)
        return kept & ~stay, ~(kept | stay)

    def split(self, piece: Held, stay: Mask) -> tuple[Rest, Held]:
        kept, trimmed = self.sides(piece, stay)
        return self.sums(piece.rows, kept).between(*_edges(piece, kept, trimmed)), piece.take(stay)

    def capped(self, rest: Rest, held: list[Held], cut: float, sketch: Sketch | None) -> Collected:
        """Lower the cut until the band fits. That gives the same band in any order of merging."""
        priorities = np.concatenate([piece.priorities for piece in held])
        if len(priorities) > self.capacity:
            cut = min(cut, float(np.partition(priorities, self.capacity)[self.capacity]))
        for index, piece in enumerate(held):
            stay = piece.priorities < cut
            if not stay.all():
                dropped, held[index] = self.split(piece, stay)
                rest = Rest.merged([rest, dropped])
        groups = in_tiles(held, [len(piece.rows) for piece in held], self.loss.width)
        return Collected(rest, [Held.joined(group) for group in groups], cut, sketch)


class _Collector:
    """One chunk's share of a band, tile by tile."""

    def __init__(self, request: BandPass) -> None:
        self.request = request
        self.rests: list[Rest] = []
        self.edges = BEFORE_ALL, AFTER_ALL
        self.held: list[Held] = []
        self.keys: list[Ints] = []

    def add(self, rows: Rows, leverage: Floats | None) -> Mask:
        """Hold the rows near the threshold. Gives the kept ones among the others, which are still to sum."""
        request = self.request
        losses = request.anchor.losses(rows.x, rows.y)
        gaps = request.window.gaps(losses, leverage)
        tile = Held(rows, losses, gaps, request.window.priorities(gaps, losses, rows.number))
        stay = tile.priorities < request.cut
        kept, trimmed = request.sides(tile, stay)
        last, first = _edges(tile, kept, trimmed)
        self.edges = max(self.edges[0], last), min(self.edges[1], first)
        self.held.append(tile.take(stay))
        if request.bracket:
            self.keys.append(request.bracket.keys(losses, rows.number))
        return kept

    def add_sums(self, sums: Rest) -> None:
        # Summed as they come: for many columns, a Gram matrix per tile would outweigh the chunk.
        self.rests = [Rest.merged([*self.rests, sums])]

    def result(self) -> Collected:
        sketch = sketch_of(np.concatenate(self.keys)) if self.keys else None
        return self.request.capped(self.rests[0].between(*self.edges), self.held, self.request.cut, sketch)


@dataclass(frozen=True)
class Together(RowPass[list[Collected]]):
    """Several bands from one read. They have one frame and one gauge, and so share most of the work."""

    requests: list[BandPass]

    result_types = BandPass.result_types

    def of_rows(self, tiles: Iterable[Rows]) -> list[Collected]:
        collectors = [_Collector(request) for request in self.requests]
        leader = self.requests[0]
        for rows in tiles:
            leverage = leader.window.leverage(rows)
            kept = [collector.add(rows, leverage) for collector in collectors]
            common = np.logical_and.reduce(kept)
            shared = leader.sums(rows, common)
            for collector, which in zip(collectors, kept, strict=True):
                collector.add_sums(shared)
                if (others := which & ~common).any():
                    collector.add_sums(leader.sums(rows, others))
        return [collector.result() for collector in collectors]

    def merge(self, parts: list[list[Collected]]) -> list[Collected]:
        return [request.merge([part[at] for part in parts]) for at, request in enumerate(self.requests)]
