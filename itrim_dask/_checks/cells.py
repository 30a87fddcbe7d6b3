"""The check `cell`: a value that is implausible for its column, whatever the rest of its row holds."""

from functools import partial

import numpy as np

from .._kernels.block import Ints
from .base import Check, Faults, Findings, Rows


def find(rows: Rows) -> Findings:
    score = None
    if laws := rows.cell_laws():
        # A row whose only cells are categories is valid, and has nothing strange about it.
        score = rows.scored_by(laws, np.fmax.reduce(laws.screen.own_scores(laws.deviates), axis=0, initial=0))
    return Findings(score, partial(_blame, rows))


def _blame(rows: Rows, outliers: Ints, found: Faults) -> Faults | None:
    if not (laws := rows.cell_laws(outliers)):
        return None
    scores = laws.screen.own_scores(laws.deviates).astype(np.float64)
    return Faults.of(np.where(scores > laws.cutoff, scores, 0), laws.rows, laws.columns, laws.cells)


CHECK = Check("cell", find, order=10)
