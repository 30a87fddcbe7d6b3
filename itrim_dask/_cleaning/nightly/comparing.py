"""The gate's checks of a batch against earlier ones: `rows`, `gaps`, `spread`, `centre` and `repeat`.

Each figure may lie wherever it lay before, and some way beyond. These functions are pure, and read no data.
"""

from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise

import numpy as np

from ..._kernels.block import Floats
from ..._sources.names import listed
from ..._stores.history import Entry, Figures, FigureTable
from ..gate import Failure

LEAST_BATCHES = 7
"""The checks begin once this many batches have passed."""
RECENT = 60
"""A batch is compared with this many earlier ones."""
# A batch may have these multiples of the usual number of rows, or the narrower ones of any recent number.
USUAL_ROWS, SEEN_ROWS = (0.6, 1.6), (0.8, 1.25)
# A figure that varies from batch to batch may lie this many of its standard deviations from its median.
DEVIATIONS = 4.5
# A spread may be this many times beyond the recent extremes, and always this many times the usual one.
SEEN_SPREAD, USUAL_SPREAD = 2.5, 4.0
# A column that often holds one value may spread over this many times the range of its recent values.
HEAPED_SPREAD = 10.0
# Fewer values than the first number say nothing of a spread, and fewer than the second say little.
FEW_VALUES, MANY_VALUES = 10, 200
# A centre may lie this many usual spreads beyond the recent extremes.
CENTRE_SPREADS = 2.5
# The share of gaps may rise this far above its recent peak. In a column that has had gaps, outages are usual.
NEW_GAPS, MORE_GAPS = 0.5, 0.8
# A column is a counter or a date if this share of its batches begin where the one before them ended.
RUNNING = 0.9


def compare(
    batch: Entry, recent: Sequence[Entry], labels: Collection[str], *, counts_rows: bool
) -> list[Failure]:
    """Return how a batch departs from recent ones that passed, which are in their natural order."""
    failures = list(_rows(batch, recent)) if counts_rows else []
    for column, own in batch.figures.items():
        earlier = [entry.figures[column] for entry in recent if column in entry.figures]
        present = [one for one in earlier if one.low is not None]
        found = list(_gaps(own, earlier)) if earlier else []
        if own.low is not None and present and column not in labels:
            found += _values(own, _Past(present), batch.counts["n_rows"])
        failures += [Failure(check, column, f"Column {column!r} {what}.") for check, what in found]
    return failures


def label_columns(entries: Sequence[Entry]) -> set[str]:
    """Return the columns that tell a batch's place in time, and measure nothing.

    They are constant within each batch, as a day's number is, or run on from batch to batch, as an id does.
    """
    entries = [entry for entry in entries if entry.counts["n_rows"] > 2]
    labels = set()
    for column in entries[-1].figures if len(entries) > 1 else ():
        figures = (entry.figures.get(column, Figures(1.0)) for entry in entries)
        ends = [(one.low, one.high) for one in figures if one.low is not None and one.high is not None]
        rises = [low >= high and new > high for (_, high), (low, new) in pairwise(ends)]
        if len(ends) > 1 and (all(low == high for low, high in ends) or np.mean(rises) >= RUNNING):
            labels.add(column)
    return labels


def repeat(batch: Entry, earlier: Sequence[Entry], labels: Collection[str]) -> list[Failure]:
    """A copy has an earlier batch's values in every column that varies, apart from labels."""
    varying = [name for name, own in batch.figures.items() if own.low != own.high and name not in labels]

    def digests(entry: Entry) -> tuple[str, ...]:
        return tuple(entry.figures.get(name, Figures(1.0)).digest for name in varying)

    own, recent = digests(batch), [digests(entry) for entry in earlier[-RECENT:]]
    # Where batches are often alike, as copies of a slowly changing list are, one more is no news.
    if not any(batch.figures[name].spread for name in varying) or len(set(recent)) < 0.8 * len(recent):
        return []
    # A search of their text spares parsing the figures of all batches.
    suspects = (one for one in earlier if own[0] in FigureTable.of(one.figures).text)
    same = (one for one in suspects if one.counts["n_rows"] == batch.counts["n_rows"] and digests(one) == own)
    return [
        Failure(
            "repeat", None, f"It repeats the batch {one.name}: the values of {listed(varying)} are the same."
        )
        for one in list(same)[-1:]
    ]


def _deviation(values: Floats) -> float:
    """Return a standard deviation that a few odd batches do not widen."""
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def _rows(batch: Entry, recent: Sequence[Entry]) -> Iterator[Failure]:
    """Weekends and other regular dips pass, since a recent batch was like them."""
    own, counts = batch.counts["n_rows"], np.array([entry.counts["n_rows"] for entry in recent], float)
    usual = float(np.median(counts[-2 * LEAST_BATCHES :]))
    reach = np.exp(DEVIATIONS * _deviation(np.log(counts)))
    low, high = usual * min(USUAL_ROWS[0], 1 / reach), usual * max(USUAL_ROWS[1], reach)
    was_seen = np.any((own >= SEEN_ROWS[0] * counts) & (own <= SEEN_ROWS[1] * counts))
    if not (low <= own <= high or was_seen or abs(own - usual) <= 2):
        hint = "Is a part of it missing?" if own < usual else "Were some rows delivered twice?"
        yield Failure("rows", None, f"It has {own:,} rows, and recent batches had about {usual:,.0f}. {hint}")


def _gaps(own: Figures, earlier: Sequence[Figures]) -> Iterator[tuple[str, str]]:
    shares = np.array([one.gaps for one in earlier])
    usual, peak = float(np.median(shares)), shares.max()
    limit = peak + NEW_GAPS if peak < 0.001 else max(usual + MORE_GAPS, peak)
    if own.gaps > limit or (own.gaps == 1 and usual < 0.5 and peak < 1):
        share = "is empty" if own.gaps == 1 else f"has gaps in {own.gaps:.0%} of its cells"
        yield "gaps", f"{share}, and recent batches had {usual:.0%} gaps there"


class _Past:
    """One column's figures in recent batches."""

    def __init__(self, figures: Sequence[Figures]) -> None:
        self.low, self.centre, self.high, self.spread = np.array([one[1:5] for one in figures], float).T
        self.usual_centre, self.usual_spread = float(np.median(self.centre)), float(np.median(self.spread))
        # A few batches have shown less of what is usual, as is the case after an accepted one.
        self.doubt = 1 if len(figures) >= LEAST_BATCHES else 2


def _values(own: Figures, past: _Past, n_rows: int) -> Iterator[tuple[str, str]]:
    """A column that often holds one value, as rain does, has no usual spread to be held to."""
    low, centre, high, spread = np.array(own[1:5], float)
    n_values, is_heaped = n_rows * (1 - own.gaps), np.mean(past.spread == 0) > 0.05
    has_rested = centre in past.low[past.low == past.high]
    may_rest = centre == past.usual_centre and (n_values < MANY_VALUES or len(past.low) < RECENT / 2)
    is_stuck = low == high and (past.low < past.high).any() and not (is_heaped and (has_rested or may_rest))
    least = min(past.usual_spread / USUAL_SPREAD, past.spread.min() / SEEN_SPREAD) / past.doubt
    most = max(past.usual_spread * USUAL_SPREAD, past.spread.max() * SEEN_SPREAD) * past.doubt
    if is_heaped:
        most = HEAPED_SPREAD * (past.high.max() - past.low.min()) or np.inf
    # The quantiles of a few values may fall together by chance, but then their range is still the usual one.
    is_narrow = spread < least and (n_values >= MANY_VALUES or high - low < (past.high - past.low).min())
    if n_values >= FEW_VALUES and is_stuck:
        yield "spread", f"is stuck at {centre:.6g}, and it varied in recent batches"
        return
    if n_values >= FEW_VALUES and (is_narrow or spread > most):
        what = f"spreads over {spread:.3g}, and in recent batches over about {past.usual_spread:.3g}"
        yield "spread", f"{what}. It may be in another unit, or hold another column's values"
        return
    scale = max(past.usual_spread, np.ptp(past.centre) / 2)
    if is_heaped:
        scale = max(scale, past.high.max() - past.low.min(), abs(past.usual_centre))
    reach = CENTRE_SPREADS * scale * past.doubt
    if scale and not past.centre.min() - reach <= centre <= past.centre.max() + reach:
        what = f"lies around {centre:.4g}, and in recent batches from {past.centre.min():.4g}"
        yield "centre", f"{what} to {past.centre.max():.4g}. It may have another unit or an offset"
