"""How `memory` is shared between the sample and the band."""

from dataclasses import dataclass

from .._kernels.loss import AnyLoss
from .._kernels.mean import MeanLoss
from .._kernels.regression import RegressionLoss
from ..errors import InputError

# A band of fewer rows could not hold a bracket with a row to spare on each side.
LEAST_ROWS = 8
# Rows a column that a sample needs for a robust start to mean anything.
ROWS_PER_UNKNOWN = 4
# Once the start is found, only this share of the budget stays with the sample, to aim the passes.
GUIDE_SHARE = 1 / 8
MOST_GUIDE_ROWS = 40_000
LEAST_SAMPLE_VALUES = 400_000
# With fewer rows than columns, the sample misjudges the cut, and every part of a merge may be a full band.
# Such bands share the budget, unless it is too small to matter.
BANDS_IN_FLIGHT, HEAVY_BYTES = 4, 32_000_000


@dataclass(frozen=True)
class Budget:
    loss: AnyLoss
    memory: int
    robust: bool

    @property
    def _values(self) -> int:
        return self.loss.width + isinstance(self.loss, RegressionLoss)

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
    def guide_rows(self) -> int:
        return max(1, min(MOST_GUIDE_ROWS, int(GUIDE_SHARE * self.capacity)))

    @property
    def band_rows(self) -> int:
        """A row in a band also has its gap and its priority."""
        rows = (self.capacity - self.guide_rows) * (self._values + 2) // (self._values + 4)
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
        """A larger sample puts the start nearer the answer, so that a thinner band proves it. The band
        needs about n * unknowns / sqrt(sample) rows, and this size makes the two cost about the same."""
        if not self.robust:
            return min(self.capacity, MOST_GUIDE_ROWS)
        unknowns = 1 if isinstance(self.loss, MeanLoss) else self.loss.least_rows
        balanced = int((0.4 * n * (unknowns + 5)) ** (2 / 3))
        return min(
            self.capacity, max(balanced, LEAST_SAMPLE_VALUES // (self._values + 4), 50 * unknowns, 100)
        )
