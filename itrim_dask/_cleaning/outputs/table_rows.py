"""What becomes of a chunk of a table: its rows dropped or its cells masked, and its flags as columns."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ..._checks.judge import Verdict
from ..._stores.output import FLAG_TYPES
from .base import Contents, Labels
from .pieces import blanks


def cleaned(table: pa.Table, verdict: Verdict, contents: Contents, names: Sequence[str]) -> pa.Table:
    """Return the table without its bad rows or cells. `names` are the columns that a verdict counts."""
    if contents.drop:
        return table.filter(pa.array(~(verdict.outlier | verdict.missing)))
    rows, columns = blanks(verdict, contents)
    for at, name in enumerate(names):
        position, blank = table.schema.get_field_index(name), np.zeros(len(table), dtype=bool)
        blank[rows[columns == at]] = True
        column = table[position]
        if blank.any():
            column = column.take(pa.array(np.arange(len(table)), mask=blank))
        table = table.set_column(position, table.field(position).with_nullable(True), column)
    return table


def flag_columns(verdict: Verdict, labels: Labels) -> dict[str, pa.Array]:
    reasons, sound = verdict.faults.reasons(), ~verdict.outlier

    def spread(values: np.ndarray) -> pa.Array:
        column = np.zeros(len(sound), values.dtype)
        column[reasons.row] = values
        return pa.array(column, mask=sound)

    return {
        **{flag: pa.array(getattr(verdict, flag)) for flag in FLAG_TYPES},
        "reason": pa.array(labels.columns, pa.string()).take(spread(reasons.column)),
        "value": spread(reasons.value),
        "expected": spread(reasons.expected),
        "check": pa.array(labels.checks, pa.string()).take(spread(reasons.check)),
    }
