"""Notice when more rows are bad than alpha trims.

The kept rows then include outliers, which inflate the scale until no row looks strange. A fit that
keeps only half of the rows still sees them.
"""

import numpy as np

from .._kernels.batches import batch_for
from .._kernels.loss import AnyLoss
from .._kernels.pile import Pile
from .._kernels.subsets import smallest
from .band import Trim
from .starts import improve

# A row is far out at 5 times the half fit's median distance. Even Cauchy noise has only 13% there.
FAR_LOSS = 25.0
ROWS_PER_UNKNOWN = 20
LEAST_ROWS, ENOUGH_ROWS = 100, 2000
# A smaller excess may be just the tail of clean rows.
LEAST_EXCESS = 0.01
ROUNDS = 4


def excess_outliers(loss: AnyLoss, raw: Trim, sample: Pile, n: int) -> float | None:
    """The share of rows that are far out, if the sample shows that it is more than `raw` trims."""
    needed = ROWS_PER_UNKNOWN * loss.least_rows
    rows, trimmed = sample.spread(max(needed, min(ENOUGH_ROWS, 10**6 // loss.width))), 1 - raw.count / n
    if len(rows) < max(needed, LEAST_ROWS) or not 0 < trimmed < 0.45:
        return None
    # The raw fit may span two clusters, so a second start is the half nearest to the columns' medians.
    central = smallest(np.abs(batch_for(loss, rows).z).max(axis=1, initial=0)[None], len(rows) // 2)[0][0]
    starts = (raw.estimate, loss.fit(rows.take(central)))
    halves = (improve(loss, Pile([rows]), len(rows) // 2, start, ROUNDS) for start in starts)
    half = min(filter(None, halves), key=lambda trim: trim.objective, default=None)
    # In rounded data half of the rows may fit exactly, which says nothing against the others.
    if half is None or half.threshold.loss <= 1e-20 * raw.threshold.loss or half.estimate.needs_refining:
        return None
    if half.estimate.rank < raw.estimate.rank:
        return None
    far = float(np.mean(half.estimate.losses(rows.x, rows.y) > FAR_LOSS * half.threshold.loss))
    return far if far > trimmed + LEAST_EXCESS + 3 * np.sqrt(trimmed * (1 - trimmed) / len(rows)) else None
