"""The judge runs every check on some rows, and joins their findings into one verdict."""

import pkgutil
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from .._engine.scoring import Flags
from .._kernels.block import Ints, Mask
from .base import Check, Faults, Findings, Rows


class Reference(Protocol):
    """What rows are judged against: a fitted model of a whole table, or of each of its series."""

    @property
    def rate(self) -> float:
        """The share of sound rows that may be flagged."""

    @property
    def cutoff(self) -> float:
        """The score above which a row is an outlier."""

    @property
    def noise(self) -> Any:
        """The law of the scores. Its `kind` is "gaussian" or "learned", and `why` gives the reason."""

    def rows(self, data: Any, start: int) -> Iterable[Rows]:
        """Cut what a task has read into one or more consecutive pieces. `start` numbers its first row."""


R = TypeVar("R", bound=Reference)


@dataclass(frozen=True)
class Verdict(Flags):
    """The flags of some rows, and why. Rows count from the first of them, and columns by their names."""

    faults: Faults
    """The faulty cells of the outliers."""
    gaps: tuple[Ints, Ints]
    """The row and the column of each gap."""

    def without(self, rows: Mask, shape: tuple[int, ...]) -> "Verdict":
        """Return the verdict in which these rows are missing and nothing else. They broadcast to `shape`."""
        gone, (row, column) = np.broadcast_to(rows, shape).ravel(), self.gaps
        flags = (
            self.outlier & ~gone,
            self.missing | gone,
            self.kept & ~gone,
            np.where(gone, np.nan, self.score),
        )
        return Verdict(
            *flags, self.faults.take(~gone[self.faults.row]), (row[~gone[row]], column[~gone[row]])
        )


def checks_in(package: str = __name__.rpartition(".")[0]) -> list[Check]:
    """Return the `CHECK` of each file of a package that has one, in their order."""
    files = pkgutil.iter_modules(import_module(package).__path__)
    modules = [import_module(f"{package}.{file.name}") for file in files if not file.ispkg]
    checks = [module.CHECK for module in modules if "CHECK" in vars(module)]
    return sorted(checks, key=lambda check: (check.order, check.name))


@dataclass(frozen=True)
class Judge(Generic[R]):
    reference: R
    checks: Sequence[Check] = field(default_factory=checks_in)

    def flags(self, data: Any, start: int) -> Flags:
        """Score the rows without looking for the cells to blame."""
        return _joined([self._score(rows)[0] for rows in self.reference.rows(data, start)])

    def verdict(self, data: Any, start: int) -> Verdict:
        parts, faults, gaps, first = [], [], [], 0
        for rows in self.reference.rows(data, start):
            flags, findings = self._score(rows)
            parts.append(flags)
            if flags.outlier.any():
                faults.append(rows.completed(_blame(findings, np.flatnonzero(flags.outlier))).moved(first))
            row, column = rows.gaps()
            gaps.append((row + first, column))
            first += len(flags.score)
        row, column = map(np.concatenate, zip(*gaps, strict=True))
        return Verdict(**vars(_joined(parts)), faults=Faults.joined(faults), gaps=(row, column))

    def _score(self, rows: Rows) -> tuple[Flags, list[Findings]]:
        """A row's score is the highest that any check gives it."""
        findings = [check.find(rows) for check in self.checks]
        score = np.full(len(rows.missing), np.nan)
        for found in findings:
            if found.score is not None:
                np.fmax(score, found.score, out=score)
        score[rows.missing] = np.nan
        return Flags(score > rows.cutoff, rows.missing, rows.kept(score), score), findings


def _blame(findings: Sequence[Findings], outliers: Ints) -> Faults:
    """A cell that several checks blame belongs to the first of them."""
    found = Faults.joined([])
    for place, own in enumerate(findings):
        if (new := own.blame(outliers, found)) is not None and len(new.row):
            found = Faults.joined([found, replace(new, check=np.full(len(new.row), place))])
    cells = found.row * (found.column.max(initial=0) + 1) + found.column
    if (cells[1:] > cells[:-1]).all():
        return found
    return found.take(np.sort(np.unique(cells, return_index=True)[1]))


def _joined(parts: Sequence[Flags]) -> Flags:
    if len(parts) == 1:
        return parts[0]
    return Flags(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))
