"""The text of `summary()`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._sources.base import Schema

MOST_LINES = 200


def labels(schema: Schema) -> list[str]:
    return list(schema.feature_names) or [f"x{column}" for column in range(int(np.prod(schema.sample_shape)))]


def summary(
    title: str, model: Any, names: Sequence[str], columns: Mapping[str, Any], notes: Sequence[str] = ()
) -> str:
    """The counts that all estimators have, then a table with a line for each name."""
    ending = "converged" if model.converged_ else "not converged"
    facts = [
        f"rows       {model.n_samples_:,} valid, {model.n_missing_:,} omitted as missing, "
        f"{model.n_kept_:,} kept",
        f"rounds     {model.n_iter_:,} in {model.n_passes_:,} pass{'es' * (model.n_passes_ != 1)}, {ending}",
        f"objective  {model.objective_:,.10g}",
        f"threshold  {model.threshold_:,.6g}",
        *notes,
    ]
    table = [["", *names[:MOST_LINES]]]
    table += [
        [heading, *(f"{value:.6g}" for value in values[:MOST_LINES])] for heading, values in columns.items()
    ]
    widths = [max(map(len, column)) for column in table]
    lines = [
        "  ".join(
            [
                line[0].ljust(widths[0]),
                *(cell.rjust(width) for cell, width in zip(line[1:], widths[1:], strict=True)),
            ]
        )
        for line in zip(*table, strict=True)
    ]
    if len(names) > MOST_LINES:
        lines.append(f"... and {len(names) - MOST_LINES:,} more")
    return "\n".join([title, "", *facts, "", *lines])
