"""Judge the rows of a block, each by the fit of its group."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._kernels.block import Block, Floats, Ints
from ..._noise.columns import Columns
from ..._noise.judge import Verdict
from ..._noise.screen import Faults
from ..._series.groups.blame import blamed_features
from ..._series.groups.keys import SEPARATOR, find
from ..._series.groups.rows import GroupFitter
from ..._sources.categories import MOST_UNSEEN, OTHER_LEVELS
from ..._sources.labels import LabelledBlock
from .job import KEPT_SCORE, Verdicts


class Lookup(NamedTuple):
    names: pa.Array
    records: Floats


@dataclass(frozen=True, kw_only=True)
class MatchedBlock(LabelledBlock):
    groups: Ints
    """Each row's place in `records`, or -1."""
    records: Floats


@dataclass(frozen=True)
class GroupVerdict(Verdict):
    groups: Ints
    label_gaps: Sequence[int]
    """How many rows lack each key, and then their sigma."""


@dataclass(frozen=True)
class GroupJudge(Verdicts):
    fitter: GroupFitter
    columns: Columns

    def as_fitted(self, block: Block, start: int) -> Block:
        return block

    def verdict(self, block: MatchedBlock, start: int) -> GroupVerdict:
        values, valid = self.fitter.values(block, start)
        missing = ~valid | (block.groups < 0)
        fitted, deviates = self.fitter.judge_rows(values, block.groups, block.records)
        scores = np.array([self.noise.scores(own, at) for at, own in enumerate(deviates)])
        score = scores.max(axis=0)
        rows = np.flatnonzero(score > self.cutoff)
        targets = np.array(self.fitter.targets)
        blame = np.where(scores[:, rows] > self.cutoff, scores[:, rows], 0)
        faults = Faults.of(blame, values[:, rows][targets], fitted[:, rows])
        faults = replace(faults, row=rows[faults.row], column=targets[faults.column])
        if self.fitter.has_target:
            faults = self._with_features(faults, values[:, rows], block.records[block.groups[rows], 0])
        label_gaps = [key.null_count for key in block.keys.columns]
        return GroupVerdict(
            score > self.cutoff,
            missing,
            score <= KEPT_SCORE,
            score,
            replace(faults, column=self.columns.owner[faults.column]),
            self.columns.gaps(Block(block.x, block.y), np.flatnonzero(~valid)),
            block.groups,
            label_gaps if block.sigma is None else [*label_gaps, int((~np.isfinite(block.sigma)).sum())],
        )

    def _with_features(self, faults: Faults, values: Floats, records: Floats) -> Faults:
        """The target is to blame, unless a feature is."""
        x = values[: self.fitter.n_features].T
        column, expected = blamed_features(
            x, faults.value - faults.expected, records, self.columns.numeric[:-1]
        )
        own = column >= 0
        return Faults(
            faults.row,
            np.where(own, column, faults.column),
            np.where(own, x[np.arange(len(x)), column], faults.value),
            np.where(own, expected, faults.expected),
        )


def matched_read(label: str, lookup: Lookup, data: Any) -> Any:
    """A writer's read, with each row's group in its block. Groups without a fit count as unseen levels."""
    table, block = data if isinstance(data, tuple) else (None, data)
    groups, unknown, rows = find(block.keys, lookup.names)
    first = pc.sort_indices(unknown).to_numpy()[:MOST_UNSEEN]
    unseen = {
        name.replace(SEPARATOR, ", "): int(n)
        for name, n in zip(unknown.take(first).to_pylist(), rows[first], strict=True)
    }
    if len(unknown) > len(first):
        unseen[OTHER_LEVELS] = int(rows.sum() - rows[first].sum())
    fields = {**vars(block), "unseen": {**block.unseen, label: unseen}}
    matched = MatchedBlock(**fields, groups=groups, records=lookup.records)
    return matched if table is None else (table, matched)
