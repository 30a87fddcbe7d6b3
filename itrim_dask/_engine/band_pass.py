"""The pass that collects a band: rows near the threshold are held, and all others are summed or dropped."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from .._kernels.block import WORD, Floats, Ints, Mask
from .._kernels.loss import AnyLoss, Estimate
from .._kernels.moments import Frame, Moments, add
from .._kernels.rows import AFTER_ALL, BEFORE_ALL, Rank, Rows, fingerprint, join
from .._kernels.sketch import Sketch, merge_sketches, sketch_of
from .bracket import Bracket
from .reader import Pass
from .window import Window


@dataclass(frozen=True)
class Rest:
    """All that is remembered of the rows outside a band. Those up to the pivot count as kept."""

    moments: Moments
    fingerprint: int
    last_kept: Rank
    first_trimmed: Rank

    @staticmethod
    def of(loss: AnyLoss, frame: Frame, rows: Rows, losses: Floats, kept: Mask, trimmed: Mask) -> "Rest":
        index, others = np.flatnonzero(kept), np.flatnonzero(trimmed)
        inside = rows.take(index)
        last_kept = _last(losses.take(index), inside.number) if len(index) else BEFORE_ALL
        first_trimmed = AFTER_ALL
        if len(others):
            first = others[np.argmin(losses.take(others))]
            first_trimmed = Rank(float(losses[first]), int(rows.number[first]))
        return Rest(loss.moments(inside, frame), fingerprint(inside.number), last_kept, first_trimmed)

    @staticmethod
    def merged(parts: Sequence["Rest"]) -> "Rest":
        return Rest(
            add([part.moments for part in parts]),
            sum(part.fingerprint for part in parts) % WORD,
            max(part.last_kept for part in parts),
            min(part.first_trimmed for part in parts),
        )


def _last(losses: Floats, numbers: Ints) -> Rank:
    largest = losses.max()
    return Rank(float(largest), int(numbers[np.flatnonzero(losses == largest)[-1]]))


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
        columns = zip(*((part.losses, part.gaps, part.priorities) for part in parts), strict=True)
        return Held(join([part.rows for part in parts]), *map(np.concatenate, columns))


@dataclass(frozen=True)
class Collected:
    rest: Rest
    held: list[Held]
    cut: float
    """Exactly the rows with a priority below this are held."""
    sketch: Sketch


@dataclass(frozen=True)
class BandPass(Pass[Collected]):
    loss: AnyLoss
    anchor: Estimate
    frame: Frame
    window: Window
    cut: float
    """Expected to leave about the wanted number of rows. It is lowered if more than `capacity` come."""
    capacity: int
    bracket: Bracket

    result_types = (Collected, Held, Rest)

    def of_rows(self, tiles: Iterable[Rows]) -> Collected:
        rests: list[Rest] = []
        held, keys = [], []
        for rows in tiles:
            losses = self.anchor.losses(rows.x, rows.y)
            gaps = self.window.gaps(rows, losses)
            everything = Held(rows, losses, gaps, self.window.priorities(gaps, losses, rows.number))
            rest, near = self.split(everything, everything.priorities < self.cut)
            # Summed as they come: for many columns, a Gram matrix per tile would outweigh the chunk.
            rests = [Rest.merged([*rests, rest])]
            held.append(near)
            keys.append(self.bracket.keys(losses, rows.number))
        return self._capped(rests, [Held.joined(held)], self.cut, sketch_of(np.concatenate(keys)))

    def merge(self, parts: list[Collected]) -> Collected:
        return self._capped(
            [part.rest for part in parts],
            [piece for part in parts for piece in part.held],
            min(part.cut for part in parts),
            merge_sketches([part.sketch for part in parts]),
        )

    def split(self, piece: Held, stay: Mask) -> tuple[Rest, Held]:
        kept = self.window.pivot.covers(piece.losses, piece.rows.number)
        rest = Rest.of(self.loss, self.frame, piece.rows, piece.losses, kept & ~stay, ~(kept | stay))
        return rest, piece.take(stay)

    def _capped(self, rests: list[Rest], held: list[Held], cut: float, sketch: Sketch) -> Collected:
        priorities = np.concatenate([piece.priorities for piece in held])
        if len(priorities) > self.capacity:
            cut = min(cut, float(np.partition(priorities, self.capacity)[self.capacity]))
        rest = Rest.merged(rests)
        for index, piece in enumerate(held):
            stay = piece.priorities < cut
            if not stay.all():
                dropped, held[index] = self.split(piece, stay)
                rest = Rest.merged([rest, dropped])
        return Collected(rest, [piece for piece in held if len(piece.rows)] or held[:1], cut, sketch)
