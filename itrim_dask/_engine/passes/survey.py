"""The first pass: count and check the rows, draw the sample, and reduce the classical statistics."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..._kernels.block import Floats, Ints, in_tiles
from ..._kernels.coded import Features
from ..._kernels.linalg import column_range
from ..._kernels.moments import Moments, add
from ..._kernels.records import stored_as
from ..._kernels.rows import Rows, join, numbered, scramble, valid_mask
from ..._losses.base import AnyLoss
from .running import Pass, Tile


@stored_as("Survey", "n_valid first_missing low high sample moments")
@dataclass(frozen=True)
class Survey:
    n_valid: int
    first_missing: list[int] | None
    """Row and column of the first value that is not finite. The target is the last column."""
    low: Floats
    """Each column's least value over the valid rows, the target last."""
    high: Floats
    sample: list[Rows]
    moments: Moments | None

    @property
    def n_sampled(self) -> int:
        return sum(map(len, self.sample))

    def ranges(self, columns: int) -> Floats:
        with np.errstate(over="ignore"):
            return (self.high - self.low)[:columns]


def sampled_rows(start: int, stop: int, spacing: float, seed: int) -> Ints:
    """Choose one row, by a hash, of every `spacing` consecutive ones. That does not depend on chunking,
    and in sorted data it has less error than a simple random sample."""
    strata = np.arange(max(0, int(start / spacing) - 1), int(stop / spacing) + 2)
    first = (strata * spacing).astype(np.int64)
    size = ((strata + 1) * spacing).astype(np.int64) - first
    rows = first + (scramble(strata, seed) % size.astype(np.uint64)).astype(np.int64)
    return rows[(rows >= start) & (rows < stop)]


@stored_as("SurveyPass", "loss stride seed classical")
@dataclass(frozen=True)
class SurveyPass(Pass[Survey]):
    loss: AnyLoss
    spacing: float
    """1 keeps every row."""
    seed: int
    classical: bool
    """Whether to reduce the moments of all rows."""

    @property
    def is_last(self) -> bool:
        return self.spacing == 1

    def of_tiles(self, tiles: Iterable[Tile], complete: bool) -> Survey:
        return self.merge([self._of_tile(*tile) for tile in tiles])

    def _of_tile(self, start: int, x: Features, y: Floats | None) -> Survey:
        stop = start + len(x)
        rows, first_missing = numbered(start, x, y), None
        low, high = _ranges(rows)
        if not (np.isfinite(low).all() and np.isfinite(high).all()):
            valid = valid_mask(x, y)
            assert valid is not None
            at = int(np.argmin(valid))
            values = np.append(np.asarray(x[at : at + 1]), [] if y is None else y[at])
            first_missing = [start + at, int(np.argmin(np.isfinite(values)))]
            rows = rows.take(valid)
            if not len(rows):
                return Survey(
                    0, first_missing, np.full_like(low, np.inf), np.full_like(low, -np.inf), [], None
                )
            low, high = _ranges(rows)

        sample = rows
        if self.spacing > 1:
            wanted = sampled_rows(start, stop, self.spacing, self.seed)
            sample = rows.take(wanted - start if first_missing is None else np.isin(rows.number, wanted))
        moments = self.loss.moments(rows, self.loss.frame(rows)) if self.classical else None
        return Survey(len(rows), first_missing, low, high, [sample] if len(sample) else [], moments)

    def merge(self, parts: list[Survey]) -> Survey:
        moments = [part.moments for part in parts if part.moments is not None]
        return Survey(
            n_valid=sum(part.n_valid for part in parts),
            first_missing=next((part.first_missing for part in parts if part.first_missing), None),
            low=np.minimum.reduce([part.low for part in parts]),
            high=np.maximum.reduce([part.high for part in parts]),
            sample=_packed([piece for part in parts for piece in part.sample], self.loss.stored_width),
            moments=add(moments) if moments else None,
        )


def _ranges(rows: Rows) -> tuple[Floats, Floats]:
    low, high = column_range(rows.x)
    return (low, high) if rows.y is None else (np.append(low, rows.y.min()), np.append(high, rows.y.max()))


def _packed(pieces: list[Rows], width: int) -> list[Rows]:
    """Join small pieces. Full tiles stay as they are, so rows that were in memory are not copied."""
    return [join(group) for group in in_tiles(pieces, [len(piece) for piece in pieces], width)]
