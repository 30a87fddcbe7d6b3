"""How the checks see rows that each belong to a series, which has a fit of its own."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks.base import Faults, Laws, Rows
from .._checks.fit import feature_faults
from .._checks.neighbours.habits import HAS_FIT
from .._checks.neighbours.timeline import NAMES, Found, Timeline
from .._kernels.block import Floats, Ints, Mask
from .._noise.columns import Columns
from .._noise.limits import gross_limits
from .._noise.screen import Screen
from .._noise.strays import is_code
from . import record
from .pooled import Scoring

# The flag `kept` marks the values within this score of their fit.
KEPT_SCORE = 2.5
# A feature is ordinary for its series within this many standard deviations of the kept rows.
ORDINARY = 4.0


class Residuals(NamedTuple):
    """Rows beside their series' fits. The arrays of one line have one shape, whose C order is the rows'."""

    values: Sequence[NDArray[Any]]
    """A line for each column of a block: the features, and then the target."""
    gaps: Sequence[Mask]
    """A line for each named column. Those of keys and sigmas come last."""
    homeless: Mask | bool
    """Marks the rows whose series the model does not know, or that have no time."""
    fitted: Floats
    """A flat line for each fitted column."""
    deviates: Floats
    """The signed scores of `Fitter.judge`, likewise."""
    records: Callable[[Ints], Floats]
    """Returns the records of these rows' regressions."""
    first_feature: int = 1
    """The number of terms that come before the features: the intercept, and those of time."""
    timeline: Timeline | None = None
    habits: Floats | None = None
    """Those of the timeline's series. Without them, the fits alone judge."""


@dataclass(frozen=True)
class SeriesReference:
    """The `Reference` of the fits of pixels or groups."""

    noise: Scoring
    screen: Screen | None
    """Laws that all series share. With a target they are the cells', and without one the deviates'."""
    columns: Columns
    keep_missing: bool
    checks: tuple[str, ...] | None = None
    """The checks that were asked for. None lets each fit judge only if it describes its series."""

    @property
    def rate(self) -> float:
        return self.noise.rate

    @property
    def cutoff(self) -> float:
        return self.noise.cutoff

    def rows(self, data: Residuals, start: int) -> Iterator[Rows]:
        yield SeriesRows(self, data)


class SeriesRows(Rows):
    def __init__(self, model: SeriesReference, data: Residuals) -> None:
        self._model, self._data = model, data
        self.cutoff, self.columns = model.cutoff, model.columns.numeric
        self._fitted_columns = np.arange(len(data.values))[-len(data.fitted) :]
        self._scores = np.array([model.noise.scores(own, at) for at, own in enumerate(data.deviates)])
        self.timeline = data.timeline
        if data.timeline and data.habits is not None and model.checks is None:
            data.timeline.blank(self._scores, data.habits[..., HAS_FIT] == 0)
        self._score = np.fmax.reduce(self._scores, axis=0)

    @cached_property
    def neighbours(self) -> Found | None:
        timeline, habits, names = self.timeline, self._data.habits, self._model.checks
        if timeline is None or habits is None:
            return None
        found = timeline.judge(habits, self.cutoff, names or NAMES, None if names else self._scores)
        # A series that is too short for its fit has shown no habits either.
        found.score[np.isnan(timeline.deviates).all(axis=0) & ~(found.score > self.cutoff)] = np.nan
        return found

    @cached_property
    def cells(self) -> Floats:
        return np.array([np.ravel(self._data.values[at]) for at in self.columns], np.float64)

    def _values(self, columns: Ints, rows: Ints) -> Floats:
        found = [self._data.values[at].flat[rows] for at in columns]
        return np.array(found, np.float64).reshape(len(columns), len(rows))

    @cached_property
    def missing(self) -> Mask:
        count, gaps = self._model.columns.owner.max() + 1, self._data.gaps
        lacks = reduce(np.logical_and if self._model.keep_missing else np.logical_or, gaps[:count])
        return np.ravel(reduce(np.logical_or, gaps[count:], lacks | self._data.homeless))

    @cached_property
    def _incomplete(self) -> Mask:
        """The valid rows that a regression cannot score, as they have a gap."""
        return np.ravel(reduce(np.logical_or, self._data.gaps)) & ~self.missing

    def _regressions(self, rows: Ints) -> tuple[Floats, Floats, Floats]:
        """Return each row's coefficient, centre and spread for each column of a block, as (rows, columns).

        The target's coefficient is -1, since the residual falls as a feature's part of the fit rises.
        """
        first, records = self._data.first_feature, self._data.records(rows)
        terms = first + len(self._data.values) - 1
        coef = np.column_stack([records[:, record.COEF + first : record.COEF + terms], -np.ones(len(rows))])
        centres, spreads = record.ranges(records, terms)
        return coef, centres[:, first - 1 :], spreads[:, first - 1 :]

    @cached_property
    def _gross(self) -> Laws | None:
        """The cells that are gross for their column in all series. A regression need not notice them: it
        can give such a feature the coefficient 0, and it cannot score a row that has a gap."""
        screen, columns, lines = self._model.screen, self._model.columns, self._data.values
        tested = self.columns if self._model.keep_missing else self.columns[:-1]
        if not (screen and columns.has_target and len(tested)):
            return None
        limits = gross_limits(screen, columns)
        beyond = reduce(
            np.logical_or, ((lines[at] < limits.low[at]) | (lines[at] > limits.high[at]) for at in tested)
        )
        rows = np.flatnonzero(np.ravel(beyond) & ~self.missing)
        cells = self._values(self.columns, rows)
        low, high = limits.low[self.columns, None], limits.high[self.columns, None]
        centres, spreads = (own[:, self.columns].T for own in self._regressions(rows)[1:])
        # A series whose usual values lie out there is no fault, unless they are a code.
        lives_there = ((centres < low) | (centres > high)) & np.isfinite(spreads)
        is_fault = ((cells < low) | (cells > high)) & (is_code(cells) | ~lives_there)
        is_fault[-1] &= self._incomplete[rows]
        laws = Laws(
            screen, screen.cutoff(self._model.rate), rows, self.columns, np.where(is_fault, cells, np.nan)
        )
        return laws.only(rows[is_fault.any(axis=0)])

    def cell_laws(self, outliers: Ints | None = None) -> Laws | None:
        laws = self._gross
        return laws if laws is None or outliers is None else laws.only(outliers)

    @cached_property
    def _relations(self) -> Laws | None:
        """A row that its fits flag already is not tested, as its faults would contradict its other cells."""
        screen = self._model.screen
        if not (screen and screen.relations):
            return None
        rows = np.flatnonzero(self._score <= self.cutoff)
        return Laws(screen, screen.cutoff(self._model.rate), rows, self.columns, self._data.deviates[:, rows])

    def relation_laws(self, outliers: Ints | None = None) -> Laws | None:
        laws = self._relations
        return laws if laws is None or outliers is None else laws.only(outliers)

    def fit_scores(self) -> Floats:
        if self._model.keep_missing and self._model.columns.has_target:
            return np.where(self._incomplete, 0, self._score)
        return self._score

    def fit_faults(self, outliers: Ints, found: Faults) -> Faults:
        faults = Faults.joined([])
        if self._model.columns.has_target:
            faults = self._feature_faults(found.unexplained(outliers))
            outliers = faults.unexplained(found.unexplained(outliers))
        scores, columns = self._scores[:, outliers], self._fitted_columns
        blame, cells = np.where(scores > self.cutoff, scores, 0), self._values(columns, outliers)
        return Faults.joined(
            [faults, Faults.of(blame, outliers, columns, cells, self._data.fitted[:, outliers])]
        )

    def _feature_faults(self, rows: Ints) -> Faults:
        if len(self.columns) == 1 or not len(rows):
            return Faults.joined([])
        columns = np.arange(len(self._data.values))
        values = self._values(columns, rows)
        coef, centres, spreads = (own[:, :-1] for own in self._regressions(rows))
        reach = np.where(np.isin(columns[:-1], self.columns), ORDINARY * spreads, np.inf)
        residuals = values[-1] - self._data.fitted[0, rows]
        return feature_faults(rows, values[:-1].T, residuals, coef, centres - reach, centres + reach)

    def completed(self, faults: Faults) -> Faults:
        value, expected = faults.value.copy(), faults.expected.copy()
        if len(unknown := np.flatnonzero(np.isnan(expected))):
            row, column = faults.row[unknown], faults.column[unknown]
            if self._model.columns.has_target:
                expected[unknown] = self._usual_values(row, column)
            else:
                value[unknown] = self.cells[column, row]
                expected[unknown] = self._related_values(row, column, faults)
        return replace(
            faults, column=self._model.columns.owner[faults.column], value=value, expected=expected
        )

    def _usual_values(self, row: Ints, column: Ints) -> Floats:
        """Return the value that would put each row on its fit if that is ordinary, or else the centre."""
        at, values = np.arange(len(row)), self._values(np.arange(len(self._data.values)), row)
        coef, centre, spread = (own[at, column] for own in self._regressions(row))
        with np.errstate(all="ignore"):
            implied = values[column, at] + (values[-1] - self._data.fitted[0, row]) / coef
            is_telling = np.abs(coef) * spread >= self._data.records(row)[:, record.SCALE]
        is_ordinary = is_telling & (np.abs(implied - centre) < ORDINARY * spread)
        return np.where(is_ordinary | (np.isnan(spread) & np.isfinite(implied)), implied, centre)

    def _related_values(self, row: Ints, column: Ints, faults: Faults) -> Floats:
        """Return what the other cells predict where a relation failed, and elsewhere the series' mean."""
        fitted = self._data.fitted[column, row]
        if not (laws := self.relation_laws(np.unique(row))):
            return fitted
        predicted = np.zeros(self._scores.shape)
        predicted[:, laws.rows] = laws.screen.expected(laws.cells, None, laws.mask(faults))
        with np.errstate(all="ignore"):
            unit = (self.cells[column, row] - fitted) / self._data.deviates[column, row]
            return fitted + np.nan_to_num(predicted[column, row] * unit)

    def kept(self, score: Floats) -> Mask:
        return ((self._score if self.timeline is None else score) <= KEPT_SCORE) & ~self.missing

    def gaps(self) -> tuple[Ints, Ints]:
        return marked_cells(self._data.gaps)


def marked_cells(lines: Sequence[Mask]) -> tuple[Ints, Ints]:
    """Return the row and the column of each cell that these lines, one for each column, mark."""
    rows = [np.flatnonzero(line) for line in lines]
    return np.concatenate(rows), np.repeat(np.arange(len(rows)), list(map(len, rows)))
