"""What a run knows from the batches that passed: their regimes, their figures and their sample."""

from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ..._sources.names import natural
from ..._sources.tables.schemas import conform
from ..._stores.folder import Folder
from ..._stores.history import Entry, History
from ...errors import RunError
from ..gate import Failure
from ..job import Job
from .changes import Changes
from .comparing import LEAST_BATCHES, RECENT, compare, label_columns, repeat
from .feed import ROWS, Feed, Survey, sample_folder
from .sampling import PLACE, PLACE_BITS, of_entries, placed

# A regime is forgotten once this many batches in a row have passed under others.
LIVE_BATCHES = 14


@dataclass(frozen=True)
class Memory:
    job: Job
    history: History
    feed: Feed
    out: Folder

    def live_regimes(self) -> list[int]:
        """Return the regimes that a batch may belong to, the oldest first."""
        recent = list(self.history.published.values())[-LIVE_BATCHES:]
        return sorted({entry.regime for entry in recent} or {len(self.history.regimes) - 1})

    def labels(self, entry: Entry) -> set[str]:
        recent = list(self.history.published.values())[-RECENT:]
        return label_columns(_in_order([*(one for one in recent if one.name != entry.name), entry]))

    def failures(self, entry: Entry) -> list[Failure]:
        """Compare a batch with the latest ones of its regime, and a late one with its neighbours too."""
        if len(self.history.published) < LEAST_BATCHES:
            return []
        earlier = list(self.history.published.values())
        alike = [one for one in earlier if one.regime == entry.regime]
        ordered = _in_order(alike)
        place = bisect(ordered, natural(entry.name), key=lambda one: natural(one.name))
        near = ordered[max(0, place - LEAST_BATCHES) : place + LEAST_BATCHES]
        recent = _in_order(list({one.name: one for one in (*alike[-RECENT:], *near)}.values()))
        labels, others = self.labels(entry), [one for one in earlier if one.name != entry.name]
        return compare(entry, recent, labels, counts_rows=self.feed.counts_rows) + repeat(
            entry, others, labels
        )

    def stored(self, entry: Entry) -> str | None:
        """Return the path or URL of the sample that judges an entry, if there is one."""
        folder = self.history.samples.get(self._laws(entry))
        return folder and self.job.location(self.out / folder)

    def _laws(self, entry: Entry) -> str:
        return str(self.history.regimes[entry.regime].laws)

    def _teachers(self, entry: Entry) -> list[Entry]:
        return [one for one in self.history.published.values() if self._laws(one) == self._laws(entry)]

    def _rows(self, entry: Entry, survey: Survey, teachers: Sequence[Entry]) -> pa.Table:
        """Return the sample's rows of these entries, and the batch's own, in their natural order."""
        rows = survey.rows
        if folder := self.history.samples.get(self._laws(entry)):
            try:
                content = pa.BufferReader(self.out.read(f"{folder}/{ROWS}"))
                stored = pq.ParquetFile(content).read().select(rows.column_names)
            except (FileNotFoundError, KeyError, pa.ArrowException) as error:
                raise RunError(
                    f"The sample in {self.job.workspace.name} is damaged ({type(error).__name__}). Restore "
                    f"its folder {folder} from a copy, or add --overwrite once to rebuild the output."
                ) from None
            # An empty column of CSV does not show whether it is for dates or for numbers.
            schema = pa.schema(
                (stored if rows[name].null_count == len(rows) else rows).field(name)
                for name in rows.column_names
            )
            rows = pa.concat_tables([conform(rows, schema), conform(stored, schema)])
        ranks = {one.number: rank for rank, one in enumerate(_in_order([*teachers, entry]))}
        return placed(rows, ranks)

    def lessons(self, entry: Entry, survey: Survey, *, with_own: bool = False) -> pa.Table:
        """Return the rows to fit for judging a batch.

        Its own are among them only where nothing else could judge it: those of a new group or level, and all
        of them for the first few batches after an accepted change.
        """
        teachers = self._teachers(entry)
        rows = self._rows(entry, survey, teachers)
        is_own = of_entries(rows, [entry.number])
        if with_own or is_own.all() or (self._laws(entry) != "0" and len(teachers) < LEAST_BATCHES):
            return rows
        return rows.filter(~is_own | survey.sampler.unknown(rows.filter(~is_own), rows))

    def earlier_rows(self, entry: Entry, survey: Survey) -> pa.Table:
        """Return the rows of the sample that come before a batch."""
        teachers = [one for one in self._teachers(entry) if natural(one.name) < natural(entry.name)]
        rows = self._rows(entry, survey, teachers)
        return rows.filter(rows[PLACE].to_numpy() >> PLACE_BITS < len(teachers))

    def learn(self, changes: Changes, entry: Entry, survey: Survey, dataset: Any) -> None:
        """Stage the sample with a batch that has just passed, and forget the samples of past regimes."""
        teachers, samples, regimes = self._teachers(entry), self.history.samples, self.history.regimes
        rows = self._rows(entry, survey, [one for one in teachers if one is not entry])
        sizes = {
            one.number: one.counts["n_rows"] if self.feed.counts_rows else one.extent[0] for one in teachers
        }
        rows = rows.filter(survey.sampler.renewed(rows, entry.number, sizes))
        self.feed.stage_sample(rows, self.stored(entry), dataset, entry.number, changes)
        live = {str(regimes[at].laws) for at in self.live_regimes()} - {self._laws(entry)}
        changes.remove(f"{samples.pop(laws)}/" for laws in samples.keys() - live)
        samples[self._laws(entry)] = sample_folder(entry.number)


def _in_order(entries: Sequence[Entry]) -> list[Entry]:
    return sorted(entries, key=lambda entry: (natural(entry.name), entry.number))
