"""The counts of a job. Each unit leaves its own as its receipt, and they add up to those of the job."""

import json
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._checks.judge import Verdict
from .._engine.passes.survey import sampled_rows
from .._kernels.block import WORD, Floats, Ints
from .._sources.arrays.grid import box_shape
from .._sources.categories import merge_unseen
from .traces import Trace, worst_traces

WORST_ROWS = 12
# Of an image's pixels, say, only this many are counted by name: those with the highest counts.
MOST_COUNTED = 1000
_SUMS = ("n_rows", "n_missing", "n_kept", "n_outliers", "n_unjudged", "n_vacant")
_COUNTERS = ("reasons", "checks", "gaps")


class Unit(NamedTuple):
    """The rows that one task flags: a chunk of a table, or a tile of a cube."""

    number: int
    box: tuple[slice, ...]
    """Where they lie in an array of `shape`, whose cells in C order are the source's rows."""
    shape: tuple[int, ...]

    @property
    def start(self) -> int:
        return int(np.ravel_multi_index([side.start for side in self.box], self.shape))

    @property
    def sizes(self) -> tuple[int, ...]:
        return box_shape(self.box)

    def sampled(self, count: int) -> Ints:
        """Return its rows among about `count` of the source's. In a table, they do not depend on chunks."""
        start, seed = (self.start, 0) if len(self.box) == 1 else (0, self.number)
        spacing = max(math.prod(self.shape) / count, 1)
        return sampled_rows(start, start + math.prod(self.sizes), spacing, seed) - start

    def source_rows(self, rows: Ints) -> Ints:
        """Return the numbers in the source of these rows of the unit."""
        places = zip(np.unravel_index(rows, self.sizes), self.box, strict=True)
        return np.ravel_multi_index([at + side.start for at, side in places], self.shape)


@dataclass(frozen=True)
class Tally:
    """What some units held. A column or a check is its number, as text for JSON."""

    n_rows: int
    n_missing: int
    n_kept: int
    n_outliers: int
    n_unjudged: int
    clean_rows: Sequence[int]
    """For each unit, the number of rows that are neither outliers nor missing."""
    reasons: Mapping[str, int]
    """Outliers by the column to blame."""
    checks: Mapping[str, int]
    """Outliers by the check that flagged them."""
    gaps: Mapping[str, int]
    """Gaps by column."""
    worst: Sequence[Sequence[Any]]
    """The outliers with the highest scores, highest first: score, row, column, value and expected value."""
    nullable: Sequence[str]
    n_vacant: int = 0
    """Missing rows that are no news, such as those of the pixels on land in a cube of the sea."""
    checksum: int = 0
    unseen: Mapping[str, Mapping[str, int]] = field(default_factory=dict)
    sample: Sequence[Sequence[float]] = ()
    """Under a saved model, a few rows as `Judged.sample` gives them."""
    by_group: Ints = field(default_factory=lambda: np.zeros((3, 0), np.int64))
    """Three lines: the groups that occur, and the valid rows and the outliers of each."""
    traces: Sequence[Trace] = ()

    @classmethod
    def of(cls, verdict: Verdict, unit: Unit, **facts: Any) -> "Tally":
        """Count one unit. `facts` are the fields that a verdict does not give."""
        n_rows, reasons = len(verdict.score), verdict.faults.reasons()
        n_missing, n_outliers = np.count_nonzero(verdict.missing), len(reasons.row)
        worst = reasons.take(_highest(verdict.score[reasons.row]))
        lines = (
            verdict.score[worst.row],
            unit.source_rows(worst.row),
            worst.column,
            worst.value,
            worst.expected,
        )
        return cls(
            n_rows=n_rows,
            n_missing=int(n_missing),
            n_kept=int(np.count_nonzero(verdict.kept)),
            n_outliers=n_outliers,
            n_unjudged=int(np.count_nonzero(np.isnan(verdict.score)) - n_missing),
            clean_rows=[int(n_rows - n_missing - n_outliers)],
            reasons=_counts(reasons.column),
            checks=_counts(reasons.check),
            gaps=_counts(verdict.gaps[1]),
            worst=list(zip(*(array.tolist() for array in lines), strict=True)),
            **facts,
        )

    def to_bytes(self) -> bytes:
        counts = {name: value for name, value in vars(self).items() if name != "by_group"}
        return json.dumps(counts).encode() + b"\n" + self.by_group.astype("<i8").tobytes()

    @classmethod
    def from_bytes(cls, content: bytes) -> "Tally":
        counts, _, by_group = content.partition(b"\n")
        return cls(**json.loads(counts), by_group=np.frombuffer(by_group, "<i8").reshape(3, -1))

    def by_name(self, columns: Sequence[str], checks: Sequence[str]) -> dict[str, Any]:
        """Return the findings about columns and checks, as an output's metadata holds them."""
        worst = [
            {"row": row, "column": columns[column], "value": value, "expected": expected, "score": score}
            for score, row, column, value, expected in self.worst
        ]
        return {
            "outliers_by_column": _named(self.reasons, columns),
            "outliers_by_check": _named(self.checks, checks),
            "missing_by_column": _named(self.gaps, columns),
            "worst_rows": worst,
            **({"worst_series": self.traces} if self.traces else {}),
        }


def _highest(scores: Floats) -> Ints:
    """Return the positions of the `WORST_ROWS` highest scores, highest first. Earlier rows win ties."""
    least = np.partition(scores, -WORST_ROWS)[-WORST_ROWS] if len(scores) > WORST_ROWS else -np.inf
    high = np.flatnonzero(scores >= least)
    return high[np.argsort(-scores[high], kind="stable")[:WORST_ROWS]]


def _counts(numbers: Ints) -> dict[str, int]:
    counts = np.bincount(numbers)
    return {str(number): int(counts[number]) for number in np.flatnonzero(counts)}


def _named(counts: Mapping[str, int], names: Sequence[str]) -> dict[str, int]:
    ordered = sorted(counts.items(), key=lambda item: (-item[1], int(item[0])))
    return {names[int(number)]: count for number, count in ordered[:MOST_COUNTED]}


def count_by_group(groups: Ints, valid: Any, outliers: Any) -> Ints:
    """Add up `valid` and `outliers` for each of `groups`, as `Tally.by_group`."""
    found = np.flatnonzero(np.bincount(groups))
    return np.array([found, *(np.bincount(groups, own)[found] for own in (valid, outliers))], np.int64)


def _added(counts: Iterable[Mapping[str, int]]) -> dict[str, int]:
    return dict(sum(map(Counter, counts), Counter[str]()))


def add_tallies(parts: list[Tally]) -> Tally:
    totals: dict[str, Any] = {name: sum(getattr(part, name) for part in parts) for name in _SUMS}
    totals |= {name: _added(getattr(part, name) for part in parts) for name in _COUNTERS}
    lines = (line for part in parts for line in part.worst)
    return Tally(
        **totals,
        checksum=sum(part.checksum for part in parts) % WORD,
        unseen=merge_unseen(part.unseen for part in parts),
        nullable=sorted({name for part in parts for name in part.nullable}),
        clean_rows=[count for part in parts for count in part.clean_rows],
        sample=[row for part in parts for row in part.sample],
        worst=sorted(lines, key=lambda line: (-line[0], line[1]))[:WORST_ROWS],
        traces=worst_traces(trace for part in parts for trace in part.traces),
        by_group=count_by_group(*np.hstack([part.by_group for part in parts])),
    )
