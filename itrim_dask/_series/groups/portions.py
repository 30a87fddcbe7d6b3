"""Cut the buckets of a long table into portions that a task can hold, with each series in order of time.

A portion holds whole groups, or a piece of one that is too long. Such a group is dealt once more, into
ranges of time, and each piece is read with enough of the two next to it for the checks to see no seam.
"""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ..._checks.neighbours.habits import BREAK, REACH
from ..._checks.neighbours.timeline import is_learned_from, thinned
from ..._kernels.block import Floats, Ints
from .. import record
from ..spilling import Shelf
from .buckets import Bucket, Dealt, shelve
from .keys import by_code, hashes
from .timed import TimedFitter

# The checks' reach counts values, between which a column may have rows with a gap.
MARGIN = math.ceil(BREAK) * REACH
LEAST_PIECE = 2 * MARGIN
# The borders of pieces are found in a sample with this many rows for each piece.
SAMPLED = 200


class Ordered(NamedTuple):
    """Whole groups, or a piece of one, as `Bucket.grouped` returns them."""

    keys: pa.Table
    values: Floats
    borders: Ints
    own: slice = slice(None)
    """The rows that are not just margins."""


@dataclass(frozen=True)
class Portion:
    """Some whole groups of a bucket: those with these hashes, or all."""

    bucket: Bucket
    marks: list[int] | None = None

    @property
    def fitter(self) -> TimedFitter:
        return cast(TimedFitter, self.bucket.fitter)

    def read(self) -> Ordered:
        return Ordered(*self.bucket.grouped(None if self.marks is None else np.array(self.marks, np.uint64)))

    def sample(self) -> Ordered | None:
        """Return the rows from which these groups learn their habits."""
        keys, values, borders, _ = self.read()
        rows, borders = thinned(np.isfinite(values[self.fitter.time_line]), borders)
        return Ordered(keys, values if len(rows) == values.shape[1] else values.take(rows, axis=1), borders)


@dataclass(frozen=True, kw_only=True)
class Piece(Portion):
    """One range of time of a long group."""

    before: Bucket | None
    after: Bucket | None
    all: Sequence[Bucket]
    """All pieces of the group if this is the first, which takes the sample for them."""

    def read(self) -> Ordered:
        keys, values, _, _ = super().read()
        before = self.before.grouped()[1][:, -MARGIN:] if self.before else values[:, :0]
        after = self.after.grouped()[1][:, :MARGIN] if self.after else values[:, :0]
        whole, own = np.hstack([before, values, after]), slice(before.shape[1], -after.shape[1] or None)
        return Ordered(keys, np.ascontiguousarray(whole), np.array([0, whole.shape[1]]), own)

    def sample(self) -> Ordered | None:
        firsts, parts = np.cumsum([0, *(piece.n_rows for piece in self.all)]), []
        for piece, first in zip(self.all, firsts, strict=False):
            if (wanted := is_learned_from(first + np.arange(piece.n_rows), firsts[-1])).any():
                keys, values, _ = piece.grouped()
                parts.append(values.compress(wanted, axis=1))
        return (
            Ordered(keys, np.hstack(parts), np.array([0, sum(p.shape[1] for p in parts)])) if parts else None
        )


def portions_of(buckets: Sequence[Bucket], most_rows: int, shelf: Shelf) -> list[Portion]:
    size = max(most_rows // 2, LEAST_PIECE)
    portions = [Portion(bucket) for bucket in buckets if bucket.n_rows <= 2 * size]
    large = [bucket for bucket in buckets if bucket.n_rows > 2 * size]
    long = []
    for bucket, plan in zip(
        large, shelf.run("count", _plan, [(one, size) for one in large], {}), strict=True
    ):
        rounds, cuts = json.loads(plan)
        portions += [Portion(bucket, marks) for marks in rounds]
        long += [(bucket, int(mark), times) for mark, times in cuts.items()]
    entries = [
        (f"piece{at}", number, *group, part)
        for at, group in enumerate(long)
        for number, part in enumerate(group[0].parts())
    ]
    receipts = iter(shelf.run("sort", partial(_deal_by_time, shelf), entries, {}))
    for at, (bucket, _, _) in enumerate(long):
        dealt = [Dealt(*json.loads(next(receipts))) for _ in bucket.parts()]
        pieces = [one for one in Bucket.all(shelf.folder, bucket.fitter, dealt, f"piece{at}") if one.n_rows]
        sides = [None, *pieces, None]
        portions += [
            Piece(piece, before=sides[k], after=sides[k + 2], all=() if k else pieces)
            for k, piece in enumerate(pieces)
        ]
    return portions


def correlated(
    portions: Sequence[Portion], marks: NDArray[np.uint64], records: Floats, shelf: Shelf
) -> Floats:
    """Add the residuals' correlation to the records of these groups, which were fitted in no order."""
    for result in shelf.run("correlate", _correlate, [(one, marks) for one in portions], {}):
        for at, own in json.loads(result):
            records[at, :, -len(own[0]) :] = own
    return records


def _correlate(portion: Portion, marks: NDArray[np.uint64]) -> bytes:
    """Fit the sample of each of these groups, and return the inflations and the correlation."""
    found = []
    if sample := portion.sample():
        for group, at in np.argwhere(hashes(sample.keys)[:, None] == marks).tolist():
            values = sample.values[:, sample.borders[group] : sample.borders[group + 1]].copy()
            own = portion.fitter.fit(values, np.array([0, values.shape[1]]))
            found.append((at, own[0, :, record.CORRELATION - portion.fitter.terms :].tolist()))
    return json.dumps(found).encode()


def _plan(bucket: Bucket, size: int) -> bytes:
    """Return the hashes of the groups for each portion, and for each long group the times to cut it at."""
    rounds, long = bucket.rounds(2 * size)
    random, line = np.random.default_rng(0), cast(TimedFitter, bucket.fitter).time_line
    marks, times = [], []
    for table in map(bucket.read, bucket.parts() if len(long) else ()):
        table = table.filter(random.random(len(table)) < SAMPLED / size)
        marks.append(hashes(bucket.keys(table)))
        times.append(bucket.values(table)[line])
    cuts = {}
    for mark in hashes(long).tolist():
        own = np.sort(np.concatenate(times)[np.concatenate(marks) == mark])
        cuts[mark] = np.unique(own[np.isfinite(own)][SAMPLED::SAMPLED]).tolist()
    return json.dumps([[one.tolist() for one in rounds], cuts]).encode()


def _deal_by_time(
    shelf: Shelf, name: str, number: int, bucket: Bucket, mark: int, cuts: list[float], part: slice
) -> bytes:
    table = bucket.select(np.array([mark], np.uint64), part)
    times = bucket.values(table)[cast(TimedFitter, bucket.fitter).time_line]
    rows = np.flatnonzero(np.isfinite(times))
    order, borders = by_code(np.searchsorted(cuts, times[rows]), len(cuts) + 1)
    columns = [column.combine_chunks() for column in table.take(rows[order]).columns]
    return json.dumps(shelve(shelf, name, number, columns, borders)).encode()
