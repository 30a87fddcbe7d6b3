"""What a check is given, and what it returns.

To add a check, add a file to this folder that sets `CHECK`. Every job then runs it:

    def find(rows: Rows) -> Findings:
        return Findings.of_cells(rows, scores=np.where(rows.cells == 65535, np.inf, 0))

    CHECK = Check("overflow", find)
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._kernels.block import Floats, Ints, Mask
from .._noise.law import Deviates
from .._noise.screen import Cells, Screen
from .neighbours.timeline import Found, Timeline


@dataclass(frozen=True)
class Faults:
    """Faulty cells in row order. The first fault of a row is its reason."""

    row: Ints
    column: Ints
    value: Floats
    expected: Floats
    check: Ints
    """The check that found each, as its place among the judge's checks. The judge sets it."""

    @classmethod
    def of(
        cls, blame: NDArray[Any], rows: Ints, columns: Ints, cells: Cells, expected: Any = np.nan
    ) -> "Faults":
        """Return the cells whose `blame` is above 0, and in each row the one with most blame first.

        `blame`, `cells` and `expected` are laid out as (`columns`, `rows`).
        """
        column, row = np.nonzero(blame > 0)
        if len(blame) > 1:
            order = np.lexsort((-blame[column, row].astype(np.float64), row))
            column, row = column[order], row[order]
        at = column, row
        expected = np.broadcast_to(expected, cells.shape)[at]
        return cls(rows[row], columns[column], cells[at], expected, np.zeros(len(row), np.int64))

    @classmethod
    def joined(cls, parts: "Iterable[Faults]") -> "Faults":
        """Within a row, the faults of an earlier part come first."""
        whole, real = np.empty(0, np.int64), np.empty(0)
        fields = zip(
            *(vars(part).values() for part in (cls(whole, whole, real, real, whole), *parts)), strict=True
        )
        faults = cls(*map(np.concatenate, fields))
        is_ordered = (faults.row[1:] >= faults.row[:-1]).all()
        return faults if is_ordered else faults.take(np.argsort(faults.row, kind="stable"))

    def take(self, which: Ints | Mask) -> "Faults":
        return Faults(*(array[which] for array in vars(self).values()))

    def moved(self, rows: int) -> "Faults":
        return replace(self, row=self.row + rows)

    def reasons(self) -> "Faults":
        is_first = np.diff(self.row, prepend=-1) > 0
        return self if is_first.all() else self.take(is_first)

    def unexplained(self, rows: Ints) -> Ints:
        """Return those of `rows` that have no fault yet."""
        return rows[~np.isin(rows, self.row)] if len(self.row) else rows


@dataclass(frozen=True)
class Laws:
    """Learned laws, with the cells of the rows that they are to judge."""

    screen: Screen
    cutoff: float
    """The screen's own cutoff, which may differ from the job's."""
    rows: Ints
    columns: Ints
    cells: Cells

    @cached_property
    def deviates(self) -> Deviates:
        return self.screen.deviates(self.cells)

    def only(self, rows: Ints) -> "Laws | None":
        """Return the laws for those of their rows that are among `rows`, if any are."""
        which = np.isin(self.rows, rows)
        return replace(self, rows=self.rows[which], cells=self.cells[:, which]) if which.any() else None

    def mask(self, faults: Faults) -> Mask:
        """Mark which of `cells` are among the `faults`."""
        own = faults.take(np.isin(faults.row, self.rows) & np.isin(faults.column, self.columns))
        mask = np.zeros(self.cells.shape, bool)
        mask[np.searchsorted(self.columns, own.column), np.searchsorted(self.rows, own.row)] = True
        return mask


class Rows(ABC):
    """Some rows, and what the job's model knows about them. A row of a cube is one of its values."""

    cutoff: float
    """A row is an outlier if any check scores it above this. Scores count in standard deviations."""
    columns: Ints
    """The column that each line of `cells` holds, as `Faults` count columns."""
    timeline: Timeline | None = None
    """For rows that form series: their order, their times, and the borders between the series."""

    @property
    def neighbours(self) -> Found | None:
        """What the compiled checks find in the `timeline`."""
        return None

    @property
    @abstractmethod
    def cells(self) -> Floats:
        """The numeric cells as (columns, rows), with the target last. A gap is NaN or infinite."""

    @property
    @abstractmethod
    def missing(self) -> Mask:
        """The rows that are not judged, whatever a check says of them."""

    @abstractmethod
    def cell_laws(self, outliers: Ints | None = None) -> Laws | None:
        """Return the laws for single cells: of the rows that they score, or of these `outliers`."""

    @abstractmethod
    def relation_laws(self, outliers: Ints | None = None) -> Laws | None:
        """Return the laws for relations between cells, as `cell_laws` does."""

    @abstractmethod
    def fit_scores(self) -> Floats | None:
        """Return each row's distance from the fit, as a score."""

    @abstractmethod
    def fit_faults(self, outliers: Ints, found: Faults) -> Faults:
        """Return the cells that the fit blames. With those `found` already, every outlier then has one."""

    @abstractmethod
    def completed(self, faults: Faults) -> Faults:
        """Return the faults as an output holds them: by named column, and with their expected values."""

    @abstractmethod
    def kept(self, score: Floats) -> Mask:
        """Return the rows that the fit kept."""

    @abstractmethod
    def gaps(self) -> tuple[Ints, Ints]:
        """Return the row and the named column of each gap."""

    def scored_by(self, laws: Laws, scores: NDArray[Any]) -> Floats:
        """Turn the scores that `laws` gave their rows into scores of all rows, for the job's cutoff."""
        score = np.full(len(self.missing), np.nan)
        score[laws.rows] = scores.astype(np.float64) + (self.cutoff - laws.cutoff)
        return score


@dataclass(frozen=True)
class Findings:
    """What one check found in some rows."""

    score: Floats | None
    """A score for each row, and NaN where the check has no opinion. None if it has none on any row."""
    blame: Callable[[Ints, Faults], Faults | None]
    """Receives the outliers and the faults that earlier checks found in them. Returns further faults."""

    @classmethod
    def of_cells(cls, rows: Rows, scores: NDArray[Any], expected: Any = np.nan) -> "Findings":
        """Make findings from a score for each of `rows.cells`, and perhaps the value expected there."""

        def blame(outliers: Ints, found: Faults) -> Faults:
            own, values = scores[:, outliers], np.broadcast_to(expected, scores.shape)[:, outliers]
            weights = np.where(own > rows.cutoff, own, 0)
            return Faults.of(weights, outliers, rows.columns, rows.cells[:, outliers], values)

        return cls(np.fmax.reduce(scores, axis=0, dtype=np.float64, initial=np.nan), blame)


@dataclass(frozen=True)
class Check:
    name: str
    """One word, which outputs hold in their column `check`."""
    find: Callable[[Rows], Findings]
    order: int = 50
    """Checks blame cells in this order, and the first to blame one gives the row its reason."""
    reach: int = 0
    """How many values of a series it looks at before and after the one that it judges."""
