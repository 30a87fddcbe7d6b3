"""Valid rows with their global row numbers, and the hash that sampling and fingerprints share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .block import Floats, Ints, Mask
from .coded import MISSING, Coded, Features, numbers_of, stacked
from .compiled import loops
from .records import stored_as
from .scratch import scratch

Words = NDArray[np.uint64]

# So many rows give a median to a twenty-fifth of a deviation, and so many values are sorted in no time.
MEDIAN_ROWS, MEDIAN_VALUES = 1000, 300_000
# A small fit asks for the same few samples in every round.
CACHED_POSITIONS = 2000


@stored_as("Rank", "loss row")
class SortKey(NamedTuple):
    """A place in the order in which rows are kept: by loss, then by row number. A threshold is one."""

    loss: float
    row: int

    def covers(self, losses: Floats, numbers: Ints) -> Mask:
        """Which rows come no later than this place."""
        covered = losses < self.loss
        ties = np.flatnonzero(losses == self.loss)
        covered[ties] = numbers[ties] <= self.row
        return covered


LAST_ROW = 2**62
BEFORE_ALL = SortKey(-np.inf, -1)
AFTER_ALL = SortKey(np.inf, LAST_ROW)


@stored_as("Rows", "x y number")
@dataclass(frozen=True)
class Rows:
    """Finite, contiguous float64 rows, in the order of their row numbers."""

    x: Features
    y: Floats | None
    number: Ints

    def __len__(self) -> int:
        return len(self.number)

    def take(self, which: Mask | Ints) -> "Rows":
        """A copy of some rows."""
        index = np.flatnonzero(which) if which.dtype == bool else which
        # "clip" skips the bounds check, and is the faster mode.
        y = None if self.y is None else self.y.take(index, mode="clip")
        x = self.x[index] if isinstance(self.x, Coded) else self.x.take(index, axis=0, mode="clip")
        return Rows(x, y, self.number.take(index, mode="clip"))

    def borrow(self, index: Ints) -> "Rows":
        """Like `take`, but valid only until this thread borrows again."""
        if isinstance(self.x, Coded):
            return self.take(index)
        out = scratch("borrowed", (len(index), self.x.shape[1]))
        y = None if self.y is None else self.y.take(index, mode="clip")
        return Rows(self.x.take(index, axis=0, out=out, mode="clip"), y, self.number.take(index, mode="clip"))

    def at_most(self, most: int) -> "Rows":
        """These rows, or a stratified sample of `most` of them."""
        return self if len(self) <= most else self.take(stratified(len(self), most))

    @property
    def dense(self) -> Floats:
        """`x`, with any codes expanded."""
        return np.asarray(self.x)

    @property
    def target(self) -> Floats:
        assert self.y is not None
        return self.y


def stratified(n: int, most: int) -> Ints:
    """At most `most` of `n` positions, one from each equal stretch. A fixed step would alias with cycles."""
    if n <= most:
        return np.arange(n)
    return _stratified(n, most) if most <= CACHED_POSITIONS else _stratified.__wrapped__(n, most)


@lru_cache(32)
def _stratified(n: int, count: int) -> Ints:
    edges = np.arange(count + 1) * n // max(count, 1)
    places = edges[:-1] + (scramble(np.arange(count)) % np.diff(edges).astype(np.uint64)).astype(np.int64)
    places.setflags(write=False)
    return places


def enough_for_medians(x: Floats) -> Floats:
    """`x`, or if sorting all its columns would take long, a stratified sample of its rows."""
    most = max(MEDIAN_ROWS, MEDIAN_VALUES // max(x.shape[1], 1))
    return x if len(x) <= most else x[stratified(len(x), most)]


def join(pieces: Sequence[Rows]) -> Rows:
    if len(pieces) == 1:
        return pieces[0]
    y = None if pieces[0].y is None else np.concatenate([piece.target for piece in pieces])
    return Rows(stacked([p.x for p in pieces]), y, np.concatenate([p.number for p in pieces]))


def valid_mask(x: Features, y: Floats | None) -> Mask | None:
    """Which rows are finite, or None if all are."""
    numbers = numbers_of(x)
    flat, gaps = numbers.reshape(-1), isinstance(x, Coded) and x.codes.min(initial=0) == MISSING
    with np.errstate(all="ignore"):
        if not gaps and np.isfinite(flat @ flat + (0.0 if y is None else y @ y)):
            return None
        # Zero times a value is NaN just where that is not finite, and BLAS is quick along short rows.
        valid = (numbers * 0.0) @ np.ones(numbers.shape[1]) == 0
    if gaps and isinstance(x, Coded):
        valid[np.flatnonzero(x.codes == MISSING) // x.codes.shape[1]] = False
    return valid if y is None else valid & np.isfinite(y)


def numbered(start: int, x: Features, y: Floats | None, valid: Mask | None = None) -> Rows:
    rows = Rows(x, y, np.arange(start, start + len(x)))
    return rows if valid is None else rows.take(valid)


def scramble(numbers: Ints, seed: int = 0) -> Words:
    """64 well-mixed bits for each number (the SplitMix64 generator's output function)."""
    z = numbers.astype(np.uint64)
    z += np.uint64((seed + 1) % 2**64)
    z *= np.uint64(0x9E3779B97F4A7C15)
    z ^= z >> np.uint64(30)
    z *= np.uint64(0xBF58476D1CE4E5B9)
    z ^= z >> np.uint64(27)
    z *= np.uint64(0x94D049BB133111EB)
    z ^= z >> np.uint64(31)
    return z


def fingerprint(numbers: Ints) -> int:
    """Identifies a set of rows. Fingerprints of disjoint sets add, modulo 2**64."""
    return compiled.fingerprint(numbers) if (compiled := loops()) else int(scramble(numbers).sum())


def kept_count(alpha: float, n: int) -> int:
    """`ceil(alpha * n)`, not thrown off by the rounding of `alpha`: 0.07 of 100 is 7, and h/n of n is h."""
    rounding = 4 * Fraction(float(np.finfo(alpha.dtype if isinstance(alpha, np.floating) else float).eps))
    product = Fraction(float(alpha)) * n
    nearest = round(product)
    return max(1, nearest if abs(product - nearest) <= rounding * product else math.ceil(product))
