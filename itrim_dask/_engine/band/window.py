"""Which rows a band holds: those nearest to where the threshold is expected."""

import sys
from dataclasses import dataclass

import numpy as np

from ..._kernels.block import Floats, Ints, Mask
from ..._kernels.compiled import loops
from ..._kernels.records import stored_as
from ..._kernels.rows import Rows, SortKey, scramble
from ..._losses.base import Leverage

# Priorities of ties start here. Whole numbers below it are exact in float64.
TIES_FIRST = -(2.0**52)
_THINNING_SEED = 1


@stored_as("Window", "pivot low high gauge reach")
@dataclass(frozen=True)
class Window:
    """The range of losses in which the threshold is expected, and each row's priority for the band.

    The band holds the rows whose priority is below its margin. First come ties with the guess, nearest
    row number first; then the rows with losses from `low` to `high`; then the others by their clearance:
    how far their distance lies outside that range, per unit of leverage. So a margin above zero is how far
    the estimate may drift before a row outside the band can reach the range.

    A clearance below `reach` is multiplied by a uniform random number. The band then also holds thinned
    farther rows, each with probability margin / clearance, for a Newton step.
    """

    guess: SortKey
    """Rows outside the band count as kept up to here."""
    low: float
    high: float
    leverage: Leverage | None = None
    reach: float = 0.0

    def leverages(self, rows: Rows) -> Floats | None:
        return None if self.leverage is None else self.leverage.of(rows.x)

    def place(
        self, losses: Floats, leverages: Floats | None, numbers: Ints, margin: float
    ) -> tuple[Floats, Floats, Mask, Mask]:
        """Return the clearances, the priorities, which rows stay in the band, and which others are kept.

        The first two are valid until the next call.
        """
        if compiled := loops():
            limits = self.guess.loss, self.low, self.high, self.reach, margin, TIES_FIRST
            leverages = np.ones(len(losses)) if leverages is None else leverages
            return compiled.place(losses, leverages, numbers, limits, self.guess.row, _THINNING_SEED)
        clearances = self.clearances(losses, leverages)
        priorities = self.priorities(clearances, losses, numbers)
        stay = priorities < margin
        return clearances, priorities, stay, self.guess.covers(losses, numbers) & ~stay

    def clearances(self, losses: Floats, leverages: Floats | None) -> Floats:
        distances = np.sqrt(losses)
        clearances = np.sqrt(self.low) - distances
        distances -= np.sqrt(min(self.high, sys.float_info.max))
        np.maximum(clearances, distances, out=clearances)
        if leverages is not None:
            clearances /= leverages
        clearances[np.isnan(clearances)] = np.inf
        return np.maximum(clearances, 0, out=clearances)

    def priorities(self, clearances: Floats, losses: Floats, numbers: Ints) -> Floats:
        priorities = clearances.copy()
        if self.reach:
            near = np.flatnonzero(clearances < self.reach)
            priorities[near] *= (scramble(numbers[near], _THINNING_SEED) >> np.uint64(11)) * 2.0**-53
        within = np.flatnonzero((losses >= self.low) & (losses <= self.high))
        off = np.abs(losses[within] - self.guess.loss)
        ties = TIES_FIRST + np.minimum(np.abs(numbers[within] - self.guess.row), -TIES_FIRST / 2)
        near_first = -1 / (1 + np.minimum(off / (self.guess.loss or 1.0), 1e300))
        priorities[within] = np.where(losses[within] == self.guess.loss, ties, near_first)
        return priorities
