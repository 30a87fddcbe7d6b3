"""Close in on the h-th smallest loss with sketches, each zoomed to one bin of the one before."""

from dataclasses import dataclass

import numpy as np

from ..._kernels.block import Floats, Ints
from ..._kernels.records import stored_as
from ..._kernels.rows import SortKey
from ..._kernels.sketch import Sketch, loss_of

_LAST_KEY = 2**63 - 1


@stored_as("Bracket", "low high tie below count")
@dataclass(frozen=True)
class Bracket:
    """A range of keys that is certain to hold the `h`-th smallest loss.

    Keys are the bits of losses. Once a single loss is left, they are the row numbers of its ties.
    """

    low: int = 0
    high: int = _LAST_KEY
    tie: float | None = None
    below: int = 0
    """Rows that come before the range."""
    count: int = _LAST_KEY
    """Rows in it."""

    def keys(self, losses: Floats, numbers: Ints) -> Ints:
        keys = losses.view(np.int64) if self.tie is None else numbers[losses == self.tie]
        return keys if self.count == _LAST_KEY else keys[(keys >= self.low) & (keys <= self.high)]

    def narrowed(self, sketch: Sketch, h: int, n_rows: int) -> "Bracket | None":
        """The bin of `sketch` that holds that loss. None if the sketch contradicts the earlier ones."""
        if not 0 < h - self.below <= sketch.count.sum():
            return None
        index, before = sketch.find(h - self.below)
        low, high, count = int(sketch.first[index]), int(sketch.last[index]), int(sketch.count[index])
        if self.tie is None and low == high:
            return Bracket(0, n_rows - 1, loss_of(low), self.below + before, count)
        return Bracket(low, high, self.tie, self.below + before, count)

    def interpolate(self, share: float) -> SortKey:
        """The place `share` of the way through the range."""
        key = self.low + int(share * (self.high - self.low))
        return SortKey(loss_of(key), 0) if self.tie is None else SortKey(self.tie, key)

    @property
    def losses(self) -> tuple[float, float]:
        return (loss_of(self.low), loss_of(self.high)) if self.tie is None else (self.tie, self.tie)
