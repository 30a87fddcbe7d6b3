"""The text of `summary()`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._sources.base import Schema
from .._text import printable

MOST_LINES, MOST_COUNTS = 200, 5


def labels(schema: Schema) -> list[str]:
    return list(schema.feature_names) or [f"x{column}" for column in range(int(np.prod(schema.sample_shape)))]


def summary(
    title: str, model: Any, names: Sequence[str], columns: Mapping[str, Any], notes: Sequence[str] = ()
) -> str:
    """The counts that all estimators have, then a table with a line for each name."""
    ending = "converged" if model.converged_ else "not converged"
    facts = [
        f"rows       {model.n_samples_:,} valid, {model.n_missing_:,} omitted as missing, "
        f"{model.n_kept_:,} kept" + (f" (alpha auto: {model.alpha_:.3g})" if model.alpha == "auto" else ""),
        f"rounds     {model.n_iter_:,} in {model.n_passes_:,} pass{'es' * (model.n_passes_ != 1)}, {ending}",
        f"objective  {model.objective_:,.10g}",
        f"threshold  {model.threshold_:,.6g}",
        *notes,
    ]
    return "\n".join([printable(title), "", *facts, "", *table(names, columns)])


def table(names: Sequence[str], columns: Mapping[str, Any]) -> list[str]:
    """The lines of a table of numbers, with a line for each name."""
    cells = [["", *map(printable, names[:MOST_LINES])]]
    cells += [
        [heading, *(f"{value:.6g}" for value in values[:MOST_LINES])] for heading, values in columns.items()
    ]
    widths = [max(map(len, column)) for column in cells]
    lines = [
        "  ".join(
            [
                line[0].ljust(widths[0]),
                *(cell.rjust(width) for cell, width in zip(line[1:], widths[1:], strict=True)),
            ]
        )
        for line in zip(*cells, strict=True)
    ]
    if len(names) > MOST_LINES:
        lines.append(f"... and {len(names) - MOST_LINES:,} more")
    return lines


def by_column(counts: Mapping[str, int], most: int = MOST_COUNTS) -> str:
    """The largest counts in words, such as "'wind' (20,778), 'rain' (4) and 3 more"."""
    found = sorted((item for item in counts.items() if item[1]), key=lambda item: -item[1])
    more = f" and {len(found) - most:,} more" if len(found) > most else ""
    return ", ".join(f"{name!r} ({count:,})" for name, count in found[:most]) + more
