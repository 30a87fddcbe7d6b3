"""Handle one batch: survey it, check it, judge it, and publish or hold it."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ..._stores.history import BY_NAME, Entry, FigureTable, History, Regime
from ..._stores.locations import Location
from ..._stores.outages import DamagedError
from ..._warning import holding
from ...errors import InputError, ItrimWarning, SourceChangedError
from ..gate import Failure
from ..request import Request
from .changes import Changes
from .feed import Batch, Feed, Survey
from .judging import Flagged, Judging, for_table
from .memory import Memory
from .publishing import TOTALS, Publisher
from .table_feed import TableFeed, schema_of

# A batch that is accepted despite one of these has other values, so the sample cannot judge its like.
_OF_VALUES = {"spread", "centre", "outliers", "schema"}
MOST_NAMED = 20
BAD_DATA = (InputError, DamagedError)


class Known(NamedTuple):
    """The fitted request and the failures that a first run has found for a batch, beside the others."""

    request: Request
    failures: Sequence[Failure]


@dataclass
class _Trial:
    """A batch as one regime sees it."""

    entry: Entry
    survey: Survey | None = None
    failures: list[Failure] = field(default_factory=list)
    request: Request | None = None
    flagged: Flagged | None = None
    is_held: bool = False
    """Whether it had failed already when it was flagged."""


@dataclass
class Handler:
    history: History
    feed: Feed
    memory: Memory
    judging: Judging
    publisher: Publisher
    save: Location | None
    findings: list[dict[str, Any]] = field(default_factory=list)
    """The metadata of the jobs whose batches were handled, with each one's `batch`."""

    def handle(self, batch: Batch, known: Known | None = None, *, accept: bool = False) -> bool:
        """Return whether the batch was handled. One that changes meanwhile is left for the next run."""
        with ExitStack() as stack:
            dataset = None
            try:
                dataset = stack.enter_context(self.feed.open([batch]))
                trial = self._accepted(batch, dataset) if accept else self._tried(batch, dataset, known)
            except SourceChangedError:
                return False
            except BAD_DATA as error:
                if accept or dataset is not None:
                    raise
                trial = _Trial(self._entry(batch, 0), None, [bad_data(error, [])])
            if self.feed.is_unfinished(batch):
                return False
            # Any error from here on must end the run, since the history in memory may be ahead of the output.
            self._commit(batch, trial, dataset)
        return True

    def _entry(self, batch: Batch, regime: int) -> Entry:
        return Entry(
            batch.name, self.history.n_entries, batch.stamp, regime, {"n_rows": 0}, source=batch.source
        )

    def _surveyed(self, batch: Batch, dataset: Any, regime: int) -> _Trial:
        trial = _Trial(self._entry(batch, regime))
        try:
            trial.survey = self.feed.survey(dataset, self.history.regimes[regime], trial.entry.number)
            describe(trial.entry, trial.survey)
        except BAD_DATA as error:
            trial.failures.append(bad_data(error, self.feed.columns(dataset, self.history.regimes[regime])))
        return trial

    def _tried(self, batch: Batch, dataset: Any, known: Known | None) -> _Trial:
        """Try a batch in each live regime. Return the trial that passes, or else the latest regime's."""
        trials = {}
        for regime in self.memory.live_regimes():
            trial = trials[regime] = self._surveyed(batch, dataset, regime)
            if trial.survey:
                trial.failures += known.failures if known else self.memory.failures(trial.entry)
                trial.request = known and known.request
            if not trial.failures and not self._judged(batch, trial, dataset).failures:
                return trial
        latest = next(reversed(self.history.published.values()), None)
        trial = trials[latest.regime] if latest else trial
        return self._judged(batch, trial, dataset) if trial.survey and not trial.flagged else trial

    def _accepted(self, batch: Batch, dataset: Any) -> _Trial:
        """An accepted batch begins a regime. Batches like it then pass, as do those like earlier ones."""
        held, regimes = self.history.held[batch.name], self.history.regimes
        checks = {failure["check"] for failure in held.failures}
        regime: Regime | None = None if {"schema", "unreadable"} & checks else regimes[held.regime]
        survey = self.feed.survey(dataset, regime, self.history.n_entries)
        survey = survey if regime else replace(survey, regime=self.feed.common([survey.regime]))
        is_alike = regime and not checks & _OF_VALUES
        regimes.append(replace(survey.regime, laws=survey.regime.laws if is_alike else len(regimes)))
        trial = _Trial(self._entry(batch, held.regime if checks == {"repeat"} else len(regimes) - 1), survey)
        describe(trial.entry, survey)
        if not self._judged(batch, trial, dataset).flagged:
            raise InputError(f"The batch {batch.name} cannot be accepted. {trial.failures[-1].message}")
        trial.failures, trial.entry.accepted = [Failure(**failure) for failure in held.failures], True
        return trial

    def _judged(self, batch: Batch, trial: _Trial, dataset: Any) -> _Trial:
        """Flag the batch's rows, and add the failures of the two fractions."""
        try:
            trial.request = trial.request or self._fitted(trial, dataset)
            trial.is_held = bool(trial.failures)
            trial.flagged = self._flagged(batch, trial, dataset, is_held=trial.is_held)
        except BAD_DATA as error:
            trial.failures.append(bad_data(error, list(trial.entry.figures)))
            return trial
        found = trial.flagged.metadata
        trial.failures += self.judging.job.request.gate.failures(found)
        trial.entry.counts = {name: found[name] for name in TOTALS}
        trial.entry.counts |= {name: dict(list(found[name].items())[:MOST_NAMED]) for name in BY_NAME}
        return trial

    def _fitted(self, trial: _Trial, dataset: Any, *, with_own: bool = False) -> Request:
        """Fit the sample, and return the request that applies the fit. Its warnings are no news to cron."""
        entry, survey, memory = trial.entry, trial.survey, self.memory
        assert survey
        rows, identity = memory.lessons(entry, survey, with_own=with_own), (*_identity(entry), with_own)
        try:
            with (
                holding(ItrimWarning),
                self.feed.sampled(rows, memory.stored(entry), dataset, entry.number) as own,
            ):
                return self.judging.fit(own, survey.regime, memory.labels(entry), identity, self.save)
        except InputError:  # the earlier batches have too few rows for a fit
            if with_own:
                raise
        return self._fitted(trial, dataset, with_own=True)

    def _flagged(self, batch: Batch, trial: _Trial, dataset: Any, *, is_held: bool) -> Flagged:
        entry, request, feed, context = trial.entry, trial.request, self.feed, None
        assert trial.survey and request
        if isinstance(feed, TableFeed):
            request = for_table(
                request, schema_of(trial.survey.regime), feed.partition_columns(batch), is_held=is_held
            )
        if request.along and len(earlier := self.memory.earlier_rows(entry, trial.survey)):
            dataset, context = feed.with_context(earlier, self.memory.stored(entry), dataset)
        return self.judging.flag(request, dataset, context, _identity(entry))

    def _commit(self, batch: Batch, trial: _Trial, dataset: Any) -> None:
        entry, flagged = trial.entry, trial.flagged
        entry.failures = [failure._asdict() for failure in dict.fromkeys(trial.failures)]
        # A table that is held keeps all its rows, so it may need another job than the one that judged it.
        is_copy = self.judging.job.request.contents.has_data or not self.judging.job.request.parquet
        if flagged and is_copy and isinstance(self.feed, TableFeed) and trial.is_held == entry.passed:
            flagged = self._flagged(batch, trial, dataset, is_held=not entry.passed)
        changes = Changes(self.judging.run)
        layout = self.publisher.stage(changes, entry, flagged, dataset)
        self.history.add(entry)
        if entry.passed and trial.survey:
            self.memory.learn(changes, entry, trial.survey, dataset)
        self.publisher.commit(changes, layout)
        self.findings += [{**flagged.metadata, "batch": entry.name}] if flagged else []


def describe(entry: Entry, survey: Survey) -> Entry:
    entry.counts, entry.date = {"n_rows": survey.n_rows}, survey.date
    entry.figures = FigureTable.of(survey.figures)
    return entry


def bad_data(error: Exception, columns: Sequence[str]) -> Failure:
    """Return the failure for an error in reading. One that names a column is about the batch's schema."""
    if (message := str(error)).startswith("There are no rows"):
        return Failure("rows", None, message)
    named = min(
        (name for name in columns if repr(name) in message),
        key=lambda n: message.index(repr(n)),
        default=None,
    )
    is_schema = named is not None and not isinstance(error, DamagedError)
    return Failure("schema", named, message) if is_schema else Failure("unreadable", None, message)


def _identity(entry: Entry) -> tuple[Any, ...]:
    return entry.name, entry.stamp, entry.number, entry.regime
