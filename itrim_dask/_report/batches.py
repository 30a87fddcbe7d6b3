"""The content of the page about a growing output. It comes from the history alone."""

from collections import Counter
from typing import Any

import numpy as np

from .._sources.names import natural
from .._stores.history import Entry, Figures, History, totals_by_name
from . import charts

MOST_CHARTS = 24


def batches_content(history: History) -> dict[str, Any]:
    """The charts show the latest version of each batch, and the totals are of the published ones."""
    entries = sorted((history.published | history.held).values(), key=lambda entry: natural(entry.name))
    held = [entry for entry in entries if not entry.passed]
    along = charts.Batches(
        [one.date or one.name for one in entries], np.array([not one.passed for one in entries])
    )
    counts = np.array([_counts(entry) for entry in entries]).T
    # The columns that held a batch come first, so that a wide table shows them.
    blamed = Counter(failure["column"] for entry in held for failure in entry.failures)
    columns = sorted({name: 0 for one in entries for name in one.figures}, key=lambda name: -blamed[name])
    ranges = {
        name: np.array([one.figures.get(name, Figures(1.0))[1:4] for one in entries], float).T
        for name in columns[:MOST_CHARTS]
    }
    return {
        "entries": entries,
        "held": held,
        "published": history.published,
        "totals": totals_by_name(history.published.values()),
        "batches_chart": charts.batches_chart(charts.WIDE, along, *counts),
        "narrow_batches_chart": charts.batches_chart(charts.NARROW, along, *counts),
        "range_charts": {name: charts.range_chart(charts.LOW, along, *own) for name, own in ranges.items()},
        "n_columns": len(columns),
    }


def _counts(entry: Entry) -> tuple[float, float, float]:
    """Return the rows, the outlier rate and the share of gaps. Those that no run could count are NaN."""
    n_rows, gaps = entry.counts.get("n_rows", np.nan), [own.gaps for own in entry.figures.values()]
    valid = n_rows - entry.counts.get("n_missing", np.nan)
    return n_rows, entry.counts.get("n_outliers", 0) / (valid or np.nan), float(np.mean(gaps or np.nan))
