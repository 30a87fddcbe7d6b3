"""Notice when more rows are bad than alpha trims.

The kept rows then include outliers, which inflate the scale until no row looks strange. Two views of
the sample still show them: a fit that keeps only half of the rows, and each column on its own.
"""

import numpy as np

from .._kernels.block import Floats, Mask
from .._kernels.coded import numbers_of
from .._kernels.rows import Rows, enough_for_medians
from .._losses.base import AnyLoss
from .held import HeldRows
from .in_memory import each
from .start.search import improve
from .start.subsets import smallest
from .trimmer import Trim

# A row is far out at 5 times the half fit's median distance. Even Cauchy noise has only 13% there.
FAR_LOSS = 25.0
# A cell is gross where its column's distances from the median grow this much within 1% of the rows.
GROSS_JUMP = 20.0
# A start that the user chose promises no robustness, so after it only fill values are worth a warning.
FILL_JUMP = 1000.0
# Distances from the median below this share of it are rounding.
ROUNDING = 1e-12
ROWS_PER_UNKNOWN = 20
LEAST_ROWS, ENOUGH_ROWS, ENOUGH_VALUES = 100, 2000, 10**6
# Fewer cells than this say nothing about what is ordinary for a column.
LEAST_CELLS = 5
# A smaller excess may be just the tail of clean rows.
LEAST_EXCESS = 0.01
# Fewer kept rows with a gross cell may just be of great leverage, and sound.
KEPT_GROSS = 0.1
ROUNDS = 4


def excess_outliers(
    loss: AnyLoss, trim: Trim, sample: HeldRows, n: int, *, robust: bool, half_fit: bool
) -> float | None:
    """Return the share of rows that are far out, or None if `trim` leaves out at least as many."""
    trimmed = 1 - trim.count / n
    if not trimmed:
        return None
    needed = ROWS_PER_UNKNOWN * loss.least_rows
    rows = sample.at_most(max(needed, min(ENOUGH_ROWS, ENOUGH_VALUES // loss.width)))
    losses = trim.estimate.losses(rows.x, rows.y)
    far = _gross(loss, rows, losses, GROSS_JUMP if robust else FILL_JUMP)
    keeps_far = (far & trim.threshold.covers(losses, rows.number)).any()
    enough = len(rows) >= max(needed, LEAST_ROWS) and trimmed < 0.45
    if half_fit and enough and (half := _half_fit(loss, trim, rows)):
        limit = FAR_LOSS * half.threshold.loss
        far |= half.estimate.losses(rows.x, rows.y) > limit
        with np.errstate(all="ignore"):  # the moments are of all kept rows, so they show a few huge ones too
            keeps_far |= not loss.total(trim.moments, half.estimate) <= limit * trim.count
    share, doubt = float(far.mean()), 3 * np.sqrt(trimmed * (1 - trimmed) / len(rows))
    if share > trimmed + LEAST_EXCESS + doubt or (keeps_far and share > max(trimmed - doubt, trimmed / 2)):
        return max(share, trimmed)
    return None


def gross_share(loss: AnyLoss, trim: Trim, sample: HeldRows) -> float | None:
    """Return the share of rows with a gross cell, or None if `trim` keeps only a few of them."""
    rows = sample.at_most(max(LEAST_ROWS, min(ENOUGH_ROWS, ENOUGH_VALUES // loss.width)))
    losses = trim.estimate.losses(rows.x, rows.y)
    gross = _gross(loss, rows, losses, GROSS_JUMP)
    kept = np.count_nonzero(gross & trim.threshold.covers(losses, rows.number))
    return float(gross.mean()) if kept > KEPT_GROSS * len(rows) else None


def _gross(loss: AnyLoss, rows: Rows, losses: Floats, jump: float) -> Mask:
    """Find the rows with a gross cell. After a division by sigma, an odd sigma would look like one."""
    return np.zeros(len(rows), dtype=bool) if loss.has_sigma else gross_rows(rows, losses, jump)


def _half_fit(loss: AnyLoss, raw: Trim, rows: Rows) -> Trim | None:
    """Return the best fit to half of `rows`, if it has a scale by which to judge the others."""
    # The raw fit may span two clusters, so a second start is the half nearest to the columns' medians.
    central = smallest(np.abs(loss.batch(rows).z).max(axis=1, initial=0)[None], len(rows) // 2)[0][0]
    starts = (raw.estimate, loss.fit(rows.take(central)))
    # It trims half of the rows of most levels by chance. Only a level that it would call far is lost.
    halves = each(
        loss, lambda start: improve(loss, HeldRows([rows]), len(rows) // 2, start, ROUNDS, FAR_LOSS), starts
    )
    half = min(filter(None, halves), key=lambda trim: trim.objective, default=None)
    # In rounded data half of the rows may fit exactly, which says nothing against the others.
    if half is None or not half.threshold.loss or half.estimate.needs_refining:
        return None
    return half if half.estimate.rank >= raw.estimate.rank else None


def gross_rows(rows: Rows, losses: Floats | None = None, jump: float = GROSS_JUMP) -> Mask:
    """Find the rows with a cell that lies beyond a wide empty stretch of its column, as a fill value does.

    No residual need show these: a regression can give such a feature the coefficient zero. But a target
    is not gross if its `losses` show that the features account for it, as a category may.
    """
    x = numbers_of(rows.x)  # no indicator is gross
    cells: Floats = x if rows.y is None else np.column_stack([x, rows.y])
    n, step = len(cells), max(1, len(cells) // 100)
    if n < 2 * LEAST_CELLS:
        return np.zeros(n, dtype=bool)
    with np.errstate(over="ignore"):
        few = enough_for_medians(cells)
        median = np.partition(few, len(few) // 2, axis=0)[len(few) // 2]
        distances = cells - median
        np.abs(distances, out=distances)
        # Only a column whose farthest cell is a jump beyond its middle one needs sorting.
        suspect = np.count_nonzero(distances <= distances.max(axis=0) / jump, axis=0) >= n // 2
        suspect[-1] = True
        distances, median = distances[:, suspect], median[suspect]
        ordered = np.sort(np.asfortranarray(distances), axis=0)
        ties = (ordered <= ROUNDING * np.abs(median)).sum(axis=0)
        first = np.maximum(n // 2, ties + max(step, LEAST_CELLS))
        limits = jump * ordered[:-step]
    jumps = (ordered[step:] > limits) & (np.arange(n - step)[:, None] >= first)
    limit = np.where(jumps, limits, np.inf).min(axis=0)
    gross = distances > limit
    if rows.y is not None and losses is not None:
        gross[:, -1] &= np.sqrt(losses) > limit[-1] / 2
    # Among very many columns, as in images, nearly every row has a stray cell.
    return gross[:, gross.sum(axis=0) > max(step, 2)].any(axis=1)
