"""The bounded sample of passed rows that later batches are judged by. These functions read no data.

A row of the sample is a row of a table, or stands for one step of an array.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._kernels.block import Ints, Mask
from ..._kernels.rows import scramble
from ..._noise.sample import MOST_ROWS
from ..._sources.arrow_values import as_arrow, as_text
from ..._sources.identity import identities

BATCH, PLACE, MARK = "_itrim_batch", "_itrim_place", "_itrim_mark"
"""The number of a row's entry, its place in the natural order of all rows, and its random mark."""
OWN_COLUMNS = (BATCH, PLACE, MARK)
PLACE_BITS = 40
"""The low bits of a place count the rows of a batch, and the others the batches."""
RECENT = 30
"""Half of the sample is from this many batches. From then on it grows by at most `GROWTH_BYTES` a batch."""
GROWTH_BYTES = 2500
# Each group keeps its latest rows: this many, or in a large fleet fewer, so that all have about `FLEET_ROWS`.
GROUP_ROWS, LEAST_GROUP_ROWS, FLEET_ROWS = 100, 10, 2_000_000
# Each level of a category keeps this many rows, so that the model still knows a rare one.
LEVEL_ROWS = 10


def marked(rows: pa.Table, number: int, start: int) -> pa.Table:
    """Add the sample's own columns to the rows of the entry `number`, which begin at its row `start`."""
    places = np.arange(start, start + len(rows))
    marks = (scramble(places, number << PLACE_BITS) >> np.uint64(32)).astype(np.uint32)
    own = {BATCH: np.full(len(rows), number, np.int32), PLACE: places, MARK: marks}
    return pa.table({**dict(zip(rows.column_names, rows.columns, strict=True)), **own})


def placed(rows: pa.Table, ranks: Mapping[int, int]) -> pa.Table:
    """Sort the rows of the entries that `ranks` numbers, and drop all others."""
    lookup, numbers = np.full(1 + max([*ranks, pc.max(rows[BATCH]).as_py() or 0]), -1), rows[BATCH].to_numpy()
    lookup[list(ranks)] = list(ranks.values())
    places = lookup[numbers] << PLACE_BITS | steps_of(rows)
    rows = rows.set_column(rows.schema.get_field_index(PLACE), PLACE, pa.array(places))
    return rows.take(np.argsort(places, kind="stable")[np.count_nonzero(places < 0) :])


def steps_of(rows: pa.Table) -> Ints:
    """Return each row's position in its batch."""
    return rows[PLACE].to_numpy() & (2**PLACE_BITS - 1)


def of_entries(rows: pa.Table, numbers: Collection[int]) -> Mask:
    return np.isin(rows[BATCH].to_numpy(), list(numbers))


@dataclass(frozen=True)
class Sampler:
    """Picklable. It chooses rows by their marks, and adds the latest rows of each group and level."""

    by: Sequence[str] = ()
    categories: Sequence[str] = ()
    tail: int = 0
    """If rows are the steps of series: how many of each one's latest steps the checks need."""
    time: str = PLACE
    """The column that says which rows are the latest."""
    most: int = MOST_ROWS
    least: int = 0
    """The sample may reach this size however small the batches are."""
    step_values: int = 0
    """The values in the step of an array that a row stands for."""

    def thinned(self, parts: Sequence[pa.Table]) -> pa.Table:
        """Return those rows of one batch that could enter the sample."""
        rows = pa.concat_tables(parts)
        return rows.filter(_lowest(rows[MARK].to_numpy(), self.most) | self._latest(rows))

    def renewed(self, rows: pa.Table, number: int, sizes: Mapping[int, int]) -> Mask:
        """Mark the rows that stay in the sample, which the rows of the entry `number` have just joined.

        `sizes` gives the rows of each entry that the sample stands for, from the oldest to the newest.
        """
        before, recent = rows.filter(~of_entries(rows, [number])), list(sizes)[-RECENT:]
        n_before, latest = int(np.count_nonzero(~self._latest(before))), self._latest(rows)
        size = max(n_before, 2 * sum(sizes[number] for number in recent))
        if len(sizes) > RECENT:
            size = min(size, n_before + max(1, GROWTH_BYTES // (8 * (rows.num_columns + self.step_values))))
        size, others = min(max(size, self.least), self.most), rows.filter(~latest)
        if self.tail:  # a series learns its habits from its usual step, so few steps may be far apart
            size = min(size, int(latest.sum()) // 2)
        marks, is_recent = others[MARK].to_numpy().astype(np.int64), of_entries(others, recent)
        ranks = np.where(is_recent, _ranks(others[BATCH].to_numpy(), np.argsort(marks)), np.inf)
        latest[~latest] = _lowest(np.where(is_recent & _lowest(ranks, size // 2), -1, marks), size)
        return latest

    def unknown(self, sample: pa.Table, rows: pa.Table) -> Mask:
        """Mark the rows of a group, or with a level, that the sample lacks."""
        found = np.zeros(len(rows), bool)
        for keys in filter(None, [self.by, *([name] for name in self.categories)]):
            codes = _codes(pa.concat_tables([sample.select(keys), rows.select(keys)]))
            found |= ~np.isin(codes[len(sample) :], codes[: len(sample)])
        return found

    def _latest(self, rows: pa.Table) -> Mask:
        chosen = np.zeros(len(rows), bool)
        if not (self.by or self.tail or self.categories):
            return chosen
        order = pc.sort_indices(rows, [(self.time, "descending"), (PLACE, "descending")]).to_numpy()
        if self.by or self.tail:
            codes = _codes(rows.select(self.by)) if self.by else np.zeros(len(rows), np.int64)
            share = FLEET_ROWS // (codes.max(initial=0) + 1)
            chosen = _ranks(codes, order) < (self.tail or np.clip(share, LEAST_GROUP_ROWS, GROUP_ROWS))
        for name in self.categories:
            chosen |= _ranks(_codes(rows.select([name])), order) < LEVEL_ROWS
        return chosen


def _lowest(values: np.ndarray, count: int) -> Mask:
    chosen = np.zeros(len(values), bool)
    chosen[np.argsort(values, kind="stable")[:count]] = True
    return chosen


def _codes(keys: pa.Table) -> Ints:
    """Number the distinct rows of these columns from 0."""
    codes = np.zeros(len(keys), np.int64)
    for column in keys.columns:
        own = pc.dictionary_encode(as_arrow(column), null_encoding="encode")
        names = pc.dictionary_encode(identities(as_text(own.dictionary)), null_encoding="encode")
        numbers = names.indices.take(own.indices.fill_null(0)).to_numpy()
        codes = np.unique(codes * len(names.dictionary) + numbers, return_inverse=True)[1]
    return codes


def _ranks(codes: Ints, order: Ints) -> Ints:
    """Return how many rows with the same code come before each row in this order."""
    order = order[np.argsort(codes[order], kind="stable")]
    ranks, ordered = np.empty(len(codes), np.int64), codes[order]
    ranks[order] = np.arange(len(codes)) - np.searchsorted(ordered, ordered)
    return ranks
