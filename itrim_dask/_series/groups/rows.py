"""Fit and judge groups whose rows are in memory."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._kernels.block import Floats, Ints, Mask
from ..._sources.labels import LabelledBlock
from ...errors import InputError
from .. import record
from ..fitter import NO_SIGMA, Fitter, Series, gap_refusal
from .keys import has_key

# Each row is judged with a copy of its group's record. A batch has this many numbers in those.
BATCH_NUMBERS = 2**18


@dataclass(frozen=True)
class GroupFitter:
    """All that is the same for every group. Picklable.

    `values` is (columns, rows): the features, then the target and the sigmas if there are any. Without a
    target, each feature gets a mean of its own. So records are (groups, targets, fields).
    """

    fitter: Fitter
    n_features: int
    has_target: bool
    has_sigma: bool
    keep_missing: bool = False
    """Whether each mean takes all the values of its column, and not only those of complete rows."""

    @property
    def n_columns(self) -> int:
        return self.n_features + self.has_target + self.has_sigma

    @property
    def terms(self) -> int:
        return 1 + self.n_features * self.has_target

    @property
    def targets(self) -> range:
        """The columns that are fitted."""
        return range(self.n_features, self.n_features + 1) if self.has_target else range(self.n_features)

    @property
    def record_shape(self) -> tuple[int, int]:
        return len(self.targets), record.width(self.terms)

    def values(self, block: LabelledBlock, start: int) -> tuple[Floats, Mask]:
        """Return the values, and which rows are valid. The others are NaN throughout."""
        values = np.empty((self.n_columns, len(block)))
        values[: self.n_features] = np.asarray(block.x).T
        for at, column in enumerate(one for one in (block.y, *self.labels(block, start)) if one is not None):
            values[self.n_features + at] = column
        present = np.isfinite(values)
        valid = np.logical_and.reduce(present)
        if self.fitter.nan_policy == "raise" and not (whole := valid & has_key(block.keys)).all():
            raise gap_refusal(f"Row {start + int(whole.argmin()):,}")
        if self.keep_missing:  # a regression leaves the incomplete rows out itself
            cells = self.n_features + self.has_target
            valid = present[:cells].any(axis=0) & present[cells:].all(axis=0)
        if self.has_sigma and (wrong := valid & (values[-1] <= 0)).any():
            row = int(wrong.argmax())
            raise InputError(
                f"sigma must be above 0, but is {values[-1, row]:g} in row {start + row:,}. "
                "Correct it, or make it missing to leave the row out."
            )
        if not valid.all():
            values[:, ~valid] = np.nan
        return values, valid

    def term_names(self, features: Sequence[str]) -> list[str]:
        return ["intercept", *features[: len(features) * self.has_target]]

    def labels(self, block: LabelledBlock, start: int) -> list[Any]:
        """Return the lines of `values` that follow the target. None stands for one that is absent."""
        return [block.sigma]

    def contents(self, values: Floats) -> Floats:
        """Return the lines that do not depend on where a row is stored."""
        return values

    def span(self, values: Floats) -> list[float]:
        """Return the first and the last time of rows that have times."""
        return []

    def regressors(self, values: Floats) -> Floats:
        """Return a line for each term but the intercept."""
        return values[: self.n_features * self.has_target]

    def arranged(self, values: Floats, borders: Ints) -> Floats:
        """Return the groups with their rows in the order that `fit` needs."""
        return values

    def fit(self, values: Floats, borders: Ints) -> Floats:
        """The records of the groups `values[:, borders[g] : borders[g + 1]]`, none of which is empty."""
        records = np.stack([self.fitter.fit(series) for series in self.series(values, borders)], axis=1)
        return self.completed(values, borders, records)

    def completed(self, values: Floats, borders: Ints, records: Floats) -> Floats:
        """Fill in what only the judging of the groups' rows tells, and return `records`."""
        outlying = self.outlying(values, borders, records)
        records[:, :, record.N_OUTLIERS] = np.add.reduceat(outlying, borders[:-1], dtype=np.int64)[:, None]
        return records

    def outlying(self, values: Floats, borders: Ints, records: Floats) -> Mask:
        return np.logical_or.reduce(np.abs(self.judge(values, borders, records)[1]) > self.fitter.cutoff)

    def judge(self, values: Floats, borders: Ints, records: Floats) -> tuple[Floats, Floats]:
        """The fitted values and the signed scores, each as (targets, rows)."""
        pairs = [
            self.fitter.judge(series, records[:, at], tests=len(self.targets))
            for at, series in enumerate(self.series(values, borders))
        ]
        return np.array([fitted for fitted, _ in pairs]), np.array([deviates for _, deviates in pairs])

    def judge_rows(self, values: Floats, groups: NDArray[Any], records: Floats) -> tuple[Floats, Floats]:
        """`judge` for rows in any order, each by `records[groups[row]]`. The group -1 has no fit."""
        fitted, deviates = np.full((2, len(self.targets), len(groups)), np.nan)
        known = np.flatnonzero(groups >= 0)
        step = max(1, BATCH_NUMBERS // math.prod(self.record_shape))
        for start in range(0, len(known), step):
            batch = slice(start, start + step)
            rows = batch if len(known) == len(groups) else known[batch]
            own, fits = np.ascontiguousarray(values[:, rows]), records.take(groups[rows], axis=0)
            fitted[:, rows], deviates[:, rows] = self.judge(own, np.arange(len(fits) + 1), fits)
        return fitted, deviates

    def series(self, values: Floats, borders: Ints) -> Iterator[Series]:
        sigma = values[-1] if self.has_sigma else NO_SIGMA
        x = self.regressors(values)
        return (Series(x, values[at], sigma, borders) for at in self.targets)
