"""The counts of a job, which each chunk leaves as its receipt."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._kernels.block import WORD, Floats, Ints
from .._noise.judge import Verdict
from .._sources.categories import merge_unseen

WORST_ROWS = 12
# Of an image's pixels, say, only this many are counted by name: those with the highest counts.
MOST_COUNTED = 1000


@dataclass(frozen=True)
class Tally:
    """What some consecutive chunks held. A column is its position in `column_names`, as text for JSON."""

    n_rows: int
    n_missing: int
    n_kept: int
    n_outliers: int
    checksum: int
    unseen: Mapping[str, Mapping[str, int]]
    nullable: Sequence[str]
    clean_rows: Sequence[int]
    """For each chunk, the rows that are neither outliers nor missing."""
    reasons: Mapping[str, int]
    """Outliers by the column to blame."""
    gaps: Mapping[str, int]
    """Missing cells by column."""
    worst: Sequence[Sequence[Any]]
    """The outliers with the highest scores, highest first: score, row, column, value and expected value."""

    @classmethod
    def of(cls, verdict: Verdict, start: int, **facts: Any) -> "Tally":
        """For one chunk. `facts` are the fields that a verdict does not give."""
        n_rows, reasons = len(verdict.score), verdict.faults.reasons()
        n_missing, n_outliers = int(verdict.missing.sum()), int(verdict.outlier.sum())
        worst = reasons.take(_highest(verdict.score[reasons.row]))
        lines = (verdict.score[worst.row], start + worst.row, worst.column, worst.value, worst.expected)
        return cls(
            n_rows=n_rows,
            n_missing=n_missing,
            n_kept=int(verdict.kept.sum()),
            n_outliers=n_outliers,
            clean_rows=[n_rows - n_missing - n_outliers],
            reasons=_counts(reasons.column),
            gaps=_counts(verdict.gaps[1]),
            worst=list(zip(*(array.tolist() for array in lines), strict=True)),
            **facts,
        )

    def by_name(self, names: Sequence[str]) -> dict[str, Any]:
        """The findings about columns, as an output's metadata holds them."""
        worst = [
            {"row": row, "column": names[column], "value": value, "expected": expected, "score": score}
            for score, row, column, value, expected in self.worst
        ]
        outliers, missing = (_named(counts, names) for counts in (self.reasons, self.gaps))
        return {"outliers_by_column": outliers, "missing_by_column": missing, "worst_rows": worst}


def _highest(scores: Floats) -> Ints:
    """The positions of the `WORST_ROWS` highest scores, highest first, and of equal ones the earlier."""
    least = np.partition(scores, -WORST_ROWS)[-WORST_ROWS] if len(scores) > WORST_ROWS else -np.inf
    high = np.flatnonzero(scores >= least)
    return high[np.argsort(-scores[high], kind="stable")[:WORST_ROWS]]


def _counts(columns: Ints) -> dict[str, int]:
    counts = np.bincount(columns)
    return {str(column): int(counts[column]) for column in np.flatnonzero(counts)}


def _named(counts: Mapping[str, int], names: Sequence[str]) -> dict[str, int]:
    ordered = sorted(counts.items(), key=lambda item: (-item[1], int(item[0])))
    return {names[int(column)]: count for column, count in ordered[:MOST_COUNTED]}


def add_tallies(parts: list[Tally]) -> Tally:
    return Tally(
        n_rows=sum(part.n_rows for part in parts),
        n_missing=sum(part.n_missing for part in parts),
        n_kept=sum(part.n_kept for part in parts),
        n_outliers=sum(part.n_outliers for part in parts),
        checksum=sum(part.checksum for part in parts) % WORD,
        unseen=merge_unseen(part.unseen for part in parts),
        nullable=sorted({name for part in parts for name in part.nullable}),
        clean_rows=[count for part in parts for count in part.clean_rows],
        reasons=dict(sum((Counter(part.reasons) for part in parts), Counter[str]())),
        gaps=dict(sum((Counter(part.gaps) for part in parts), Counter[str]())),
        worst=sorted((line for part in parts for line in part.worst), key=lambda line: -line[0])[:WORST_ROWS],
    )
