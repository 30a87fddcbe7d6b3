"""How `memory` is shared between the sample and the band."""

from dataclasses import dataclass

from ..._losses.base import AnyLoss
from ...errors import InputError

# A band of fewer rows could not hold a bracket with a row to spare on each side.
LEAST_ROWS = 8
# Rows a column that a sample needs for a robust start to mean anything.
ROWS_PER_UNKNOWN = 4
# Once the start is found, only this share of the budget stays with the subsample, to plan the passes.
SUBSAMPLE_SHARE = 1 / 8
MOST_SUBSAMPLE_ROWS = 40_000
LEAST_SAMPLE_VALUES = 400_000
# With fewer rows than columns, the sample misjudges the margin, and every part of a merge may be a full
# band. Such bands share the budget, unless it is too small to matter.
BANDS_IN_FLIGHT, HEAVY_BYTES = 4, 32_000_000


@dataclass(frozen=True)
class Budget:
    loss: AnyLoss
    memory: int
    robust: bool

    @property
    def _values(self) -> int:
        return self.loss.stored_width + self.loss.has_target

    @property
    def _row_bytes(self) -> int:
        return 8 * (self._values + 2)  # a held row also has its number and its loss

    @property
    def capacity(self) -> int:
        """Rows that may be held."""
        return self.memory // self._row_bytes

    @property
    def least_rows(self) -> int:
        return max(LEAST_ROWS, ROWS_PER_UNKNOWN * self.loss.least_rows * self.robust)

    @property
    def subsample_rows(self) -> int:
        return max(1, min(MOST_SUBSAMPLE_ROWS, int(SUBSAMPLE_SHARE * self.capacity)))

    @property
    def band_rows(self) -> int:
        """The most rows in a band, where each also has its clearance and its priority."""
        rows = (self.capacity - self.subsample_rows) * (self._values + 2) // (self._values + 4)
        if rows < self.loss.width and self.memory > HEAVY_BYTES:
            rows = rows * max(HEAVY_BYTES, self.memory // BANDS_IN_FLIGHT) // self.memory
        return max(LEAST_ROWS - 1, rows)

    def check(self, n_rows: int) -> None:
        least = min(n_rows, self.least_rows)
        if self.capacity < least:
            kilobytes = -(-least * self._row_bytes // 1000)
            raise InputError(
                f"memory={self.memory:,} bytes holds {self.capacity:,} rows of {self._values:,} columns, and "
                f'this fit must hold {least:,}. The least that works is memory="{kilobytes}kB".'
            )

    def sample_rows(self, n: int) -> int:
        """Return the size of sample that costs about as much as the band.

        A larger sample puts the start nearer the answer, and the band needs n * unknowns / sqrt(sample) rows.
        """
        if not self.robust:
            return min(self.capacity, MOST_SUBSAMPLE_ROWS)
        unknowns = self.loss.least_rows
        balanced = int((0.4 * n * (unknowns + 5)) ** (2 / 3))
        return min(
            self.capacity, max(balanced, LEAST_SAMPLE_VALUES // (self._values + 4), 50 * unknowns, 100)
        )
