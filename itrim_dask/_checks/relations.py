"""The check `relation`: a value that the other cells of its row contradict."""

from functools import partial

import numpy as np

from .._kernels.block import Ints
from .base import Check, Faults, Findings, Rows

# A row with more cells that contradict each other than this is beyond repair.
MOST_BLAMED = 4


def find(rows: Rows) -> Findings:
    score = None
    if (laws := rows.relation_laws()) and laws.screen.relations:
        scores = laws.screen.relation_scores(laws.cells, laws.deviates)[0]
        score = rows.scored_by(laws, np.fmax.reduce(scores, axis=0))
    return Findings(score, partial(_blame, rows))


def _blame(rows: Rows, outliers: Ints, found: Faults) -> Faults | None:
    """One fault makes several residuals large. So blame the cell without which its row is most plausible,
    treat that cell as a gap, and look again."""
    if not (laws := rows.relation_laws(outliers)) or not (relations := laws.screen.relations):
        return None
    deviates = np.where(laws.mask(found), np.float32(np.nan), laws.deviates)
    tested, left = relations.columns[relations.tested], np.arange(len(laws.rows))
    blame = np.zeros(deviates.shape)
    for weight in range(MOST_BLAMED, 0, -1):
        scores, sizes = laws.screen.relation_scores(laws.cells[:, left], deviates[:, left])
        failing = (scores.astype(np.float64) > laws.cutoff).any(axis=0)
        worst = tested[np.where(np.isnan(scores), -1, sizes)[:, failing].argmax(axis=0)]
        left = left[failing]
        blame[worst, left], deviates[worst, left] = weight, np.nan
    return Faults.of(blame, laws.rows, laws.columns, laws.cells)


CHECK = Check("relation", find, order=20)
