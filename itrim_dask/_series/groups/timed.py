"""Groups whose rows have a time: each fitted column of each group is a series."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ..._checks.neighbours.timeline import Batch, Timeline
from ..._kernels.block import Floats, Ints
from ..._sources.arrays.times import Time
from ..._sources.labels import LabelledBlock
from ...errors import InputError
from .. import record
from ..cubes.terms import Terms
from .keys import by_code
from .rows import GroupFitter

DAY = 86400.0


@dataclass(frozen=True)
class TimedFitter(GroupFitter):
    """Its `values` have two more lines before the sigmas: each row's time, and its number in the source.

    Dates are seconds since 1970 there. Without a target, each feature is fitted on the terms of time.
    """

    time: Terms = field(default_factory=Terms)
    has_dates: bool = False

    @property
    def n_columns(self) -> int:
        return super().n_columns + 2

    @property
    def terms(self) -> int:
        return super().terms + len(self.time.names) - 1

    @property
    def time_line(self) -> int:
        return self.n_features + self.has_target

    def term_names(self, features: Sequence[str]) -> list[str]:
        return [*self.time.names, *super().term_names(features)[1:]]

    def labels(self, block: LabelledBlock, start: int) -> list[Any]:
        return [block.time, np.arange(start, start + len(block)), block.sigma]

    def contents(self, values: Floats) -> Floats:
        return np.delete(values, self.time_line + 1, axis=0)

    def span(self, values: Floats) -> list[float]:
        times = values[self.time_line]
        return [np.fmin.reduce(times, initial=np.nan), np.fmax.reduce(times, initial=np.nan)]

    def anchored(self, spans: Sequence[Sequence[float]]) -> Self:
        """Return the fitter with the origin of time for chunks with these first and last times."""
        ends = np.ravel(spans)
        if np.isnan(ends).all():
            raise InputError("No row has both a time and a value. Check the column that --along names.")
        time = Time.decoded(
            "time", "time", (ends * 1e6).round().astype("M8[us]") if self.has_dates else ends, {}
        )
        return replace(self, time=self.time.anchored(time))

    def days(self, values: Floats) -> Floats:
        """Return the times from the origin of the terms. Dates count in days."""
        origin = self.time.origin or 0
        if isinstance(origin, str):
            origin = np.datetime64(origin, "us").astype(np.int64) / 1e6
        return (values[self.time_line] - origin) / (DAY if self.has_dates else 1)

    def regressors(self, values: Floats) -> Floats:
        own = super().regressors(values)
        return np.vstack([self.time.of_time(self.days(values)), own]) if self.time.uses_time else own

    def arranged(self, values: Floats, borders: Ints) -> Floats:
        """Sort each group by time, and rows of one time by their values, so that their order is no matter."""
        times, groups = values[self.time_line], np.repeat(np.arange(len(borders) - 1), np.diff(borders))
        is_new = groups[1:] != groups[:-1]
        if (is_new | (times[1:] > times[:-1])).all():
            return values
        order = np.argsort(times)
        order = order[by_code(groups[order], len(borders) - 1)[0]]
        if (~is_new & (np.diff(times[order]) == 0)).any():
            order = np.lexsort((*self.contents(values), times, groups))
        return values.take(order, axis=1)

    def fit(self, values: Floats, borders: Ints) -> Floats:
        own = [self.fitter.fit(one, is_ordered=self.time.uses_time) for one in self.series(values, borders)]
        return self.completed(values, borders, np.stack(own, axis=1))

    def completed(self, values: Floats, borders: Ints, records: Floats) -> Floats:
        for at, series in enumerate(self.series(values, borders)):
            own = records[:, at].copy()
            self.fitter.correlate(series, own, self.fitter.judge(series, own)[0])
            records[:, at] = own
        return super().completed(values, borders, records)

    def timeline(self, values: Floats, borders: Ints, records: Floats) -> Timeline:
        """`values` must be `arranged`."""

        def batches() -> Iterator[Batch]:
            yield Batch(slice(None), slice(None), self.days(values), borders)

        lines = [values[at] for at in self.targets]
        return Timeline(batches, lines, *self.judge(values, borders, records), self.has_target)

    def habits(self, values: Floats, borders: Ints, records: Floats) -> Floats:
        return self.timeline(values, borders, records).learn(
            records[..., record.SCALE], records[..., record.N_SAMPLES]
        )
