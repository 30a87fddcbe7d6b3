"""Outlines of the series with the most flags. An output's metadata holds them, for the report to draw."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .._checks.base import Faults
from .._kernels.block import Floats, Ints

MOST_TRACES, BINS = 4, 300
Trace = dict[str, Any]
"""As JSON. Until `named`, its `series`, its `column` and the checks of its `flags` are numbers."""


def traces_of(
    faults: Faults, series: Ints, read: Callable[[int, int], tuple[Ints, Floats, Floats]]
) -> list[Trace]:
    """Outline the worst series of one unit. `series` has the number of each fault's.

    `read` returns the rows, the times and the values of a series and a column, in order of time.
    """
    width = int(faults.column.max(initial=0)) + 1
    pairs, counts = np.unique(series * width + faults.column, return_counts=True)
    traces = []
    for at in np.argsort(-counts, kind="stable")[:MOST_TRACES]:
        number, column = divmod(int(pairs[at]), width)
        rows, times, values = read(number, column)
        own = faults.take((series == number) & (faults.column == column))
        places = np.searchsorted(own.row, rows).clip(max=len(own.row) - 1)
        checks, known = np.where(own.row[places] == rows, own.check[places], -1), np.isfinite(times + values)
        outline = _outline(times[known], values[known], checks[known]) if known.any() else None
        traces += (
            [{"series": number, "column": column, "n_outliers": int(counts[at]), **outline}]
            if outline
            else []
        )
    return traces


def _outline(times: Floats, values: Floats, checks: Ints) -> Trace:
    """Keep the lowest and the highest value in each bin of time: of the sound ones, and of each check's."""
    bins = ((times - times[0]) * (BINS / ((times[-1] - times[0]) or 1))).astype(np.int64)
    points = {}
    for check in np.unique(checks).tolist():
        rows = np.flatnonzero(checks == check)
        rows = rows[np.lexsort((values[rows], bins[rows]))]
        is_first = np.diff(bins[rows], prepend=-1) > 0
        rows = np.sort(rows[is_first | np.roll(is_first, -1)])
        points[check] = [
            [float(f"{one:.{digits}g}") for one in line[rows]] for line, digits in ((times, 12), (values, 6))
        ]
    return {"sound": points.pop(-1, [[], []]), "flags": list(points.items())}


def worst_traces(traces: Iterable[Trace]) -> list[Trace]:
    return sorted(traces, key=lambda one: (-one["n_outliers"], one["series"], one["column"]))[:MOST_TRACES]


def named(
    traces: Iterable[Trace],
    name: Callable[[int], str],
    columns: Sequence[str],
    checks: Sequence[str],
    **time: Any,
) -> list[Trace]:
    """Put names in place of numbers. `time` is the `origin` that the times count from, and its `calendar`."""
    return [
        {**one, **time, "series": name(one["series"]), "column": columns[one["column"]]}
        | {"flags": {checks[check]: points for check, points in one["flags"]}}
        for one in traces
    ]
